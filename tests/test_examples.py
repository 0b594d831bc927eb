"""The examples of the public names run, and every function documents its arguments."""

import contextlib
import inspect
import re
import shutil
import textwrap
import warnings
from pathlib import Path

import pytest
from cases import EXAMPLES

import jaxepi
from jaxepi.calibration.posterior import priors

BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGE = Path(__file__).parents[1] / "docs" / "api.md"
NAMES = jaxepi.__all__
FUNCTIONS = [name for name in NAMES if inspect.isfunction(getattr(jaxepi, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_arguments_and_its_result(name):
    function = getattr(jaxepi, name)
    text = inspect.getdoc(function)
    signature = inspect.signature(function)
    assert set(signature.parameters) <= set(re.findall(r"^    (\w+):", text, re.MULTILINE))
    assert signature.return_annotation is None or "\nReturns:" in text


def docstring(name):
    if name == "PriorLike":
        # Python keeps no docstring for an alias, so it is read from the source.
        return inspect.getsource(priors).partition("\nPriorLike = ")[2].split('"""')[1]
    return getattr(jaxepi, name).__doc__


@pytest.fixture(scope="module")
def opening():
    names = {"__name__": "example"}
    exec(BLOCK.search(PAGE.read_text(encoding="utf-8"))[1], names)
    return names


@pytest.mark.slow
@pytest.mark.xdist_group("examples")
@pytest.mark.parametrize("name", [name for name in NAMES if BLOCK.search(docstring(name))])
def test_its_example(name, opening, tmp_path):
    (example,) = BLOCK.findall(docstring(name))
    for file in EXAMPLES.glob("boarding-school.*"):
        shutil.copy(file, tmp_path)
    quietly = warnings.catch_warnings(action="ignore", category=jaxepi.AccuracyWarning)
    with contextlib.chdir(tmp_path), quietly:
        exec(textwrap.dedent(example), dict(opening))
