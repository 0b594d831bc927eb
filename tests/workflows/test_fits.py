"""Whole fits, against values computed with SciPy or published."""

import signal
import subprocess
import time

import numpy as np
import pytest
import references
import scipy.integrate
import scipy.linalg
import scipy.optimize
import scipy.stats
import xarray as xr
from cases import (
    EXAMPLES,
    KEY,
    SIR,
    Immigration,
    Lagged,
    Linear,
    approx,
    cli,
    command,
    scenario,
    strict_json,
    within,
)
from numpyro.diagnostics import effective_sample_size

import jaxepi
from jaxepi import Data

pytestmark = pytest.mark.slow


@pytest.mark.validate
def test_the_profile_interval_of_the_boarding_school():
    summary = jaxepi.run(scenario("boarding-school", fit__interval="profile"), "fit").summary
    best, top = references.school_maximum()
    low, high = summary["interval"]["beta"]
    assert low < best["beta"] < high
    # At each end the profile is half a chi-squared quantile below its top. Its slope is about 40.
    for end in (low, high):
        fall = top - references.school_maximum(beta=end)[1]
        assert fall == approx(scipy.stats.chi2.ppf(0.95, 1) / 2, abs=40 * 1e-4)


def posterior_by_quadrature():
    """Nodes in β and γ, and their posterior weights with the dispersion summed out."""
    beta, gamma = (x.ravel() for x in np.mgrid[1.2:3:0.008, 0.15:1:0.008])

    def slope(_, y):
        s, i = y.reshape(2, -1)
        return np.append(-beta * s * i / 763, beta * s * i / 763 - gamma * i)

    days, start = np.arange(1, 15), np.repeat([762.0, 1.0], len(beta))
    means = scipy.integrate.solve_ivp(slope, (0, 14), start, t_eval=days, rtol=1e-7).y[len(beta) :]
    counts, weight = scenario("boarding-school").data.series["boys_in_bed"], 0
    for size in np.geomspace(0.3, 300, 30):
        fit = scipy.stats.nbinom.logpmf(counts, size, size / (size + means)).sum(axis=1)
        weight += np.exp(fit - 5 / size) / size
    weight *= scipy.stats.norm.pdf(beta, 2, 1) * scipy.stats.norm.pdf(gamma, 0.4, 0.5)
    return beta, gamma, weight / weight.sum()


def chain_error(values):
    return values.std() / np.sqrt(effective_sample_size(values))


@pytest.mark.validate
def test_the_posterior_of_the_boarding_school(tmp_path):
    priors = {"beta": "normal(2, 1)", "gamma": "normal(0.4, 0.5)", "1/dispersion": "exponential(5)"}
    result = jaxepi.run(
        scenario(
            "boarding-school",
            fit__method="nuts",
            fit__prior=priors,
            fit__draws=500,
            fit__warmup=200,
        ),
        "fit",
    )
    assert result.summary["converged"]
    jaxepi.save_result(result, tmp_path)
    draws = xr.load_datatree(tmp_path / "posterior.nc")["posterior"]
    assert draws["beta"].dims == ("chain", "draw")
    beta, gamma, weight = posterior_by_quadrature()
    for values, nodes in (
        (draws["beta"].values, beta),
        (draws["gamma"].values, gamma),
        ((draws["beta"] / draws["gamma"]).values, beta / gamma),
    ):
        mean = weight @ nodes
        sd = np.sqrt(weight @ (nodes - mean) ** 2)
        # The tails are far heavier than a normal's, so the error of the sd comes from the squares
        # and their own effective size.
        squares = (values - values.mean()) ** 2
        within(values.mean(), mean, chain_error(values))
        within(values.std(), sd, chain_error(squares) / (2 * values.std()))
        for edge in (mean - sd, mean, mean + sd):
            below = 1.0 * (values < edge)
            # A node of the grid stands for a cell, which an edge can cut.
            share = weight @ scipy.stats.norm.cdf(edge, nodes, sd / 10)
            within(below.mean(), share, chain_error(below), largest=0.025)


