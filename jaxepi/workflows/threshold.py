"""`jaxepi threshold`: the critical noise, with its error and what moves it."""

import dataclasses
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array

from ..calibration.result import Fitted, central_interval
from ..errors import InputError, located, warn_accuracy
from ..io.results import Step
from ..io.scenario import schema
from ..io.scenario.document import require_keys
from ..models.parameters import Setup
from ..models.status import Status
from ..numerics.arrays import host_generator
from ..stability import criteria
from ..stability.fluctuations import stationary_fluctuations
from ..stability.sensitivity import Sensitivity, margins_along_noise, sensitivities
from ..stability.threshold import Threshold, noise_threshold
from .analyze import describe_conditions
from .context import Context, reason_for

_NEEDS = {"moment": ("p",), "escape": ("radius", "horizon", "probability")}


def criterion_of(context: Context) -> tuple[criteria.AbstractCriterion, Array]:
    """The scenario's criterion, and the key for its paths."""
    document = context.scenario.document
    table = document.threshold or schema.Threshold()
    name, key = table.criterion, jax.random.key(table.seed)
    require_keys(
        table,
        "threshold",
        f"the criterion {name}",
        _NEEDS.get(name, ()),
        [k for keys in _NEEDS.values() for k in keys],
    )
    effort: dict[str, Any] = {"tolerance": table.tolerance, "max_rounds": table.max_rounds}
    local: dict[str, Any] = effort | {"about": table.about}
    with located("threshold"):
        if name == "mean-square" or (name == "moment" and table.p == 2):
            return criteria.MeanSquare(table.method or "exact", **local), key
        if table.method == "exact":
            raise InputError(
                f'the criterion {name} has no exact method. Set method = "simulation".'
            )
        if name == "extinction":
            covariates = context.problem.covariates
            known = covariates and covariates.span[1] - context.scenario.clock.start
            return criteria.Extinction(table.period or known, **effort), key
        if name == "escape":
            negative = document.simulate and document.simulate.negative
            return (
                criteria.Escape(
                    *(getattr(table, k) for k in _NEEDS[name]), negative=negative, **local
                ),
                key,
            )
        return (
            criteria.AlmostSure(**local)
            if name == "almost-sure"
            else criteria.Moment(table.p or 0, **local)
        ), key


def threshold(context: Context) -> Step:
    problem, (criterion, key) = context.problem, criterion_of(context)
    table, setup = context.scenario.document.threshold or schema.Threshold(), problem.setup()
    response = sensitivities(problem, criterion, key=key, progress=context.progress("threshold"))
    found, escape = response.threshold, isinstance(criterion, criteria.Escape)
    exists, margin = bool(found.found), found.margin
    if bool(margin.status == Status.not_converged):
        warn_accuracy("The exponent at the scenario's own noise did not converge, and is left out.")
    summary = {
        "criterion": table.criterion,
        "method": "exact" if criterion.exact else "simulation",
        "convention": setup.model.convention,
        "about": getattr(criterion, "about", "disease-free"),
        "scale": found.scale,
        "stable": ("below" if found.stable_below else "above") if exists else None,
        "standard_error": found.standard_error,
        "reason": _reason(found),
        "exponent": found.exponent,
        "exponent_error": None if escape else margin.standard_error,
        **_slopes(context, response),
        "conditions": [each for each in describe_conditions(setup) if each["scale"] is not None],
    }
    if isinstance(criterion, criteria.Escape):
        summary["probability"], summary["probability_error"] = (
            found.probability,
            found.probability_error,
        )
        summary["probability_now"] = margin.value + criterion.probability
        summary["probability_now_error"] = margin.standard_error
    if not criterion.exact:
        summary["effort"] = {
            "step": found.step,
            "horizon": found.horizon,
            "paths": found.paths,
            "seed": table.seed,
        }
    tables = {}
    if exists:
        tables["sensitivities"] = _ranking(summary["ranked"])
    if exists and context.fitted is not None and context.fitted.selection.names:
        summary |= _after_fit(context.fitted, criterion, response, key)
    if bool(found.status == Status.noise_persists) and summary["about"] == table.about:
        summary["fluctuations"], spectrum = _fluctuations(context, setup, table.about)
        tables |= spectrum
    if context.curves and np.isfinite(margin.value):
        tables["curve"] = _curve(context, criterion, found, key)
    failed = bool(found.status == Status.not_converged)
    return Step(
        summary,
        tables,
        "the search for the threshold failed. " + summary["reason"] if failed else None,
    )


