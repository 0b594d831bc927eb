"""Extinction from the stationary law of one compartment, against SciPy's named distributions."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from cases import KEY, approx, array, differences, within

import jaxepi
from jaxepi import Flow
from jaxepi.models.dynamics import Dynamics
from jaxepi.stability.extinction import methods

EXTINCTION = jaxepi.Extinction()
INITIAL = {"S": 1.0, "I": 0.01}


class Open(jaxepi.AbstractModel):
    """With nobody infected, dS = (births + growth S − crowding S²) dt, and noise."""

    compartments, infected = ("S", "I", "R"), ("I",)
    births: jax.Array = array()
    growth: jax.Array = array()
    crowding: jax.Array = array()
    transmission: jax.Array = array()
    vaccination: jax.Array | None = None

    def flows(self, t, state):
        S, I, R = state["S"], state["I"], state["R"]
        flows = [
            Flow("change", None, "S", self.births + self.growth * S - self.crowding * S**2),
            Flow("infection", "S", "I", self.transmission * S * I / (1 + S), infection=True),
            Flow("recovery", "I", "R", 0.3 * I),
            Flow("waning", "R", "S", 0.1 * R),
        ]
        if self.vaccination is not None:
            flows.append(Flow("vaccination", "S", "R", self.vaccination * S))
        return flows


def model(births=0.2, growth=-0.2, crowding=0.0, transmission=0.9, **options):
    noise = options.pop("noise", jaxepi.Proportional({"S": 0.4, "I": 0.2}))
    return Open(births, growth, crowding, transmission, noise=noise, **options)


def force(law):
    return law.expect(lambda S: S / (1 + S), epsabs=1e-13, epsrel=1e-13, limit=200)


def with_births(scale, transmission=0.9, stratonovich=False):
    variance = (0.4 * scale) ** 2
    law = scipy.stats.invgamma(1 - stratonovich + 0.4 / variance, scale=0.4 / variance)
    return transmission * force(law) - 0.3 - (not stratonovich) * (0.2 * scale) ** 2 / 2


def logistic(scale):
    variance = (0.4 * scale) ** 2
    law = scipy.stats.gamma(2 / variance - 1, scale=variance / 2)
    return 0.9 * force(law) - 0.3 - (0.2 * scale) ** 2 / 2


def is_integrated(found):
    return found.found and found.paths == 0


def test_a_threshold_and_its_gradient_under_an_inverse_gamma_law():
    def scale(transmission):
        return scipy.optimize.brentq(with_births, 0.5, 3, (transmission,), xtol=1e-13)

    response = jaxepi.sensitivities(model(), EXTINCTION, INITIAL, key=KEY)
    found = response.threshold
    assert is_integrated(found) and not found.stable_below
    assert found.standard_error < 1e-7
    within(found.scale, scale(0.9), found.standard_error + 1e-10, errors=1)
    assert found.exponent == approx(with_births(1), abs=1e-8)
    assert response.gradient["transmission"] == approx(differences(scale, 0.9, 1e-4), rel=1e-6)


def integral_for(model):
    general = methods.general_estimator(Dynamics(model, INITIAL), None)
    method = methods.FORMULAS[-1]
    return method.build(general) if method.applies(general) else None


def test_a_gamma_law_and_one_that_collapses_to_zero():
    growing = model(births=0.0, growth=1.0, crowding=1.0)
    found = jaxepi.noise_threshold(growing, EXTINCTION, INITIAL, key=KEY)
    assert is_integrated(found)
    assert found.scale == approx(scipy.optimize.brentq(logistic, 0.5, 3, xtol=1e-13), rel=1e-7)
    # Beyond σ² = 2 the susceptible die out, and have no such law.
    assert integral_for(growing).exponent(jnp.array(4.0))[2] == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.0, 1e-4, 0.05, 2.0])
def test_a_margin_and_its_gradient_down_to_no_noise(scale):
    def margin(births):
        return jaxepi.stability_margin(
            model(births), EXTINCTION, INITIAL, scale=scale, key=KEY
        ).value

    expected = with_births(scale) if scale > 1e-3 else 0.15
    assert margin(0.2) == approx(expected, abs=1e-8)
    assert jax.grad(margin)(0.2) == approx(differences(margin, 0.2, 1e-5), rel=1e-6)


@pytest.mark.validate
def test_stratonovich_noise_and_single_precision():
    stratonovich = model(convention="stratonovich")
    found = jaxepi.stability_margin(stratonovich, EXTINCTION, INITIAL, key=KEY)
    assert found.value == approx(with_births(1, stratonovich=True), abs=1e-8)
    with jax.enable_x64(False):
        single = jaxepi.noise_threshold(model(), EXTINCTION, INITIAL, key=KEY)
    assert is_integrated(single)
    exact = scipy.optimize.brentq(with_births, 0.5, 3)
    within(single.scale, exact, single.standard_error, errors=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "unsuited",
    [
        # Its gradient in a vaccination of zero passes through R.
        dataclasses.replace(model(), vaccination=jnp.array(0.0)),
        model(noise=jaxepi.OnFlow({"change": 0.5})),
    ],
    ids=["another compartment could move", "the noise vanishes on the way"],
)
def test_it_gives_way_to_the_simulation(unsuited):
    integral = integral_for(unsuited)
    assert integral is None or not integral.holds
