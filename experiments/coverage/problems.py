"""Thresholds whose values are known, under every simulated criterion."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.stats

import jaxepi
from jaxepi import Flow

from . import answers

TOLERANCE = 0.02
EXTINCTION = jaxepi.Extinction(method="simulation", tolerance=TOLERANCE)
ROUGH = jaxepi.Extinction(tolerance=0.05)
"""A search may then end on one round. It keeps the problems that need the whole solver cheap."""
FREE = {"about": "disease-free", "tolerance": TOLERANCE}
SEEDS = (*range(8), *range(9, 17))
"""One for each problem, in their order."""
SHARES = {"S": 0.99, "I": 0.01}


class Problem(NamedTuple):
    """`scale` gives the threshold from the model's values of these `names`, in their order."""

    model: jaxepi.AbstractModel
    criterion: jaxepi.AbstractCriterion
    initial: dict
    names: list[str]
    scale: Callable
    runs: int = 12
    seed: int = 0


def array():
    return eqx.field(converter=lambda value: jnp.asarray(value, dtype=float))


class SIS(jaxepi.AbstractModel):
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


class Linear(jaxepi.AbstractModel):
    compartments, infected = ("x",), ("x",)
    matrix: jax.Array = array()

    @property
    def groups(self):
        return len(self.matrix)

    def flows(self, t, state):
        return [Flow("growth", None, "x", jaxepi.mix(self.matrix, state["x"]))]


class Open(jaxepi.AbstractModel):
    """Births, saturating incidence and, if `crowding` is given, noise of that times S²."""

    compartments, infected = ("S", "I"), ("I",)
    mu: jax.Array = array()
    beta: jax.Array = array()
    saturation: jax.Array = array()
    gamma: jax.Array = array()
    crowding: jax.Array | None = None

    def flows(self, t, state):
        S, I = state["S"], state["I"]
        noise = None if self.crowding is None else self.crowding * S**2
        return [
            Flow("birth", None, "S", self.mu, noise=noise),
            Flow("infection", "S", "I", self.beta * S * I / (1 + self.saturation * S), True),
            Flow("death", "S", None, self.mu * S),
            Flow("removal", "I", None, self.gamma * I),
        ]


class Saturating(jaxepi.AbstractModel):
    compartments, infected = ("S", "I"), ("I",)
    beta: jax.Array = array()
    gamma: jax.Array = array()

    def flows(self, t, state):
        S, I = state["S"], state["I"]
        return [
            Flow("infection", "S", "I", self.beta * S * I / (0.3 + S), True),
            Flow("death", "S", None, 0.5 * S),
            Flow("removal", "I", None, self.gamma * I),
        ]


class Responding(jaxepi.AbstractModel):
    compartments, infected = ("S", "I"), ("I",)

    def flows(self, t, state):
        beta = state["driver"] / (1 + state["driver"])
        return [
            Flow("infection", "S", "I", beta * state["S"] * state["I"], True),
            Flow("recovery", "I", "S", 0.3 * state["I"]),
        ]


class Rivals(jaxepi.AbstractModel):
    """Strain A hinders strain B."""

    compartments, infected = ("A", "B"), ("A", "B")
    first: jax.Array = array()
    second: jax.Array = array()

    def flows(self, t, state):
        A, B = state["A"], state["B"]
        return [
            Flow("first", None, "A", self.first * (1 - A - B) * A, True),
            Flow("second", None, "B", self.second * (1 - B) * B / (1 + 5 * A), True),
            Flow("first_recovery", "A", None, 0.5 * A),
            Flow("second_recovery", "B", None, 0.1 * B),
        ]


class Sampled(jaxepi.AbstractCriterion):
    """A user's own: the mean of exp(σZ) over a few normals Z stays below β/γ."""

    name = "sampled"

    def margin(self, model, initial, *, scale, key, start):
        draws = jnp.exp(scale * model.sigma * jax.random.normal(key, (4096,)))
        error = draws.std() / len(draws) ** 0.5
        return jaxepi.Margin.of(draws.mean() - model.beta / model.gamma, error)


