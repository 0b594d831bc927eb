"""The tools that explore stability, on a criterion that has only what the base class asks for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import approx, array

import jaxepi


class Growth(jaxepi.AbstractModel):
    compartments, infected = ("x",), ("x",)
    birth: jax.Array = array()
    death: jax.Array = array()

    def flows(self, t, state):
        return [jaxepi.Flow("growth", None, "x", (self.birth - self.death) * state["x"])]


class Penalised(jaxepi.AbstractCriterion):
    """The margin is birth − death + weight·|σ|². Its constructor takes no tolerance."""

    name = "penalised"
    weight: float

    def __init__(self, percent):
        self.weight = percent / 100

    @property
    def exact(self):
        return True

    def margin(self, model, initial, *, scale, key, start):
        variance = jnp.sum((scale * model.noise.sigma["x"]) ** 2)
        return jaxepi.Margin.of(model.birth - model.death + self.weight * variance)


class Calmed(Penalised):
    noise_stabilises = True


def growth(birth, death, sigma):
    return Growth(birth, death, noise=jaxepi.Proportional({"x": sigma}))


@pytest.mark.parametrize("death", [1.5, 4.0])
def test_a_critical_value_even_from_exactly_on_the_boundary(death):
    found = jaxepi.critical_value(growth(1, death, 1.0), Penalised(50), "death")
    assert found.value == approx(1.5)
    assert not found.stable_below


def test_a_boundary_through_the_nodes_of_the_grid():
    axes = ("birth", 1, 2), ("death", 1, 2)
    found = jaxepi.stability_map(growth(1, 2, 0.0), Penalised(50), *axes, points=3)
    (curve,) = found.boundaries
    np.testing.assert_allclose(curve[:, 0], curve[:, 1], atol=1e-9)
    np.testing.assert_allclose([curve[:, 0].min(), curve[:, 0].max()], [1, 2], atol=0.03)


@pytest.mark.slow
def test_sensitivities_and_the_most_dangerous_noise():
    # The threshold is √((death − birth)/weight) / |σ|.
    model = growth(1, 3, [0.3, 0.4])
    found = jaxepi.sensitivities(model, Penalised(50))
    assert found.threshold.scale == approx(4)
    assert {label: size for label, size, _ in found.ranked} == approx(
        {"death": 0.75, "birth": -0.25, "noise.sigma.x[0]": -0.36, "noise.sigma.x[1]": -0.64}
    )
    assert found.parameter_of["noise.sigma.x[1]"] == "noise.sigma.x"
    assert jaxepi.most_dangerous_noise(model, Penalised(50)).norm == approx(2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("criterion", "death"), [(Penalised(50), 2 + 0.5 * 1.2**2), (Calmed(-50), 2 - 0.5 / 1.2**2)]
)
def test_a_design_keeps_its_headroom_on_the_unsafe_side(criterion, death):
    design = jaxepi.stabilise(growth(2, 1, 1.0), criterion, {"death": (1, 5)}, headroom=0.2)
    assert design.values["death"] == approx(death, rel=0.005)


def test_what_is_not_a_criterion_is_refused():
    with pytest.raises(jaxepi.InputError, match="is not a criterion"):
        jaxepi.stability_map(growth(1, 2, 0.0), "mean-square", ("birth", 1, 2), ("death", 1, 2))
