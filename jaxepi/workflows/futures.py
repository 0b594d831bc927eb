"""How a scenario's ensembles follow from its fit: over its draws, and from its last row."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxepi.errors import InputError, located, warn_accuracy
from jaxepi.simulation.engine.underway import Underway
from jaxepi.simulation.schemes.solvers import AUTO

from .context import Context

# Calibration is slow to import, and most ensembles do without it.
if TYPE_CHECKING:
    from jaxepi.decisions.futures import Futures
    from jaxepi.decisions.runs import Outcomes

_PATHS_AT_A_DRAW = 256
"""The most at each of a fit's draws. The work is this times the number of draws."""


def solver_options(context: Context) -> dict[str, Any]:
    """How `[simulate]` and `[time]` say that steps are taken."""
    table = context.simulation
    return {
        "step": context.step("a simulation"),
        "solver": table.solver if "solver" in table.model_fields_set else AUTO,
        "negative": table.negative,
        "antithetic": table.antithetic,
    }


def times_of(context: Context) -> np.ndarray:
    """The saved times. With `simulate.from_last_row`, they begin there once there is a fit."""
    scenario = context.scenario
    times = scenario.saved_times()
    if not context.simulation.from_last_row:
        return times
    if context.fitted is None and not context.fits:
        raise InputError(
            "simulate.from_last_row needs a fit. Add a [fit] table, or remove the key."
        )
    last = float(scenario.data.times[-1])
    later = times[times > last + 1e-6 * (times[-1] - times[0])]
    if not len(later):
        raise InputError(
            "simulate.from_last_row goes on from the last row of the data, at"
            f" {scenario.clock.labels([last])[0]}, and time.end is no later. Move it on."
        )
    return times if context.fitted is None else np.append(last, later)


def underway(context: Context) -> Underway | None:
    """The filtered state at the fitted values, if the scenario's ensembles go on from it."""
    if context.underway is None and context.simulation.from_last_row and context.fitted:
        context.underway = futures_for(context, {}, paths=2, over_draws=False).runs.resume
    return context.underway


def has_draws(context: Context) -> bool:
    """Whether `simulate.draws` asks for a fit's draws, and there are any."""
    if context.simulation.draws is None:
        return False
    if context.fitted is None or not context.fitted.selection.names:
        warn_accuracy("simulate.draws is not used, because no value was estimated. Add a fit.")
        return False
    return True


def paths_at_a_draw(context: Context, paths: int | None = None) -> int:
    return min(paths or context.simulation.paths, _PATHS_AT_A_DRAW)


def futures_for(
    context: Context, outcomes: "Outcomes", *, paths: int, over_draws: bool
) -> "Futures":
    """The scenario's ensembles with so many `paths`, at each of its draws or at its values."""
    from jaxepi.decisions.futures import futures_of

    times = times_of(context)
    with located("simulate"):
        return futures_of(
            context.problem,
            context.fitted,
            times,
            outcomes,
            draws=context.simulation.draws if over_draws else None,
            paths=paths,
            key=jax.random.key(context.simulation.seed),
            options=solver_options(context),
            checkpoint=context.checkpoint,
        )
