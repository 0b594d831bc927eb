"""The samplers against SciPy. Each is a function of its uniform, so its law is found exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from cases import KEY, approx
from hypothesis import given
from hypothesis import strategies as st

from jaxepi.numerics.variates import samplers
from jaxepi.simulation.random.uniforms import StepUniforms, UniformStream, as_tail

SMALL = np.geomspace(2.0**-32, 0.5, 20_000)
TAILS = np.concatenate([SMALL, -SMALL[::-1]]).astype(np.float32)
MEANS = [1e-6, 1e-3, 0.3, 4, 15.9, 16, 40, 1e3, 1e6, 1e9]
poisson = jax.jit(lambda mean: samplers.poisson(jnp.asarray(TAILS), jnp.full(len(TAILS), mean)))
binomial = jax.jit(
    lambda n, p: samplers.binomial(
        jnp.asarray(TAILS), jnp.full(len(TAILS), n), jnp.full(len(TAILS), p)
    )
)


def misplaced(counts, law):
    """How far each uniform lies outside the stretch that its count should have, from its end."""
    size = np.abs(TAILS.astype(float))
    low = np.where(TAILS > 0, law.cdf(counts - 1), law.sf(counts))
    high = np.where(TAILS > 0, law.cdf(counts), law.sf(counts - 1))
    return np.maximum(np.maximum(low - size, size - high), 0), size


def check(counts, law, mean):
    counts = np.asarray(counts)
    assert (counts == counts.round()).all()
    gap, size = misplaced(counts, law)
    if mean < samplers.EXACT_BELOW:
        assert gap.max() < 1e-11
        return
    assert gap.max() < 3e-5
    assert (gap / size)[size > 1e-4].max() < 0.03
    assert (gap / size)[size > 1e-6].max() < (0.3 if mean < 40 else 0.03)
    assert mean < 1e3 or (gap / size).max() < 1e-3


@pytest.mark.parametrize("mean", MEANS)
def test_poisson(mean):
    # At the largest mean, SciPy's Poisson tail is wrong beyond 4.5 sds. Its binomial one is not.
    law = scipy.stats.poisson(mean) if mean < 1e9 else scipy.stats.binom(1e15, 1e-6)
    check(poisson(float(mean)), law, mean)


@pytest.mark.parametrize("chance", [1e-7, 0.02, 0.5, 0.9])
@pytest.mark.parametrize("mean", MEANS)
def test_binomial(mean, chance):
    rarer = min(chance, 1 - chance)
    trials = min(np.ceil(mean / rarer), 1e12)
    check(binomial(trials, chance), scipy.stats.binom(trials, chance), trials * rarer)


@given(st.integers(0, 200), st.floats(0, 1), st.floats(0, 1))
def test_a_count_stays_within_its_trials_and_rises_with_its_chance(trials, first, second):
    low, high = (np.asarray(binomial(float(trials), p)) for p in sorted([first, second]))
    assert low.min() >= 0
    assert high.max() <= trials
    central = np.abs(TAILS) > 1e-3
    assert np.mean((low > high)[central]) < 1e-3
    assert (np.diff(low[central]) >= 0).all()


def test_the_normal_quantile():
    exact = np.sign(TAILS) * scipy.stats.norm.ppf(np.abs(TAILS.astype(float)))
    assert jax.jit(samplers.normal)(TAILS) == approx(exact, abs=3e-6)


@jax.jit
def gamma(shape):
    def tails(path):
        uniforms = StepUniforms(UniformStream(KEY, False), path, jnp.int32(0), None)
        return [each.own[0] for each in uniforms.by_group(samplers.GAMMA_UNIFORMS, 1)]

    return samplers.gamma(jax.vmap(tails)(jnp.arange(200_000)), jnp.full(200_000, shape))


@pytest.mark.parametrize("shape", [1e-3, 0.05, 0.35, 1.0, 7.0, 1e4, 1e8])
def test_gamma(shape):
    values, logs = map(np.asarray, gamma(shape))
    # At a small shape most values underflow, and only their logarithms tell them apart.
    if shape < 1:
        values, law = logs + np.log(shape), scipy.stats.loggamma(shape)
    else:
        law = scipy.stats.gamma(shape, scale=1 / shape)
    assert scipy.stats.kstest(values, law.cdf).pvalue > 1e-3
    for beyond in (law.cdf(values), law.sf(values)):
        assert scipy.stats.binomtest(int((beyond < 1e-4).sum()), len(values), 1e-4).pvalue > 1e-3


def test_the_expansion_of_the_gamma_quantile():
    # With the other uniforms at 1, a shape near 0 leaves the expansion alone, at its lowest shape.
    others = [np.full(len(TAILS), -1e-30, np.float32)] * 3
    values, _ = jax.jit(samplers.gamma)([TAILS, *others], jnp.full(len(TAILS), 1e-3))
    law = scipy.stats.gamma(3.001, scale=1e3)
    found = np.where(TAILS > 0, law.cdf(values), law.sf(values))
    assert found == approx(np.abs(TAILS), abs=7e-5)


def test_extreme_words_stay_inside_the_unit_interval():
    tails = as_tail(jnp.array([0, 2**31 - 1, 2**31, 2**32 - 1], jnp.uint32))
    assert tails == approx(np.array([2.0**-32, 0.5, -0.5, -(2.0**-32)]))


@pytest.mark.parametrize("mean", [0.1, 50.0])
def test_the_uniforms_of_a_merged_step_are_uniform(mean):
    def tail(path):
        uniforms = StepUniforms(UniformStream(KEY, False), path, jnp.int32(3), jnp.array(True))
        return uniforms.by_group(1, 1)[0].for_count(mean)[0]

    tails = jax.jit(jax.vmap(tail))(jnp.arange(100_000))
    assert scipy.stats.kstest(samplers.uniform(tails), "uniform").pvalue > 1e-3
