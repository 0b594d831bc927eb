"""Models and helpers that several test files use."""

import functools
import json
import subprocess
import sys
import tomllib
from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi
from jaxepi import Flow
from jaxepi.io.files import Files
from jaxepi.io.scenario.document import parse_override
from jaxepi.numerics.kernels.mapping import over_paths
from jaxepi.simulation.random.brownian import Brownian

EXAMPLES = Path(__file__).parents[1] / "examples"
KEY = jax.random.key(0)

simulate = functools.partial(jaxepi.simulate, step_error=False)
"""Measuring the step's bias takes a second compilation, which most tests have no use for."""


def engine_normals(size, paths, steps, jumps=None):
    """The engine's own variates as steps × noises × paths, and those at twice the step."""
    brownian = Brownian(KEY, size)
    draw = partial(over_paths, lambda path: brownian.segment(path, jnp.int32(0), steps, jumps))
    return tuple(map(np.asarray, jax.jit(draw)(jnp.arange(paths, dtype=jnp.int32))))


def array():
    return eqx.field(converter=lambda value: jnp.asarray(value, dtype=float))


class Linear(jaxepi.AbstractModel):
    """dx = Ax dt, with one group per row of A."""

    compartments, infected = ("x",), ("x",)
    matrix: jax.Array = array()

    @property
    def groups(self):
        return len(self.matrix)

    def flows(self, t, state):
        return [Flow("growth", None, "x", jaxepi.mix(self.matrix, state["x"]))]


class Lagged(jaxepi.AbstractModel):
    """dx = (a x + b ∫ f(s) x(t − s) ds) dt."""

    compartments, infected = ("x",), ("x",)
    a: jax.Array = array()
    b: jax.Array = array()
    kernel: eqx.Module

    def kernels(self):
        return {"past": self.kernel}

    def lagged(self, t, state):
        return {"past": state["x"]}

    def flows(self, t, state):
        return [Flow("growth", None, "x", self.a * state["x"] + self.b * state["past"])]


class SIR(jaxepi.AbstractModel):
    compartments, infected = ("S", "I", "R"), ("I",)
    beta: jax.Array = array()
    gamma: jax.Array = array()

    def flows(self, t, state):
        S, I, R = state["S"], state["I"], state["R"]
        return [
            Flow("infection", "S", "I", self.beta * S * I / (S + I + R), infection=True),
            Flow("recovery", "I", "R", self.gamma * I),
        ]


class SIS(jaxepi.AbstractModel):
    """Gray et al. (2011), with β = 0.5 and a recovery rate of 45."""

    compartments, infected = ("S", "I"), ("I",)
    sigma: jax.Array = array()

    def flows(self, t, state):
        contacts = state["S"] * state["I"]
        return [
            Flow(
                "infection", "S", "I", 0.5 * contacts, infection=True, noise=self.sigma * contacts
            ),
            Flow("recovery", "I", "S", 45 * state["I"]),
        ]


class Immigration(jaxepi.AbstractModel):
    """dx = (inflow − decay·x) dt + sd dW."""

    compartments, infected = ("x",), ()
    inflow: jax.Array = array()
    decay: jax.Array = array()
    sd: jax.Array = array()

    def flows(self, t, state):
        return [
            Flow("arrival", None, "x", self.inflow, noise=self.sd),
            Flow("exit", "x", None, self.decay * state["x"]),
        ]


def scenario(name, /, **overrides):
    """A shipped example. In an override's name, __ stands for a dot."""
    changes = {key.replace("__", "."): value for key, value in overrides.items()}
    return jaxepi.load_scenario(EXAMPLES / f"{name}.toml", changes)


SIR_TOML = """
format = 1
model = { compartments = ["S", "I", "R"], infected = ["I"] }
initial = { S = 990, I = 10 }
time = { start = 2020-03-01, end = 2020-05-30, step = 0.5 }

[[flow]]
name = "infection"
from = "S"
to = "I"
rate = "beta * S * I / 1000"
infection = true

[[flow]]
name = "recovery"
from = "I"
to = "R"
rate = "0.25 * I"
"""
"""It runs for 90 days, and leaves `beta` to be stated."""