def _reason(found: Threshold) -> str | None:
    reason = reason_for(found.status)
    if reason in (Status[Status.always_stable], Status[Status.never_stable]) and np.isfinite(
        found.searched
    ):
        return (
            f"{reason} The search ran from no noise to {float(found.searched):.3g} times this"
            " noise."
        )
    return reason


def _slopes(context: Context, response: Sensitivity) -> dict[str, Any]:
    if not response.threshold.found:
        return {"gradient": None, "gradient_error": None, "elasticity": None, "ranked": []}

    names = [name for name in context.problem.values if not name.startswith("observe.")]
    fixed = context.problem.fixed_names()
    if fixed:
        warn_accuracy(
            f"The shape of a gamma kernel has no gradient, so that of {', '.join(sorted(fixed))} is"
            " left out."
        )
    slopes: dict[str, Any] = {
        key: {name: None if name in fixed else getattr(response, key)[name] for name in names}
        for key in ("gradient", "gradient_error", "elasticity")
    }
    ranked = [row for row in response.ranked if row[0].partition("[")[0] in set(names) - fixed]
    if np.linalg.norm([row[2] for row in ranked]) > 0.25 * np.linalg.norm(
        [row[1] for row in ranked]
    ):
        warn_accuracy("The gradient of the threshold is noisy: see gradient_error.")
    return slopes | {
        "ranked": [
            dict(zip(("name", "elasticity", "standard_error"), row, strict=True)) for row in ranked
        ]
    }


def _ranking(ranked: list[dict[str, Any]]) -> xr.Dataset:
    columns = {
        key: ("parameter", [row[key] for row in ranked]) for key in ("elasticity", "standard_error")
    }
    return xr.Dataset(columns, {"parameter": [row["name"] for row in ranked]})


def _curve(
    context: Context, criterion: criteria.AbstractCriterion, found: Threshold, key: Array
) -> xr.Dataset:
    reach = 1.3 * float(found.scale) if found.found else 3.0
    scales = np.linspace(0, reach, 25 if criterion.exact else 8)
    rough = dataclasses.replace(criterion, tolerance=0.05)
    values, errors = margins_along_noise(
        context.problem, rough, scales, key, context.progress("curve")
    )
    level = criterion.probability if isinstance(criterion, criteria.Escape) else 0.0
    columns = {"value": ("scale", values + level), "standard_error": ("scale", errors)}
    return xr.Dataset(columns, {"scale": scales}, {"level": level})


def _fluctuations(
    context: Context, setup: Setup, about: str
) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    found = stationary_fluctuations(setup.model, setup.initial, about=about)
    if reason := reason_for(found.status):
        return {"sd": None, "covariance": None, "reason": reason}, {}
    summary = {"sd": context.state(found.sd), "covariance": found.covariance, "reason": None}
    summary |= {"frequency": found.frequencies, "spectrum": context.state(found.spectrum)}
    power = ("frequency", "compartment", "group"), context.stacked(found.spectrum)
    table = xr.Dataset(
        {"power": power}, context.coordinates() | {"frequency": np.asarray(found.frequencies)}
    )
    return summary, {"spectrum": table}


def _after_fit(
    fitted: Fitted, criterion: criteria.AbstractCriterion, response: Sensitivity, key: Array
) -> dict[str, Any]:
    """The threshold's interval over a fit's draws, and how likely the noise is to lie past it."""
    found = response.threshold
    if criterion.exact:
        scales = fitted.over_draws(
            lambda setup, _: noise_threshold(setup.model, criterion, setup.initial).scale
        )
    else:
        # A search for each draw would take too long, so log scale is taken as linear in their logs.
        centre = fitted.selection.known(fitted.problem.values)
        slope = fitted.selection.known(response.gradient)
        positive = (fitted.draws > 0).all(axis=0)
        logs = centre * np.log(np.where(positive, fitted.draws, 1) / np.where(positive, centre, 1))
        change = np.where(positive, logs, fitted.draws - centre) @ slope
        change += float(found.standard_error) * host_generator(key).normal(size=change.shape)
        scales = float(found.scale) * np.exp(change / float(found.scale))
    known = scales[np.isfinite(scales)]
    if len(known) < len(scales):
        warn_accuracy(
            f"{len(scales) - len(known)} of {len(scales)} parameter draws have no threshold, and"
            " are left out."
        )
    beyond = float(np.mean(known < 1)) if len(known) else np.nan
    return {
        "interval": central_interval(scales),
        "probability_beyond": beyond,
        "probability_beyond_error": np.sqrt(
            beyond * (1 - beyond) / len(scales) + 0.25 / len(scales) ** 2
        ),
    }
