"""A few paths on each side of a threshold, so that it can be seen."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi.equilibria.states import locate
from jaxepi.errors import InputError
from jaxepi.io.datasets import LabelledArrays
from jaxepi.numerics.programs.compiling import jit_summary
from jaxepi.simulation.ensemble.integration import Job, integrate
from jaxepi.simulation.ensemble.simulate import plan
from jaxepi.stability.criteria.base import AbstractCriterion
from jaxepi.summaries.base import Tables, timeline
from jaxepi.workflows.context import Context
from jaxepi.workflows.criterion import state_judged

from .margin import REACH, MarginCurve

_SHARES = (0.6, REACH)
"""Of the threshold: far enough from it to show a difference, and within the margin's curve."""
_PATHS = 16
_MOST_WORK = 2e6
"""In steps times the size of the state. A picture is not worth more."""
_GROWTH_OF = {0.0: "a typical small deviation", 2.0: "the root mean square"}


@jit_summary
def _paths(job: Job) -> Float[Array, "times entries paths"]:
    return integrate(job, jnp.arange(_PATHS, dtype=jnp.int32)).saved


def paths_around(
    context: Context,
    criterion: AbstractCriterion,
    scale: float,
    curve: MarginCurve | None,
    key: PRNGKeyArray,
) -> Tables:
    """The infected, or the distance from the endemic state, over the scenario's own run.

    There is no table if the scenario states no such run, or if its noise is centred on another
    state than the threshold is about.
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
    shape = len(_SHARES), len(times), len(context.labels.names), dynamics.groups, _PATHS
    states = np.reshape([_paths(job) for job in jobs], shape)
    by_name = dict(zip(context.labels.names, np.moveaxis(states, 2, 0), strict=True))
    if endemic:
        centre = locate(dynamics, about).state(dynamics)
        gaps = [by_name[name] - np.asarray(centre[name])[:, None] for name in model.compartments]
        # A path that has diverged is drawn as far as it is finite.
        with np.errstate(over="ignore"):
            values = np.linalg.norm(np.concatenate(gaps, axis=2), axis=2)
    else:
        values = np.sum([by_name[name] for name in model.infected], axis=(0, 3))
    scales = scale * np.array(_SHARES)
    columns: dict[str, tuple] = {"value": (("scale", "time", "path"), values)}
    attributes = {"quantity": "distance from the endemic state" if endemic else "infected"}
    if curve is not None and not criterion.is_probability:
        # The margin is the growth rate of E|x|ᵖ. With p = 0 it is that of |x| itself.
        order = float(getattr(criterion, "p", 0))
        columns["growth"] = "scale", np.interp(scales, curve.scales, curve.margins) / (order or 1)
        attributes["growth_of"] = _GROWTH_OF.get(order, f"the moment of order {order:g}")
    labels = timeline(times, context.scenario.clock.calendar) | {"scale": scales}
    return {"paths": LabelledArrays(columns, labels, attributes)}
