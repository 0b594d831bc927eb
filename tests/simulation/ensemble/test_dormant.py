"""A random jump that never happens says nothing of the gradient in its rate."""

import jax
import numpy as np
import pytest
from cases import KEY, Immigration, simulate, within
from stated import stated

import jaxepi

pytestmark = pytest.mark.slow


def moved(rate, solver):
    scenario = stated(
        "SV",
        ["S>V: k * S"],
        {"S": 100},
        infected="",
        parameters={"k": rate},
        time={"end": 10, "step": 1},
        simulate={"paths": 8192, "solver": solver, "gradients": ["k"]},
        outcome=[{"name": "moved", "kind": "final-size", "flows": ["f0"]}],
    )
    return jaxepi.run(scenario, "simulate").summary


@pytest.mark.parametrize(
    "solver", ["gillespie", pytest.param("multinomial", marks=pytest.mark.validate)]
)
def test_whole_counts_refuse_the_gradient_at_zero_and_give_it_just_above(solver):
    refused = moved(0.0, solver)
    assert not refused["outcomes"]["moved"].get("gradient")
    assert any("simulate.gradients" in each and "zero" in each for each in refused["warnings"])
    found = moved(0.002, solver)["outcomes"]["moved"]
    within(found["gradient"]["k"], 1000 * np.exp(-0.02), found["gradient_error"]["k"])


def test_only_the_rate_of_a_dormant_event_loses_its_gradient():
    def mean(rate, inflow):
        event = jaxepi.PoissonEvent(rate, target="x", amount=1)
        model = Immigration(inflow, 0, 0, components={"import": event})
        return simulate(model, {"x": 0}, [0, 2], paths=8, step=0.5, key=KEY).mean["x"][-1, 0]

    in_rate, in_inflow = jax.grad(mean, (0, 1))(0.0, 1.0)
    assert np.isnan(in_rate)
    assert in_inflow == pytest.approx(2)
