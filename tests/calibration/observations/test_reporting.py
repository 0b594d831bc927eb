"""Delays, weekdays, gaps, months and censoring, against closed forms."""

import datetime

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats as st
from cases import KEY, Immigration, approx, array, within
from hypothesis import given
from hypothesis import strategies as some

import jaxepi
from jaxepi import Data, Flow, InputError, InputWarning, Poisson, Total
from jaxepi.calibration.data import periods
from jaxepi.calibration.data.calendars import DAY, Calendar
from jaxepi.calibration.data.schedule import schedule_for
from jaxepi.calibration.observations import censoring
from jaxepi.calibration.observations.reporting import periods_of
from jaxepi.models.problem import Setup

MONDAY = Calendar(np.datetime64("2024-01-01", "s"), DAY)
WEEK = np.array([2.0, 3, 3, 3, 2, 1, 0.5])


class Arrivals(jaxepi.AbstractModel):
    """People arrive at `rate`·exp(`growth`·t)."""

    compartments, infected = ("x",), ()
    rate: jax.Array = array()
    growth: jax.Array = array()

    def flows(self, t, state):
        return [Flow("arrival", None, "x", self.rate * jnp.exp(self.growth * t))]


def begins(times, values, calendar=None, **options):
    data = Data(times, {"y": values}, calendar=calendar)
    return periods_of(Poisson(Total("arrival"), **options), "y", data)


@given(some.integers(0, 3000), some.integers(0, 40))
def test_a_period_has_the_weekdays_of_the_dates_that_it_closes(end, length):
    first = datetime.date(2024, 1, 1)
    days = [(first + datetime.timedelta(end - back)).weekday() for back in range(max(length, 1))]
    shares = MONDAY.day_shares(np.array([end - length]), np.array([end]))
    assert shares[0] == approx(np.bincount(days, minlength=7) / len(days))


def test_rows_with_clock_times_have_the_days_that_they_overlap():
    shares = MONDAY.day_shares(np.array([0.75, 1.5]), np.array([1.5, 1.5]))
    assert shares[:, :2] == approx(np.array([[1 / 3, 2 / 3], [0, 1]]))


@given(some.integers(7, 30), some.sampled_from([(0, 1, 2, 3, 4), (0, 3), (5,), (0, 2, 4)]))
def test_a_weekly_rhythm_gives_the_first_period_and_the_later_rows(first, weekdays):
    days = np.array([day for day in range(90) if day % 7 in weekdays], dtype=float)
    times = days[(days >= first) & (days < 70)]
    assert periods.preceding(times, None) == days[days < first][-1]
    later = np.arange(times[-1] + 1, 85)
    assert (periods.continued(times, later, None) == np.isin(later, days)).all()


@given(some.integers(0, 60), some.sampled_from([1, 3, 12]))
def test_the_first_row_of_a_series_by_months_has_its_own_length(first, months):
    ends = pd.date_range("2024-01-31", periods=200, freq="ME")[first::months][:5]
    times = MONDAY.times(ends.to_numpy())
    assert begins(times[1:], np.ones(4), MONDAY).begins == approx(times[:-1])


def test_a_month_that_begins_a_day_before_the_start_is_cut_with_a_warning():
    with pytest.warns(InputWarning, match="begins 1 before the start"):
        assert begins([30, 59, 90], np.ones(3), MONDAY).begins == approx([0, 30, 59])


def test_regular_gaps_name_their_key_and_chance_gaps_do_not():
    days = np.arange(1.0, 29)
    with pytest.warns(InputWarning, match='gaps = "accumulate"'):
        begins(days, np.where(days % 7 < 5, 1, np.nan))
    by_chance = np.where(np.isin(days, [3, 11, 12]), np.nan, 1)
    assert begins(days, by_chance).begins == approx(days - 1)


