"""The least cost within limits, for functions that are noisy and are computed on the host.

Each function here takes `evaluate(z)`, whose first row is the cost. Each further row is a limit,
which is met where it is below zero. Optimistix does not serve, since it takes no inequalities, and
its line searches cannot bear noise.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Bool, Float

from .arrays import floats
from .loops import Progress

Point = Float[np.ndarray, " entries"]
Rows = Float[np.ndarray, " rows"]

_MULTIPLIER_RATE = 0.2
"""A multiplier moves slowly, which averages the noise of its limit."""
_LAST_RATE_SHARE = 0.005
_MOST_NEWTON_STEPS = 8
"""Adam ends near the boundary, so one or two are the rule."""


class Slopes(NamedTuple):
    """The cost and the limits at a point, with their standard errors and their gradients."""

    values: Rows
    errors: Rows
    gradients: Float[np.ndarray, "rows entries"]

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.values).all() and np.isfinite(self.gradients).all())


class Box(NamedTuple):
    """The bounds of a search. `arranged` moves a point within them to meet any further rule."""

    low: Point
    high: Point
    arranged: Callable[[Point], Point] = np.asarray

    def nearest(self, z: Point) -> Point:
        return self.arranged(np.clip(z, self.low, self.high))


class Descent(NamedTuple):
    """Where a descent ended, and what it saw on its way.

    Attributes:
        z: the last point at which all the rows existed.
        seen: the rows at each step, on a first axis.
        prices: at each step, by how much the cost would fall for one more unit of each limit.
    """

    z: Point
    seen: Slopes
    prices: Float[np.ndarray, "steps limits"]


def descend(
    evaluate: Callable[[Point], Slopes],
    z: Point,
    box: Box,
    *,
    steps: int,
    rate: float,
    units: Rows,
    penalty: float | np.ndarray,
    prices: float | np.ndarray = 0.0,
    progress: Progress | None = None,
) -> Descent | None:
    """Adam on the augmented Lagrangian. It gives `None` if the rows exist nowhere on its way.

    Args:
        rate: Adam's first step in z. It falls along a cosine.
        units: by how much each row changes, roughly, for a step of 1 in z.
        penalty: how hard a limit pushes back, against the pull of the cost, for each unit of z
            by which it is broken.
        prices: a first guess at them.
    """
    begin, update = _adam(steps)
    state = begin(floats(z))
    to_price = units[0] / units[1:]
    multipliers = prices / to_price
    last_defined = z
    seen = []
    forces = []
    for step in range(steps):
        found = evaluate(z)
        if not found.finite:
            z = (z + last_defined) / 2
            continue
        last_defined = z
        force = np.maximum(0, multipliers + penalty * found.values[1:] / units[1:])
        multipliers = multipliers + _MULTIPLIER_RATE * (force - multipliers)
        move, state = update(floats(np.append(1, force) / units @ found.gradients), state)
        z = box.nearest(z + rate * np.asarray(move))
        seen.append(found)
        forces.append(force)
        if progress:
            progress((step + 1) / steps)
    if not seen:
        return None
    stacked = Slopes(*map(np.array, zip(*seen, strict=True)))
    return Descent(z=last_defined, seen=stacked, prices=np.array(forces) * to_price)


@functools.cache
def _adam(steps: int) -> optax.GradientTransformation:
    """Adam for so many steps, with a first rate of 1. It is compiled once for all descents."""
    rates = optax.cosine_decay_schedule(1.0, steps, alpha=_LAST_RATE_SHARE)
    # A penalty switches on and off at its boundary, so Adam's memory is kept short.
    adam = optax.adam(rates, b1=0.6, b2=0.95)
    return optax.GradientTransformation(adam.init, jax.jit(adam.update))


def step_within_limits(
    evaluate: Callable[[Point], Slopes],
    z: Point,
    box: Box,
    missed: Callable[[Slopes], tuple[Bool[np.ndarray, " limits"], np.ndarray]],
    longest: float,
) -> tuple[Point, Slopes]:
    """Take Newton steps, each the shortest that would put the limits where they should be.

    Args:
        missed: says which limits are not there yet, and by how much each limit should fall. One
            that may take any value gets NaN.
        longest: the longest step in z. A flat limit would otherwise throw the point far away.
    """
    found = evaluate(z)
    for _ in range(_MOST_NEWTON_STEPS):
        if not found.finite:
            break
        wrong, excess = missed(found)
        held = np.isfinite(excess)
        if not wrong.any():
            break
        move = _newton_step(found.gradients[1:][held], excess[held], z, box)
        if not move.any():
            break
        z = box.nearest(z + np.clip(move, -longest, longest))
        found = evaluate(z)
    return z, found


def _newton_step(gradients: np.ndarray, excess: np.ndarray, z: Point, box: Box) -> Point:
    """An entry at a bound stays there, unless the others cannot do the work."""

    def moving(free: np.ndarray) -> Point:
        return -np.linalg.lstsq(gradients * free, excess)[0] * free

    move = moving((z > box.low) & (z < box.high))
    if np.allclose(gradients @ (box.nearest(z + move) - z), -excess, rtol=0.5, atol=0):
        return move
    wanted = moving(np.ones(len(z), bool))
    return moving(np.where(wanted < 0, z > box.low, z < box.high))
