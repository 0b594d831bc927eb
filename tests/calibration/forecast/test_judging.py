"""The baseline, the benchmark and the residuals by which fits and forecasts are judged."""

import itertools
import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import scipy.stats as st
from cases import KEY, Immigration, approx, within
from hypothesis import given
from hypothesis import strategies as some

import jaxepi
from jaxepi import Data, InputWarning, KalmanFilter
from jaxepi.calibration.forecast import checks
from jaxepi.calibration.forecast.autoregression import benchmark
from jaxepi.calibration.forecast.backtesting import first_held_out
from jaxepi.calibration.forecast.baseline import flat_forecast
from jaxepi.numerics.quantile_levels import HUB_LEVELS


@given(
    some.lists(some.integers(0, 50), min_size=2, max_size=6),
    some.integers(1, 3),
    some.sampled_from([1, 0.37, 1e4]),
)
def test_the_baseline_is_a_random_walk_of_past_changes(counts, steps, unit):
    history = unit * np.array(counts, dtype=float)
    changes = [*np.diff(history), *-np.diff(history)]
    ends = history[-1] + np.sum(list(itertools.product(changes, repeat=steps)), axis=1)
    sides = [np.quantile(ends, np.add(HUB_LEVELS, x), method="inverted_cdf") for x in (-1e-9, 1e-9)]
    truth = np.maximum(np.mean(sides, axis=0), 0)
    assert flat_forecast(history, steps, HUB_LEVELS) == approx(truth, abs=0.02 * unit)


def test_origins_step_back_from_the_end_as_far_as_the_data_allow():
    data = Data(7 * np.arange(1, 21), {"y": np.ones(20)})
    assert list(first_held_out(data, 4, 3, None)) == [8, 12, 16]
    assert list(first_held_out(data, 4, 3, 14)) == [12, 14, 16]
    with pytest.warns(InputWarning, match="13 of the backtest's 18 origins"):
        assert list(first_held_out(data, 4, 18, 7)) == list(range(4, 17))
    with pytest.warns(InputWarning, match="0 of"):
        assert not first_held_out(data, 18, 2, 7)


def test_the_normal_benchmark_is_least_squares():
    y = np.cumsum(np.random.default_rng(0).normal(size=25))
    y -= y.mean()
    before = np.append(y[0], y[:-1])
    errors = y - np.polyval(np.polyfit(before, y, 1), before)
    found = benchmark(y, np.full(25, np.nan), counts=False)
    assert found.aic == approx(8 - 2 * st.norm(0, errors.std()).logpdf(errors).sum(), abs=1e-4)


def test_the_benchmark_of_counts_is_as_good_as_the_autoregression_that_made_them():
    generator = np.random.default_rng(0)
    y, truth = [30], 0
    for _ in range(26):
        law = st.nbinom(8, 8 / (8 + 6 + 0.8 * y[-1]))
        y.append(law.rvs(random_state=generator))
        truth += law.logpmf(y[-1])
    truth += st.nbinom(8, 8 / 38).logpmf(30)
    exact = np.full(27, np.nan)
    height = benchmark(np.array(y, float), exact, counts=True).log_likelihood
    assert 0 < 2 * (height - truth) < st.chi2(3).isf(1e-4)
    # An interval holds more than any value in it.
    wider = benchmark(np.array(y, float), np.where(np.arange(27) == 26, y[-1] + 3, np.nan), True)
    assert 0.5 < wider.log_likelihood - height < 2


def test_residuals_of_the_right_law_pass_and_those_of_a_wrong_one_fail():
    generator = np.random.default_rng(0)

    def faults(values, censor=0):
        samples = generator.poisson(3, (400, len(values))).astype(float)
        most = np.where(values < censor, censor - 1, np.nan)
        least = np.where(values < censor, 0, values)
        places = checks._places(samples, np.ones(400), least, most, generator)
        return checks._faults({"y": checks._residuals(places)})

    alarms = sum(bool(faults(generator.poisson(3, 60), censor)) for censor in [0, 3] * 100)
    assert alarms <= st.binom(200, 0.01).isf(1e-4)
    assert "not calibrated" in faults(generator.negative_binomial(1, 0.25, 200))[0]
    assert "at a lag of 1" in faults(np.repeat(generator.poisson(3, 100), 2))[-1]


def drifting(rows, seed=3):
    generator = np.random.default_rng(seed)
    x = [100.0]
    for kick in generator.normal(size=rows):
        x.append(0.9 * x[-1] + 10 + 6 * kick)
    return Data(np.arange(1, rows + 1), {"y": x[1:] + 2 * generator.normal(size=rows)})


