"""Finding the times at which a model's rates switch by the clock alone.

Such a switch can be any comparison or rounding of any function of time, as in
`where(cos(2*pi*t) > 0.99, …)`, so its times are searched for, one step at a time. The search is
done once for all paths.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxepi.models.dynamics import Dynamics
from jaxepi.numerics.accelerator import map_short
from jaxepi.numerics.arrays import Scalar, derivative_of, floats, frozen, select
from jaxepi.numerics.tracing.switches import Mode, Sides, SwitchPositions

from .stops import slack

_LOOKS = 16
_SHARES = np.linspace(0, 1, _LOOKS + 1) + np.sin(np.arange(_LOOKS + 1) ** 2) / (4 * _LOOKS)
_SHARES[-1] = 1
"""Where a bracket is looked at. Unequal gaps cannot all be whole periods of a cycle."""
_ROUNDS_A_SWITCH = 64
"""Finding a switch takes about ten rounds. The rest are for near misses."""


_Ends = tuple[Sides, Sides]
"""One number for each switch, at both ends of a part of the bracket."""


class SwitchTimes(NamedTuple):
    """The switches in one step, in order. Those that fall together are listed one by one.

    Attributes:
        times: infinite beyond `number`.
        which: the switch that changes at each.
        sides: of all the switches, before each time and after the last.
        complete: false if there were more than there is room for.
    """

    times: Float[Array, " most"]
    which: Int[Array, " most"]
    sides: Float[Array, "most+1 switches"]
    number: Int[Array, ""]
    complete: Bool[Array, ""]


class _Search(NamedTuple):
    found: SwitchTimes
    low: Scalar
    high: Scalar
    rounds: Int[Array, ""]


def _read(dynamics: Dynamics, t: Scalar, held: Sides | None) -> SwitchPositions:
    return dynamics.in_mode(Mode(held)).switched(t, dynamics.layout.full(1)).in_time


def switch_times(dynamics: Dynamics, start: Scalar, end: Scalar, most: int) -> SwitchTimes:
    """Up to `most` switches after `start`, up to and including `end`. Nothing has a gradient."""
    dynamics, start, end = frozen((dynamics, floats(start), floats(end)))
    first = start + slack(dynamics.origin, start)
    resolution = slack(dynamics.origin, end) / 2
    last = end + 2 * resolution

    def narrow(search: _Search) -> _Search:
        found = search.found
        held = found.sides[found.number]
        times = (search.low + (search.high - search.low) * floats(_SHARES)).at[-1].set(search.high)
        changed, doubtful = _look(dynamics, times, held)
        suspect = changed | doubtful
        part = jnp.argmax(suspect)
        low = jnp.where(suspect.any(), times[part], search.high)
        high = jnp.where(suspect.any(), times[part + 1], search.high)
        narrowed = high - low <= resolution
        # The new sides are read a little later, beyond the reach of rounding.
        beyond = jnp.minimum(high + resolution, last)
        found = jax.lax.cond(
            narrowed & changed[part],
            lambda: _with_switch(dynamics, found, high, beyond),
            lambda: found,
        )
        onward = jnp.where(changed[part], beyond, high), last
        return _Search(found, *select(narrowed, onward, (low, high)), search.rounds + 1)

    def unfinished(search: _Search) -> Array:
        room = (search.found.number < most) & (search.rounds < _ROUNDS_A_SWITCH * most)
        return (search.low < last) & room

    sides = _read(dynamics, first, None).side
    nothing = SwitchTimes(
        times=jnp.full(most, jnp.inf),
        which=jnp.zeros(most, jnp.int32),
        sides=jnp.broadcast_to(sides, (most + 1, len(sides))),
        number=jnp.int32(0),
        complete=jnp.array(True),
    )
    search = jax.lax.while_loop(unfinished, narrow, _Search(nothing, first, last, jnp.int32(0)))
    return search.found._replace(complete=search.low >= last)


def _differ(side: Array, held: Array) -> Array:
    """A NaN, as from a value out of range, has no side to leave."""
    return jnp.abs(side - held) > 0


def _look(
    dynamics: Dynamics, times: Float[Array, " looks"], held: Sides
) -> tuple[Bool[Array, " parts"], Bool[Array, " parts"]]:
    """For each part between two times: whether a side has changed, and whether one is in doubt.

    A switch is in doubt if it may have changed and changed back: its gap could reach zero at the
    slopes and bends that are seen, and is far from straight.
    """

    def slope(t: Scalar) -> tuple[Sides, SwitchPositions]:
        reading, change = jax.jvp(lambda t: _read(dynamics, t, held), (t,), (jnp.ones_like(t),))
        return change.gap, reading

    def read(t: Scalar) -> tuple[Sides, Sides, SwitchPositions]:
        return jax.jvp(slope, (t,), (jnp.ones_like(t),), has_aux=True)

    def judge(part: tuple[Scalar, list[_Ends], Sides]) -> tuple[Array, Array]:
        width, ends, side = part
        slopes, bends, gaps = map(jnp.stack, ends)
        rises = width * slopes
        bend = (width**2 * jnp.abs(bends)).max(axis=0)
        reach = jnp.abs(rises).max(axis=0) + bend
        near = jnp.abs(gaps).min(axis=0) < 2 * reach
        crookedness = jnp.abs(gaps[1] - gaps[0] - rises).max(axis=0) + bend
        return _differ(side, held).any(), (near & (crookedness > reach / 2)).any()

    slopes, bends, readings = map_short(read, times)
    ends = [(each[:-1], each[1:]) for each in (slopes, bends, readings.gap)]
    return map_short(judge, (jnp.diff(times), ends, readings.side[1:]))


def _with_switch(
    dynamics: Dynamics, found: SwitchTimes, time: Scalar, beyond: Scalar
) -> SwitchTimes:
    """`found` with the switches that change at `time`.

    Each has its own place in the list, because each time may have its own gradient. Whatever is
    computed from a switch follows it at once.
    """

    def pending(found: SwitchTimes) -> Bool[Array, " switches"]:
        held = found.sides[found.number]
        return _differ(_read(dynamics, beyond, held).side, held)

    def add(state: tuple[SwitchTimes, Array]) -> tuple[SwitchTimes, Array]:
        found, changing = state
        which = jnp.argmax(changing).astype(jnp.int32)
        waiting = changing.at[which].set(False)
        held = found.sides[found.number]
        free = _read(dynamics, beyond, jnp.where(waiting, held, jnp.nan)).side
        found = found._replace(
            times=found.times.at[found.number].set(time),
            which=found.which.at[found.number].set(which),
            sides=found.sides.at[found.number + 1].set(jnp.where(waiting, held, free)),
            number=found.number + 1,
        )
        return found, waiting

    def unfinished(state: tuple[SwitchTimes, Array]) -> Array:
        return state[1].any() & (state[0].number < len(found.times))

    return jax.lax.while_loop(unfinished, add, (found, pending(found)))[0]


def moving_time(dynamics: Dynamics, found: SwitchTimes, place: Array) -> Scalar:
    """One of the times, with its derivative: a change δg in the gap moves it by −δg/ġ."""
    listed = place < found.number
    time = jnp.where(listed, found.times[place], 0)

    def gap(dynamics: Dynamics, t: Scalar) -> Scalar:
        return _read(dynamics, t, found.sides[place]).gap[found.which[place]]

    _, slope = jax.jvp(lambda t: gap(frozen(dynamics), t), (time,), (jnp.ones_like(time),))
    usable = listed & (jnp.abs(slope) > 0)
    shift = -derivative_of(gap(dynamics, time)) / jnp.where(usable, slope, 1)
    return jnp.where(listed, time + jnp.where(usable, shift, 0), jnp.inf)