def test_a_first_value_of_unknown_period_is_left_out():
    with pytest.warns(InputWarning, match="first value of 'y'.*left out"):
        found = begins([40, 41, 45, 47, 56], np.ones(5), gaps="accumulate")
    assert found.unknown == 0
    assert found.begins[1:] == approx([40, 41, 45, 47])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mean": "x", "delay": jaxepi.GammaDelay(1, 2)}, "delay of column 'y' acts on the total"),
        ({"mean": "x", "gaps": "accumulate"}, "gaps of column 'y' acts on the total"),
        ({"mean": "x", "weekday": WEEK}, "weekday effect needs dates"),
        ({"mean": "x", "weekday": WEEK[:5]}, "Give seven factors"),
        ({"mean": "x", "gaps": "sum"}, "accumulate"),
        ({"mean": "x", "delay": 3}, "must be a kernel"),
    ],
)
def test_reporting_that_has_no_meaning_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        setup = Setup(Arrivals(1, 0), {}, (Poisson(**options),))
        schedule_for(setup, Data([1, 2], {"y": [1, 1]}), None)


def test_an_upper_limit_below_its_value_is_refused():
    with pytest.raises(InputError, match="time 2, column 'y': the value 5"):
        Data([1, 2], {"y": [1, 5]}, upper={"y": [np.nan, 4]})


@pytest.mark.parametrize(
    ("observation", "law"),
    [
        (Poisson("x"), st.poisson(6)),
        pytest.param(jaxepi.NegativeBinomial("x", 3), st.nbinom(3, 1 / 3), marks=pytest.mark.slow),
        pytest.param(jaxepi.Binomial("x", 60), st.binom(60, 0.1), marks=pytest.mark.validate),
        (jaxepi.Normal("x", 2.5), st.norm(6, 2.5)),
        pytest.param(jaxepi.LogNormal("x", 0.4), st.lognorm(0.4, 0, 6), marks=pytest.mark.slow),
    ],
)
def test_the_chance_of_an_interval(observation, law):
    low, high = np.array([[0, 4], [7, 11], [8, np.inf], [45, np.inf], [40, 44]]).T
    terms = censoring.terms_needed(observation, low, high)

    @jax.jit
    @jax.value_and_grad
    def chance(x, low, high):
        seen = jaxepi.Snapshot(jnp.zeros(()), {"x": x[None]}, {})
        return censoring.log_chance(observation, low, high, seen, terms)

    above = np.where(low == 0, 1, law.sf(low - observation.counts))
    for ends, truth in zip(zip(low, high, strict=True), above - law.sf(high), strict=True):
        value, slope = chance(6.0, *ends)
        # JAX's log beta function has six digits.
        assert value == approx(np.log(truth), abs=1e-3 if truth < 1e-5 else 1e-5)
        assert slope == approx(
            (chance(6.0001, *ends)[0] - chance(5.9999, *ends)[0]) / 2e-4, rel=1e-4
        )


def test_the_moments_of_a_truncated_normal():
    first, last = np.array([[-np.inf, -1], [3, np.inf], [-2, 5], [20, 22], [-np.inf, 90]]).T
    _, mean, share = jax.jit(censoring.truncated_normal)(first, last, 2.0)
    law = st.truncnorm(first / 2, last / 2, scale=2)
    assert np.array([mean, 4 * share]) == approx(np.array(law.stats()), rel=1e-6, abs=1e-12)


