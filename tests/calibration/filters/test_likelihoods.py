import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from cases import KEY, SIR, Immigration, approx, within

import jaxepi
from jaxepi import Data, KalmanFilter, ParticleFilter, Total, Trajectory
from jaxepi.calibration.forecast.backtesting import weighted_interval_score
from jaxepi.calibration.optimise.profile import adjusted_interval
from jaxepi.calibration.posterior.priors import parse_priors

TIMES = np.array([0.5, 1.0, 1.75, 2.0, 3.1, 4.0])
LEVELS = np.array([5.4, 4.1, np.nan, 5.9, 3.2, 4.4])
ARRIVALS = np.array([1.4, 0.2, 1.9, np.nan, 2.5, 1.1])
DATA = Data(TIMES, {"level": LEVELS, "arrivals": ARRIVALS})
THETA = jnp.array([2.0, 0.5, 0.8, 0.7, 5.0])


def joint_density(theta):
    """Euler's steps are linear in the normals, so all the data are jointly normal."""
    inflow, decay, sd, error, start = theta
    spans = np.diff(TIMES, prepend=0)
    counts = np.ceil(spans / 0.25 - 1e-9).astype(int)
    basis, rows = iter(jnp.eye(counts.sum() + 1)), []
    one = next(basis)
    x = start * one
    for span, count in zip(spans, counts, strict=True):
        total = 0
        for _ in range(count):
            arrived = inflow * span / count * one + sd * np.sqrt(span / count) * next(basis)
            x, total = x * (1 - decay * span / count) + arrived, total + arrived
        rows += [x, total]
    values = np.column_stack([LEVELS, ARRIVALS]).ravel()
    seen = ~np.isnan(values)
    rows = jnp.array(rows)[seen]
    covariance = rows[:, 1:] @ rows[:, 1:].T + error**2 * jnp.eye(seen.sum())
    return jax.scipy.stats.multivariate_normal.logpdf(values[seen], rows[:, 0], covariance)


def filtered(theta, likelihood, key=KEY):
    observations = [
        jaxepi.Normal("x", theta[3], column="level"),
        jaxepi.Normal(Total("arrival"), theta[3], column="arrivals"),
    ]
    return jaxepi.log_likelihood(
        Immigration(*theta[:3]),
        {"x": theta[4]},
        DATA,
        observations,
        likelihood,
        key=key,
        replicates=2,
    ).log_likelihood


def test_the_kalman_filter_is_exact_on_a_linear_gaussian_model():
    value, gradient = jax.jit(
        jax.value_and_grad(lambda theta: filtered(theta, KalmanFilter(0.25)))
    )(THETA)
    exact = jax.jit(jax.value_and_grad(joint_density))(THETA)
    np.testing.assert_allclose([value, *gradient], [exact[0], *exact[1]], rtol=1e-9)


def test_the_particle_filter_and_its_gradient_are_consistent_without_a_discount():
    run = jax.jit(
        jax.value_and_grad(
            lambda theta, key: filtered(
                theta, ParticleFilter(4000, 0.25, discount=1, negative="keep"), key
            )
        )
    )
    samples = np.array([np.hstack(run(THETA, jax.random.key(seed))) for seed in range(100)])
    within(
        samples.mean(axis=0),
        np.hstack(jax.jit(jax.value_and_grad(joint_density))(THETA)),
        samples.std(axis=0) / 10,
    )


@pytest.mark.parametrize(
    ("observation", "law"),
    [
        (jaxepi.Poisson("x", reporting=0.5), scipy.stats.poisson(4)),
        (jaxepi.NegativeBinomial("x", 3), scipy.stats.nbinom(3, 3 / 11)),
        (jaxepi.Normal("x", lambda seen: seen["x"] / 4), scipy.stats.norm(8, 2)),
        (jaxepi.LogNormal("x", 0.3), scipy.stats.lognorm(0.3, scale=8)),
    ],
    ids=["poisson", "negative binomial", "normal", "log-normal"],
)
def test_observation_distributions_match_scipy(observation, law):
    seen = jaxepi.Snapshot(jnp.zeros(()), {"x": jnp.array([8.0])}, {})
    expected = law.logpmf(6) if observation.counts else law.logpdf(6)
    assert jax.jit(lambda: observation.log_density(6.0, seen))() == approx(expected, rel=1e-8)
    mean, spread = (
        np.full(20_000, value) for value in (observation.expected(seen), observation.spread(seen))
    )
    below = observation.sample(np.random.default_rng(0), mean, spread) <= 6
    within(below.mean(), law.cdf(6), below.std() / np.sqrt(20_000))


