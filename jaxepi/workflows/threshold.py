"""`jaxepi threshold`: the critical noise, with its error and what moves it."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi.errors import SearchInterrupted, warn_accuracy
from jaxepi.models.status import Status, is_among
from jaxepi.numerics.arrays import host_generator
from jaxepi.stability.criteria.base import AbstractCriterion
from jaxepi.stability.criteria.positivity import warn_if_signs_change
from jaxepi.stability.criteria.results import Threshold
from jaxepi.stability.criteria.threshold import noise_threshold
from jaxepi.stability.explore.sensitivity import Sensitivity, sensitivities
from jaxepi.stability.search.recording import recording
from jaxepi.stability.theorems import conditions
from jaxepi.stationary.fluctuations import stationary_fluctuations
from jaxepi.summaries.base import Findings, Tables
from jaxepi.summaries.equilibria import of_condition
from jaxepi.summaries.stability import (
    FluctuationSummary,
    SearchEffort,
    ThresholdSummary,
    add_ranking,
    of_fluctuations,
    of_threshold,
)

from .advice.explanation import advice_for, warn_if_bistable
from .context import Context
from .criterion import check_criterion, criterion_of, state_judged, threshold_table

# Calibration is slow to import, and is needed only after a fit.
if TYPE_CHECKING:
    from jaxepi.calibration.result import Fitted

_NOISY_GRADIENT = 0.25
"""Errors above this share of the elasticities leave their ranking in doubt."""
_ROUNDED_SUM = 1e-3
_PLAIN_MISS = 0.1
"""However noisy the elasticities, a sum that is this far from −1 does not count as −1."""


check = check_criterion


def threshold(context: Context) -> Findings:
    criterion, key = criterion_of(context)
    try:
        response = sensitivities(
            context.problem,
            criterion,
            key=key,
            progress=context.progress("threshold"),
            checkpoint=context.checkpoint,
        )
    except SearchInterrupted as interrupt:
        return _interrupted(context, criterion, interrupt)
    found = response.threshold
    if is_among(found.margin.status, Status.not_converged):
        warn_accuracy("The exponent at the scenario's own noise did not converge, and is left out.")
    warn_if_bistable(context.dynamics, criterion)
    summary = _summary(context, criterion, found)
    tables: Tables = {}
    if found.found:
        tables |= _add_gradient(summary, context, response)
        _add_critical_noise(summary, context, response)
        if context.fitted is not None and context.fitted.selection.names:
            _add_uncertainty(summary, _scales_over_draws(context.fitted, criterion, response, key))
    about = threshold_table(context).about
    if is_among(found.status, Status.noise_persists) and summary.about == about:
        summary.fluctuations, spectrum = _fluctuations(context, about)
        tables |= spectrum
    if context.curves:
        # It needs the solvers, which are slow to import.
        from .curves import curve_tables

        with recording(context.checkpoint):
            tables |= curve_tables(context, criterion, found, key)
    failed = is_among(found.status, Status.not_converged)
    failure = f"the search for the threshold failed. {summary.reason}" if failed else None
    return Findings(summary, tables, failure)


def _interrupted(
    context: Context, criterion: AbstractCriterion, interrupt: SearchInterrupted
) -> Findings:
    """The search's bracket so far. Once that is shown and saved, the interrupt is raised again."""

    def stop() -> Findings:
        raise interrupt

    summary = ThresholdSummary.partial(
        method="simulation",
        reason=str(interrupt),
        bracket=list(interrupt.bracket),
        **_question(context, criterion),
    )
    return Findings(summary, failure="the search was interrupted.", rest=stop)


def _question(context: Context, criterion: AbstractCriterion) -> dict[str, str]:
    return {
        "criterion": threshold_table(context).criterion,
        "convention": context.problem.setup().model.convention,
        "about": state_judged(criterion),
    }


def _summary(context: Context, criterion: AbstractCriterion, found: Threshold) -> ThresholdSummary:
    table = threshold_table(context)
    setup = context.problem.setup()
    margin = found.margin
    summary = of_threshold(found, _reason(context, criterion, found))
    summary.update(**_question(context, criterion))
    if summary.residents is not None:
        summary.invader = list(getattr(criterion, "invader", ()))
        present = {*summary.invader, *summary.residents}
        summary.died_out = [name for name in setup.model.infected if name not in present]
    theorems = map(of_condition, conditions(setup.model, setup.initial))
    summary.conditions = [each for each in theorems if each.scale is not None]
    if warn_if_signs_change(criterion, setup.model, setup.initial):
        summary.leaves_positive_states = True
    if criterion.is_probability:
        summary.exponent_error = None
        # A criterion need not check its threshold on fresh paths: NaN then becomes null.
        summary.probability = float(np.asarray(found.probability, dtype=float))
        summary.probability_error = float(np.asarray(found.probability_error, dtype=float))
        summary.probability_now = float(margin.value + criterion.level)
        summary.probability_now_error = float(margin.standard_error)
    if not criterion.exact:
        summary.effort = SearchEffort(
            step=float(found.step),
            horizon=float(found.horizon),
            paths=int(found.paths),
            seed=table.seed,
        )
    return summary