def sir_scenario(*settings):
    """`SIR_TOML` with settings as `--set` takes them."""
    overrides = dict(map(parse_override, settings))
    return jaxepi.Scenario("sir.toml", tomllib.loads(SIR_TOML), Files(EXAMPLES), overrides)


def example(name, /, **overrides):
    return scenario(name, **overrides).problem.setup().model


def noisy(model, **sigma):
    return model.with_noise(jaxepi.AroundEquilibrium(sigma))


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def within(estimate, truth, error, errors=4.0, largest=None):
    """Four standard errors are passed by chance once in 16,000 times.

    An error that is too large would let any estimate pass. So it may be no more than `largest`,
    which by default is 5% of the largest true value.
    """
    assert np.all((np.asarray(error) > 0) & np.isfinite(error))
    assert np.max(error) <= (0.05 * np.max(np.abs(truth)) if largest is None else largest)
    np.testing.assert_array_less(np.abs(np.asarray(estimate) - truth), errors * np.asarray(error))


def command(*arguments):
    return [sys.executable, "-m", "jaxepi", *map(str, arguments)]


def cli(*arguments, status=0, **options):
    done = subprocess.run(
        command(*arguments), capture_output=True, text=True, check=False, **options
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)


def approx(expected, **tolerances):
    """`pytest.approx`, which cannot take JAX's arrays."""
    return pytest.approx(jax.tree.map(lambda x: np.asarray(x)[()], expected), **tolerances)


class Growth(jaxepi.AbstractModel):
    """dI = rate·I dt + sigma·I dW. A component called `rate` or `sigma` takes that one's place."""

    compartments, infected = ("I",), ("I",)
    rate: jax.Array = array()
    sigma: jax.Array = array()

    def flows(self, t, state):
        return [Flow("growth", None, "I", self.rate * state["I"], noise=self.sigma * state["I"])]


class Endemic(jaxepi.AbstractModel):
    """SIR with births, in shares of the population."""

    compartments, infected = ("S", "I", "R"), ("I",)
    beta: jax.Array = array()
    gamma: jax.Array = array()
    mu: jax.Array = array()

    def flows(self, t, state):
        return [
            Flow("birth", None, "S", self.mu),
            Flow("infection", "S", "I", self.beta * state["S"] * state["I"], infection=True),
            Flow("recovery", "I", "R", self.gamma * state["I"]),
            *(Flow(f"death_{name}", name, None, self.mu * state[name]) for name in "SIR"),
        ]


class Contacts(jaxepi.AbstractModel):
    """SIS in shares of the population, with white noise `sigma` on transmission."""

    compartments, infected = ("S", "I"), ("I",)
    beta: jax.Array = array()
    gamma: jax.Array = array()
    sigma: jax.Array = array()

    def flows(self, t, state):
        contacts = state["S"] * state["I"]
        return [
            Flow("infection", "S", "I", self.beta * contacts, True, self.sigma * contacts),
            Flow("recovery", "I", "S", self.gamma * state["I"]),
        ]


def outbreak_size(beta, people):
    """The mean number of later cases from one, in the SIR jump process with recovery at 0.25.

    A latent stage does not change it. `size[i]` is that with i cases and s susceptible,
    from the same with one susceptible fewer.
    """
    size = np.zeros(people + 2)
    for susceptible in range(1, people):
        infects = beta * susceptible / (beta * susceptible + 0.25 * people)
        fewer = size.copy()
        for cases in range(1, people + 1):
            size[cases] = infects * (1 + fewer[cases + 1]) + (1 - infects) * size[cases - 1]
    return size[1]


def differences(function, x, step=1e-6):
    """The gradient of `function` by central differences."""
    x = np.asarray(x, dtype=float)
    nudges = step * np.eye(x.size).reshape(-1, *x.shape)
    slopes = [(function(x + nudge) - function(x - nudge)) / (2 * step) for nudge in nudges]
    return np.reshape(slopes, x.shape)
