"""Each method for extinction, chosen by the model's structure, whatever transforms the call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, approx, within

import jaxepi
from jaxepi.models.dynamics import Dynamics
from jaxepi.stability.extinction import methods

EXTINCTION = jaxepi.Extinction(tolerance=0.05)
POINTS = jnp.array([[0.5, 0.25, 1.0], [0.9, 0.3, 0.5], [0.2, 0.3, 0.5]])


class SIS(jaxepi.AbstractModel):
    compartments, infected = ("S", "I"), ("I",)
    beta: jax.Array
    gamma: jax.Array

    def transmission(self, t):
        return self.beta

    def flows(self, t, s):
        return [
            jaxepi.Flow("infection", "S", "I", self.transmission(t) * s["S"] * s["I"], True),
            jaxepi.Flow("recovery", "I", "S", self.gamma * s["I"]),
        ]


class Seasonal(SIS):
    def transmission(self, t):
        return self.beta * (1 + 0.5 * jnp.cos(2 * jnp.pi * t / 20))


class Open(SIS):
    def flows(self, t, s):
        turnover = [
            jaxepi.Flow("birth", None, "S", 0.5),
            jaxepi.Flow("death", "S", None, 0.5 * s["S"]),
        ]
        return [*super().flows(t, s), *turnover]


class SEIS(SIS):
    compartments, infected = ("S", "E", "I"), ("E", "I")

    def flows(self, t, s):
        return [
            jaxepi.Flow("infection", "S", "E", self.beta * s["S"] * s["I"], True),
            jaxepi.Flow("onset", "E", "I", s["E"]),
            jaxepi.Flow("recovery", "I", "S", self.gamma * s["I"]),
        ]


def threshold(p, kind=SIS):
    model = kind(p[0], p[1], noise=jaxepi.OnFlow({"infection": p[2]}))
    return jaxepi.noise_threshold(model, EXTINCTION, {"S": 1.0}, key=KEY)


def formula(p):
    """The root of β − γ − (scale σβ)²/2."""
    return jnp.sqrt(2 * (p[0] - p[1])) / (p[0] * p[2])


def test_a_formula_is_used_under_jit_and_vmap():
    found = jax.jit(jax.vmap(threshold))(POINTS)
    assert found.scale[:2] == approx(jax.vmap(formula)(POINTS[:2]), rel=1e-12)
    assert not found.paths.any()
    assert jax.tree.map(lambda x: x[2], found.status) == jaxepi.Status.always_stable


def test_and_nothing_of_the_simulation_is_traced():
    assert "threefry" not in str(jax.make_jaxpr(threshold)(POINTS[0]))


@pytest.mark.slow
def test_so_is_its_gradient():
    slopes = jax.jit(jax.vmap(jax.grad(lambda p: threshold(p).scale)))(POINTS[:2])
    assert slopes == approx(jax.vmap(jax.grad(formula))(POINTS[:2]), rel=1e-10)


@pytest.mark.slow
def test_a_period_in_the_rates_is_found_under_jit():
    r0 = jax.jit(lambda beta: jaxepi.reproduction_number(Seasonal(beta, 0.25), {"S": 1}).value)
    assert r0(0.5) == approx(2, rel=1e-6)


@pytest.mark.slow
def test_floquets_exponent_is_used_under_jit():
    found = jax.jit(lambda p: threshold(p, Seasonal))(POINTS[0])
    # The noise follows the season, and the mean of (1 + cos/2)² is 9/8.
    assert found.scale == approx(formula(POINTS[0]) / (9 / 8) ** 0.5, rel=1e-6)
    assert found.paths == 0


@pytest.mark.slow
def test_each_member_of_a_batch_takes_the_first_method_that_holds_for_it():
    def margin(beta, on_hosts):
        model = Open(beta, jnp.array(0.25), noise=jaxepi.Proportional({"S": on_hosts, "I": 0.4}))
        found = jaxepi.stability_margin(model, EXTINCTION, key=KEY)
        return found.value, found.standard_error

    # S has the mean 1 at any noise. At rest there is a closed form, and otherwise a quadrature.
    both = jax.vmap(jax.value_and_grad(margin, has_aux=True), (None, 0))
    (values, errors), slopes = jax.jit(both)(0.5, jnp.array([0.0, 0.3]))
    assert values == approx([0.5 - 0.25 - 0.4**2 / 2] * 2, rel=1e-6)
    assert slopes == approx([1, 1], rel=1e-6)
    assert errors.max() < 1e-6


@pytest.mark.validate
def test_where_no_formula_holds_paths_are_drawn_under_jit_too():
    class Vaccinated(Open):
        compartments = ("S", "I", "V")

        def flows(self, t, s):
            doses = [
                jaxepi.Flow("dose", "S", "V", 0.5 * s["S"]),
                jaxepi.Flow("loss", "V", None, s["V"]),
            ]
            return [*super().flows(t, s), *doses]

    def margin(beta):
        model = Vaccinated(beta, jnp.array(0.25), noise=jaxepi.Proportional({"S": 0.3}))
        found = jaxepi.stability_margin(model, EXTINCTION, key=KEY)
        return found.value, found.standard_error

    (value, error), slope = jax.jit(jax.value_and_grad(margin, has_aux=True))(0.9)
    assert 0 < error < 0.01
    within(value, 0.9 / 2 - 0.25, error)
    assert slope == approx(1 / 2, rel=0.01)


ON_FLOW = {"noise": jaxepi.OnFlow({"infection": 0.5})}
DRIVER = jaxepi.LogOrnsteinUhlenbeck(0.1, 0.5, 0.1)


@pytest.mark.parametrize(
    ("model", "estimator"),
    [
        (SEIS(0.5, 0.25, **ON_FLOW), "ConstantEstimator"),
        (Open(0.5, 0.25, noise=jaxepi.Proportional({"S": 0.3})), "AveragedEstimator"),
        (SIS(0.5, 0.25, components={"beta": DRIVER}), "ExtinctionEstimator"),
    ],
)
@pytest.mark.slow
def test_the_structure_decides_how_paths_are_drawn(model, estimator):
    prepared = methods.for_sampling(methods.general_estimator(Dynamics(model, {"S": 1}), None))
    assert type(prepared.estimator).__name__ == estimator
    assert np.isfinite(prepared.estimator.first)
