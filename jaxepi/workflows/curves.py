"""What only a threshold's figures need: the margin against the noise, and some paths."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi.equilibria.states import locate
from jaxepi.errors import InputError
from jaxepi.io.datasets import LabelledArrays
from jaxepi.models.stage_names import merged_stages, whole_names
from jaxepi.numerics.programs.compiling import jit_summary
from jaxepi.simulation.ensemble.integration import Job, integrate
from jaxepi.simulation.ensemble.simulate import plan
from jaxepi.stability.criteria.base import AbstractCriterion
from jaxepi.stability.criteria.results import Threshold
from jaxepi.stability.explore.sensitivity import margins_along_noise
from jaxepi.summaries.base import Tables, timeline

from .context import Context
from .criterion import state_judged

_REACH = 1.3
"""The curve of the margin runs this far past the threshold, so that the crossing shows."""
_REACH_WITHOUT_THRESHOLD = 3.0
_EXACT_POINTS = 25
_SIMULATED_POINTS = 8
_TOLERANCE = 0.05
"""The curve is only drawn, so the eye sets its accuracy."""
_SHARES = (0.6, _REACH)
"""Of the threshold: far enough from it to show a difference, and within the margin's curve."""
_PATHS = 16
_MOST_WORK = 2e6
"""In steps times the size of the state. A picture is not worth more."""
_GROWTH_OF = {0.0: "a typical small deviation", 2.0: "the root mean square"}


def curve_tables(
    context: Context, criterion: AbstractCriterion, found: Threshold, key: PRNGKeyArray
) -> Tables:
    tables: Tables = {}
    curve = None
    if np.isfinite(found.margin.value):
        reach = _REACH * float(found.scale) if found.found else _REACH_WITHOUT_THRESHOLD
        scales = np.linspace(0, reach, _EXACT_POINTS if criterion.exact else _SIMULATED_POINTS)
        rough = dataclasses.replace(criterion, tolerance=_TOLERANCE)
        progress = context.progress("curve")
        margins, errors = margins_along_noise(context.problem, rough, scales, key, progress)
        curve = scales, margins
        # With the criterion's level added back, a probability shows as itself.
        level = criterion.level
        columns = {"value": ("scale", margins + level), "standard_error": ("scale", errors)}
        tables["curve"] = LabelledArrays(columns, {"scale": scales}, {"level": level})
    if found.found:
        tables |= _paths_around(context, criterion, float(found.scale), curve, key)
    return tables


@jit_summary
def _paths(job: Job) -> Float[Array, "times entries paths"]:
    return integrate(job, jnp.arange(_PATHS, dtype=jnp.int32)).saved


def _paths_around(
    context: Context,
    criterion: AbstractCriterion,
    scale: float,
    curve: tuple[np.ndarray, np.ndarray] | None,
    key: PRNGKeyArray,
) -> Tables:
    """The infected, or the distance from the endemic state, over the scenario's own run.

    There is no table if the scenario states no such run, or if its noise is centred on another
    state than the threshold is about. The `curve` is some scales of the noise, with their margins.
    """
    dynamics = context.dynamics
    model = dynamics.model
    about = state_judged(criterion)
    endemic = about == "endemic"
    if not endemic and (not model.infected or any(noise.centred for noise in model.noises)):
        return {}
    try:
        times = context.scenario.saved_times()
        options = {"step": context.step("a path"), "negative": context.simulation.negative}
        jobs = [
            plan(scaled, dynamics.initial, times, paths=_PATHS, key=key, **options)
            for scaled in (model.with_noise_scale(share * scale) for share in _SHARES)
        ]
    except InputError:
        return {}
    if np.sum(np.asarray(jobs[0].grid.count)) * dynamics.layout.size > _MOST_WORK:
        return {}
    shape = len(_SHARES), len(times), len(context.labels.names), jobs[0].width, _PATHS
    states = np.reshape([_paths(job) for job in jobs], shape)[:, :, :, jobs[0].finest]
    by_name = dict(zip(context.labels.names, np.moveaxis(states, 2, 0), strict=True))
    if endemic:
        centre = merged_stages(locate(dynamics, about).state(dynamics))
        gaps = [by_name[name] - np.asarray(centre[name])[:, None] for name in centre]
        # A path that has diverged is drawn as far as it is finite.
        with np.errstate(over="ignore"):
            values = np.linalg.norm(np.concatenate(gaps, axis=2), axis=2)
    else:
        watched = getattr(criterion, "invader", None) or whole_names(model.infected)
        values = np.sum([by_name[name] for name in watched], axis=(0, 3))
    scales = scale * np.array(_SHARES)
    columns: dict[str, tuple] = {"value": (("scale", "time", "path"), values)}
    attributes = {"quantity": "distance from the endemic state" if endemic else "infected"}
    if curve is not None and not criterion.is_probability:
        # The margin is the growth rate of E|x|ᵖ. With p = 0 it is that of |x| itself.
        order = float(getattr(criterion, "p", 0))
        columns["growth"] = "scale", np.interp(scales, *curve) / (order or 1)
        attributes["growth_of"] = _GROWTH_OF.get(order, f"the moment of order {order:g}")
    labels = timeline(times, context.scenario.clock.calendar) | {"scale": scales}
    return {"paths": LabelledArrays(columns, labels, attributes)}
