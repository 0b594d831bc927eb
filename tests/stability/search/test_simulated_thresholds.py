"""Thresholds found by simulation, against exact values and closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from cases import KEY, SIS, Linear, approx, example, flat, noisy, scenario, within

import jaxepi
from jaxepi import AlmostSure, Extinction, MeanSquare, Moment, Status
from jaxepi.stability import search
from jaxepi.stability.sampling.estimator import (
    AbstractEstimator,
    Effort,
    MarginSample,
    whole_segments,
)

slow = pytest.mark.slow


def close(found, truth, share):
    assert found.scale == approx(truth, rel=share)
    within(found.scale, truth, found.standard_error)


@pytest.mark.parametrize(
    "name",
    [
        "ratio-sirs-scaled",
        pytest.param("delayed-sirs", marks=pytest.mark.validate),
        pytest.param("multigroup-sirs", marks=pytest.mark.validate),
        pytest.param("delayed-seir", marks=pytest.mark.validate),
    ],
)
def test_simulated_mean_square_thresholds_and_gradients(name):
    problem = scenario(name).problem
    exact = jaxepi.sensitivities(problem, MeanSquare())
    simulated = jaxepi.sensitivities(problem, MeanSquare("simulation"), key=KEY)
    close(simulated.threshold, float(exact.threshold.scale), 0.02)
    within(
        simulated.threshold.exponent,
        exact.threshold.exponent,
        simulated.threshold.margin.standard_error,
    )
    truth = flat(exact.gradient)
    assert np.linalg.norm(flat(simulated.gradient) - truth) < 0.1 * np.linalg.norm(truth)


def test_a_moment_that_is_not_the_second():
    close(
        jaxepi.noise_threshold(example("ratio-sirs-scaled"), Moment(1.5), key=KEY), 2.177988, 0.02
    )


@pytest.mark.validate
def test_stated_errors_are_honest_over_forty_seeds():
    model = example("ratio-sirs-scaled")
    found = [
        jaxepi.noise_threshold(model, MeanSquare("simulation"), key=jax.random.key(seed))
        for seed in range(40)
    ]
    misses, errors = np.array([(each.scale - 1.67335793, each.standard_error) for each in found]).T
    assert (
        scipy.stats.binomtest(int((np.abs(misses) < 1.96 * errors).sum()), 40, 0.95).pvalue > 0.01
    )
    assert 0.7 < np.median(errors) / np.sqrt(np.mean(misses**2)) < 2


def test_lyapunov_exponents_and_no_almost_sure_threshold():
    model = example("ratio-sirs-scaled")
    found = jaxepi.noise_threshold(model, AlmostSure(), key=KEY)
    assert found.status == Status.always_stable
    assert np.isnan(found.scale)
    assert found.exponent == approx(-1.79566, rel=0.01)
    assert jaxepi.stability_margin(noisy(model, x=2, y=2), AlmostSure(), key=KEY).value == approx(
        -2.60124, rel=0.01
    )


@pytest.mark.slow
def test_a_search_that_runs_out_of_rounds_gives_no_number():
    found = jaxepi.noise_threshold(example("ratio-sirs-scaled"), Moment(1.5, max_rounds=3), key=KEY)
    assert found.status == Status.not_converged
    assert np.isnan(flat([found.scale, found.standard_error])).all()


@pytest.mark.validate
def test_correlated_stratonovich_noise_in_the_simulated_criteria():
    noise = jaxepi.AroundEquilibrium({"x": 1, "y": 0.7}, correlation=[[1, -0.6], [-0.6, 1]])
    model = jaxepi.RatioSIRSScaled(0.3, 0.5, 2, 4.5, noise=noise, convention="stratonovich")
    exact = jaxepi.noise_threshold(model, MeanSquare()).scale
    close(jaxepi.noise_threshold(model, MeanSquare("simulation"), key=KEY), float(exact), 0.02)


@slow
@pytest.mark.parametrize("method", [None, "simulation"])
def test_extinction_of_the_sis_model_and_its_gradient(method):
    def threshold(model):
        found = jaxepi.noise_threshold(model, Extinction(method=method), {"S": 99, "I": 1}, key=KEY)
        return found.scale, found

    slopes, found = eqx.filter_grad(threshold, has_aux=True)(SIS(0.01))
    close(found, 10**0.5, 0.02)
    assert (found.paths > 0) == (method is not None)
    assert not found.stable_below
    assert slopes.sigma == approx(-316.228, rel=0.02)


@pytest.mark.validate
@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: example("ratio-sirs-scaled", noise__kind="proportional"), 2.64575131),
        (lambda: Linear([[-0.1, 0.2], [0.1, 0.1]], noise=jaxepi.Proportional({"x": 1})), 0.72320),
        (lambda: example("network-si"), 2.4),
    ],
    ids=["noise on the susceptible too", "two groups", "network"],
)
def test_extinction_thresholds(build, expected):
    assert jaxepi.noise_threshold(
        build(), Extinction(method="simulation"), key=KEY
    ).scale == approx(expected, rel=0.02)


class Seasonal(jaxepi.AbstractModel):
    compartments, infected = ("I",), ("I",)

    def flows(self, t, state):
        return [jaxepi.Flow("growth", None, "I", (0.5 + jnp.sin(t / 7.3)) * state["I"])]


@slow
def test_seasonal_extinction_follows_the_mean_growth():
    close(
        jaxepi.noise_threshold(
            Seasonal(noise=jaxepi.Proportional({"I": 0.5})), Extinction(), key=KEY
        ),
        2,
        0.02,
    )


@pytest.mark.validate
def test_escape_matches_the_running_maximum_of_geometric_brownian_motion():
    def closed_form(drift):
        def chance(sigma):
            trend, barrier, spread = drift - sigma**2 / 2, np.log(3), sigma * np.sqrt(2)
            ahead, mirrored = scipy.stats.norm.cdf((np.array([2, -2]) * trend - barrier) / spread)
            return ahead + np.exp(2 * trend * barrier / sigma**2) * mirrored

        return scipy.optimize.brentq(lambda sigma: chance(sigma) - 0.1, 0.1, 3)

    model = Linear([[-0.2]], noise=jaxepi.Proportional({"x": 1}))
    response = jaxepi.sensitivities(
        model, jaxepi.Escape(3, 2, 0.1, about="disease-free", tolerance=0.005), {"x": 1}, key=KEY
    )
    found = response.threshold
    close(found, closed_form(-0.2), 0.02)
    within(found.probability, 0.1, found.probability_error * np.sqrt(2))
    within(
        response.gradient["matrix"],
        (closed_form(-0.199) - closed_form(-0.201)) / 0.002,
        response.gradient_error["matrix"],
        5,
    )


class Dip(AbstractEstimator):
    """A margin that falls to `floor` at the scale 2 and rises again, seen through noise."""

    order, first, last, unit = (
        property(lambda _, x=x: jnp.asarray(x)) for x in (1.0, 0.6, 8.0, 1.0)
    )
    paths = 1
    floor: jax.Array

    def effort(self, scale, finer, longer):
        return Effort(1 / finer, whole_segments(32 * longer))

    def sample(self, scale, effort, key):
        noise = jax.random.normal(key) * 20 / effort.segments.astype(float) ** 2
        value = self.floor + jnp.log(jnp.maximum(scale, 0.1) / 2) ** 2 + noise
        return MarginSample(value, value, jnp.zeros(2), value)


@pytest.mark.parametrize("seed", range(3))
def test_a_margin_that_only_nears_zero_has_no_root(seed):
    def ends(floor):
        estimator, criterion = Dip(jnp.asarray(floor)), jaxepi.Extinction(tolerance=0.01)
        return search.run(estimator, criterion, jax.random.key(seed), Status.found)

    near, crossing = ends(0.05), ends(-0.3)
    assert near.search.status == Status.never_stable
    # The scan's shorter paths could not tell that margin from zero, so Newton's steps ended it.
    assert not near.search.hasty
    within(crossing.root, 2 * np.exp(-(0.3**0.5)), crossing.root_error)