def linear(matrix, sigma, criterion, exponent):
    def scale(matrix, sigma):
        return answers.root(lambda s: exponent(matrix, s * sigma), high=3)

    model = Linear(matrix, noise=jaxepi.Proportional({"x": sigma}))
    return Problem(model, criterion, {}, ["matrix", "noise.sigma.x"], scale)


def fluctuating(model, sigma):
    def scale(mu, beta, gamma, on_susceptible, on_infected):
        crowding = 0 if model.crowding is None else float(model.crowding)

        def exponent(s):
            force = answers.stationary_mean(
                lambda S: beta * S / (1 + float(model.saturation) * S),
                drift=lambda S: mu * (1 - S),
                amplitude=lambda S: s * S * np.hypot(on_susceptible, crowding * S),
            )
            return force - gamma - (s * on_infected) ** 2 / 2

        return answers.root(exponent, low=0.5)

    noisy = model.with_noise(jaxepi.Proportional(sigma))
    names = ["mu", "beta", "gamma", "noise.sigma.S", "noise.sigma.I"]
    return Problem(noisy, EXTINCTION, SHARES, names, scale, runs=8)


def switching_scale(beta, sigma, gamma):
    shares = np.array([2, 1]) / 3
    return np.sqrt(2 * (shares @ beta - gamma) / (shares @ sigma**2))


def with_batches():
    """The susceptible arrive in exponential batches, and so have a gamma law."""
    batches = jaxepi.PoissonEvent(
        1.0, mark="exponential(2)", target="S", amount=lambda t, s: s["mark"]
    )
    model = Saturating(
        1.0, 0.3, components={"batch": batches}, noise=jaxepi.Proportional({"I": 0.5})
    )

    def scale(beta, rate, by_size, sigma):
        law = scipy.stats.gamma(rate / 0.5, scale=1 / by_size)
        return np.sqrt(2 * (beta * law.expect(lambda S: S / (0.3 + S)) - 0.3)) / sigma

    names = ["beta", "components.batch.rate", "components.batch.mark.rate", "noise.sigma.I"]
    return Problem(model, EXTINCTION, {"S": 1}, names, scale, runs=8)


def with_square_root():
    """Transmission saturates in a driver that touches zero at the threshold."""

    def scale(reversion, mean, sigma):
        def exponent(s):
            unit = (s * sigma) ** 2 / (2 * reversion)
            # E x/(1 + x) is a Laplace integral, which has no singular density in it.
            kept = scipy.integrate.quad(
                lambda u: np.exp(-u) * (1 + unit * u) ** (-mean / unit), 0, np.inf
            )
            return 1 - kept[0] - 0.3

        return answers.root(exponent, low=0.5)

    model = Responding(components={"driver": jaxepi.CoxIngersollRoss(1.0, 0.6, 1.0)})
    names = [f"components.driver.{key}" for key in ("reversion", "mean", "sigma")]
    return Problem(model, ROUGH, SHARES, names, scale, runs=8)


def with_resident():
    """The invader's own noise ends it, beside a resident that follows the logistic equation."""

    def scale(first, second, sigma):
        def exponent(s):
            unit = (0.3 * s) ** 2 / (2 * first)
            law = scipy.stats.gamma((first - 0.5) / first / unit - 1, scale=unit)
            return second * law.expect(lambda A: 1 / (1 + 5 * A)) - 0.1 - (s * sigma) ** 2 / 2

        return answers.root(exponent, low=0.5, high=2.5)

    model = Rivals(1.0, 1.0, noise=jaxepi.Proportional({"A": 0.3, "B": 0.6}))
    criterion = jaxepi.Extinction(invader="B", method="simulation", tolerance=TOLERANCE)
    return Problem(
        model, criterion, {"A": 0.5}, ["first", "second", "noise.sigma.B"], scale, runs=8
    )