def test_a_fit_recovers_a_delay():
    step, x = 1e-4, [5.0] * 13_001
    for _ in range(80_000):
        x.append(x[-1] + step * (-0.5 * x[-1] - x[-13_001]))
    values = np.array(x[15_000::2000]) + 0.02 * np.random.default_rng(0).normal(size=40)
    model, data = (
        Lagged(-0.5, -0.7, jaxepi.FixedDelay(0.9)),
        Data(0.2 * np.arange(1, 41), {"x": values}),
    )
    found = jaxepi.fit(
        model,
        {"x": 5},
        data,
        jaxepi.Normal("x", 0.02),
        estimate=["kernel.length", "b"],
        starts=2,
        key=KEY,
    )
    for name, truth in (("kernel.length", 1.3), ("b", -1)):
        within(found.estimate[name], truth, np.ptp(found.interval[name]) / 3.92)
        assert np.ptp(found.interval[name]) < 0.05


def test_a_ridge_is_named_and_an_unused_parameter_is_refused():
    data, observation = (
        Data([1, 2, 3, 4], {"y": [3, 5, 4, 6]}),
        jaxepi.Poisson(jaxepi.Total("arrival")),
    )
    with pytest.warns(
        jaxepi.AccuracyWarning, match="cannot tell inflow, observation.reporting apart"
    ):
        found = jaxepi.fit(
            Immigration(2, 1, 1),
            {},
            data,
            observation,
            estimate=["inflow", "observation.reporting"],
            key=KEY,
        )
    assert np.prod(list(found.estimate.values())) == approx(4.5, rel=1e-4)
    with pytest.raises(jaxepi.InputError, match="does not depend on sd"):
        jaxepi.fit(Immigration(2, 1, 1), {}, data, observation, estimate=["inflow", "sd"], key=KEY)


def test_a_forecast_has_parameter_process_and_observation_uncertainty():
    # A random walk with drift, seen almost without error: its predictive law is known.
    levels = 100 + np.cumsum(2 + np.random.default_rng(1).normal(size=10))
    data, process = Data(np.arange(1, 11), {"x": levels}), jaxepi.ParticleFilter(1000, 1.0)

    def refit(data):
        return jaxepi.fit(
            Immigration(1, 0, 1),
            {"x": 100},
            data,
            jaxepi.Normal("x", 0.2),
            estimate=["inflow"],
            likelihood=jaxepi.KalmanFilter(1.0),
            key=KEY,
        )

    found, drift = (
        jaxepi.forecast(refit(data), 10, key=KEY, process=process),
        (levels[-1] - 100) / 10,
    )
    for level, band in found.quantiles["x"].items():
        within(
            band[-1],
            scipy.stats.norm.ppf(level, levels[-1] + 10 * drift, np.sqrt(10 + 10 + 0.2)),
            found.errors["x"][level][-1],
            5,
        )
    scored = jaxepi.backtest(refit, data, 2, origins=2, key=KEY, process=process)
    np.testing.assert_array_equal([scored.origin, scored.time], [[6, 6, 8, 8], [7, 8, 9, 10]])
    np.testing.assert_array_equal(scored.observed, levels[6:])
    hub = np.array(list(scored.quantiles))
    for row, (origin, time_ahead) in enumerate(zip(scored.origin, scored.time, strict=True)):
        # Under a flat prior on the drift, the rows up to the origin condition a normal law.
        days = np.append(np.arange(1, origin + 1), time_ahead)
        joint = np.minimum.outer(days, days) + 1e6 * np.outer(days, days) + 0.04 * np.eye(len(days))
        gain = np.linalg.solve(joint[:-1, :-1], joint[:-1, -1])
        mean = 100 + gain @ (levels[: int(origin)] - 100)
        sd = np.sqrt(joint[-1, -1] - gain @ joint[:-1, -1])
        miss = scored.observed[row] - scipy.stats.norm.ppf(hub, mean, sd)
        score = 2 * np.mean(miss * (hub - (miss < 0)))
        # The score moves by at most what the quantiles do. A median of n normal draws has the
        # error 1.25 sd/√n, and reweighting leaves at least 1,000 of the 2,048.
        within(scored.score[row], score, 1.25 * sd / np.sqrt(1000), largest=0.07)
        within(scored.quantiles[0.5][row], mean, 1.25 * sd / np.sqrt(1000))


def test_dacca_at_its_published_values(public_scenarios):
    summary = jaxepi.run(public_scenarios / "dacca-cholera.toml", "fit").summary
    # King, Ionides, Pascual and Bouma (2008), Nature 454:877.
    assert summary["log_likelihood"] == approx(-3748.6, abs=2.5)
    assert summary["converged"] is None


