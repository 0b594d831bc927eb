"""Nobody is created where a compartment runs out, and the user is told why it did."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, SIR, SIS, approx, array, outbreak_size, within

import jaxepi
from jaxepi import Flow
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import GroupFlow
from jaxepi.models.outflows import Limit, limited
from jaxepi.models.structure.exits import overdrawable
from jaxepi.models.structure.positivity import warn_if_noise_leaves

OPTIONS = {"key": KEY, "quantiles": (), "step_error": False}


class Doses(jaxepi.AbstractModel):
    """First and second doses at fixed numbers a day, with some births."""

    compartments, infected = ("S", "V", "W"), ()
    births: jax.Array = array()

    def flows(self, t, state):
        return [
            Flow("birth", None, "S", self.births),
            Flow("first", "S", "V", 100.0),
            Flow("second", "V", "W", 80.0),
        ]


class SEIR(jaxepi.AbstractModel):
    compartments, infected = ("S", "E", "I", "R"), ("E", "I")
    beta: jax.Array = array()

    def flows(self, t, state):
        return [
            Flow("infection", "S", "E", self.beta * state["S"] * state["I"] / 1000, True),
            Flow("onset", "E", "I", 0.3 * state["E"]),
            Flow("recovery", "I", "R", 0.25 * state["I"]),
        ]


def test_only_an_outflow_that_ignores_its_source_drains_it():
    assert overdrawable(Dynamics(Doses(1))) == ("S", "V")
    assert overdrawable(Dynamics(SEIR(1))) == ()


@pytest.mark.parametrize(
    "solver",
    ["euler", *(pytest.param(s, marks=pytest.mark.slow) for s in ("splitting", "positive"))],
)
def test_doses_stop_when_nobody_is_left(solver):
    found = jaxepi.simulate(
        Doses(10), {"S": 1000}, [0, 5, 100], paths=2, step=0.1, solver=solver, **OPTIONS
    )
    assert found.went_negative == 0
    assert [found.mean[name][1, 0] for name in "SVW"] == approx([550, 100, 400], abs=10)
    # Each compartment holds a step's inflow at most.
    assert [found.mean[name][2, 0] for name in "SVW"] == approx([0, 0, 2000], abs=2)
    assert sum(found.mean.values())[:, 0] == approx([1000, 1050, 2000], rel=1e-12)


@pytest.mark.validate
def test_a_trajectory_treats_doses_alike():
    def vaccinated(births):
        data = jaxepi.Data([100], {"w": [1]})
        seen = jaxepi.Normal("W", sd=1.0)
        found = jaxepi.log_likelihood(Doses(births), {"S": 1000}, data, seen, jaxepi.Trajectory())
        return found.predicted[0, 0]

    assert jax.value_and_grad(vaccinated)(10.0) == approx((2000, 100), rel=1e-6)


def test_demographic_noise_creates_nobody_and_keeps_the_size_of_a_small_outbreak():
    with pytest.warns(jaxepi.AccuracyWarning) as caught:
        found = jaxepi.simulate(
            SEIR(0.2, noise=jaxepi.Demographic()),
            {"S": 999, "I": 1},
            [0, 150],
            paths=4000,
            step=0.05,
            outcomes={"size": jaxepi.FinalSize()},
            keep_paths=True,
            **OPTIONS,
        )
    assert any("too small for a diffusion" in str(each.message) for each in caught)
    assert sum(found.paths.values()) == approx(np.full((4000, 2, 1), 1000), rel=1e-12)
    size = found.outcomes["size"]
    within(size.mean, outbreak_size(0.2, 1000), size.standard_error)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A few paths")
@pytest.mark.parametrize("negative", [None, "clip"])
def test_only_clipping_adds_anybody_and_it_says_how_many(negative):
    swap = jaxepi.TimedEvent([3.0, 7.3], source="S", target="E", amount=0.5)
    model = SEIR(0.2, noise=jaxepi.OnFlow({"infection": 5.0}), components={"arrival": swap})
    with pytest.warns(jaxepi.AccuracyWarning, match="'infection' leaves the positive states.* E "):
        found = jaxepi.simulate(
            model, {"S": 999, "I": 1}, [0, 10], paths=64, step=0.1, negative=negative, **OPTIONS
        )
    gained = sum(found.mean.values())[-1, 0] - 1000
    if negative is None:
        assert found.added is None
        assert gained == approx(0, abs=1e-9)
    else:
        assert gained > 1
        assert found.added.mean == approx(gained, rel=1e-9)


def test_noise_that_vanishes_at_both_ends_gets_no_warning():
    assert not warn_if_noise_leaves(jaxepi.stochastic_equation(SIS(0.1), {"S": 90, "I": 10}))


def test_a_limit_slows_competing_exits_alike():
    stated = [Flow("a", "X", "Y", 30.0), Flow("b", "Y", "X", -10.0), Flow("c", None, "X", 2.0)]
    flows = [GroupFlow.of(flow, 2) for flow in stated]
    slowed = limited(flows, {"X": jnp.array([1.0, 100.0])}, Limit(("X",), jnp.array(0.5)))
    assert np.array([flow.rate for flow in slowed]) == approx(
        np.array([[3, 30], [-1, -10], [2, 2]])
    )


@pytest.mark.slow
def test_a_compartment_that_starts_empty_has_not_come_down_to_zero():
    def run(cases):
        model = SIR(0.5, 0.25, noise=jaxepi.Demographic())
        return jaxepi.simulate(
            model, {"S": 1e4, "I": cases}, [0, 5], paths=200, step=0.01, **OPTIONS
        )

    assert run(100).went_negative > 20
    with pytest.warns(jaxepi.AccuracyWarning, match="came down to zero"):
        run(1)
