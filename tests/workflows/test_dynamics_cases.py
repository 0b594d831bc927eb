"""Scenarios that are easy to get wrong in silence, each against a value that is derived here."""

from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.stats
from cases import approx, cli, outbreak_size, scenario, strict_json, within
from chains import BirthDeath

import jaxepi

FOLDER = Path(__file__).parents[1] / "inputs" / "dynamics"
pytestmark = pytest.mark.slow


def run(name, command, **overrides):
    changes = {key.replace("__", "."): value for key, value in overrides.items()}
    return jaxepi.run(jaxepi.load_scenario(FOLDER / f"{name}.toml", changes), command).summary


def warned(summary, words):
    return any(words in message for message in summary["warnings"])


def sir_likelihood(name, stretches, start=(99990, 10), level=np.inf):
    """The Poisson log-likelihood of a case's incidence, by SciPy.

    Args:
        stretches: the end of each, with its transmission, vaccination and import.
        level: transmission falls to 40% once this many have recovered.
    """
    days, cases = np.loadtxt(FOLDER / f"{name}.csv", delimiter=",", skiprows=1).T
    time = 0.0
    state = np.array([*start, 0.0, 0.0])
    totals = np.zeros(len(days))
    factor = 1.0

    def reached(t, y, *rates):
        return y[2] - level if factor == 1 else -1

    def field(t, y, beta, vaccination, imports):
        new = factor * beta * y[0] * y[1] / 100000 + imports
        return [-new - vaccination * y[0], new - 0.25 * y[1], 0.25 * y[1], new]

    reached.terminal = True
    for end, *rates in stretches:
        while time < end:
            solution = scipy.integrate.solve_ivp(
                field,
                (time, end),
                state,
                args=rates,
                events=reached,
                dense_output=True,
                rtol=1e-11,
                atol=1e-9,
            )
            totals = np.where(
                days >= time, solution.sol(np.clip(days, time, solution.t[-1]))[3], totals
            )
            time = solution.t[-1]
            state = solution.y[:, -1]
            factor = 0.4 if solution.status == 1 else factor
    known = days > 0
    return scipy.stats.poisson.logpmf(cases[known], np.diff(totals[known], prepend=0)).sum()


def assert_maximum(summary, name, likelihood, bracket):
    """The estimate and its 95% interval are those of a curve that is nearly a parabola."""
    top = scipy.optimize.minimize_scalar(
        lambda x: -likelihood(x), bounds=bracket, options={"xatol": 1e-8}
    )
    ends = [
        scipy.optimize.brentq(lambda x: likelihood(x) + top.fun + 1.9207, top.x, end)
        for end in bracket
    ]
    width = ends[1] - ends[0]
    assert summary["converged"]
    assert summary["log_likelihood"] == approx(-top.fun, abs=1e-3)
    assert summary["estimate"][name] == approx(top.x, abs=width / 100)
    assert summary["interval"][name] == approx(ends, abs=width / 50)


def test_a_latent_stage_that_is_shorter_than_the_step():
    found = run("clip-fast", "simulate", simulate__solver="euler")
    escaped = scipy.optimize.brentq(lambda s: s - 990 * np.exp(-1.2 * (1 - s / 1000)), 0, 989)
    size = found["outcomes"]["final_size"]
    assert np.sum(list(found["mean"].values()), axis=0) == approx(
        1000 + 0 * np.array(found["time"])
    )
    assert abs(size["mean"] - (990 - escaped)) < 1.2 * size["step_error"] < 0.01 * size["mean"]
    assert warned(found, "A step of 1 is too long for the flow 'onset'")


@pytest.mark.parametrize(
    ("name", "compartment", "right"), [("clip-doses", "V", 1000), ("pulse-grid", "X", 10)]
)
def test_a_count_that_is_plain_arithmetic(name, compartment, right):
    found = run(name, "simulate")
    assert found["mean"][compartment][-1] == approx(right, rel=1e-9)
    assert not found["warnings"]


def test_a_small_outbreak_as_a_diffusion():
    found = run("clip-demographic", "simulate", simulate__paths=30_000)
    size = found["outcomes"]["final_size"]
    within(size["mean"], outbreak_size(0.2, 1000), size["standard_error"])
    assert warned(found, "too small for a diffusion")


def test_single_precision_says_when_it_cannot_move_a_compartment():
    done = cli("simulate", FOLDER / "float32-large.toml", "--precision", 32, "--json")
    assert warned(strict_json(done.stdout), "What moves S in one step")


def test_a_campaign_between_two_rows():
    stretches = [(39, 0.28, 0, 0), (40, 0.28, 0.5, 0), (120, 0.28, 0, 0)]
    found = run("pulse-campaign", "fit", fit__estimate=[])
    assert found["log_likelihood"] == approx(sir_likelihood("pulse-campaign", stretches), abs=1e-5)


@pytest.mark.validate
def test_an_import_between_two_rows():
    def likelihood(beta):
        stretches = [(10, beta, 0, 0), (11, beta, 0, 20), (70, beta, 0, 0)]
        return sir_likelihood("pulse-import", stretches, start=(100000, 0))

    assert_maximum(run("pulse-import", "fit"), "beta", likelihood, (0.39, 0.41))


@pytest.mark.validate
def test_the_day_of_a_switch():
    def likelihood(day):
        return sir_likelihood("switch-day", [(day, 0.5, 0, 0), (70, 0.25, 0, 0)])

    assert_maximum(run("switch-day", "fit"), "day", likelihood, (20.05, 20.6))


@pytest.mark.validate
def test_a_switch_at_a_level():
    def likelihood(beta):
        return sir_likelihood("switch-level", [(70, beta, 0, 0)], level=2000)

    assert_maximum(run("switch-level", "fit"), "beta", likelihood, (0.495, 0.505))


@pytest.mark.validate
def test_a_planned_surge_in_a_forecast():
    found = run("forecast-pulse", "forecast")
    week = found["time"].index(42)
    # The rate is known to about 2%, of the 700 that it brings.
    assert found["quantiles"]["cases"]["0.5"][week] == approx(7 * 100 + 5000, abs=30)


@pytest.mark.validate
def test_the_stated_bias_of_a_longer_step_in_the_demo():
    fitted = {
        "parameters__beta": 1.726641,
        "parameters__gamma": 0.541046,
        "simulate__paths": 50_000,
    }
    coarse, fine = (
        jaxepi.run(scenario("boarding-school", time__step=each, **fitted), "simulate").summary
        for each in (0.01, 0.001)
    )
    coarse, fine = (each["outcomes"]["final_size"] for each in (coarse, fine))
    error = np.hypot(coarse["standard_error"], fine["standard_error"])
    within(coarse["mean"] - fine["mean"], 0.9 * coarse["step_error"], error, largest=0.045)


@pytest.mark.slow
def test_the_demo_gives_no_warning():
    assert not jaxepi.run(scenario("boarding-school"), curves=False).warnings


@pytest.mark.validate
def test_one_case_far_in_the_tail_has_its_likelihood():
    late = jaxepi.Data([60], {"y": [1]})
    arguments = BirthDeath(0, 1, 0), {"X": 1}, late, jaxepi.Poisson("X"), jaxepi.Trajectory()
    assert jaxepi.log_likelihood(*arguments).log_likelihood == approx(-60, abs=1e-6)
