"""The stored past of a running total, from which a delay with an end is read.

A total is continuous even where its rate jumps. Its change over a step is therefore the exact
amount of that step, and has a derivative in the delay's length that includes the jump.

The total is noted at evenly spaced *nodes*, in a ring that is written over lap by lap. It restarts
from zero with each lap, so that a late and tiny rate is not lost in the rounding of a large total.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.numerics.arrays import Scalar, Time, derivative_of, epsilon, floats, frozen, is_traced
from jaxepi.numerics.loops import stored

from .filters import Signal

_SPARE = 4
"""The nodes beyond a kernel's reach: three to interpolate, and one that takes idle writes."""
_MOST_NODES = 1024
_MOST_NUMBERS = 8192
_FEWEST_NODES = 128
"""A ring may have `_MOST_NUMBERS` over all its groups, within these limits on its nodes."""
_ROUNDING = 1e-6


class Resolution(eqx.Module):
    """How finely the past is stored.

    Attributes:
        step: the time between nodes, which no solver's step may exceed. A ring that would be too
            short at this spacing keeps every second node, or every third, and so on.
        nodes: the size of a ring.
        smooth: interpolate by monotone cubics, so that a likelihood has no kinks in a length.
    """

    step: Scalar = eqx.field(converter=floats)
    nodes: int = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, step: Time, reach: Scalar, groups: int, *, smooth: bool, most: int = _MOST_NODES
    ) -> "Resolution":
        """For kernels up to `reach` long. If that is not known yet, rings have their full size."""
        nodes = min(most, max(_MOST_NUMBERS // groups, _FEWEST_NODES))
        if not is_traced(known := frozen((floats(step), reach))):
            nodes = min(nodes, int(np.ceil(float(known[1]) / float(known[0]))) + _SPARE)
        return cls(step, nodes, smooth)


class Past(NamedTuple):
    """What one path has stored.

    Attributes:
        ring: the total at each node, since the start of that node's lap.
        lap: by how much the total grew in the previous lap.
    """

    ring: Float[Array, "nodes groups"]
    lap: Signal


class Tape(eqx.Module):
    """Reads and writes a `Past`. Times count from the start of the run, which is a node.

    Attributes:
        spacing: the time between nodes.
        used: the nodes in a lap.
    """

    spacing: Scalar
    used: Int[Array, ""]
    resolution: Resolution

    @classmethod
    def reaching(cls, length: Array, resolution: Resolution) -> "Tape":
        """A tape that reaches back by the largest `length`."""
        steps = frozen(length.max() / resolution.step) * (1 - _ROUNDING)
        stride = jnp.maximum(jnp.ceil(steps / (resolution.nodes - _SPARE)), 1)
        used = jnp.ceil(steps / stride).astype(jnp.int32) + _SPARE - 1
        return cls(frozen(resolution.step) * stride, used, resolution)

    def first_times(self) -> Float[Array, " nodes"]:
        """The times before the start whose totals a ring holds at first."""
        places = jnp.arange(self.resolution.nodes, dtype=jnp.int32)
        return jnp.minimum(places - self.used, 0).astype(float) * self.spacing

    def _newest(self, t: Time) -> tuple[Int[Array, ""], Scalar, Scalar]:
        """The last node before `t`, how many spacings `t` lies beyond it, and their rounding."""
        position = t / self.spacing
        slack = jnp.minimum(1e-4 + 4 * epsilon() * position, 0.25)
        newest = jnp.ceil(position - slack) - 1
        return newest.astype(jnp.int32), position - newest, slack

    def write(
        self, past: Past, start: tuple[Time, Signal], end: tuple[Time, Signal]
    ) -> tuple[Past, Signal]:
        """`past` with any node of the step between these totals, and how far the total restarts."""
        node, beyond, _ = self._newest(end[0])
        due = node > self._newest(start[0])[0]
        share = jnp.maximum(1 - beyond * self.spacing / (end[0] - start[0]), 0)
        value = start[1] + share * (end[1] - start[1])
        place = node % self.used
        laps = due & (place == 0)
        restart = jnp.where(laps, value, 0)
        # Writing always, if only to a spare row, lets the ring change in place.
        row = jnp.where(due, place, self.resolution.nodes - 1)
        ring = jax.lax.dynamic_update_index_in_dim(past.ring, value - restart, row, axis=0)
        return Past(ring, jnp.where(laps, value, past.lap)), restart

    def read(
        self, past: Past, t: Time, present: Signal, lags: Float[Array, "taps _"]
    ) -> Float[Array, "taps groups"]:
        """The total at each of the `lags` before `t`. They may differ by group."""
        newest, now, slack = self._newest(t)
        # Positions count in spacings from the newest node. The present acts as one more node.
        position = now - lags / self.spacing
        cell = jnp.minimum(jnp.floor(position + slack), 0)
        around = np.arange(-1, 3) if self.resolution.smooth else np.arange(2)
        nodes = frozen(cell)[None] + floats(around)[:, None, None]
        places = newest % self.used + nodes.astype(jnp.int32)
        rows = jnp.where(places < 0, places + self.used, places).reshape(-1, lags.shape[1])
        noted = stored(jnp.take_along_axis(past.ring, rows, axis=0, mode="clip"))
        noted = noted.reshape(*places.shape[:2], -1) - jnp.where(
            places < 0, past.lap[None, None], 0
        )
        values = jnp.where(nodes > 0, present[None, None], noted)
        # A position on a node takes the slope after it, on whichever side rounding has put it.
        beyond = frozen(jnp.maximum(position - cell, 0)) + derivative_of(position)
        share = beyond / jnp.where(cell < 0, 1, now)
        if self.resolution.smooth:
            return _monotone_cubic(jnp.where(nodes > 0, now, nodes), values, share)
        return values[0] + share * (values[1] - values[0])


def _monotone_cubic(positions: Array, values: Array, share: Array) -> Array:
    """Interpolates between the middle two of four points, without overshooting either.

    The slope at each is the harmonic mean of those on its two sides (Fritsch and Butland, 1984).
    """
    widths = jnp.diff(positions, axis=0)
    slopes = jnp.diff(values, axis=0) / jnp.where(widths > 0, widths, 1)
    middle = slopes[1]

    def relative_slope(side: int) -> Array:
        """The slope at one end, as a multiple of the middle one."""
        other = jnp.where(widths[side] > 0, slopes[side], middle)
        # Below this size, the square of a slope in the derivative would underflow.
        alike = other * middle > float(jnp.finfo(values.dtype).tiny) ** 0.5
        return jnp.where(alike, 2 * other / jnp.where(alike, other + middle, 1), 0)

    bend = (relative_slope(0) - 1) * (1 - share) - (relative_slope(2) - 1) * share
    return values[1] + (values[2] - values[1]) * share * (1 + (1 - share) * bend)
