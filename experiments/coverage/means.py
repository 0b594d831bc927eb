"""Do the stated errors of ensemble means cover the truth?

The whole error is the sampling error and the step's error, added in quadrature. Each problem takes
a step at which both matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.stats

import jaxepi
from jaxepi import Flow

from ..common import Page, start
from .table import coverage_table, misses

PATHS = 2000
SEEDS = 200


class Stated(jaxepi.AbstractModel):
    compartments = ("X", "Y")
    infected = ()
    stated: Callable = eqx.field(static=True)

    def flows(self, t, state):
        return self.stated(t, state)


class Problem(NamedTuple):
    """The mean of X at time 1, or else of an `outcome`, from `initial`."""

    model: Stated
    mean: float
    step: float
    initial: float = 1.0
    solver: str = "euler"
    outcome: jaxepi.AbstractOutcome | None = None


def growth(rate, sigma=0.5, **options):
    """dX = rate(t, state) X dt + sigma X dW, whose noise leaves the mean alone."""

    def flows(t, state):
        x = state["X"]
        return [Flow("growth", None, "X", rate(t, state) * x, noise=sigma * x)]

    return Stated(flows, **options)


def immigration(t, state):
    return [Flow("arrival", None, "X", 200.0), Flow("death", "X", None, 2 * state["X"])]


def problems():
    chain = np.array([[-1.0, 1.0], [2.0, -2.0]])
    switching = jaxepi.Switching([0.2, 1.5], chain, regime=0)
    reverting = jaxepi.OrnsteinUhlenbeck(reversion=1, mean=1, sigma=0.8)
    cull = jaxepi.PoissonEvent(1.0, source="X", target="Y", share=0.4)
    shock = jaxepi.PoissonEvent(
        4.0,
        mark="uniform(-0.5, 0.3)",
        compensate=True,
        set={"X": lambda t, state: (1 + state["mark"]) * state["X"]},
    )
    touching = jaxepi.CoxIngersollRoss(reversion=1, mean=0.5, sigma=1.5, initial=1)
    return {
        "geometric Brownian motion": Problem(growth(lambda t, _: 1.0), np.e, 0.02),
        "the same, at a long step": Problem(growth(lambda t, _: 1.0), np.e, 0.1),
        "Stratonovich noise, by Milstein's method": Problem(
            growth(lambda t, _: 0.5, convention="stratonovich"),
            np.exp(0.625),
            0.05,
            solver="milstein",
        ),
        "immigration and death": Problem(
            Stated(immigration, noise=jaxepi.Demographic()), 100 - 70 * np.exp(-2), 0.01, initial=30
        ),
        "a seasonal rate": Problem(
            growth(lambda t, _: 1 + jnp.sin(3 * t)), np.exp(1 + (1 - np.cos(3)) / 3), 0.01
        ),
        "a pulse between two steps": Problem(
            growth(lambda t, _: 0.5 + jnp.where((t > 0.33) & (t < 0.34), 10, 0)), np.exp(0.6), 0.05
        ),
        # The integral of a stationary driver is normal, with this mean and half this variance.
        "an Ornstein–Uhlenbeck rate": Problem(
            growth(lambda t, state: state["rate"], components={"rate": reverting}),
            np.exp(1 + 0.8**2 / (2 * np.e)),
            0.02,
        ),
        "a switching rate": Problem(
            growth(lambda t, state: state["rate"], components={"rate": switching}),
            scipy.linalg.expm(chain + np.diag([0.2, 1.5]))[0].sum(),
            0.02,
        ),
        "Poisson culls": Problem(
            growth(lambda t, _: 1.0, components={"cull": cull}), np.exp(0.6), 0.02
        ),
        "the chance of exceeding a level": Problem(
            growth(lambda t, _: 0.5),
            reaches(np.log(2), 0.375),
            0.02,
            outcome=jaxepi.Exceeds("X", level=2),
        ),
        "the chance of fading out": Problem(
            growth(lambda t, _: 0.5),
            reaches(np.log(1.25), -0.375),
            0.02,
            outcome=jaxepi.FadeOut("X", level=0.8),
        ),
        "the size of the peak": Problem(
            growth(lambda t, _: 0.5),
            1 + scipy.integrate.quad(lambda x: np.exp(x) * reaches(x, 0.375), 0, 8)[0],
            0.02,
            outcome=jaxepi.PeakSize("X"),
        ),
        "the time of extinction": Problem(
            growth(lambda t, _: -3.875),
            np.log(2) / 4,
            0.002,
            outcome=jaxepi.ExtinctionTime("X", level=0.5),
        ),
        "compensated Lévy jumps": Problem(
            growth(lambda t, _: 1.0, components={"shock": shock}), np.e, 0.02
        ),
        "a square-root rate that touches zero": Problem(
            growth(lambda t, state: -state["rate"], components={"rate": touching}),
            discounted(reversion=1, mean=0.5, sigma=1.5, first=1),
            0.02,
        ),
    }


def discounted(reversion, mean, sigma, first):
    """E exp(−∫x dt) up to time 1, for a square-root process (Cox, Ingersoll and Ross, 1985)."""
    root = np.sqrt(reversion**2 + 2 * sigma**2)
    below = (root + reversion) * np.expm1(root) + 2 * root
    factor = (2 * root * np.exp((reversion + root) / 2) / below) ** (
        2 * reversion * mean / sigma**2
    )
    return factor * np.exp(-2 * np.expm1(root) / below * first)


def reaches(distance, drift, sigma=0.5):
    """The chance that a Brownian motion with this drift covers the `distance` by time 1."""
    direct, mirrored = scipy.stats.norm.cdf((np.array([drift, -drift]) - distance) / sigma)
    return direct + np.exp(2 * drift * distance / sigma**2) * mirrored


def trials(problem, keys):
    """The misses in units of the whole error, and of the sampling error alone."""

    def one(key):
        options = {"paths": PATHS, "step": problem.step, "solver": problem.solver, "quantiles": ()}
        options["outcomes"] = problem.outcome and {"level": problem.outcome}
        found = jaxepi.simulate(problem.model, {"X": problem.initial}, [0, 1], key=key, **options)
        if outcome := found.outcomes.get("level"):
            return [outcome.mean, outcome.standard_error, outcome.step_error]
        return [each["X"][-1, 0] for each in (found.mean, found.mean_error, found.step_error)]

    mean, sampling, step = jax.lax.map(one, keys)
    return misses(mean, problem.mean, np.hypot(sampling, step)), misses(
        mean, problem.mean, sampling
    )


def main():
    options = start(__doc__)
    results = {
        name: trials(
            problem, jax.random.split(jax.random.key(number), 4 if options.quick else SEEDS)
        )
        for number, (name, problem) in enumerate(problems().items())
    }
    page = Page(options.out, "coverage-means", "Errors of ensemble means")
    coverage_table(page, ["whole error", "sampling alone"], results)
    page.save()


if __name__ == "__main__":
    main()