def _reason(context: Context, criterion: AbstractCriterion, found: Threshold) -> str | None:
    reason = advice_for(found.status, context.dynamics, criterion)
    one_sided = is_among(found.status, Status.always_stable, Status.never_stable)
    searched = float(found.searched)
    if one_sided and np.isfinite(searched):
        return f"{reason} The search ran from no noise to {searched:.3g} times this noise."
    return reason


def _add_gradient(summary: ThresholdSummary, context: Context, response: Sensitivity) -> Tables:
    values = context.problem.values
    names = [name for name in values if not name.startswith("observe.")]
    fixed = context.problem.fixed_names()
    for name in sorted(fixed):
        reason = context.problem.fixed_reasons()[name]
        warn_accuracy(f"{name} sets {reason}, which has no gradient, so its own is left out.")
    for name in names:
        if name not in fixed and np.isnan(response.gradient[name]).any():
            warn_accuracy(
                f"The threshold has no gradient in {name}, so that is left out. A value that sets"
                " the period of the rates has none. Compare a few runs with --set."
            )

    def by_name(slopes: dict[str, np.ndarray]) -> dict[str, np.ndarray | None]:
        return {name: None if name in fixed else slopes[name] for name in names}

    summary.gradient = by_name(response.gradient)
    summary.gradient_error = by_name(response.gradient_error)
    summary.elasticity = by_name(response.elasticity)
    varying = set(names) - fixed
    ranked = [
        (label, size, error)
        for label, size, error in response.ranked
        if response.parameter_of[label] in varying
    ]
    length = np.linalg.norm([size for _, size, _ in ranked])
    if np.linalg.norm([error for _, _, error in ranked]) > _NOISY_GRADIENT * length:
        warn_accuracy("The gradient of the threshold is noisy: see gradient_error.")
    return add_ranking(summary, ranked)


def _add_critical_noise(summary: ThresholdSummary, context: Context, response: Sensitivity) -> None:
    """Add each noise intensity at the threshold, if scaling the noise multiplies those.

    Their elasticities then add up to −1. They do not for a variance, or if some noise has no name.
    """
    problem = context.problem
    values = {name: np.asarray(problem.values[name]) for name in problem.noise_names(of_flows=True)}
    if not values:
        return
    scale = float(response.threshold.scale)
    total = sum(np.nansum(response.elasticity[name]) for name in values)
    error = sum(np.nansum(response.gradient_error[name] * values[name]) for name in values) / scale
    if abs(total + 1) < min(_ROUNDED_SUM + 4 * error, _PLAIN_MISS):
        summary.critical_noise = {name: scale * x for name, x in values.items() if x.any()}


def _fluctuations(context: Context, about: str) -> tuple[FluctuationSummary, Tables]:
    setup = context.problem.setup()
    found = stationary_fluctuations(setup.model, setup.initial, about=about)
    reason = advice_for(found.status, context.dynamics, about=about)
    summary, tables = of_fluctuations(context.labels.attached_to(found), reason)
    return summary, {} if reason else tables


def _scales_over_draws(
    fitted: "Fitted", criterion: AbstractCriterion, response: Sensitivity, key: PRNGKeyArray
) -> np.ndarray:
    """The threshold at each of a fit's draws."""
    if criterion.exact:
        return fitted.over_draws(
            lambda setup, _: noise_threshold(setup.model, criterion, setup.initial).scale
        )
    # A search for each draw would take too long, so log scale is taken as linear in their logs.
    found = response.threshold
    centre = fitted.selection.known(fitted.problem.values)
    slope = fitted.selection.known(response.gradient)
    positive = (fitted.draws > 0).all(axis=0)
    logs = centre * np.log(np.where(positive, fitted.draws, 1) / np.where(positive, centre, 1))
    change = np.where(positive, logs, fitted.draws - centre) @ slope
    change += float(found.standard_error) * host_generator(key).normal(size=change.shape)
    return float(found.scale) * np.exp(change / float(found.scale))


def _add_uncertainty(summary: ThresholdSummary, scales: np.ndarray) -> None:
    """The threshold's interval over a fit's draws, and how likely the noise is to lie past it."""
    from jaxepi.calibration.result import central_interval

    count = len(scales)
    known = scales[np.isfinite(scales)]
    if len(known) < count:
        warn_accuracy(
            f"{count - len(known)} of {count} parameter draws have no threshold, and are left out."
        )
    beyond = float(np.mean(known < 1)) if len(known) else np.nan
    summary.interval = central_interval(scales)
    summary.probability_beyond = beyond
    # Wilson's second term keeps the error above zero when every draw is on one side.
    summary.probability_beyond_error = np.sqrt(beyond * (1 - beyond) / count + 0.25 / count**2)
