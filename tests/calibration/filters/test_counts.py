"""Distributions for whole counts, and the particle filter on them against the forward algorithm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from cases import KEY, approx, differences, within
from chains import Chain, generator
from hypothesis import given
from hypothesis import strategies as st

import jaxepi


def density(make):
    def log_density(y, mean, *others):
        seen = jaxepi.Snapshot(jnp.zeros(()), {"X": jnp.array([mean])}, {})
        return make("X", *others).log_density(y, seen)

    compiled = jax.jit(jax.value_and_grad(log_density, argnums=(1, 2)))
    return lambda *values: compiled(*map(float, values))


binomial = density(jaxepi.Binomial)
beta_binomial = density(jaxepi.BetaBinomial)
rounded = density(jaxepi.RoundedNormal)
chances = st.one_of(st.sampled_from([0.0, 1.0]), st.floats(1e-6, 1 - 1e-6))


@given(st.integers(0, 40), st.integers(0, 30), chances, st.floats(0.1, 1000))
def test_bounded_counts_match_scipy(y, trials, chance, size):
    exact = scipy.stats.binom.logpmf(y, trials, chance)
    value, slopes = binomial(y, chance * trials, trials)
    assert value == approx(exact, abs=1e-8)
    assert np.isfinite(slopes).all()
    if 0 < chance < 1:
        exact = scipy.stats.betabinom.logpmf(y, trials, chance * size, (1 - chance) * size)
    assert beta_binomial(y, chance * trials, trials, size)[0] == approx(exact, abs=1e-7)


@given(st.integers(0, 3000), st.floats(-5, 3000), st.floats(0.01, 2000))
def test_the_rounded_normal_matches_scipy_far_into_its_tails(y, mean, sd):
    law = scipy.stats.norm(0, sd)
    near, far = law.logsf(abs(y - mean) + np.array([-0.5, 0.5]))
    exact = near + np.log(-np.expm1(far - near)) if y else law.logcdf(0.5 - mean)
    value, slopes = rounded(y, mean, sd)
    assert value == approx(exact, rel=1e-6, abs=1e-6)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize(("y", "mean", "value"), [(0, 0, 0), (3, 2.6, 0), (2, 2.6, -np.inf)])
def test_a_rounded_normal_without_spread_is_a_point_mass(y, mean, value):
    found, slopes = rounded(y, mean, 0)
    assert found == value
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize(
    ("observation", "law"),
    [
        (jaxepi.Binomial("X", 9), scipy.stats.binom(9, 1 / 3)),
        (jaxepi.BetaBinomial("X", 9, 6), scipy.stats.betabinom(9, 2, 4)),
    ],
)
def test_new_observations_have_that_law(observation, law):
    seen = jaxepi.Snapshot(jnp.zeros(()), {"X": jnp.array([3.0])}, {})
    values = [np.full(20_000, each) for each in (3.0, *np.atleast_1d(observation.spread(seen)))]
    counts = np.bincount(observation.sample(np.random.default_rng(0), *values), minlength=10)
    assert scipy.stats.chisquare(counts, 20_000 * law.pmf(np.arange(10))).pvalue > 1e-3
    assert observation.gaussian(1.0, seen)[1] == approx(law.var() + 1 / (2 * np.pi))


REPORTS = np.array([2, 5, 4, 9, 11, 8, 12, 10, 13, 9, 11, 12], float)
DATA = jaxepi.Data(np.arange(1.0, 13), {"reports": REPORTS}, 0.0)
START = {"S": 47, "I": 3}
SEEN = jaxepi.Binomial("I", lambda seen: seen["I"], reporting=0.5)


def multinomial_step(transmission, length):
    ill = np.arange(51)
    rows = [
        np.convolve(
            scipy.stats.binom.pmf(ill, 50 - i, -np.expm1(-length * transmission * i / 50)),
            scipy.stats.binom.pmf(ill, i, np.exp(-length)),
        )
        for i in ill
    ]
    return np.array(rows)[:, :51]


def forward(transmission, solver="gillespie"):
    """The exact log-likelihood, and the law of the infected at the last row."""
    step = scipy.linalg.expm(generator(transmission))
    if solver == "multinomial":
        step = np.linalg.matrix_power(multinomial_step(transmission, 0.25), 4)
    law = np.eye(51)[3]
    total = 0
    for report in REPORTS:
        law = law @ step * scipy.stats.binom.pmf(report, np.arange(51), 0.5)
        total += np.log(law.sum())
        law /= law.sum()
    return total, law


@pytest.mark.parametrize(
    "solver",
    [
        pytest.param("multinomial", marks=pytest.mark.slow),
        pytest.param("gillespie", marks=pytest.mark.validate),
    ],
)
def test_the_filter_and_its_gradient(solver):
    method = jaxepi.ParticleFilter(
        2000, 0.25 if solver == "multinomial" else 1, solver=solver, discount=1
    )

    @jax.jit
    @jax.value_and_grad
    def run(transmission, key):
        model = Chain(transmission, 1)
        return jaxepi.log_likelihood(
            model, START, DATA, SEEN, method, key=key, replicates=2
        ).log_likelihood

    found = np.array([run(1.5, key) for key in jax.random.split(KEY, 12)])
    exact = forward(1.5, solver)[0], differences(lambda beta: forward(beta, solver)[0], 1.5)
    errors = found.std(axis=0, ddof=1) / 12**0.5
    within(found.mean(axis=0), np.array(exact), errors)
    assert errors[1] < 0.05 * abs(exact[1])


@pytest.mark.validate
def test_a_fit_its_profile_and_its_forecast():
    best = scipy.optimize.minimize_scalar(lambda beta: -forward(beta)[0], bounds=(1, 3))
    method = jaxepi.ParticleFilter(2000, 1.0, solver="gillespie")
    found = jaxepi.fit(
        Chain(1.3, 1),
        START,
        DATA,
        SEEN,
        estimate=["transmission"],
        key=KEY,
        likelihood=method,
        interval="profile",
    )
    assert found.converged
    assert forward(float(found.estimate["transmission"]))[0] > -best.fun - 0.1
    for limit in found.interval["transmission"]:
        assert -best.fun - forward(float(limit))[0] == approx(1.92, abs=0.5)
    fixed = jaxepi.fit(Chain(1.8, 1), START, DATA, SEEN, estimate=[], key=KEY, likelihood=method)
    ahead = jaxepi.forecast(fixed, 1.0, key=KEY, quantiles=[0.1, 0.5, 0.9]).quantiles["reports"]
    infected = forward(1.8)[1] @ scipy.linalg.expm(generator(1.8))
    below = scipy.stats.binom.cdf(np.arange(51)[:, None], np.arange(51), 0.5) @ infected
    for level, (value,) in ahead.items():
        assert value == approx(np.searchsorted(below, level), abs=1)


def test_a_rounded_normal_draws_its_own_masses():
    draws = jaxepi.RoundedNormal("I", sd=2.0).sample(
        np.random.default_rng(0), np.full(40_000, 1.3), np.array(2.0)
    )
    masses = np.diff(scipy.stats.norm.cdf(np.arange(5) + 0.5, 1.3, 2), prepend=0)
    shares = np.bincount(draws.astype(int))[:5] / 40_000
    within(shares, masses, np.sqrt(masses * (1 - masses) / 40_000))
