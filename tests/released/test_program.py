"""The program and the seeded cases give the answers that the release gave."""

import re
from pathlib import Path

import numpy as np
import pytest
from cases import within
from released import api, program, seeded
from released.recordings import GENERATOR, ROUNDING, SEARCHED, assert_as_released, recorded

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.AccuracyWarning")
QUICK = {"ages_and_errors", "criteria", "own_models", "observations"}
LONG = {"calibration", "equilibria", "ensembles", "exact_thresholds", "simulated_threshold"}
LONG |= {"antithetic", "correlated", "two modules", "on a flow, stratonovich", "fixed delay"}


def by_cost(name):
    if name in QUICK:
        return name
    return pytest.param(name, marks=pytest.mark.validate if name in LONG else pytest.mark.slow)


def test_the_program_uses_every_public_name():
    names = set(re.findall(r"^(?:class|def) (\w+)", api.RELEASED.read_text("utf-8"), re.MULTILINE))
    source = "".join(
        Path(__file__).with_name(name).read_text("utf-8") for name in ("program.py", "models.py")
    )
    assert len(names) == 100
    assert names == set(re.findall(r"\bjaxepi\.(\w+)", source))


def assert_resampled(new, old):
    """A forecast draws other samples than the release's 2,048, so it has their error.

    Its medians and its score are then taken out of `old`.
    """
    medians = np.array(old["forecast"].pop("quantiles")["ill"]["0.5"])
    # The error of a median of Poisson counts, which is itself a whole count.
    error = np.sqrt(np.pi / 2 * medians / 2048)
    assert np.all(np.abs(new["forecast"]["quantiles"]["ill"][0.5] - medians) <= 1 + 4 * error)
    # The score is a mean of distances, whose spread is about their size.
    score = np.array(old["backtest"].pop("score"))
    within(new["backtest"]["score"], score, score / np.sqrt(2048))


@pytest.mark.parametrize("name", [by_cost(name) for name in recorded("program")])
def test_the_program(name):
    new = getattr(program, name)()
    old = recorded("program")[name]
    if name == "calibration":
        assert_resampled(new, old)
    assert_as_released(new, old, SEARCHED)


@pytest.mark.parametrize("name", [by_cost(name) for name in recorded("seeded")])
def test_the_same_seed(name):
    tolerance = ROUNDING if name == "kalman" else GENERATOR
    assert_as_released(seeded.CASES[name](), recorded("seeded")[name], tolerance)
