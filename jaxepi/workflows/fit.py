"""`jaxepi fit`: calibration to the scenario's data."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import TypeVar

import jax
import numpy as np

from jaxepi.calibration import fitting
from jaxepi.calibration.data.series import Data
from jaxepi.calibration.filters.kalman import KalmanFilter
from jaxepi.calibration.filters.likelihood import AbstractLikelihood
from jaxepi.calibration.filters.particle import ParticleFilter
from jaxepi.calibration.filters.trajectory import Trajectory
from jaxepi.calibration.posterior.nuts import NUTS
from jaxepi.calibration.posterior.pmcmc import PMCMC
from jaxepi.calibration.posterior.prior_check import require_priors
from jaxepi.calibration.result import Fit, Fitted
from jaxepi.errors import InputError, located, note, warn_accuracy
from jaxepi.io.results import Step
from jaxepi.io.scenario import schema
from jaxepi.io.scenario.document import require_keys
from jaxepi.models.selection import Selection, Values, split_name
from jaxepi.numerics.arrays import floats
from jaxepi.numerics.loops import Progress
from jaxepi.simulation.schemes.choice import scheme_for
from jaxepi.summaries.base import Findings
from jaxepi.summaries.calibration import FitSummary, of_fit
from jaxepi.summaries.panels import is_panel

from .context import Context
from .fit_checks import add_checks
from .fit_dates import estimated_dates

Setting = TypeVar("Setting")


def fit_table(context: Context) -> schema.Fit:
    if context.scenario.document.fit is None:
        raise InputError("there is no [fit] table. Add one, with the parameters to estimate.")
    return context.scenario.document.fit


def particle_filter(context: Context) -> ParticleFilter:
    table = fit_table(context)
    return ParticleFilter(
        table.particles,
        context.step("a particle filter") or _whole_span(context),
        discount=table.discount,
        solver=context.simulation.solver,
        negative=context.simulation.negative,
        blocks=table.blocks,
    )


def _whole_span(context: Context) -> float:
    """A step that spans the data, so that `gillespie` goes from row to row where it is exact."""
    dynamics = context.dynamics
    if dynamics.depends_on_time() or not scheme_for(dynamics, "gillespie", None)[1].is_exact:
        return context.scenario.step("a particle filter of this model")
    data = context.scenario.data
    return float(data.times[-1] - data.start)


def likelihood_name(context: Context) -> str:
    table = fit_table(context)
    return {"nuts": table.likelihood, "pmcmc": "particle"}.get(table.method, table.method)


def likelihood_of(context: Context) -> AbstractLikelihood:
    name = likelihood_name(context)
    if name == "kalman":
        context.require_diffusion("the Kalman filter", 'Use the method "particle"')
        step = context.scenario.step("a Kalman filter")
        return KalmanFilter(step, negative=context.simulation.negative)
    return particle_filter(context) if name == "particle" else Trajectory()


def sampler_of(table: schema.Fit) -> NUTS | PMCMC | None:
    if table.method == "pmcmc":
        return PMCMC(table.chains, table.draws, table.warmup, correlation=table.correlation)
    if table.method != "nuts":
        return None
    return NUTS(table.chains, table.draws, table.warmup, depth=table.depth, mass=table.mass)


def effective_table(context: Context) -> schema.Fit:
    """The `[fit]` table. After a saved fit, what an override has fixed is not estimated again."""
    table = fit_table(context)
    if context.fits:
        return table
    values = context.scenario.problem.values
    with located("fit"):
        whole = Selection(table.estimate, values)
    chosen = _narrowed(whole, _not_overridden(context, whole), values)
    sources = {name: split_name(name)[0] for name in chosen.names}
    dropped = set(whole.names) - set(chosen.names) - set(sources.values())

    def for_remaining(settings: Mapping[str, Setting]) -> dict[str, Setting]:
        """A setting for part of an array passes to those of its entries that are left."""
        kept = {}
        for key, setting in settings.items():
            name = key.removeprefix("1/")
            entries = Selection([name], values).labels(values) if name in dropped else [name]
            remaining = [entry for entry in entries if name not in dropped or entry in sources]
            kept |= {key.removesuffix(name) + entry: setting for entry in remaining}
        return kept

    changes = {"bounds": for_remaining(table.bounds), "prior": for_remaining(table.prior)}
    return table.model_copy(update={"estimate": list(chosen.names), **changes})


def check(context: Context) -> None:
    """Refuse a method that cannot work on the model, and any fault in the names or the data."""
    table = effective_table(context)
    likelihood = check_method(context)
    problem = context.scenario.problem
    data = context.scenario.data
    with located("fit"):
        unknowns, _ = fitting.prepare(
            problem, data, likelihood, table.estimate, table.bounds, table.prior
        )
        if table.prior_check:
            require_priors(unknowns)


def check_method(context: Context) -> AbstractLikelihood:
    """The fit's likelihood, if its keys go together."""
    table = effective_table(context)
    _note_unused_keys(fit_table(context))
    likelihood = likelihood_of(context)
    with located("fit"):
        fitting.check_options(likelihood, table.interval, sampler_of(table), None, None, None)
    return likelihood


