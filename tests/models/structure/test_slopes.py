"""A guard at zero misleads autodiff, so an analysis must refuse it or get it right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, approx
from stated import parts, stated

import jaxepi
from jaxepi.numerics.smoothness import is_kinked
from jaxepi.numerics.tracing.guards import from_above

NOISE = {"kind": "flow", "sigma": {"f0": 0.3}}


def sirs(infectious="I", recovering="I", waning="R"):
    flows = [
        f"S>>I: 0.6 * S * {infectious} / 1000",
        f"I>R: 0.2 * {recovering}",
        f"R>S: 0.1 * {waning}",
    ]
    return parts(stated("SIR", flows, {"S": 999, "I": 1}, noise=NOISE))


@pytest.mark.parametrize(
    ("function", "kinked"),
    [
        (lambda x: jnp.maximum(x, 0), True),
        (lambda x: jnp.clip(x, 0, 100), True),
        (lambda x: jnp.where(x > 0, x, 0), True),
        (lambda x: jnp.where(x < 0, 0, x), False),
        (lambda x: x / (1 + 1000 * x), False),
        (lambda x: x**1.01, False),
        (lambda x: x**1.5, False),
        (lambda x: x**2, False),
        (lambda x: x[0] * x / jnp.where(x.sum() > 0, x.sum(), 1) * jnp.array([0, 1]), False),
    ],
)
def test_a_kink_is_told_from_a_curve(function, kinked):
    assert bool(is_kinked(function, jnp.zeros(2), np.eye(2))) == kinked


@pytest.mark.parametrize("guard", ["max(I, 0)", "max(0, I)", "where(I > 0, I, 0)"])
def test_the_larger_of_a_compartment_and_zero_has_its_slope(guard):
    assert jaxepi.reproduction_number(*sirs(guard)).value == approx(3, rel=1e-9)


GUARDS = {
    "maximum": lambda x: jnp.maximum(x, 0),
    "clip": lambda x: jnp.clip(x, 0, 1e9),
    "relu": jax.nn.relu,
    "where": lambda x: jnp.where(x <= 0, 0, x),
}


@pytest.mark.parametrize("guard", GUARDS.values(), ids=GUARDS)
def test_a_guard_keeps_its_values_and_has_the_slope_from_above(guard):
    x = jnp.array([-1.0, 0.0, 2.0])
    value, slope = jax.jvp(lambda x: from_above(guard, x)[0], (x,), (jnp.ones(3),))
    assert (value.tolist(), slope.tolist()) == ([0, 0, 2], [0, 1, 1])


def test_a_jump_at_zero_stays_a_jump():
    assert from_above(lambda x: jnp.where(x > 0, 5.0, x), jnp.zeros(()))[0] == 0


class Guarded(jaxepi.AbstractModel):
    compartments = ("S", "I")
    infected = ("I",)
    transmission: float = 0.6

    def flows(self, t, state):
        ill = jnp.maximum(state["I"], 0)
        infections = self.transmission * state["S"] * ill / 1000
        return [
            jaxepi.Flow("infection", "S", "I", infections, infection=True),
            jaxepi.Flow("recovery", "I", "S", 0.2 * ill),
        ]


@pytest.mark.slow
def test_every_analysis_sees_through_a_guard_in_python():
    model, initial = Guarded(), {"S": 999, "I": 1}
    assert jaxepi.reproduction_number(model, initial).value == approx(3)
    assert jaxepi.outbreak_probability(model, initial).probability == approx(
        1 - 200 / 599.4, rel=1e-2
    )
    noisy = model.with_noise(jaxepi.OnFlow({"infection": 0.3}))
    # β − γ = (βσ·scale)²/2
    found = jaxepi.noise_threshold(noisy, jaxepi.Extinction(), initial)
    assert found.scale == approx(0.8**0.5 / 0.18)


@pytest.mark.slow
@pytest.mark.parametrize("place", ["infectious", "recovering"])
def test_no_analysis_takes_the_slope_of_a_kink(place):
    model, initial = sirs(**{place: "(I > 0) * I"})
    results = [
        jaxepi.reproduction_number(model, initial),
        jaxepi.outbreak_probability(model.with_noise(None), initial),
        jaxepi.noise_threshold(model, jaxepi.MeanSquare(about="disease-free"), initial),
        jaxepi.noise_threshold(model, jaxepi.Extinction(), initial, key=KEY),
    ]
    for result in results:
        assert result.status == jaxepi.Status.kinked
    assert np.isnan(jaxepi.disease_free_state(model, initial).root)
    # Nobody is missing at the endemic state, where I = (1000 − 1000/3)/3.
    assert jaxepi.endemic_state(model, initial).state["I"] == approx([2000 / 9], rel=1e-8)
