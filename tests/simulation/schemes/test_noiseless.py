"""Where nothing is random and the solver is "auto", an ensemble is the equation's own solution."""

import jax
import numpy as np
import pytest
from cases import KEY, SIR, Lagged, approx, sir_scenario
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxepi
from jaxepi import AccuracyWarning

pytestmark = pytest.mark.filterwarnings("error")


def test_an_epidemic_at_a_long_step_from_a_scenario():
    def field(t, y):
        infections = 0.9 * y[0] * y[1] / 1000
        return [-infections, infections - 0.25 * y[1]]

    summary = jaxepi.run(sir_scenario("parameters.beta=0.9", "time.step=1"), "simulate").summary
    exact = solve_ivp(field, (0, 90), [990, 10], t_eval=summary["time"], rtol=1e-11, atol=1e-11).y
    assert np.ravel(summary["mean"]["I"]) == approx(exact[1], rel=1e-5)
    assert (summary["solver"], summary["warnings"]) == ("runge-kutta", [])


@pytest.mark.slow
def test_pythons_default_stays_eulers_method_and_its_bias_is_put_in_proportion():
    options = {"paths": 2, "key": KEY}
    with pytest.warns(AccuracyWarning, match=r"% of it\. Use a step of 0\.005 .*the solver 'auto'"):
        found = jaxepi.simulate(SIR(0.9, 0.25), {"S": 990, "I": 10}, [0, 5], step=0.5, **options)
    assert found.mean["I"][-1] < 150
    jaxepi.simulate(SIR(0.9, 0.25), {"S": 990, "I": 10}, [0, 5], step=0.01, **options)


@pytest.mark.slow
def test_a_delay_has_the_second_order_and_both_modes_of_differentiation():
    def end(b, step):
        model = Lagged(0.1, b, jaxepi.GammaDelay(1, 2))
        options = {"paths": 3, "key": KEY, "step_error": False, "quantiles": (), "solver": "auto"}
        return jaxepi.simulate(model, {"x": 1}, [0, 4], step=step, **options).mean["x"][-1, 0]

    def exact(b):
        return expm(4 * np.array([[0.1, b], [0.5, -0.5]]))[0].sum()

    coarse, fine = (end(0.4, step) - exact(0.4) for step in (0.25, 0.125))
    assert coarse / fine == approx(4, rel=0.15)
    slope = (exact(0.4 + 1e-6) - exact(0.4 - 1e-6)) / 2e-6
    for mode in (jax.grad, jax.jacfwd):
        assert mode(end)(0.4, 0.125) == approx(slope, rel=1e-3)