def test_a_killed_particle_fit_resumes_to_the_same_result(tmp_path):
    settings = [
        'fit.method="particle"',
        'fit.estimate=["beta", "gamma"]',
        "fit.particles=500",
        "time.step=0.05",
    ]
    arguments = [
        "fit",
        EXAMPLES / "boarding-school.toml",
        "--json",
        *(f"--set={each}" for each in settings),
    ]
    checkpoint = tmp_path / "fit.checkpoint"
    with subprocess.Popen(
        command(*arguments, "--out", tmp_path), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and not (
            checkpoint.exists() and checkpoint.stat().st_size > 100_000
        ):
            time.sleep(0.05)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    resumed = cli(*arguments, "--out", tmp_path)
    assert "resuming" in resumed.stderr
    assert not checkpoint.exists()
    assert strict_json(resumed.stdout) == strict_json(cli(*arguments).stdout)


def test_part_of_a_matrix_from_two_columns_with_gaps_and_uneven_times():
    matrix, generator = np.array([[-0.5, 0.3], [0.2, -0.4]]), np.random.default_rng(0)
    times = np.cumsum(generator.uniform(0.1, 0.4, 30))

    def means(column):
        changed = np.column_stack([matrix[:, 0], column])
        return np.array([scipy.linalg.expm(changed * t) @ [50, 20] for t in times])

    values = means(matrix[:, 1]) + 0.5 * generator.normal(size=(30, 2))
    values[[3, 4, 20], [0, 1, 1]] = np.nan
    known = ~np.isnan(values)
    best = scipy.optimize.least_squares(lambda x: (means(x) - values)[known] / 0.5, matrix[:, 1])
    found = jaxepi.fit(
        Linear([[-0.5, 0.1], [0.2, -1]]),
        {"x": [50, 20]},
        Data(times, {"a": values[:, 0], "b": values[:, 1]}),
        [jaxepi.Normal("x", 0.5, column=name, group=at) for at, name in enumerate("ab")],
        estimate=["matrix[:, 1]"],
        key=KEY,
    )
    np.testing.assert_allclose(found.estimate["matrix[:, 1]"], best.x, rtol=1e-4)
    np.testing.assert_array_equal(found.model.matrix[:, 0], matrix[:, 0])
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    np.testing.assert_allclose(
        np.ptp(found.interval["matrix[:, 1]"], axis=1) / 3.92, errors, rtol=0.03
    )


def test_the_particle_profile_and_the_kalman_posterior_of_a_random_walk():
    # The counts are jointly normal, so the interval of the drift is known.
    days = np.arange(1, 21)
    generator = np.random.default_rng(2)
    levels = 100 + np.cumsum(2 + generator.normal(size=20)) + generator.normal(size=20)
    weights = np.linalg.solve(np.minimum.outer(days, days) + np.eye(20), days)
    drift, error = weights @ (levels - 100) / (weights @ days), (weights @ days) ** -0.5
    arguments = Immigration(1, 0, 1), {"x": 100}, Data(days, {"x": levels}), jaxepi.Normal("x", 1)
    options = {"estimate": ["inflow"], "bounds": {"inflow": (-10, 10)}, "key": KEY}

    filtered = jaxepi.ParticleFilter(1000, 1.0)
    found = jaxepi.fit(*arguments, likelihood=filtered, interval="profile", **options)
    np.testing.assert_allclose(
        found.interval["inflow"], drift + 1.96 * error * np.array([-1, 1]), atol=0.25 * error
    )
    sampler = jaxepi.NUTS(2, 500, 100)
    draws = jaxepi.fit(
        *arguments, likelihood=jaxepi.KalmanFilter(1.0), sampler=sampler, **options
    ).posterior.draws["inflow"]
    within(draws.mean(), drift, chain_error(draws))
    squares = (draws - drift) ** 2
    within(squares.mean(), error**2, chain_error(squares), largest=0.12 * error**2)


def test_rt_is_r0_times_the_susceptible_share():
    data, initial = Data([2, 5, 9], {"y": [10, 200, 100]}), {"S": 999, "I": 1}
    found = jaxepi.fit(SIR(2, 0.5), initial, data, jaxepi.Poisson("I"), estimate=[], key=KEY)

    def slope(_, y):
        return -2e-3 * y[0] * y[1], 2e-3 * y[0] * y[1] - 0.5 * y[1]

    left = scipy.integrate.solve_ivp(slope, (0, 9), [999, 1], t_eval=data.times, rtol=1e-9).y[0]
    rt = jaxepi.reproduction_over_time(found, key=KEY)
    np.testing.assert_allclose(rt[0.5], 4 * left / 1000, rtol=1e-4)
