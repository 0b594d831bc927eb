"""`jaxepi stationary`: the law that paths settle to, beside its linear noise approximation."""

import jax
import numpy as np
import xarray as xr

from ..errors import InputError, located
from ..io.scenario import schema
from ..models.equilibria import disease_free_state, endemic_state
from ..models.status import Status, reason_for
from ..simulation.schemes.choice import scheme_for
from ..stability.fluctuations import stationary_fluctuations
from ..stability.stationary.conditioned import can_die_out
from ..stability.stationary.law import long_run_period, stationary_law
from ..stability.stationary.result import StationaryLaw
from .context import Context, Findings, Tables
from .summaries.base import Named
from .summaries.stationary import (
    DensitySummary,
    LinearNoiseSummary,
    StationaryEffort,
    StationarySummary,
)

_ENTRIES = ("compartment", "group")
_LARGEST_LINEARISED = 300
"""Above this many entries of the state, the approximation takes longer than the law."""


def check(context: Context) -> None:
    context.step("the stationary law")
    dynamics = context.dynamics
    with located("stationary"):
        if context.problem.covariates is not None:
            raise InputError(
                "covariates are known for a limited time, and the long run needs them for ever."
                " State a seasonal one as a [curve] with a period."
            )
        period = long_run_period(dynamics)
        if context.whole:
            scheme_for(dynamics, context.simulation.solver, None)
            can_die_out(dynamics, period)
        levels = (context.scenario.document.stationary or schema.Stationary()).quantiles
        if len(set(levels)) < len(levels):
            raise InputError(f"quantiles are {levels}. Give each level once.")


def stationary(context: Context) -> Findings:
    table = context.scenario.document.stationary or schema.Stationary()
    setup = context.problem.setup()
    with located("stationary"):
        law = stationary_law(
            setup.model,
            setup.initial,
            step=context.step("the stationary law"),
            key=jax.random.key(table.seed),
            solver=context.simulation.solver,
            negative=context.simulation.negative,
            quantiles=table.quantiles,
            tolerance=table.tolerance,
            horizon=table.horizon,
            max_steps=table.max_steps,
            start=context.scenario.clock.start,
            progress=context.progress("stationary"),
        )
    summary = _summary(context, law, table.seed)
    if not law.found:
        return Findings(summary)
    tables = _tables(context, law)
    summary.linear_noise, approximation = _linear_noise(context)
    return Findings(summary, tables | approximation)


def _summary(context: Context, law: StationaryLaw, seed: int) -> StationarySummary:
    def state(marginals: dict[str, np.ndarray]) -> Named | None:
        return context.state(marginals) if law.found else None

    centres = context.state(law.bin_centres)
    errors = context.state(law.density_error)
    density = {
        name: DensitySummary(x=centres[name], density=values, error=errors[name])
        for name, values in context.state(law.density).items()
    }
    return StationarySummary(
        mean=state(law.mean),
        sd=state(law.sd),
        mean_error=state(law.mean_error),
        sd_error=state(law.sd_error),
        step_error=state(law.step_error),
        quantiles=context.states(law.quantiles) if law.found else None,
        quantile_error=context.states(law.quantile_error) if law.found else None,
        density=density if law.found else None,
        linear_noise=None,
        reason=reason_for(law.status),
        period=law.period,
        died_out=law.died_out,
        diverged=law.diverged,
        conditioned=law.conditioned,
        extinction_rate=law.extinction_rate,
        extinction_rate_error=law.extinction_rate_error,
        effort=StationaryEffort(
            step=law.step,
            horizon=law.horizon,
            burn_in=law.burn_in,
            paths=law.paths,
            solver=context.simulation.solver,
            seed=seed,
        ),
    )


def _tables(context: Context, law: StationaryLaw) -> Tables:
    coordinates = context.coordinates(law.mean)
    moments = {
        "mean": law.mean,
        "sd": law.sd,
        "mean_error": law.mean_error,
        "sd_error": law.sd_error,
    }
    table = xr.Dataset(
        {key: (_ENTRIES, context.stacked(state)) for key, state in moments.items()},
        coordinates | {"level": list(law.quantiles)},
    )
    for key, by_level in (("quantiles", law.quantiles), ("quantile_error", law.quantile_error)):
        if by_level:
            rows = [context.stacked(state) for state in by_level.values()]
            table[key] = ("level", *_ENTRIES), np.stack(rows)
    bins = {"x": law.bin_centres, "density": law.density, "error": law.density_error}
    density = xr.Dataset(
        {key: (("bin", *_ENTRIES), context.stacked(state)) for key, state in bins.items()},
        coordinates,
    )
    return {"law": table, "density": density}


def _linear_noise(context: Context) -> tuple[LinearNoiseSummary, Tables]:
    def missing(reason: str) -> tuple[LinearNoiseSummary, Tables]:
        return LinearNoiseSummary(mean=None, sd=None, reason=reason), {}

    setup = context.problem.setup()
    if context.whole:
        return missing("It is an approximation of a diffusion, and these are whole counts.")
    if len(context.reported) * len(context.scenario.groups) > _LARGEST_LINEARISED:
        return missing("The model is large, so it is left to stationary_fluctuations in Python.")
    endemic = bool(setup.model.infected)
    equilibrium = (endemic_state if endemic else disease_free_state)(setup.model, setup.initial)
    if not equilibrium.found:
        return missing(Status[equilibrium.status])
    about = "endemic" if endemic else "disease-free"
    fluctuations = stationary_fluctuations(setup.model, setup.initial, about=about)
    if reason := reason_for(fluctuations.status):
        return missing(reason)
    mean = equilibrium.state
    sd = fluctuations.sd
    table = xr.Dataset(
        {"mean": (_ENTRIES, context.stacked(mean)), "sd": (_ENTRIES, context.stacked(sd))},
        context.coordinates(mean),
    )
    summary = LinearNoiseSummary(mean=context.state(mean), sd=context.state(sd), reason=None)
    return summary, {"linear_noise": table}
