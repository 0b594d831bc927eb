"""The comparison of public APIs, which `make lint` runs, catches what it should."""

import pytest
from released import api
from released.releases import RELEASES

LISTING = """
from .inner import Model as Model
from .inner import run as run
"""
TYPES = """
Time = float
__all__ = ["Time"]
"""
SOURCE = """
import equinox as eqx

STEP = 0.1

class Base(eqx.Module):
    noise: float = eqx.field(default=0.0, kw_only=True)
    size: int

class Model(Base):
    rate: float

    def flows(self, state): ...

def run(model, *, paths, step=STEP): ...
"""


def stub(folder, old="", new=""):
    """Of a small package, after `old` has been replaced by `new` everywhere."""
    package = folder / "jaxepi"
    package.mkdir(parents=True)
    files = {"__init__.py": "", "__init__.pyi": LISTING, "inner.py": SOURCE, "typing.py": TYPES}
    for name, text in files.items():
        (package / name.replace(old, new)).write_text(text.replace(old, new))
    return api.describe(folder)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("from .inner import run as run", "", "jaxepi.run: Public object was removed"),
        ("Time", "Clock", "jaxepi.typing.Time: Public object was removed"),
        ("paths", "count", "jaxepi.run(paths): Parameter was removed"),
        ("state", "x", "jaxepi.Model.flows(state): Parameter was removed"),
        ("noise", "sigma", "jaxepi.Model.noise: Public object was removed"),
        ("noise", "sigma", "jaxepi.Model.__init__(noise): Parameter was removed"),
        ("size: int", "size: int\n    more: int", "(rate): Positional parameter was moved"),
        ("STEP = 0.1", "STEP = 0.2", "jaxepi.run(step): Parameter default was changed"),
    ],
)
def test_a_break_is_named(tmp_path, old, new, message):
    found = api.breaks(stub(tmp_path / "old"), stub(tmp_path / "new", old, new))
    assert any(each.endswith(message) for each in found), found


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("inner", "moved"),
        ("Base", "AbstractModel"),
        ("paths,", "paths, key=None,"),
        ("size: int", "size: int\n    more: int = eqx.field(default=0, kw_only=True)"),
    ],
)
def test_moves_and_additions_pass(tmp_path, old, new):
    assert not api.breaks(stub(tmp_path / "old"), stub(tmp_path / "new", old, new))


def test_every_release_is_compared():
    assert {each.partition(":")[0] for each in api.breaks_by_release("")} == set(RELEASES)
