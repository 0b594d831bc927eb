"""What a threshold's errors cover, how they are printed, and how a search shows its progress."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from cases import KEY, SIR, Contacts, approx, array, within

import jaxepi
from jaxepi import Status
from jaxepi.models.dynamics import Dynamics
from jaxepi.report.sections.stability import threshold as threshold_section
from jaxepi.stability.criteria.level_switches import warn_if_levels_are_crossed
from jaxepi.stability.criteria.simulated import Prepared, simulated_threshold
from jaxepi.stability.sampling.estimator import (
    AbstractEstimator,
    Effort,
    MarginSample,
    whole_segments,
)
from jaxepi.summaries.stability import ThresholdSummary


class Biased(jaxepi.AbstractModel):
    """Three values, of which only `level` truly moves the margin below."""

    compartments, infected = ("x",), ("x",)
    level: jax.Array = array()
    by_step: jax.Array = array()
    by_start: jax.Array = array()

    def flows(self, t, state):
        return [jaxepi.Flow("growth", None, "x", state["x"])]


class BiasedEstimator(AbstractEstimator):
    """scale² − level. The step and the start add nothing at zero, but do add to the gradient."""

    order, first, last, unit = (
        property(lambda _, x=x: jnp.asarray(x)) for x in (1.0, 0.6, 8.0, 1.0)
    )
    paths = 1
    model: Biased

    def effort(self, scale, finer, longer):
        return Effort(0.1 / finer, whole_segments(32 * longer))

    def sample(self, scale, effort, key):
        transient = 0.3 * self.model.by_start
        value = scale**2 - self.model.level + transient + 0.01 * jax.random.normal(key)
        bias = effort.step * self.model.by_step
        return MarginSample(value + bias, value + 2 * bias, jnp.full(2, transient), value)


class BiasedCriterion(jaxepi.AbstractCriterion):
    name = "biased"

    def margin(self, model, initial, *, scale, key, start):
        raise NotImplementedError

    def threshold(self, model, initial, *, key, start, progress):
        prepared = Prepared(BiasedEstimator(model), Status.found, Status.found)
        return simulated_threshold(prepared, self, key, progress)


@pytest.mark.slow
def test_a_gradients_error_covers_the_step_and_the_horizon():
    shares = []
    found = jaxepi.sensitivities(
        Biased(4, 0, 0), BiasedCriterion(), key=KEY, progress=shares.append
    )
    within(found.gradient["level"], 1 / 4, found.gradient_error["level"])
    assert found.gradient_error["level"] < 1e-3
    # These two gradients are wholly bias, and are the same in every sample.
    for name, bias in {"by_step": 0.1 / 4, "by_start": 0.3 / 4}.items():
        assert found.gradient[name] == approx(-bias, rel=0.01)
        assert 0.99 * bias < found.gradient_error[name] < 2 * bias
    assert 0.01 < shares[0] < 0.2
    assert (np.diff(shares) > 0).all()
    assert shares[-1] == approx(1)


class Sampled(jaxepi.AbstractCriterion):
    """The mean of exp(scale·Z) + γZ over a few normals Z stays below β."""

    name = "sampled"

    def margin(self, model, initial, *, scale, key, start):
        normals = jax.random.normal(key, (2, 1000))
        draws = jnp.exp(scale * normals[0]) + model.gamma * normals[1]
        return jaxepi.Margin.of(draws.mean() - model.beta, draws.std() / 1000**0.5)


@pytest.mark.slow
def test_the_gradient_of_ones_own_criterion_has_its_sampling_error():
    # The threshold is √(2 log β), whatever γ is.
    runs = [
        jaxepi.sensitivities(SIR(1.2, 0.1), Sampled(), key=k) for k in jax.random.split(KEY, 20)
    ]
    sizes = np.array([run.gradient["gamma"] / run.gradient_error["gamma"] for run in runs])
    assert scipy.stats.kstest(sizes, scipy.stats.t(7, scale=(5 / 7) ** 0.5).cdf).pvalue > 1e-3
    slope = 1 / (1.2 * np.sqrt(2 * np.log(1.2)))
    within(runs[0].gradient["beta"], slope, runs[0].gradient_error["beta"], largest=0.1 * slope)


def answer(**fields):
    known = dict.fromkeys(["reason", "exponent", "exponent_error", "gradient", "gradient_error"])
    summary = ThresholdSummary(
        criterion="extinction",
        method="simulation",
        convention="ito",
        about="disease-free",
        stable="above",
        elasticity=None,
        ranked=[],
        conditions=[],
        **known,
        **fields,
    )
    return threshold_section(summary).answer


def test_no_side_and_no_digit_is_given_that_the_errors_do_not_support():
    assert "on the unstable side" in answer(scale=1.04, standard_error=0.01)
    assert "too near it to tell" in answer(scale=1.04, standard_error=0.03)
    after_fit = answer(
        scale=2.0,
        standard_error=0.01,
        interval=(1.23456, 3.45678),
        probability_beyond=0.123456,
        probability_beyond_error=0.0234,
    )
    assert "1.23 to 3.46" in after_fit
    assert "0.123 ± 0.023" in after_fit


class Latent(jaxepi.AbstractModel):
    compartments, infected = ("E", "I"), ("E", "I")

    def flows(self, t, state):
        return [
            jaxepi.Flow("infection", None, "E", 0.2 * state["I"], True, noise=state["I"]),
            jaxepi.Flow("onset", "E", "I", 0.5 * state["E"]),
            jaxepi.Flow("recovery", "I", None, 0.25 * state["I"]),
        ]


@pytest.mark.slow
def test_noise_that_takes_the_infected_below_zero_is_named_in_python_too():
    criterion = jaxepi.MeanSquare(about="disease-free")
    with pytest.warns(jaxepi.AccuracyWarning, match="'infection' leaves the positive states"):
        jaxepi.stability_margin(Latent(), criterion)
    # This noise vanishes with the infected, and a warning would fail the test.
    found = jaxepi.stability_margin(Contacts(0.2, 0.5, 0.3), criterion, {"S": 1})
    assert found.value == approx(2 * (0.2 - 0.5) + 0.3**2)


class Rationed(jaxepi.AbstractModel):
    """Births stop once S is above 1.5, and treatment once I is above 0.1."""

    compartments, infected = ("S", "I"), ("I",)

    def flows(self, t, state):
        return [
            jaxepi.Flow("birth", None, "S", jnp.where(state["S"] < 1.5, 1.0, 0)),
            jaxepi.Flow("treatment", "I", None, jnp.where(state["I"] < 0.1, state["I"], 0)),
        ]


def test_a_level_at_which_a_rate_jumps_is_named_only_if_paths_can_reach_it():
    dynamics = Dynamics(Rationed())
    free = jnp.array([1.0, 0.0])
    warn_if_levels_are_crossed(dynamics, free, jnp.array([0.3, 0.0]))
    with pytest.warns(jaxepi.AccuracyWarning, match="crosses a level"):
        warn_if_levels_are_crossed(dynamics, free, jnp.array([1.0, 0.0]))
