"""The generator, resampling and merged moments."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.stats
from cases import KEY, approx, engine_normals
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry2x32_p

from jaxepi.numerics.variates.generator import box_muller, threefry
from jaxepi.simulation.engine.resampling import systematic
from jaxepi.simulation.ensemble.moments import Moments

seeds = st.integers(0, 2**32 - 1)
merged = jax.jit(lambda x, keep: Moments.of(x[:20], keep[:20]).merge(Moments.of(x[20:], keep[20:])))


@given(seeds, st.floats(-100, 100), st.floats(0.1, 1))
def test_merged_moments_match_numpy(seed, log_size, share):
    generator = np.random.default_rng(seed)
    unit, keep = generator.exponential(size=50), generator.random(50) < share
    keep[-3:] = True
    found, kept = merged(np.where(keep, unit * 10**log_size, np.nan), keep), unit[keep]
    offsets = kept - kept.mean()
    expected = kept.mean(), kept.std(ddof=1), (offsets**2).sum() ** 2 / (offsets**4).sum()
    actual = found.mean / 10**log_size, found.sd / 10**log_size, found.carriers
    np.testing.assert_allclose(actual, expected, rtol=1e-9)


@given(seeds)
def test_systematic_resampling_gives_each_path_its_share(seed):
    generator = np.random.default_rng(seed)
    weights = generator.dirichlet(np.full(40, 0.3)) + 1e-300
    parents = jax.jit(systematic)(np.log(weights), generator.random())
    assert np.abs(np.bincount(parents, minlength=40) - 40 * weights).max() < 1


def test_systematic_resampling_is_unbiased():
    weights = np.array([0.1, 0.25, 0.05, 0.6])
    uniforms = (np.arange(1000) + 0.5) / 1000
    parents = jax.jit(jax.vmap(systematic, (None, 0)))(np.log(weights), uniforms)
    assert np.bincount(np.ravel(parents)) / parents.size == approx(weights, abs=1e-3)


def test_the_noise_of_two_steps_together_is_that_of_their_sum():
    single, merged = engine_normals(3, paths=5, steps=2)
    assert np.sqrt(2) * merged[0] == approx(single.sum(axis=0))


def test_the_generator_has_the_bits_of_jax():
    words = list(jax.random.bits(KEY, (4, 1000), jnp.uint32))
    np.testing.assert_array_equal(jax.jit(threefry)(*words), threefry2x32_p.bind(*words))


def test_extreme_words_give_finite_normals():
    words = jnp.array([0, 1, 2**31 - 1, 2**31, 2**32 - 1], jnp.uint32)
    radius = np.hypot(*jax.jit(box_muller)(*jnp.meshgrid(words, words)))
    assert np.isfinite(radius).all()
    assert radius.max() == approx(np.sqrt(62 * np.log(2)), rel=1e-5)


def test_normals_have_the_right_moments_and_tails_and_are_independent():
    z, _ = engine_normals(6, paths=16_384, steps=128)
    root = np.sqrt(z.size)
    for power, mean, variance in ((1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)):
        assert abs(np.mean(z**power) - mean) < 4 * np.sqrt(variance) / root
    for level in (1, 2, 3, 4, 4.5):
        expected = z.size * scipy.stats.norm.sf(level)
        assert max(abs((sign * z > level).sum() - expected) for sign in (1, -1)) < 4 * np.sqrt(
            expected
        )
    assert scipy.stats.kstest(z[:8].ravel(), "norm").pvalue > 1e-4
    # Components three apart are the two halves of one call to the generator.
    for axis, lag in ((0, 1), (0, 2), (1, 1), (1, 3), (2, 1), (2, 2), (2, 1024)):
        a, b = np.moveaxis(z, axis, 0)[:-lag], np.moveaxis(z, axis, 0)[lag:]
        assert abs(np.mean(a * b)) < 4 / np.sqrt(a.size)
        assert abs(np.mean((a * a - 1) * (b * b - 1))) < 8 / np.sqrt(a.size)


def test_jumps_at_twice_the_step_are_normal_and_follow_the_extreme_half():
    normals, merged = engine_normals(1, paths=50_000, steps=2, jumps=np.array([True]))
    assert scipy.stats.kstest(merged.ravel(), "norm").pvalue > 1e-4
    rare = np.abs(normals).max(axis=0) > 3
    assert (np.abs(merged[0])[rare] > 2.7).all()
