"""Refusing ranges of values within which a model makes no sense."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.errors import InputError
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Selection
from jaxepi.models.stage_names import stated_flow
from jaxepi.numerics.arrays import floats
from jaxepi.numerics.programs.compiling import jit_once

_LOOKS = 64
"""The rates are read at so many times, since a curve may make one negative for a while only."""
_MOST_POINTS = 64

Points = Float[np.ndarray, "points entries"]


def require_sound(
    problem: AbstractProblem, chosen: Selection, points: Points, span: Sequence[float], key: str
) -> None:
    """Refuse `points` at which a value is not allowed, or at which a rate turns negative.

    Each name is tried at its extremes with the others as they are, and then with theirs too. A
    message names its range as `key.NAME`.
    """
    start = chosen.known(problem.values)
    owners = np.concatenate([[at] * len(part[1]) for at, part in enumerate(chosen.parts)])
    extremes = []
    for at, name in enumerate(chosen.names):
        own = points[:, owners == at]
        for row in points[[own.min(axis=1).argmin(), own.max(axis=1).argmax()]]:
            alone = np.where(owners == at, row, start)
            try:
                problem.setup(chosen.put(problem.values, floats(alone))).check()
            except InputError as error:
                raise InputError(
                    f"{key}.{name} reaches a value that the model refuses: {error} Narrow it."
                ) from error
            extremes.append(alone)
    # Values that are each allowed can clash, as in a − b, and do so first in the corners.
    ranks = points.argsort(axis=0).argsort(axis=0) / max(len(points) - 1, 1)
    corners = points[np.argsort(-np.abs(ranks - 0.5).sum(axis=1))[:_MOST_POINTS]]
    tried = np.array([start, *extremes, *corners])
    times = floats(np.linspace(span[0], span[-1], _LOOKS if span[-1] > span[0] else 1))
    lowest = jax.device_get(_lowest_rates(problem, chosen, floats(tried), times))
    for flow, rates in lowest.items():
        # A flow that is negative as the model stands is meant to be.
        if rates[0] >= 0 and (rates < 0).any():
            row = int(np.argmax(rates < 0))
            moved = {chosen.names[at] for at in owners[tried[row] != start]}
            values = {name: x for name, x in chosen.split(tried[row]).items() if name in moved}
            raise InputError(_negative_rate(key, stated_flow(flow), values))


def _negative_rate(key: str, flow: str, values: dict[str, np.ndarray]) -> str:
    shown = [f"{name} = {x:.3g}" for name, x in values.items() if not x.ndim]
    where = f" at {', '.join(shown)}" if shown else ""
    place = f"{key}.{next(iter(values))}" if len(values) == 1 else key
    return (
        f"{place} makes the rate of the flow '{flow}' negative{where}. Narrow the range, so that"
        " no rate can go below zero."
    )


@jit_once
def _lowest_rates(
    problem: AbstractProblem, chosen: Selection, points: Array, times: Array
) -> dict[str, Array]:
    """For each flow that may not be negative, its lowest rate at each of the `points`."""

    def at_point(point: Array) -> dict[str, Array]:
        setup = problem.build(chosen.put(problem.values, point))
        dynamics = Dynamics(setup.model, setup.initial, times[0])
        if not setup.model.states_flows:
            return {}
        # An empty compartment makes a rate zero, and would hide its sign.
        filled = dynamics.filled(dynamics.initial)
        states = [dynamics.at_rest({name: k * x for name, x in filled.items()}) for k in (1, 2)]

        def at_time(t: Array) -> dict[str, Array]:
            lowest = {}
            for flow, doubled in zip(
                *(dynamics.flows(t - times[0], y) for y in states), strict=True
            ):
                # A source that depends on the state may be a net growth, which can be negative.
                is_source = flow.source is None and not flow.infection
                is_net = is_source & (flow.rate != doubled.rate).any()
                if not {flow.source, flow.target} & set(setup.model.signed):
                    lowest[flow.name] = jnp.where(is_net, 0, flow.rate.min())
            return lowest

        return jax.tree.map(jnp.min, jax.vmap(at_time)(times))

    return jax.lax.map(at_point, points)
