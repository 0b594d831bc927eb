"""The Cox–Ingersoll–Ross driver against its non-central χ² law and its Laplace transform."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from cases import KEY, Immigration, approx, simulate, within
from stated import stated

import jaxepi
from jaxepi import CoxIngersollRoss

FELLER_HOLDS, FELLER_FAILS = 0.5, 2.0


def driven(driver):
    """x adds up the driver."""
    return Immigration(0, 0, 0, components={"inflow": driver})


@pytest.mark.slow
def test_it_has_its_exact_law_at_any_step_and_noise():
    @jax.jit
    def ends(sigma):
        components = {
            "fixed": CoxIngersollRoss(0.8, 0.6, sigma, initial=0.3),
            "settled": CoxIngersollRoss(0.8, 0.6, sigma),
        }
        model = Immigration(0, 0, 0, components=components)
        found = simulate(model, {}, [0, 1], paths=20_000, step=0.25, key=KEY, keep_paths=True)
        return [found.paths[name][:, -1, 0] for name in components]

    for sigma in (1e-4, 0.02, FELLER_HOLDS, FELLER_FAILS):
        unit = sigma**2 * -np.expm1(-0.8) / 3.2
        after = scipy.stats.ncx2(1.92 / sigma**2, 0.3 * np.exp(-0.8) / unit, scale=unit)
        long_run = scipy.stats.gamma(0.96 / sigma**2, scale=sigma**2 / 1.6)
        if sigma < 0.01:
            after = scipy.stats.norm(after.mean(), after.std())
        for values, law in zip(ends(sigma), (after, long_run), strict=True):
            assert scipy.stats.kstest(np.asarray(values), law.cdf).pvalue > 1e-4
    assert ends(0.0)[0] == approx(np.full(20_000, 0.6 - 0.3 * np.exp(-0.8)))


@pytest.mark.validate
@pytest.mark.parametrize("sigma", [FELLER_HOLDS, FELLER_FAILS])
def test_its_gradients_are_those_of_its_laplace_transform(sigma):
    def exact(values):
        reversion, mean, sigma, first = values
        factor = 1 - sigma**2 * jnp.expm1(-reversion) / (2 * reversion)
        return factor ** (-2 * reversion * mean / sigma**2) * jnp.exp(
            -first * jnp.exp(-reversion) / factor
        )

    def estimate(values, key):
        model = driven(CoxIngersollRoss(*values[:3], initial=values[3]))
        outcomes = {"end": lambda times, path: jnp.exp(-path["inflow"][-1, 0])}
        found = simulate(model, {}, [0, 1], paths=5000, step=0.1, key=key, outcomes=outcomes)
        return found.outcomes["end"].mean

    values = jnp.array([0.8, 0.6, sigma, 0.3])
    gradient = jax.jit(jax.grad(estimate))
    slopes = np.array([gradient(values, key) for key in jax.random.split(KEY, 40)])
    within(slopes.mean(axis=0), jax.grad(exact)(values), scipy.stats.sem(slopes))


@pytest.mark.validate
def test_linear_methods_see_its_mean_and_variance():
    """With the same variance and reversion, an Ornstein–Uhlenbeck driver has the same spectrum."""
    data, seen = jaxepi.Data([3.0], {"y": [1.0]}), jaxepi.Normal("x", sd=0.3, column="y")
    drivers = CoxIngersollRoss(0.8, 0.6, 2.0), jaxepi.OrnsteinUhlenbeck(0.8, 0.6, 2 * 0.6**0.5)
    models = [Immigration(0, 1, 0, components={"inflow": each}) for each in drivers]
    kalman = jaxepi.KalmanFilter(0.1)
    own, other = (jaxepi.log_likelihood(each, {}, data, seen, kalman) for each in models)
    assert own.log_likelihood == approx(other.log_likelihood)
    assert jaxepi.stationary_fluctuations(models[0], about="disease-free").sd["x"] == approx(
        [(1.5 / 1.8) ** 0.5]
    )


@pytest.mark.validate
def test_a_saturating_rate_gives_extinction_its_mean_under_the_gamma_law():
    flows = ["S>>I: beta / (1 + beta) * S * I", "I>S: 0.25 * I"]
    driver = {"beta": {"kind": "cir", "reversion": 0.8, "mean": 0.6, "sigma": FELLER_FAILS}}
    scenario = stated("SI", flows, {"S": 1}, driver=driver)
    found = jaxepi.stability_margin(scenario.problem, jaxepi.Extinction(tolerance=0.01), key=KEY)
    exact = scipy.stats.gamma(0.24, scale=2.5).expect(lambda x: x / (1 + x)) - 0.25
    within(found.value, exact, found.standard_error, largest=0.005)


@pytest.mark.parametrize("key", ["reversion", "mean", "sigma", "initial"])
def test_a_negative_value_is_refused_by_its_key(key):
    driver = {"kind": "cir", "reversion": 1, "mean": 1, "sigma": 1} | {key: -1}
    with pytest.raises(jaxepi.InputError, match=rf"driver\.beta\.{key} has the value -1"):
        stated("SI", ["S>>I: beta * S * I"], {"S": 1}, driver={"beta": driver}).problem.setup()
