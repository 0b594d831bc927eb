"""Diffrax's own solvers get the drift in their own convention, whatever the model's is."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, Linear, approx, within

import jaxepi

SIGMA = 0.5
RUN = {"paths": 64, "step": 0.01, "key": KEY, "quantiles": (), "step_error": False}


def geometric(convention):
    return Linear([[-0.3]], noise=jaxepi.Proportional({"x": SIGMA}), convention=convention)


def last_values(model, solver):
    found = jaxepi.simulate(model, {"x": 1}, [0, 1], solver=solver, keep_paths=True, **RUN)
    return found.paths["x"][:, -1, 0]


def slow(solver):
    return pytest.param(solver, marks=pytest.mark.slow)


OTHERS = "Midpoint Ralston EulerHeun ReversibleHeun StratonovichMilstein GeneralShARK SlowRK"


@pytest.mark.parametrize("convention", ["ito", "stratonovich"])
@pytest.mark.parametrize("name", ["Heun", *map(slow, ["ItoMilstein", "SPaRK", *OTHERS.split()])])
def test_each_path_is_the_exact_solution_on_its_noise(name, convention):
    # Without a drift, `splitting` is exact, and so gives exp(σW) on the same noise.
    motion = last_values(
        Linear([[0.0]], noise=jaxepi.Proportional({"x": SIGMA}), convention="stratonovich"),
        "splitting",
    )
    exact = motion * np.exp(-0.3 - (SIGMA**2 / 2 if convention == "ito" else 0))
    # A drift in the wrong convention is off by 13%. These solvers have strong order 1.
    assert last_values(geometric(convention), getattr(diffrax, name)()) == approx(exact, rel=0.01)


@pytest.mark.slow
def test_heun_has_a_gradient_in_both_modes():
    def mean(rate):
        model = Linear(rate[None, None], noise=jaxepi.Proportional({"x": SIGMA}))
        return jaxepi.simulate(model, {"x": 1}, [0, 1], solver=diffrax.Heun(), **RUN).mean["x"][
            1, 0
        ]

    # Each path is in proportion to exp(rate), so its mean is its own derivative.
    rate = jnp.array(-0.3)
    for derivative in (jax.grad, jax.jacfwd):
        assert derivative(mean)(rate) == approx(mean(rate), rel=2e-3)


class Additive(jaxepi.AbstractDriftDiffusion):
    compartments, infected = ("x",), ()

    def drift(self, t, state):
        return {"x": -state["x"]}

    def diffusion(self, t, state):
        return {"W": {"x": 1.0}}


@pytest.mark.slow
def test_a_solver_that_takes_levy_areas_gets_them():
    options = RUN | {"paths": 400_000, "step": 0.5, "solver": diffrax.ShARK()}
    found = jaxepi.simulate(Additive(signed=("x",)), {"x": 0}, [0, 8], **options)
    # On x' = −x + noise, a step takes x to ax + (1 − h/2)(W − hH). H has the variance h/12.
    h = 0.5
    kept = 1 - h + h**2 / 2
    variance = (1 - h / 2) ** 2 * (h + h**3 / 12) / (1 - kept**2)
    error = found.sd_error["x"][-1, 0]
    assert error < 0.002 * variance**0.5
    within(found.sd["x"][-1, 0], variance**0.5, error)


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (diffrax.Tsit5(), "Tsit5 is no solver of stochastic equations"),
        (diffrax.ShARK(), "ShARK is for additive noise"),
        (diffrax.ALIGN(), "ALIGN solves Langevin's equation alone"),
    ],
)
def test_a_solver_that_does_not_suit_is_refused(solver, message):
    with pytest.raises(jaxepi.InputError, match=message):
        last_values(geometric("ito"), solver)


class SIS(jaxepi.AbstractModel):
    compartments, infected = ("S", "I"), ("I",)

    def flows(self, t, s):
        infection = jaxepi.Flow("infection", "S", "I", 0.5 * s["S"] * s["I"], True)
        return [infection, jaxepi.Flow("recovery", "I", "S", 0.25 * s["I"])]


@pytest.mark.parametrize(
    ("solver", "convention"), [(diffrax.Euler(), "ito"), (diffrax.Heun(), "stratonovich")]
)
def test_the_terms_are_corrected_once(solver, convention):
    model = SIS(noise=jaxepi.OnFlow({"infection": 1.0}), convention="stratonovich")
    sde = jaxepi.stochastic_equation(model, {"S": 1 - 1e-8, "I": 1e-8})

    def growth(key):
        terms = sde.terms(diffrax.UnsafeBrownianPath((1,), key), convention=convention)
        adjoint = diffrax.ForwardMode()
        solution = diffrax.diffeqsolve(terms, solver, 0, 10, 0.01, sde.y0, adjoint=adjoint)
        return jnp.log(sde.states(solution.ys)["I"][0, 0] / 1e-8) / 10

    rates = jax.jit(jax.vmap(growth))(jax.random.split(KEY, 1000))
    # Under Stratonovich's convention, the log of a few infected grows at β − γ, with the sd 0.5/√t.
    within(rates.mean(), 0.25, 0.5 / np.sqrt(10 * 1000))
    with pytest.warns(jaxepi.InputWarning, match="would correct a second time"):
        sde.terms(diffrax.UnsafeBrownianPath((1,), KEY))


def test_the_terms_take_curves_and_refuse_events():
    class Filling(jaxepi.AbstractModel):
        compartments, infected = ("x",), ()

        def flows(self, t, state):
            return [jaxepi.Flow("in", None, "x", state["level"] * state["ramp"])]

    level, ramp = jaxepi.StepCurve([0, 1], [1.0, 3.0]), jaxepi.LinearCurve([0, 2], [0.0, 2.0])
    model = Filling(components={"level": level, "ramp": ramp})
    sde = jaxepi.stochastic_equation(model)
    steps = diffrax.PIDController(1e-9, 1e-9, jump_ts=jnp.array([1.0]))
    end = diffrax.diffeqsolve(
        sde.terms(), diffrax.Tsit5(), 0, 2, 0.1, sde.y0, stepsize_controller=steps
    )
    assert end.ys[0, 0] == approx(0.5 + 3 * 1.5)
    pulse = jaxepi.TimedEvent(at=1.0, target="x", amount=1.0)
    with pytest.raises(jaxepi.InputError, match="'pulse' is a driver or an event"):
        jaxepi.stochastic_equation(model.with_components(pulse=pulse)).terms()