def _note_unused_keys(table: schema.Fit) -> None:
    sampling = ("chains", "draws", "warmup")
    by_method = {
        "nuts": (*sampling, "depth", "mass"),
        "pmcmc": (*sampling, "correlation", "blocks"),
        "particle": ("blocks",),
    }
    allowed = by_method.get(table.method, ())
    method = f"the method {table.method}"
    require_keys(
        table, "fit", method, (), (*sampling, "correlation", "depth", "mass", "blocks"), allowed
    )
    if "likelihood" in table.model_fields_set and table.method not in ("nuts", table.likelihood):
        note(
            f'fit.likelihood is used only by the method nuts. For that likelihood, set method = "'
            f'{table.likelihood}".'
        )


def warn_of_ignored_noise(context: Context) -> None:
    if likelihood_name(context) != "trajectory":
        return
    document = context.scenario.document
    remedy = 'To let it vary, use the "kalman" or the "particle" likelihood.'
    if walks := ", ".join(document.walk):
        warn_accuracy(
            f"Trajectory matching ignores noise, so it holds the walk {walks} constant. {remedy}"
        )
    if drivers := ", ".join(document.driver):
        warn_accuracy(
            f"Trajectory matching ignores noise, so the driver {drivers} has none. {remedy}"
        )


def fit_to(
    context: Context, data: Data, earlier: Fit | None = None, progress: Progress | None = None
) -> Fit:
    table = effective_table(context)
    problem = context.scenario.problem
    likelihood = likelihood_of(context)
    warn_of_ignored_noise(context)
    with located("fit"):
        return fitting.fit(
            problem,
            None,
            data,
            None,
            estimate=table.estimate,
            key=jax.random.key(table.seed),
            likelihood=likelihood,
            bounds=table.bounds,
            starts=table.starts,
            steps=table.steps,
            interval=table.interval,
            sampler=sampler_of(table),
            priors=table.prior,
            # An override may have fixed every value that has a prior.
            penalise=table.penalise and bool(table.prior or context.fits),
            warm_start=earlier,
            replicates=table.replicates,
            checkpoint=context.checkpoint,
            progress=progress,
        )


def fit(context: Context) -> Findings:
    return findings_of(
        context, fit_to(context, context.scenario.data, None, context.progress("fit"))
    )


def findings_of(context: Context, found: Fit) -> Findings:
    """What a fit reports. Its checks follow later, and the later steps take its values."""
    context.fitted = found.fitted
    labelled = dataclasses.replace(found, filtering=context.labels.attached_to(found.filtering))
    findings = of_fit(labelled)
    summary, tables = findings.summary, findings.tables
    table = fit_table(context)
    summary.update(method=table.method, seed=table.seed)
    if not np.isfinite(found.r0):
        summary.reason = "This model has no R0: analyze says why."
    if dates := estimated_dates(context.scenario, found):
        summary.dates = dates
    if found.posterior is None:
        summary.interval_method = table.interval
    if found.posterior is None and table.penalise:
        summary.penalised = True
    if found.converged is False:
        return Findings(summary, tables, "the fit did not converge.")

    def checked() -> Findings:
        return Findings(summary, tables | add_checks(context, table, found, summary))

    return Findings(summary, tables, rest=checked)


def restore(context: Context, saved: Step) -> Fitted:
    """A saved fit's values and draws, in this scenario."""
    problem = context.scenario.problem
    if is_panel(saved.summary):
        raise InputError("the saved fit is of a panel. Use it with a scenario that has [panel].")
    summary = FitSummary.from_json(saved.summary)
    estimate = summary.estimate
    if summary.converged is False:
        raise InputError("the saved fit did not converge. Fit again before starting from it.")
    with located("the saved fit"):
        if missing := [name for name in estimate if split_name(name)[0] not in problem.values]:
            raise InputError(
                f"it estimates {', '.join(missing)}, which this scenario does not have. Use the"
                " scenario that was fitted, or give the estimates that you want with --set."
            )
        chosen = Selection(list(estimate), problem.values)
        if [shape for _, _, shape in chosen.parts] != [x.shape for x in estimate.values()]:
            raise InputError(
                "its parameters have other shapes than this scenario's. Use the scenario that was"
                " fitted."
            )
    table = saved.tables.get("draws", {})
    draws = table["value"].to_numpy() if "value" in table else np.zeros((1, 0))
    proposal = table["log_proposal"].to_numpy() if "log_proposal" in table else None
    kept = _not_overridden(context, chosen)
    values = floats(np.concatenate([[], *(each.ravel() for each in estimate.values())])[kept])
    if not kept.all():
        draws = draws[:, kept]
        chosen = _narrowed(chosen, kept, problem.values)
        proposal = None
    return Fitted(
        problem=problem.updated(chosen.put(problem.values, values)),
        selection=chosen,
        data=context.scenario.data,
        likelihood=likelihood_of(context),
        draws=draws,
        proposal=proposal,
    )


def _not_overridden(context: Context, chosen: Selection) -> np.ndarray:
    """Which entries no override sets. One that it sets stands, even if it was estimated."""
    scenario = context.scenario
    overridden = {name: scenario.overridden_entries(name) for name in scenario.problem.values}
    return chosen.known(overridden) == 0


def _narrowed(chosen: Selection, kept: np.ndarray, values: Values) -> Selection:
    """The entries of `chosen` that are `kept`. An array that loses some is listed by entry."""
    names = []
    for name, entries in chosen.split(kept).items():
        labels = Selection([name], values).labels(values)
        names += [name] if entries.all() else itertools.compress(labels, entries.ravel())
    return Selection(names, values)
