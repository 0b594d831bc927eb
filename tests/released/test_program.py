"""The programs and the seeded cases give the answers that their release gave."""

import re
from pathlib import Path

import numpy as np
import pytest
from cases import within
from released.recordings import (
    GENERATOR,
    ROUNDING,
    SAME_COUNTS,
    SEARCHED,
    assert_as_released,
    share_as_released,
)
from released.releases import FIRST, RELEASES, SECOND

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.AccuracyWarning")
QUICK = {
    *("ages_and_errors", "criteria", "own_models", "observations"),
    *("component_classes", "new_observations", "settings_and_types"),
}
LONG = {
    *("calibration", "equilibria", "ensembles", "exact_thresholds", "simulated_threshold"),
    *("antithetic", "correlated", "two modules", "on a flow, stratonovich", "fixed delay"),
    *("own_criterion", "analyses", "long_run", "gradients_of_outcomes", "checks_and_skill"),
    *("drivers by group", "together, milstein", "seasons", "routes", "carry, in debt"),
    *("gradient, driver and event", "gradient, step curve", "gradient, poisson event"),
    *("gradient, delay", "gradient, switch in time", "gradient, whole counts"),
    *("reporting delay, kalman", "reporting delay, particle"),
    *("multinomial, gamma noise", "multinomial, routes", "multinomial, drivers"),
    *("multinomial, jumps", "multinomial, switch in time", "particle, gillespie"),
    *("gillespie, routes", "gillespie, step curve", "gillespie, drivers", "gillespie, jumps"),
}
"""The cases that are left to `make validate`. Those that are in neither set are `slow`."""
CORRECTED = {"fixed delay": 0.05}
"""A filter rang where this history jumps. `test_between_steps.py` holds the new paths to SciPy."""


def by_cost(kind):
    """Every case of this kind, from each release that has any."""
    return [
        pytest.param(release, name, id=f"{release.commit}-{name}", marks=marks(name))
        for release in RELEASES.values()
        if kind in release.modules
        for name in release.recorded(kind)
    ]


def marks(name):
    if name in QUICK:
        return []
    return [pytest.mark.validate if name in LONG else pytest.mark.slow]


def public_names(release):
    stub = (release.folder / "api.txt").read_text("utf-8")
    return set(re.findall(r"^(?:class |def )?(\w+)", stub, re.MULTILINE))


def used_names(*files):
    source = "".join(Path(__file__).with_name(name).read_text("utf-8") for name in files)
    return set(re.findall(r"\bjaxepi\.(\w+)", source))


def test_the_programs_use_every_public_name():
    first = used_names("program.py", "models.py")
    second = used_names("second_program.py", "second_models.py")
    assert len(first) == 100
    assert public_names(FIRST) == first
    assert public_names(SECOND) == first | second


@pytest.mark.parametrize("commit", RELEASES)
def test_every_case_is_recorded(commit):
    release = RELEASES[commit]
    for kind in release.modules:
        assert set(release.cases(kind)) == set(release.recorded(kind))


def assert_resampled(new, old):
    """A forecast draws other samples than the 2,048 of 820a94b, so it has their error.

    Its medians and its score are then taken out of `old`.
    """
    medians = np.array(old["forecast"].pop("quantiles")["ill"]["0.5"])
    # The error of a median of Poisson counts, which is itself a whole count.
    error = np.sqrt(np.pi / 2 * medians / 2048)
    assert np.all(np.abs(new["forecast"]["quantiles"]["ill"][0.5] - medians) <= 1 + 4 * error)
    # The score is a mean of distances, whose spread is about their size.
    score = np.array(old["backtest"].pop("score"))
    within(new["backtest"]["score"], score, score / np.sqrt(2048))


def assert_higher_peaks(new, old):
    """Peaks are now also sought between the steps. They are then taken out of `old`."""
    peak, difference = 3, 6
    rise = np.divide(new[peak]["values"], old[peak]["values"]) - 1
    assert np.all((rise >= 0) & (rise < 0.05))
    was = old[difference]
    assert abs(new[difference]["mean"] - was["mean"]) < was["standard_error"]
    old[peak].clear()
    old[difference].clear()


@pytest.mark.parametrize(("release", "name"), by_cost("program"))
def test_the_program(release, name):
    new = release.cases("program")[name]()
    old = release.recorded("program")[name]
    if (release, name) == (FIRST, "calibration"):
        assert_resampled(new, old)
    if (release, name) == (FIRST, "ensembles"):
        assert_higher_peaks(new["outcomes"], old["outcomes"])
    if name == "checks_and_skill":
        # That search stopped short. `test_judging.py` holds the new value to a Poisson fit.
        assert 0 < old["checks"].pop("benchmark_aic") - new["checks"]["benchmark_aic"] < 0.1
    assert_as_released(new, old, SEARCHED)


@pytest.mark.parametrize(("release", "name"), by_cost("seeded"))
def test_the_same_seed(release, name):
    tolerance = ROUNDING if name.endswith("kalman") else GENERATOR
    tolerance = CORRECTED.get(name, tolerance)
    assert_as_released(release.cases("seeded")[name](), release.recorded("seeded")[name], tolerance)


@pytest.mark.parametrize(("release", "name"), by_cost("counts"))
def test_the_same_whole_counts(release, name):
    new = release.cases("counts")[name]()
    assert share_as_released(new, release.recorded("counts")[name]) >= SAME_COUNTS
