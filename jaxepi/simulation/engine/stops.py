"""The times on which a solver must land, from all of a model's components together."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.errors import InputError
from jaxepi.models.components.pools import pool_of
from jaxepi.models.dynamics import Dynamics
from jaxepi.numerics.arrays import Scalar, Time, epsilon, floats

_MOST_IN_A_STEP = 1000
_MOST_BETWEEN_ROWS = 1_000_000
"""A stop that repeats more often than this is taken for an event that fires without end."""

Counts = Float[Array, " series"]


def slack(origin: Scalar, t: Array | float) -> Array:
    """How far a stop may miss `t`, as dates and saved times do by rounding, and count as at `t`."""
    return jax.lax.stop_gradient((1e-11 + 4 * epsilon()) * (jnp.abs(origin) + jnp.abs(t)) + 1e-12)


class Stop(NamedTuple):
    """One stop.

    Attributes:
        time: since the origin.
        pool: the index of the components that share its jump.
        which: its index among the stops of a lone component, or that of its component in a pool.
    """

    time: Scalar
    pool: Int[Array, ""]
    which: Int[Array, ""]


class Timetable:
    """Series of stops, each a first time and perhaps its repeats. Times count from the origin.

    A step holds the stops after its start, up to and including its end. They are found by counting
    how many of each series have passed at both ends, so none is missed or met twice.

    Args:
        knots: include the stops that only an adaptive solver needs.
        endless: let every series that repeats reach back for ever, as in the long run.

    Attributes:
        pools: for each kind of jump, the places of its components among those of the model.
    """

    def __init__(self, dynamics: Dynamics, *, knots: bool, endless: bool = False) -> None:
        members = dynamics.components()
        listed = [
            (place, context.name, stops)
            for place, (context, component) in enumerate(members)
            if (stops := component.stops()) is not None and (knots or not stops.knots)
        ]
        # At one time, curves step first, so that an event there reads their new values.
        listed.sort(key=lambda entry: not entry[2].endless)
        sizes = [len(stops.first) for _, _, stops in listed]
        pools: dict[Hashable, list[int]] = {}
        for place, _, _ in listed:
            pools.setdefault(pool_of(members[place]), []).append(place)
        self.pools = list(pools.values())
        owner = {place: index for index, pool in enumerate(self.pools) for place in pool}
        self._names = np.repeat([name for _, name, _ in listed], sizes)
        self._owner = np.repeat([owner[place] for place, _, _ in listed], sizes)
        self._which = [
            pool.index(place) if len(pool := self.pools[owner[place]]) > 1 else index
            for place, _, stops in listed
            for index in range(len(stops.first))
        ]
        self._every = np.repeat([stops.every or 0.0 for _, _, stops in listed], sizes)
        self._endless = np.repeat([stops.endless or endless for _, _, stops in listed], sizes)
        self._origin = dynamics.origin
        self._most_repeats = _MOST_BETWEEN_ROWS if knots else _MOST_IN_A_STEP
        self._firsts = [stops.first for _, _, stops in listed]

    def most_within(self, length: float) -> int:
        """A bound on the number of stops in any stretch of this length."""
        repeats = np.floor(length / np.where(self._every > 0, self._every, np.inf) + 1e-3) + 1
        if repeats.max(initial=0) > self._most_repeats:
            raise InputError(
                f"'{self._names[repeats.argmax()]}' repeats {repeats.max():,.0f} times within one "
                "step, which is firing without end. Repeat it less often, or state it as a flow."
            )
        return int(repeats.sum())

    def _first(self) -> Counts:
        return jnp.concatenate([jnp.zeros(0), *self._firsts]) - self._origin

    def _slack(self, t: Time) -> Counts:
        return slack(self._origin, jnp.abs(t) + jnp.abs(self._first()))

    def passed(self, t: Time, *, before: bool = False) -> Counts:
        """How many stops of each series lie at `t` or earlier or, if `before`, strictly earlier."""
        first, t = jax.lax.stop_gradient((self._first(), t))
        since = t + (-1 if before else 1) * self._slack(t) - first
        repeating = jnp.floor(since / np.where(self._every > 0, self._every, 1)) + 1
        repeating = jnp.where(self._endless, repeating, jnp.maximum(repeating, 0))
        return jnp.where(self._every > 0, repeating, jnp.where(since >= 0, 1.0, 0.0))

    def next_stop(self, done: Counts, due: Counts) -> tuple[Stop, Counts]:
        """The earliest stop that is due and not done, and the counts once it is.

        If there is none, its `pool` is one past the last.
        """
        if not self.pools:
            return Stop(floats(0), jnp.int32(0), jnp.int32(0)), done
        times = self._first() + done * self._every
        pending = done < due
        known = jnp.where(pending, jax.lax.stop_gradient(times), jnp.inf)
        # Of the stops that tie to within rounding, this takes the one that is listed first.
        series = jnp.argmax(pending & (known <= known.min() + self._slack(known.min())))
        owner = jnp.where(pending.any(), jnp.asarray(self._owner)[series], len(self.pools))
        stop = Stop(times[series], owner, jnp.asarray(self._which)[series])
        return stop, done.at[series].add(1)
