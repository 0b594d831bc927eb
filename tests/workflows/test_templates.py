"""A template warns only where its own comments say that it does."""

import pytest
from cases import EXAMPLES

import jaxepi

LESSONS = "A few paths carry", "paths diverged", "leaves the positive states", "is bistable"


@pytest.mark.validate
@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_a_template_gives_no_needless_warning(path):
    result = jaxepi.run(path, curves=False)
    heard = [message for step in result.steps.values() for message in step.warnings]
    assert bool(heard) == ("run warns" in path.read_text(encoding="utf-8")), heard
    assert all(any(words in message for words in LESSONS) for message in heard), heard