def reported(density, reach, begin, end, past):
    """Of `Arrivals(100, 0.1)`, whose rate before the start was `past`."""

    def upto(t):
        return np.where(t > 0, 1000 * np.expm1(0.1 * t), past * t)

    def weighted(lag):
        return density(lag) * (upto(end - lag) - upto(begin - lag))

    return scipy.integrate.quad(weighted, 0, reach, points=[begin, end], limit=200)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (jaxepi.Trajectory(), 1e-3),
        # Euler's steps lag by half of one, over which the rate grows by 0.1%.
        pytest.param(jaxepi.KalmanFilter(0.02), 2e-3, marks=pytest.mark.validate),
        pytest.param(jaxepi.ParticleFilter(4, 0.02), 2e-3, marks=pytest.mark.validate),
    ],
)
def test_delays_with_weekdays_and_gaps_are_convolutions(method, tolerance):
    days = np.arange(14.0, 33)
    working = days % 7 < 5
    none = jaxepi.History([-99, 0], [0, 0])
    columns = {
        "gamma": (jaxepi.GammaDelay(2.5, 6), st.gamma(2.5, scale=2.4).pdf, 90, 100),
        "fresh": (jaxepi.GammaDelay(2, 8, history=none), st.gamma(2, scale=4).pdf, 140, 0),
        "window": (jaxepi.UniformDelay(20, mass=0.5), lambda lag: 0.025, 20, 100),
    }
    series = {name: np.full(len(days), 300) for name in columns}
    data = Data(days, series | {"working": np.where(working, 300, np.nan)}, calendar=MONDAY)
    observations = [Poisson(Total("arrival"), column=n, delay=x[0]) for n, x in columns.items()]
    options = {"delay": columns["gamma"][0], "weekday": WEEK, "gaps": "accumulate"}
    observations.append(Poisson(Total("arrival"), column="working", **options))
    found = jaxepi.log_likelihood(Arrivals(100, 0.1), {}, data, observations, method, key=KEY)

    for index, (_, density, reach, past) in enumerate(columns.values()):
        truth = [reported(density, reach, day - 1, day, past) for day in days]
        assert found.predicted[:, index] == approx(np.array(truth), rel=tolerance)
    for day, value in zip(days[working], found.predicted[working, 3], strict=True):
        covered = [5, 6, 0] if day % 7 == 0 else [int(day % 7)]
        total = reported(*columns["gamma"][1:3], day - len(covered), day, 100)
        assert value == approx(total * WEEK[covered].mean() / WEEK.mean(), rel=tolerance)


@pytest.mark.validate
@pytest.mark.parametrize(
    "method", [jaxepi.Trajectory(), jaxepi.ParticleFilter(2, 0.5, solver="multinomial")]
)
def test_an_event_is_reported_by_the_kernel(method):
    pulse = jaxepi.TimedEvent(at=2.25, target="x", amount=1000)
    model = Arrivals(0, 0, components={"pulse": pulse})
    days = np.arange(1.0, 15)
    observation = jaxepi.Normal(Total("pulse"), 100, delay=jaxepi.GammaDelay(3, 4))
    found = jaxepi.log_likelihood(model, {}, Data(days, {"y": days}), observation, method, key=KEY)
    truth = 1000 * np.diff(st.gamma(3, loc=2.25, scale=4 / 3).cdf(np.arange(15)))
    assert found.predicted[:, 0] == approx(truth, abs=1e-4)


