"""An ensemble's outcomes over the uncertainty of a fit."""

from typing import TYPE_CHECKING

import numpy as np

from jaxepi.errors import located, warn_accuracy
from jaxepi.simulation.ensemble.outcomes import Outcome
from jaxepi.simulation.ensemble.sweeps import sweep
from jaxepi.summaries.ensembles import OverDrawsSummary

from .context import Context

if TYPE_CHECKING:
    from .simulate import EnsembleOptions

_MOST_PATHS = 256
"""At each draw. The work is this times the number of draws."""


def outcomes_over_draws(
    context: Context, options: "EnsembleOptions", count: int
) -> dict[str, OverDrawsSummary]:
    """Each outcome, from a small ensemble at each of up to `count` of the fit's draws."""
    fitted = context.fitted
    if fitted is None or not fitted.selection.names:
        warn_accuracy("simulate.draws is not used, because no value was estimated. Add a fit.")
        return {}
    # A posterior's draws are in the order of its chains, so they are taken evenly.
    rows = np.unique(np.linspace(0, len(fitted.draws) - 1, count).round().astype(int))
    smaller = options.copy()
    smaller["paths"] = min(options["paths"], _MOST_PATHS)
    with located("simulate.draws"):
        found = sweep(
            context.problem,
            None,
            context.scenario.saved_times(),
            fitted.selection.split(fitted.draws[rows]),
            step_error=False,
            progress=context.progress("draws"),
            **smaller,
        )
    return {name: _pooled(outcome) for name, outcome in found.outcomes.items()}


def _pooled(outcome: Outcome) -> OverDrawsSummary:
    means = np.asarray(outcome.mean)
    between = means.std(ddof=1) / np.sqrt(len(means)) if len(means) > 1 else np.nan
    # All draws share their noise, so its error does not shrink with their number.
    within = np.mean(outcome.standard_error)
    return OverDrawsSummary(
        draws=len(means),
        mean=np.asarray(means.mean()),
        standard_error=np.asarray(np.hypot(between, within)),
        interval=np.quantile(means, [0.025, 0.975]),
    )