@pytest.mark.validate
def test_a_right_model_has_the_kalman_innovations_and_one_without_its_noise_is_called_poor():
    data = drifting(80)
    given = Immigration(10, 0.1, 6), {"x": 100}, data, jaxepi.Normal("x", 2)
    right = jaxepi.fit(*given, estimate=[], key=KEY, likelihood=jaxepi.KalmanFilter(1))
    found = jaxepi.check_fit(right, key=KEY)
    assert not found.faults
    assert found.aic == -2 * right.log_likelihood
    before = np.append(0, right.filtering.sd["x"][:-1, 0])
    gaps = data.series["y"] - right.filtering.predicted[:, 0]
    places = st.norm.cdf(gaps / np.sqrt(0.81 * before**2 + 36 + 4))
    error = np.sqrt(places * (1 - places) / 2048) + 1 / 2048
    within(st.norm.cdf(found.residuals["y"].scores), places, error, errors=4.5)

    wrong = jaxepi.fit(*given, estimate=["inflow", "observation.sd"], key=KEY)
    faults = " ".join(jaxepi.check_fit(wrong, key=KEY).faults)
    assert "correlated" in faults
    assert "plain autoregression" in faults


@pytest.mark.validate
def test_a_kalman_forecast_and_its_backtest_have_the_exact_law():
    data = drifting(40)
    calls = []

    def refit(data, previous=None):
        calls.append(previous)
        method = jaxepi.KalmanFilter(1)
        given = Immigration(10, 0.1, 6), {"x": 100}, data, jaxepi.Normal("x", 2)
        return jaxepi.fit(*given, estimate=[], key=KEY, likelihood=method)

    whole = refit(data)

    def law(origin, ahead):
        mean, sd = (each["x"][origin - 1, 0] for each in (whole.filtering.mean, whole.filtering.sd))
        kept = 0.9**ahead
        variance = (kept * sd) ** 2 + 36 * (1 - kept**2) / 0.19 + 4
        return st.norm(100 + kept * (mean - 100), np.sqrt(variance))

    def check(quantile, law, level):
        error = np.sqrt(level * (1 - level) / 2048) / law.pdf(law.ppf(level))
        within(quantile, law.ppf(level), error, errors=4.5)

    for level, band in jaxepi.forecast(whole, 5, key=KEY).quantiles["y"].items():
        check(band, law(40, np.arange(1, 6)), level)
    scored = jaxepi.backtest(refit, data, 3, 20, key=KEY, every=1, warm=True)
    assert calls[1] is None
    assert calls[2].fitted.data.series["y"][17] == data.series["y"][17]
    assert np.isnan(calls[2].fitted.data.series["y"][18])
    exact = law(scored.origin.astype(int), scored.horizon)
    check(scored.quantiles[0.9], exact, 0.9)
    bands = exact.ppf(np.array(HUB_LEVELS)[:, None])
    truth = jaxepi.calibration.forecast.backtesting.weighted_interval_score(
        HUB_LEVELS, bands, scored.observed
    )
    skill = scored.skill()
    # The error itself comes from eight blocks.
    within(skill.score, truth.mean(), skill.score_error, errors=st.t(7).isf(1e-4))
    assert skill.relative == approx(scored.score.mean() / scored.baseline.mean())


@pytest.mark.validate
def test_the_true_model_fails_its_checks_at_their_nominal_rate():
    def fails(seed):
        given = Immigration(10, 0.1, 6), {"x": 100}, drifting(16, seed), jaxepi.Normal("x", 2)
        with warnings.catch_warnings(action="ignore", category=jaxepi.AccuracyWarning):
            found = jaxepi.fit(
                *given, estimate=["inflow"], key=KEY, likelihood=KalmanFilter(1), starts=1, steps=2
            )
        return bool(jaxepi.check_fit(found, key=KEY).faults)

    # The residuals and the benchmark each have a level of 1%.
    assert sum(map(fails, range(100))) <= st.binom(100, 0.02).isf(1e-4)


@pytest.mark.slow
def test_an_unknown_counts_by_the_share_of_its_information_that_the_data_give():
    data = Data(np.arange(1, 5), {"y": [100.0, 99, 102, 101]})
    given = Immigration(0, 0, 0), {"x": 100}, data, jaxepi.Normal("x", 2)
    options = {"bounds": {"initial.x": (-np.inf, np.inf)}, "starts": 1, "penalise": True}
    priors = {"initial.x": "normal(100, 2)"}
    found = jaxepi.fit(*given, estimate=["initial.x"], key=KEY, priors=priors, **options)
    # The prior is worth one more of the four rows.
    assert found.aic == approx(2 * 4 / 5 - 2 * found.log_likelihood, rel=1e-4)


def test_the_benchmark_of_counts_that_vary_little_is_the_poisson_autoregression():
    y = np.array([24.0, 25, 31, 30, 36, 33, 35, 38, 32, 33, 29, 30])
    before = np.append(y[0], y[:-1])
    best = scipy.optimize.minimize(
        lambda z: -scipy.stats.poisson.logpmf(y, z[0] + z[1] * before).sum(), [10, 0.6]
    )
    found = benchmark(y, np.full(12, np.nan), counts=True)
    np.testing.assert_allclose(found.log_likelihood, -best.fun, atol=1e-3)