class Joint:
    """`Immigration(40, 0.3, 6)` from 100 at steps of 0.5 is linear in 1 and its Brownian steps.

    `arrived` sees the arrivals of every second day, after an exponential delay with mean 2.
    """

    days = np.arange(1.0, 13)
    model = Immigration(40, 0.3, 6)
    observations = (
        jaxepi.Normal("x", 4, column="level"),
        jaxepi.Normal(
            Total("arrival"), 3, column="arrived", gaps="accumulate", delay=jaxepi.GammaDelay(1, 2)
        ),
    )

    def __init__(self):
        arrivals = np.column_stack([np.full(24, 20), 6 * 0.5**0.5 * np.eye(24)])
        path = [100 * np.eye(25)[0]]
        for step in arrivals:
            path.append(0.85 * path[-1] + step)
        self.states = np.array(path[2::2])
        since = np.maximum(np.arange(0, 13, 2)[:, None] - np.arange(25) / 2, 0)
        shares = -np.diff(since + 2 * np.expm1(-since / 2), axis=1) / 0.5
        upto = shares @ arrivals
        upto[:, 0] -= 40 * 2 * np.exp(-np.arange(7))
        self.seen = np.vstack([self.states, np.diff(upto, axis=0)])
        noise = np.diag(np.repeat([16.0, 9.0], [12, 6]))
        self.law = st.multivariate_normal(
            self.seen[:, 0], self.seen[:, 1:] @ self.seen[:, 1:].T + noise
        )
        self.values = self.law.rvs(random_state=1)
        arrived = np.column_stack([np.full(6, np.nan), self.values[12:]]).ravel()
        self.series = {"level": self.values[:12], "arrived": arrived}
        self.data = Data(self.days, self.series)

    def smoothed(self):
        cross = self.states[:, 1:] @ self.seen[:, 1:].T
        gain = cross @ np.linalg.inv(self.law.cov)
        variance = (self.states[:, 1:] ** 2).sum(axis=1) - (gain * cross).sum(axis=1)
        return self.states[:, 0] + gain @ (self.values - self.law.mean), variance**0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        jaxepi.KalmanFilter(0.5),
        pytest.param(jaxepi.ParticleFilter(4000, 0.5), marks=pytest.mark.validate),
    ],
)
def test_noise_passes_through_a_delay_and_the_smoother_is_the_conditional_law(method):
    joint = Joint()
    setup = Setup(joint.model, {"x": jnp.array(100.0)}, joint.observations)
    schedule = schedule_for(setup, joint.data, 0.5)
    sample = eqx.filter_jit(lambda key: method.sample_states(setup, schedule, key, 500))
    runs = [sample(key) for key in jax.random.split(KEY, 40)]
    heights = np.array([each.run.conditional.sum() for each in runs])
    ratios = np.exp(heights - joint.law.logpdf(joint.values))
    within(ratios.mean(), 1, ratios.std() / 40**0.5 + 1e-10)
    draws = np.array([each.smoothed["x"][..., 0] for each in runs])
    mean, sd = joint.smoothed()
    for moments, truth in (
        (draws.mean(axis=2), mean),
        (((draws - mean[:, None]) ** 2).mean(axis=2), sd**2),
    ):
        within(moments.mean(axis=0), truth, moments.std(axis=0) / 40**0.5, errors=4.5)


@pytest.mark.validate
@pytest.mark.parametrize("method", [jaxepi.KalmanFilter(0.5), jaxepi.ParticleFilter(4000, 0.5)])
def test_a_filter_takes_a_censored_value_as_an_interval(method):
    joint = Joint()
    level = joint.values[:12].copy()
    level[10:] = level[10] + 2, np.nan
    arrived = np.where(joint.days < 12, joint.series["arrived"], np.nan)
    upper = np.where(joint.days == 11, level + 6, np.nan)
    data = Data(joint.days, {"level": level, "arrived": arrived}, upper={"level": upper})
    found = jaxepi.log_likelihood(
        joint.model, {"x": 100}, data, joint.observations, method, key=KEY, replicates=24
    )
    exact = [*range(10), *range(12, 17)]
    mean, covariance = joint.law.mean, joint.law.cov
    rest = st.multivariate_normal(mean[exact], covariance[np.ix_(exact, exact)])
    gain = np.linalg.solve(rest.cov, covariance[exact, 10])
    centre = mean[10] + gain @ (joint.values[exact] - rest.mean)
    spread = covariance[10, 10] - gain @ covariance[exact, 10]
    a, b = (np.array([level[10], upper[10]]) - centre) / spread**0.5
    truth = rest.logpdf(joint.values[exact]) + np.log(st.norm.cdf(b) - st.norm.cdf(a))
    within(found.log_likelihood, truth, found.log_likelihood_error + 1e-9)
    # The state's share of the value's variance is all but the observation's own 16.
    moved = st.truncnorm(a, b).mean() * (spread - 16) / spread**0.5
    assert found.mean["x"][10, 0] == approx(centre + moved, abs=0.1 if method.stochastic else 1e-8)
