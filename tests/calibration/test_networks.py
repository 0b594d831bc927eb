"""Any Equinox module can be fitted, by any Optax optimiser."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats
from cases import KEY, approx
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi.calibration.unknowns import unknowns_of
from jaxepi.models.model_problem import as_problem

TIMES = np.arange(1, 61.0)
START = {"S": 99_950, "I": 50}


class NeuralSIR(jaxepi.AbstractModel):
    compartments, infected = ("S", "I", "R"), ("I",)
    net: eqx.Module

    def flows(self, t, s):
        beta = 0.3 * jnp.exp(self.net(jnp.array([t / 15 - 2]))[0])
        infection = jaxepi.Flow("infection", "S", "I", beta * s["S"] * s["I"] / 1e5, True)
        return [infection, jaxepi.Flow("recovery", "I", "R", 0.2 * s["I"])]


class Line(eqx.Module):
    weights: jax.Array
    offset: float

    def __call__(self, x):
        return self.weights[0] * x + self.weights[1] * x**2 + self.offset


def network():
    return NeuralSIR(eqx.nn.MLP(1, 1, 8, 1, activation=jnp.tanh, key=KEY))


def expected_counts():
    def slopes(t, y):
        new = (0.25 + 0.2 / (1 + np.exp((t - 20) / 3))) * y[0] * y[1] / 1e5
        return [-new, new - 0.2 * y[1]]

    return solve_ivp(slopes, [0, 60], [99_950, 50], t_eval=TIMES, rtol=1e-10, atol=1e-9).y[1]


@pytest.mark.parametrize(
    ("model", "estimate", "signless"),
    [
        (network(), ["net"], 25),
        (network(), ["net.layers.0.weight", "initial.I"], 8),
        (NeuralSIR(Line(jnp.array([0.1, -0.1]), 0.2)), ["net"], 3),
        (NeuralSIR(Line(jnp.array([0.1, 0.1]), 0.2)), ["net"], 0),
    ],
)
def test_weights_have_no_sign_and_other_values_keep_theirs(model, estimate, signless):
    problem = as_problem(model, START, varied=estimate)
    space = unknowns_of(problem, jaxepi.Data([1], {"I": [1]}), estimate, None, None).space
    assert np.isneginf(space.low).sum() == signless


def test_bounds_on_a_subtree_hold_for_all_of_it():
    problem = as_problem(network(), START)
    data = jaxepi.Data([1], {"I": [1]})
    space = unknowns_of(problem, data, ["net"], {"net": (-5, 5)}, None).space
    assert space.high.tolist() == [5] * 25


@pytest.mark.slow
def test_a_neural_rate_fits_as_well_as_the_true_curve():
    means = expected_counts()
    counts = np.random.default_rng(0).poisson(means)
    model = network()
    data = jaxepi.Data(TIMES, {"I": counts})
    found = jaxepi.fit(model, START, data, jaxepi.Poisson("I"), estimate=["net"], key=KEY, starts=1)
    assert found.converged
    assert found.r0_interval is None
    # A network that can follow the true curve has a maximum that is no lower than it.
    assert found.log_likelihood > scipy.stats.poisson.logpmf(counts, means).sum()
    before, after = (
        np.concatenate([x.ravel() for x in jax.tree.leaves(eqx.filter(each, eqx.is_array))])
        for each in (model, found.model)
    )
    assert ((before > 0) & (after < 0)).any()


class Decay(jaxepi.AbstractModel):
    compartments, infected = ("x",), ()
    rate: float

    def flows(self, t, state):
        return [jaxepi.Flow("decay", "x", None, self.rate * state["x"])]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sgd", "lbfgs"])
def test_an_optimiser_of_ones_own_takes_the_steps(name):
    optimiser = {"sgd": optax.sgd(0.001), "lbfgs": optax.lbfgs()}[name]
    data = jaxepi.Data([1.0, 2.0], {"x": np.exp([-0.5, -1])})
    options = {"estimate": ["rate"], "key": KEY, "starts": 1, "steps": 8, "optimiser": optimiser}
    found = jaxepi.fit(Decay(1.0), {"x": 1}, data, jaxepi.Normal("x", sd=0.1), **options)

    def height(log_rate):
        means = jnp.exp(-jnp.exp(log_rate) * data.times)
        return jax.scipy.stats.norm.logpdf(data.series["x"], means, 0.1).sum()

    if name == "sgd":
        assert found.trace[1, 0] == approx(height(0.001 * jax.grad(height)(0.0)), rel=1e-6)
    else:
        assert found.trace[-1, 0] == approx(height(jnp.log(0.5)), rel=1e-6)
    assert found.estimate["rate"] == approx(0.5, rel=1e-5)
