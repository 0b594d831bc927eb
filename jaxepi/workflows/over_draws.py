"""Ensembles at the draws of a fit, so that outcomes allow for its uncertainty."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array

from jaxepi.errors import located, warn_accuracy
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Selection
from jaxepi.numerics.arrays import floats
from jaxepi.numerics.programs.compiling import jit_summary
from jaxepi.simulation.ensemble.outcomes import Outcome
from jaxepi.simulation.ensemble.sweeps import sweep
from jaxepi.simulation.ensemble.tally import Sample
from jaxepi.summaries.ensembles import OverDrawsSummary

from .context import Context

if TYPE_CHECKING:
    from .simulate import EnsembleOptions

_TIE = 1e-9


def drawn_values(context: Context) -> dict[str, np.ndarray] | None:
    """Name → the fit's draws that `simulate.draws` asks for, if it asks and there are any."""
    count, fitted = context.simulation.draws, context.fitted
    if count is None:
        return None
    if fitted is None or not fitted.selection.names:
        warn_accuracy("simulate.draws is not used, because no value was estimated. Add a fit.")
        return None
    # A posterior's draws are in the order of its chains, so they are taken evenly.
    rows = np.unique(np.linspace(0, len(fitted.draws) - 1, count).round().astype(int))
    return fitted.selection.split(fitted.draws[rows])


def at_each_draw(
    context: Context,
    problem: AbstractProblem,
    draws: Mapping[str, np.ndarray],
    options: "EnsembleOptions",
    fixed: Selection | None = None,
) -> dict[str, Outcome]:
    """Each outcome, with the draws on a first axis. Every draw, and every call, has the same noise.

    Args:
        fixed: the entries that keep their values in `problem`, even if they were estimated.
    """
    values = dict(draws)
    if fixed is not None:
        chosen = Selection(list(draws), problem.values)
        blank = {name: floats(np.zeros(x.shape)) for name, x in problem.values.items()}
        marks = fixed.put(blank, np.ones(fixed.size))
        held, own = (chosen.split(chosen.known(each)) for each in (marks, problem.values))
        values = {name: np.where(held[name] > 0, own[name], x) for name, x in draws.items()}
    with located("simulate.draws"):
        found = sweep(
            problem,
            None,
            context.scenario.saved_times(),
            values,
            step_error=False,
            keep_outcomes=True,
            progress=context.progress("draws"),
            **options,
        )
    return found.outcomes


def summed_up(outcome: Outcome) -> OverDrawsSummary:
    """From an `outcome` at each draw."""
    return _summary(np.asarray(outcome.mean), np.asarray(outcome.standard_error))


def difference(new: Outcome, old: Outcome, antithetic: bool) -> OverDrawsSummary:
    """From the same outcome under two plans, paired on each draw and each path."""
    values = np.asarray(new.values) - np.asarray(old.values)
    changes = _paired(floats(np.moveaxis(values, 1, -1)), antithetic)
    return _summary(*map(np.asarray, changes))


@jit_summary
def _paired(values: Array, antithetic: bool) -> tuple[Array, Array]:
    def at_draw(values: Array) -> tuple[Array, Array]:
        found = Sample.of_defined(values, antithetic).as_outcome(None)
        return found.mean, found.standard_error

    return jax.vmap(at_draw)(values)


def chances_lowest(plans: Sequence[Outcome]) -> np.ndarray:
    """For each plan, the share of the draws at which its mean is the lowest. A tie is shared."""
    means = np.array([each.mean for each in plans])
    lowest = np.isclose(means, np.fmin.reduce(means), rtol=_TIE, atol=0)
    with np.errstate(invalid="ignore"):
        return (lowest / lowest.sum(axis=0)).mean(axis=1)


def _summary(means: np.ndarray, errors: np.ndarray) -> OverDrawsSummary:
    between = means.std(axis=0, ddof=1) / np.sqrt(len(means)) if len(means) > 1 else np.nan
    return OverDrawsSummary(
        draws=len(means),
        mean=means.mean(axis=0),
        # All draws share their noise, so its error does not shrink with their number.
        standard_error=np.hypot(between, errors.mean(axis=0)),
        interval=np.moveaxis(np.quantile(means, [0.025, 0.975], axis=0), 0, -1),
    )
