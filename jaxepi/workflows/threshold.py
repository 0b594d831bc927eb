"""`jaxepi threshold`: the critical noise, with its error and what moves it."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PRNGKeyArray

from ..errors import SearchInterrupted, bracket_words, warn_accuracy
from ..io.datasets import LabelledArrays
from ..models.status import Status, is_among
from ..numerics.arrays import host_generator
from ..stability.criterion import AbstractCriterion
from ..stability.fluctuations import stationary_fluctuations
from ..stability.results import Threshold
from ..stability.sensitivity import Sensitivity, sensitivities
from ..stability.signs import warn_if_signs_change
from ..stability.threshold import noise_threshold
from .advice.explanation import advice_for, warn_if_bistable
from .analyze import describe_conditions
from .context import Context, Findings, Tables
from .criterion import criterion_of, state_judged, threshold_table
from .margin_curve import margin_curve
from .summaries.stability import (
    ElasticitySummary,
    FluctuationSummary,
    SearchEffort,
    ThresholdSummary,
)

# Calibration is slow to import, and is needed only after a fit.
if TYPE_CHECKING:
    from ..calibration.result import Fitted

_NOISY_GRADIENT = 0.25
"""Errors above this share of the elasticities leave their ranking in doubt."""
_ROUNDED_SUM = 1e-3
_PLAIN_MISS = 0.1
"""However noisy the elasticities, a sum that is this far from −1 is not taken for it."""


def threshold(context: Context) -> Findings:
    criterion, key = criterion_of(context)
    try:
        response = sensitivities(
            context.problem, criterion, key=key, progress=context.progress("threshold")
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
        _add_gradient(summary, context, response)
        _add_critical_noise(summary, context, response)
        tables["sensitivities"] = _ranking(summary.ranked)
        if context.fitted is not None and context.fitted.selection.names:
            _add_uncertainty(summary, _scales_over_draws(context.fitted, criterion, response, key))
    about = threshold_table(context).about
    if is_among(found.status, Status.noise_persists) and summary.about == about:
        summary.fluctuations, spectrum = _fluctuations(context, about)
        tables |= spectrum
    curve = None
    if context.curves and np.isfinite(found.margin.value):
        curve = margin_curve(context, criterion, found, key)
        tables["curve"] = curve.table(criterion.level)
    if context.curves and found.found:
        # It needs the solvers, which are slow to import.
        from .threshold_paths import paths_around

        tables |= paths_around(context, criterion, float(found.scale), curve, key)
    failed = is_among(found.status, Status.not_converged)
    failure = f"the search for the threshold failed. {summary.reason}" if failed else None
    return Findings(summary, tables, failure)


def _interrupted(
    context: Context, criterion: AbstractCriterion, interrupt: SearchInterrupted
) -> Findings:
    """What the search knew. It is shown and saved, and the interrupt then takes its course."""

    def stop() -> Findings:
        raise interrupt

    summary = _blank_summary(context, criterion)
    summary.reason = str(interrupt)
    summary.bracket = list(interrupt.bracket)
    return Findings(summary, failure="the search was interrupted.", rest=stop)


def _blank_summary(context: Context, criterion: AbstractCriterion) -> ThresholdSummary:
    return ThresholdSummary(
        criterion=threshold_table(context).criterion,
        method="exact" if criterion.exact else "simulation",
        convention=context.problem.setup().model.convention,
        about=state_judged(criterion),
        scale=None,
        stable=None,
        standard_error=None,
        reason=None,
        exponent=None,
        exponent_error=None,
        gradient=None,
        gradient_error=None,
        elasticity=None,
        ranked=[],
        conditions=[],
    )


def _summary(context: Context, criterion: AbstractCriterion, found: Threshold) -> ThresholdSummary:
    table = threshold_table(context)
    setup = context.problem.setup()
    margin = found.margin
    summary = _blank_summary(context, criterion)
    if found.bracket is None:
        # A formula has taken the place of the search.
        summary.method = "exact"
    summary.scale = float(found.scale)
    summary.standard_error = float(found.standard_error)
    if found.found:
        summary.stable = "below" if found.stable_below else "above"
    summary.reason = _reason(context, criterion, found)
    summary.exponent = float(found.exponent)
    summary.exponent_error = float(margin.standard_error)
    summary.conditions = [each for each in describe_conditions(setup) if each.scale is not None]
    if found.bracket is not None and is_among(found.status, Status.not_converged):
        low, high = found.bracket.tolist()
        summary.bracket = [low, high]
        summary.reason = f"{summary.reason} {bracket_words((low, high))}"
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


def _add_gradient(summary: ThresholdSummary, context: Context, response: Sensitivity) -> None:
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
    summary.ranked = [
        ElasticitySummary(name=label, elasticity=size, standard_error=error)
        for label, size, error in ranked
    ]
    length = np.linalg.norm([size for _, size, _ in ranked])
    if np.linalg.norm([error for _, _, error in ranked]) > _NOISY_GRADIENT * length:
        warn_accuracy("The gradient of the threshold is noisy: see gradient_error.")


def _add_critical_noise(summary: ThresholdSummary, context: Context, response: Sensitivity) -> None:
    """The scale in the user's own terms, if multiplying the intensities is what it does.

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


def _ranking(ranked: list[ElasticitySummary]) -> LabelledArrays:
    errors = np.array([row.standard_error for row in ranked], dtype=float)
    columns = {
        "elasticity": ("parameter", [row.elasticity for row in ranked]),
        "standard_error": ("parameter", errors),
    }
    return LabelledArrays(columns, {"parameter": [row.name for row in ranked]})


def _fluctuations(context: Context, about: str) -> tuple[FluctuationSummary, Tables]:
    setup = context.problem.setup()
    found = stationary_fluctuations(setup.model, setup.initial, about=about)
    if reason := advice_for(found.status, context.dynamics, about=about):
        return FluctuationSummary(sd=None, covariance=None, reason=reason), {}
    frequencies = np.asarray(found.frequencies)
    summary = FluctuationSummary(
        sd=context.state(found.sd),
        covariance=np.asarray(found.covariance),
        reason=None,
        frequency=frequencies,
        spectrum=context.state(found.spectrum),
    )
    table = LabelledArrays(
        {"power": (("frequency", "compartment", "group"), context.stacked(found.spectrum))},
        context.coordinates(found.spectrum) | {"frequency": frequencies},
    )
    return summary, {"spectrum": table}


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
    from ..calibration.result import central_interval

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