def problems():
    chain = jaxepi.Switching([0.9, 1.5], [[0, 0.5], [1.0, 0]])
    cull = jaxepi.PoissonEvent(0.5, source="x", share=0.4)
    listed = {
        "extinction: SIS": Problem(
            SIS(1.0, 0.5, 0.6),
            EXTINCTION,
            SHARES,
            ["beta", "gamma", "sigma"],
            lambda beta, gamma, sigma: np.sqrt(2 * (beta - gamma)) / sigma,
        ),
        "extinction: two groups": linear(
            [[-0.1, 0.2], [0.1, 0.1]], [1.0, 0.8], EXTINCTION, answers.lyapunov_exponent
        ),
        "extinction: saturating incidence": fluctuating(
            Open(0.2, 2.5, 2.5, 0.5), {"S": 0.4, "I": 0.2}
        ),
        "extinction: the same, S without a variance": fluctuating(
            Open(0.2, 1.0, 0.2, 0.3), {"S": 0.6, "I": 0.3}
        ),
        "extinction: quadratic noise": fluctuating(
            Open(0.5, 1.0, 0.0, 0.7, crowding=jnp.asarray(0.4)), {"S": 0.1, "I": 0.3}
        ),
        "extinction: log-normal driver": Problem(
            SIS(0, 0.5, 0, components={"beta": jaxepi.LogOrnsteinUhlenbeck(1.0, 0.4, 0.5)}),
            ROUGH,
            SHARES,
            [*(f"components.beta.{key}" for key in ("reversion", "median", "sigma")), "gamma"],
            lambda theta, median, sigma, gamma: np.sqrt(4 * theta * np.log(gamma / median)) / sigma,
            runs=8,
        ),
        "extinction: switching": Problem(
            SIS(
                0, 0.8, 0, components={"beta": chain, "sigma": jaxepi.Follower("beta", [0.3, 0.6])}
            ),
            ROUGH,
            SHARES,
            ["components.beta.values", "components.sigma.values", "gamma"],
            switching_scale,
            runs=8,
        ),
        "almost sure: Poisson culls": Problem(
            Linear([[0.5]], noise=jaxepi.Proportional({"x": 0.3}), components={"cull": cull}),
            jaxepi.AlmostSure(about="disease-free", tolerance=0.05),
            {},
            ["matrix[0, 0]", "noise.sigma.x", "components.cull.rate", "components.cull.share"],
            lambda growth, sigma, rate, share: (
                np.sqrt(2 * (growth + rate * np.log(1 - share))) / sigma
            ),
            runs=8,
        ),
        "almost sure: a spiral": linear(
            [[0.3, -1.0], [1.0, 0.1]],
            [1.0, 0.8],
            jaxepi.AlmostSure(**FREE),
            answers.lyapunov_exponent,
        ),
        "mean square: two groups": linear(
            [[-0.6, 0.4], [-0.3, -0.4]],
            [1.0, 0.8],
            jaxepi.MeanSquare("simulation", **FREE),
            answers.second_moment_exponent,
        ),
        # The second group follows the first and decays faster, so the first sets every moment.
        "third moment": Problem(
            Linear([[-0.5, 0], [0.3, -1.5]], noise=jaxepi.Proportional({"x": [1.0, 0.2]})),
            jaxepi.Moment(3, **FREE),
            {},
            ["matrix[0, 0]", "noise.sigma.x[0]"],
            lambda growth, sigma: np.sqrt(-growth) / sigma,
        ),
        "escape: geometric noise": Problem(
            Linear([[-0.2]], noise=jaxepi.Proportional({"x": 1.0})),
            jaxepi.Escape(3, 2, 0.1, **FREE),
            {"x": 1},
            ["matrix[0, 0]", "noise.sigma.x"],
            lambda growth, sigma: answers.root(
                lambda s: answers.chance_of_reaching(3, 2, growth, s * sigma) - 0.1, 0.1, 3
            ),
        ),
        "a criterion of one's own": Problem(
            SIS(1.0, 0.8, 0.5),
            Sampled(),
            SHARES,
            ["beta", "gamma", "sigma"],
            lambda beta, gamma, sigma: np.sqrt(2 * np.log(beta / gamma)) / sigma,
        ),
        "extinction: Lévy jumps and saturating incidence": with_batches(),
        "extinction: square-root driver": with_square_root(),
        "extinction: an invader": with_resident(),
    }
    return {
        name: problem._replace(seed=seed)
        for seed, (name, problem) in zip(SEEDS, listed.items(), strict=True)
    }
