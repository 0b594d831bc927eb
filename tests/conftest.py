"""The suite runs in float64 on two CPU devices, with the core's annotations checked at run time."""

import contextlib
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest
from jaxtyping import install_import_hook

os.environ.setdefault("JAXEPI_CACHE", str(Path(tempfile.gettempdir()) / "jaxepi-tests"))
os.environ.setdefault("JAX_PLATFORMS", "cpu")
# Most tests take far longer to compile than to run. `make validate` sets this to nothing, and so
# compiles as a user's process does.
_FLAGS = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):
    # Later versions abort on this flag.
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)

# The hook must be in place before anything of the package is imported.
# The kernels' compiler is left out: it makes many calls for each number, and handles no arrays.
_NUMERICS = (Path(__file__).parents[1] / "jaxepi" / "numerics").glob("[a-z]*")
_CHECKED = ["jaxepi.models", "jaxepi.equilibria", "jaxepi.analysis.next_generation"]
_CHECKED += [f"jaxepi.numerics.{each.stem}" for each in _NUMERICS if each.stem != "kernels"]
_CHECKED += ["jaxepi.runtime.journal"]
install_import_hook(_CHECKED, "typecheck.checked")

from hypothesis import settings  # noqa: E402

import jaxepi  # noqa: E402
from jaxepi.numerics.programs import store  # noqa: E402

jaxepi.configure(cores=2)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


_NEVER_TRACED = ("jaxepi.cli", "jaxepi.report", "jaxepi.runtime.journal")


@pytest.fixture
def monkeypatch(monkeypatch):
    """Once a test patches code that can be traced, it shares no program with any other."""
    patch = monkeypatch.setattr

    def setattr(target, *arguments, **options):
        name = target if isinstance(target, str) else getattr(target, "__module__", None)
        name = name or getattr(target, "__name__", "")
        if name.startswith("jaxepi") and not name.startswith(_NEVER_TRACED):
            stack.enter_context(store.set_aside())
        patch(target, *arguments, **options)

    with contextlib.ExitStack() as stack:
        monkeypatch.setattr = setattr
        yield monkeypatch


def _shared(name):
    folder = Path(__file__).parents[2] / "shared" / name
    if not folder.is_dir():
        pytest.skip(f"needs the public {name} in ../shared/{name}, which the project does not ship")
    return folder


@pytest.fixture
def public_data():
    return _shared("data")


@pytest.fixture
def public_scenarios():
    _shared("data")
    return _shared("scenarios")