def test_incidence_counts_since_the_previous_row_and_the_first_period_matches_the_second():
    data = pd.Series(
        [1, None, 3], index=pd.to_datetime(["2020-01-06", "2020-01-08", "2020-01-11"]), name="cases"
    )
    found = jaxepi.log_likelihood(
        Immigration(2, 0.3, 1),
        {},
        Data.from_table(data.to_xarray(), start="2020-01-01"),
        jaxepi.Poisson(Total("arrival")),
        Trajectory(),
    )
    np.testing.assert_allclose(found.predicted[:, 0], [4, 4, 6], rtol=1e-8)
    assert found.log_likelihood == approx(scipy.stats.poisson.logpmf([1, 3], [4, 6]).sum())


def test_a_row_that_no_particle_can_explain_is_named():
    with pytest.raises(
        jaxepi.ComputationError, match=r"zero weight at the row at time 2 \(y = 4\)"
    ):
        jaxepi.log_likelihood(
            Immigration(0, 1, 0),
            {},
            Data([1, 2], {"y": [0, 4]}),
            jaxepi.Poisson("x"),
            ParticleFilter(16, 1.0),
            key=KEY,
            replicates=2,
        )


@pytest.mark.parametrize(
    ("times", "values", "options", "message"),
    [
        ([1, 2], [1, -2], {}, "time 2, column 'y': -2 is not a count"),
        ([1, 2], [1.5, 2], {}, "1.5 is not a count"),
        ([1, 1], [1, 2], {}, "repeats the time"),
        ([-1, 1], [1, 2], {}, "before the start"),
        ([1, 2], [1, 2], {"bounds": {"beta": (2, 3)}}, "beta starts at 1, which is not inside"),
        ([1, 2], [1, 2], {"estimate": ["bta"]}, "Did you mean 'beta'"),
        ([1, 2], [1, 2], {"priors": {"beta": "normal(1)"}}, r"needs normal\(mean, sd\)"),
    ],
)
def test_bad_input(times, values, options, message):
    with pytest.raises(jaxepi.InputError, match=message):
        jaxepi.fit(
            SIR(1, 0.3),
            {"S": 9, "I": 1},
            Data(times, {"y": values}),
            jaxepi.Poisson("I"),
            key=KEY,
            **{"estimate": ["beta"]} | options,
        )


def test_a_prior_on_a_reciprocal_has_its_jacobian():
    (prior,) = parse_priors({"1/size": "gamma(2, 5)"}).values()
    assert prior.log_density(jnp.array(3.0)) == approx(scipy.stats.invgamma.logpdf(3, 2, scale=5))


def test_the_weighted_interval_score_follows_its_definition():
    # One 80% interval [2, 6] around the median 3, and an observation of 8.
    expected = (0.5 * 5 + 0.1 * (4 + 2 / 0.2 * 2)) / 1.5
    assert weighted_interval_score(
        [0.1, 0.5, 0.9], np.array([[2], [3], [6]]), np.array([8])
    ) == approx(expected)


def test_a_noisy_profile_still_covers():
    x, generator = np.linspace(-4, 4, 13), np.random.default_rng(0)
    np.testing.assert_allclose(adjusted_interval(x, -(x**2) / 2), [-1.96, 1.96], atol=0.02)
    ends = [adjusted_interval(x, -(x**2) / 2 + 0.8 * generator.normal(size=13)) for _ in range(60)]
    # The truth lies a standard normal distance from the top of this profile.
    coverage = np.diff(scipy.stats.norm.cdf(ends))
    within(coverage.mean(), 0.95, coverage.std() / np.sqrt(60))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.AccuracyWarning")
def test_a_row_that_pulls_a_mean_below_zero_leaves_no_kink_in_the_kalman_likelihood():
    data = Data([1, 2, 3], {"y": [-1, 1, 2]})
    model = SIR(1.5, 1.0).with_components(beta=jaxepi.LogOrnsteinUhlenbeck(0.1, 1.5, 1.0))
    observation = jaxepi.Normal("I", sd=1)

    def filtered(log_first, negative=None):
        start = {"S": 1000, "I": jnp.exp(log_first)}
        method = KalmanFilter(0.25, negative=negative)
        found = jaxepi.log_likelihood(model, start, data, observation, method)
        return found.log_likelihood, found.mean["I"].min()

    logs = np.linspace(-3, 1, 4001)
    linear = jax.vmap(lambda each: filtered(each, "keep")[1])(logs)
    assert linear.min() < 0 < linear.max()
    (_, lowest), slopes = jax.vmap(jax.value_and_grad(filtered, has_aux=True))(logs)
    assert lowest.min() > 0
    # Across a kink, the slope would change as much between near points as between far ones.
    assert np.abs(np.diff(slopes)).max() < 0.6 * np.abs(np.diff(slopes[::4])).max()
