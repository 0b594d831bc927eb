"""Thresholds that are slow or wrong by plain sampling, each against a value derived here."""

from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.stats
from cases import approx, differences, within

import jaxepi
from jaxepi.report.sections import section_of

FOLDER = Path(__file__).parents[2] / "inputs" / "thresholds"
ACCURATE = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-15}
validate = pytest.mark.validate


def result(name, command="threshold", **overrides):
    changes = {key.replace("__", "."): value for key, value in overrides.items()}
    return jaxepi.run(jaxepi.load_scenario(FOLDER / f"{name}.toml", changes), command, curves=False)


def run(name, command="threshold", **overrides):
    return result(name, command, **overrides).summary


def agrees(summary, scale, share, slack=0.0):
    """The error is below a `share` of the scale, and covers it. `slack` is the reference's own."""
    assert summary["standard_error"] < share * scale
    within(summary["scale"], scale, summary["standard_error"] + slack, errors=3)


def slope_agrees(summary, name, slope, slack=0.0):
    assert summary["gradient_error"][name] < 0.01 * abs(slope)
    within(summary["gradient"][name], slope, summary["gradient_error"][name] + slack, errors=3)


def root(exponent):
    return scipy.optimize.brentq(exponent, 0.5, 3, xtol=1e-12)


METHODS = pytest.mark.parametrize(
    "method", [{}, {"threshold__method": "simulation"}], ids=["integrated", "sampled"]
)


@validate
@METHODS
def test_saturated_incidence(method):
    def scale(beta):
        def exponent(s):
            variance = (0.4 * s) ** 2
            law = scipy.stats.invgamma(1 + 2 * 0.2 / variance, scale=2 / variance)
            force = law.expect(lambda S: beta * S / (1 + 0.5 * S), epsabs=1e-12, epsrel=1e-12)
            return force - 0.5 - (0.2 * s) ** 2 / 2

        return root(exponent)

    # Richardson's rule, since one difference alone is less accurate than the integrated slope.
    slope = (4 * differences(scale, 0.5, 1e-4) - differences(scale, 0.5, 2e-4)) / 3
    assert (scale(0.5), slope * 0.5 / scale(0.5)) == approx((1.87693, 1.642), abs=1e-3)
    summary = run("saturated", **method)
    agrees(summary, scale(0.5), 1e-3)
    slope_agrees(summary, "beta", slope)


def quadratic_exponent(scale):
    """From the stationary density of S. Its mean is below A/μ, as the noise is no martingale."""

    def field(log, sums):
        S = np.exp(log)
        variance = (scale * (0.1 + 0.4 * S) * S) ** 2
        weight = np.exp(sums[0]) * S / variance
        return [2 * 0.5 * (1 - S) * S / variance, weight, S * weight]

    up, down = (
        scipy.integrate.solve_ivp(field, (0, end), [0, 0, 0], rtol=1e-10, atol=1e-13).y[1:, -1]
        for end in (20, -5)
    )
    mass, moment = up - down
    return moment / mass - 0.7 - (0.3 * scale) ** 2 / 2


@validate
@pytest.mark.parametrize("tolerance", [0.01, 0.05])
@METHODS
def test_quadratic_noise(tolerance, method):
    scale = root(quadratic_exponent)
    assert (scale, quadratic_exponent(1)) == approx((1.48960, 0.16653), abs=1e-5)
    summary = run("quadratic", threshold__tolerance=tolerance, **method)
    agrees(summary, scale, tolerance)
    within(summary["exponent"], quadratic_exponent(1), summary["exponent_error"], errors=3)


@validate
@METHODS
def test_a_heavy_tail_whose_mean_is_known(method):
    summary = run("heavy-tail", **method)
    scale = np.sqrt(2 * (0.5 - 0.3)) / 0.3
    agrees(summary, scale, 1e-6)
    slope_agrees(summary, "beta", 1 / (0.09 * scale), slack=1e-8)


@validate
@METHODS
def test_a_heavy_tail_whose_square_counts_too(method):
    # With white noise on transmission the exponent loses ½σ²E S², and S is inverse-gamma.
    def exponent(s):
        return 0.5 - 0.3 - (0.3 * s) ** 2 / 2 / (1 - (0.15 * s) ** 2 / (2 * 0.02))

    noises = {"flow__infection__noise": "0.3*S*I", "noise__sigma": {"S": 0.15}}
    scale = scipy.optimize.brentq(exponent, 0.5, 1.33, xtol=1e-12)
    agrees(run("heavy-tail", **noises, **method), scale, 1e-4, slack=1e-8)


def seasonal_exponent(factor=1.0, on_exposed=1.0):
    """Floquet's, with the drift that a little more noise on E than on I adds."""

    def drift(t, x):
        beta = factor * 30 * (1 + 0.8 * np.cos(2 * np.pi * t))
        matrix = np.array([[-12.02 - (on_exposed - 1) / 2, beta], [12, -24.02]])
        return (matrix @ x.reshape(2, 2)).ravel()

    end = scipy.integrate.solve_ivp(drift, (0, 1), np.eye(2).ravel(), **ACCURATE).y[:, -1]
    return np.log(np.abs(np.linalg.eigvals(end.reshape(2, 2))).max())


@validate
def test_seasons_whose_period_is_not_stated():
    scale = np.sqrt(2 * seasonal_exponent())
    assert scale == approx(1.51358, abs=1e-5)
    summary = run("seasonal-seir")
    agrees(summary, scale, 1e-6, slack=1e-10)
    by_factor = differences(seasonal_exponent, 1.0, 1e-4)
    slope_agrees(summary, "b0", by_factor / 30 / scale, slack=1e-8)
    by_variance = differences(lambda variance: seasonal_exponent(1, variance), 1.0, 1e-4)
    slope_agrees(summary, "noise.sigma.E", 2 * scale * by_variance, slack=1e-8)


@validate
def test_the_r0_of_seasons_whose_period_is_not_stated():
    r0 = scipy.optimize.brentq(lambda r0: seasonal_exponent(1 / r0), 1, 2)
    assert r0 == approx(1.14972, abs=1e-5)
    summary = run("seasonal-seir", "analyze")
    assert (summary["r0"], summary["period"]) == approx((r0, 1))


def pulse_scale(share, width=0.003):
    """The mean of S on its cycle, which relaxes to one level in the pulse and to 1 between."""
    rates = np.array([0.5 - np.log(1 - share) / width, 0.5])
    lengths = np.array([width, 1 - width])
    levels = 0.5 / rates
    left = np.exp(-rates * lengths)
    starts = np.linalg.solve([[-left[0], 1], [1, -left[1]]], levels * (1 - left))
    mean = np.sum(levels * lengths + (starts - levels) * (1 - left) / rates)
    return np.sqrt(2 * (20 * mean - 10))


@validate
def test_a_narrow_pulse():
    assert pulse_scale(0.3) == approx(1.89412, abs=1e-5)
    summary = run("pulse")
    agrees(summary, pulse_scale(0.3), 1e-5)
    slope_agrees(summary, "p", differences(pulse_scale, 0.3))
    slope_agrees(summary, "width", differences(lambda width: pulse_scale(0.3, width), 0.003))


@validate
def test_a_narrow_pulse_on_a_random_path():
    # Proportional noise leaves the mean of S as it is.
    summary = run("pulse", noise__sigma__S=0.05, threshold__tolerance=0.05)
    agrees(summary, pulse_scale(0.3), 0.05)


@validate
def test_noise_that_leaves_the_positive_states_is_no_verdict_on_an_epidemic():
    found = result("seir-negative", threshold__tolerance=0.05)
    assert found.summary["leaves_positive_states"]
    assert any("leaves the positive states" in each for each in found.summary["warnings"])
    answer = section_of("threshold", found.steps["threshold"]).answer
    assert "no verdict on an epidemic" in answer
    assert "dies out" not in answer
