"""The one loop over time: intervals cut into steps, and steps split at the stops within them.

A stop is a time on which a solver must land: that of an event, or of a switch in the rates. The
stretches of a step between its stops are called pieces.

What is carried through the loop is up to the caller: one path, or a mean and a covariance. The
caller says how that moves over a piece and how it jumps, using the methods for one path here.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jaxepi.errors import warn_accuracy
from jaxepi.models.components.base import Further, Normals
from jaxepi.models.components.pools import pooled_jump
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.sde import SDE, Increment
from jaxepi.models.structure.discontinuities import (
    SWITCH_IN_A_LOOP,
    count_switches,
    refusing_jumps,
    waiting_for_the_clock,
)
from jaxepi.models.transitions import start_path
from jaxepi.numerics.accelerator import is_accelerated, switch
from jaxepi.numerics.arrays import Scalar, derivative_of, floats, nan_unless
from jaxepi.numerics.loops import recomputed, repeat
from jaxepi.numerics.tracing.switches import Mode, Sides
from jaxepi.simulation.schemes.base import AbstractScheme

from . import past
from .grid import Grid
from .stops import Counts, Stop, Timetable, slack
from .switch_times import SwitchTimes, moving_time, switch_times

_FEW_STOPS = 3
"""If a step can hold at most so many stops, a piece is taken for each, of no length if it is not
needed. Skipping those would nest the loops deeper, and each level multiplies the time to trace."""
_SWITCHES_IN_A_STEP = 16
_SWITCHES_BETWEEN_ROWS = 2048
"""Room for switching times, beyond one for each switch. A path that meets more becomes NaN."""

Carry = TypeVar("Carry")
Jump = Callable[["Process", State], State]
"""A jump of one path, under a process that may have that path's own parameters."""


class Step(NamedTuple):
    """One step of the grid. Times count from the origin.

    Attributes:
        end: `start + length`, rounded exactly as the start of the next step.
        number: how many steps came before it, which keys its random numbers.
        prepared: what the components have computed in advance for this length.
    """

    start: Scalar
    length: Scalar
    end: Scalar
    number: Int[Array, ""]
    prepared: list[PyTree]


class Piece(NamedTuple):
    """A stretch of a step that holds no stop.

    Attributes:
        left: how much of the step remains at its start. `None` if it is the whole step.
        number: how many pieces of the step came before it.
        last: whether it ends the step, rather than at a stop.
        mode: the sides of the rates' switches in time, if they have any.
    """

    start: Scalar
    length: Scalar
    prepared: list[PyTree]
    left: Scalar | None = None
    number: Int[Array, ""] | int = 0
    last: Array | bool = True
    mode: Mode | None = None


class _Position(NamedTuple):
    """How far a step has come: the time, and how many stops and switches are behind it."""

    time: Scalar
    stops: Counts
    switches: Int[Array, ""]


class Process(eqx.Module):
    """An equation with its scheme.

    Attributes:
        most_stops: a bound on the number of stops in one step.
        endless: repeating events have always repeated, as in an analysis of the long run.
        most_switches: how many switches in time there is room for in one step.
        guarded: the rates switch on the state, and the scheme cannot differentiate a jump there.
            A path that crosses one then gets a derivative of NaN.
        waiting: the components that test their conditions at each switch in time, if any do.
    """

    sde: SDE
    scheme: AbstractScheme
    most_stops: int = eqx.field(static=True)
    endless: bool = eqx.field(static=True)
    most_switches: int = eqx.field(default=0, static=True)
    guarded: bool = eqx.field(default=False, static=True)
    waiting: tuple[str, ...] | None = eqx.field(default=None, static=True)

    @classmethod
    def of(
        cls, sde: SDE, scheme: AbstractScheme, longest_step: float, *, endless: bool = False
    ) -> "Process":
        most = Timetable(sde.dynamics, knots=scheme.adaptive).most_within(longest_step)
        switches = count_switches(sde.dynamics)
        if switches.hidden:
            warn_accuracy(SWITCH_IN_A_LOOP)
        room = _SWITCHES_BETWEEN_ROWS if _leaps_rows(scheme, sde.dynamics) else _SWITCHES_IN_A_STEP
        tests = switches.in_time and not endless and sde.dynamics.named(lambda x: x.triggered)
        return cls(
            sde=sde,
            scheme=scheme,
            most_stops=most,
            endless=endless,
            most_switches=switches.in_time and switches.in_time + room,
            # An analysis of the long run differentiates the steps for its value itself.
            guarded=switches.in_state > 0 and scheme.noisy and not (endless or scheme.whole),
            waiting=(waiting_for_the_clock(sde.dynamics) or None) if tests else None,
        )

    @property
    def dynamics(self) -> Dynamics:
        return self.sde.dynamics

    def with_equation(self, sde: SDE) -> "Process":
        return dataclasses.replace(self, sde=sde)

    def _timetable(self) -> Timetable:
        return Timetable(self.dynamics, knots=self.scheme.adaptive, endless=self.endless)

    # One path.

    def read(self, y: State) -> State:
        return self.scheme.read(self.dynamics, y)

    def kept(self, y: State) -> State:
        return self.scheme.kept(self.dynamics, y)

    def start(self, normals: Normals) -> State:
        """A path at the origin, after any event there."""
        y = start_path(self.dynamics, normals, self.sde.scale)
        y = self._tested(floats(0), y)
        if not self.most_stops:
            return y
        # A step holds only the stops after its start, so those at the origin are taken here.
        timetable = self._timetable()
        done = timetable.passed(0.0, before=True)
        due = timetable.passed(0.0)

        def next_jump(carry: tuple[State, Counts], _: Array) -> tuple[State, Counts]:
            stop, done = timetable.next_stop(carry[1], due)
            return self._jump(stop, carry[0], lambda y, jump: jump(self, y)), done

        return repeat(next_jump, (y, done), _total(due - done), len(due))[0]

    def flow(self, piece: Piece, y: State, increment: Increment) -> State:
        return self.scheme.flow(
            self.equation_over(piece), piece.length, y, increment, piece.prepared
        )

    def equation_over(self, piece: Piece) -> SDE:
        """The equation with its origin at the start of `piece`, and its switches in time held."""
        dynamics = self.dynamics.at(self.dynamics.origin + piece.start)
        return self.sde.with_dynamics(dynamics.in_mode(piece.mode))

    def guard(self, piece: Piece, y: State, moved: State) -> State:
        """`moved`, whose derivative is NaN if a rate jumped with the state on the way from `y`."""
        if not self.guarded:
            return moved
        ends = (floats(0), self.read(y)), (piece.length, self.read(moved))
        return refusing_jumps(moved, self.equation_over(piece).dynamics, *ends)

    def finish(
        self, step: Step, y: State, normals: Normals, further: Further | None = None
    ) -> State:
        """`y` after what happens once a step: drivers move, and events test their conditions."""
        sde = self.sde.at(self.dynamics.origin + step.start)
        return self.scheme.finish(sde, step.length, y, normals, step.prepared, further)

    def solve(self, y: State, step: Step) -> State:
        """One step of one path, for a scheme that has no noise."""
        nothing = jnp.zeros(0)
        y, kept = self.opened(step, y)
        y = self.split(
            step, y, lambda y, piece: self.flow(piece, y, nothing), lambda y, jump: jump(self, y)
        )
        return self.closed(step, y | kept)

    def opened(self, step: Step, y: State) -> tuple[State, State]:
        """`y` with what its delays give over `step`, and apart from that its stored past."""
        if not past.stored_components(self.dynamics):
            return y, {}
        recalled = y | past.recall(self.dynamics, step.start, step.length, self.read(y))
        recalled, kept = past.set_aside(self.dynamics, recalled)
        # A delay that moves can cross a level.
        instant = Piece(step.start, jnp.zeros_like(step.length), step.prepared)
        return self.guard(instant, {key: y[key] for key in recalled}, recalled), kept

    def closed(self, step: Step, y: State) -> State:
        """`y` with `step` noted in its stored past."""
        return past.record(self.dynamics, step.start, step.end, y)

    def observed(self, t: Scalar, y: State) -> State:
        """`y` with its delays as an observation at `t` sees them."""
        return y | past.look_back(self.dynamics, t, self.read(y))

    # The loop.

    def advance(
        self,
        carry: Carry,
        interval: Grid,
        take_step: Callable[[Carry, Step], Carry],
        chunk: int = 64,
        prepared: list[PyTree] | None = None,
    ) -> Carry:
        """`carry` after every step of one interval. `chunk` is as in `repeat`.

        `prepared` is the same for all paths, so a caller computes it outside their kernel.
        """
        if _leaps_rows(self.scheme, self.dynamics):
            length = interval.end - interval.start
            return take_step(carry, Step(interval.start, length, interval.end, interval.first, []))
        ready = self.dynamics.prepare(interval.step) if prepared is None else prepared

        def time_of(index: Array) -> Scalar:
            return interval.start + index.astype(float) * interval.step

        def one_step(carry: Carry, index: Array) -> Carry:
            # Stops are counted at both ends, so a gap of one rounding could lose or repeat one.
            end = jnp.where(index + 1 == interval.count, interval.end, time_of(index + 1))
            step = Step(time_of(index), interval.step, end, interval.first + index, ready)
            with jax.named_scope("time_step"):
                return take_step(carry, step)

        if interval.most is None:
            # One program then serves any number of steps, but it has no backward pass.
            steps = jnp.int32(0), interval.count
            return jax.lax.fori_loop(*steps, lambda index, carry: one_step(carry, index), carry)
        count = interval.most if interval.even else interval.count
        return repeat(one_step, carry, count, interval.most, chunk)

    def split(
        self,
        step: Step,
        carry: Carry,
        flow: Callable[[Carry, Piece], Carry],
        apply: Callable[[Carry, Jump], Carry],
    ) -> Carry:
        """`carry` after each piece of `step`, and after the jump at the stop that ends each.

        A stop's time enters the lengths of the pieces on both sides, which gives it its gradient.
        Pieces of no length are kept for that reason.
        """

        def in_one_piece(carry: Carry, sides: Sides | None) -> Carry:
            mode = self._mode(sides, step.start, step.end)
            return flow(carry, Piece(step.start, step.length, step.prepared, mode=mode))

        if not (self.most_stops or self.most_switches):
            return in_one_piece(carry, None)
        timetable = self._timetable()
        due = timetable.passed(step.end)
        first = timetable.passed(step.start)
        count = _total(due - first)
        switches = None
        if self.most_switches:
            switches = switch_times(self.dynamics, step.start, step.end, self.most_switches)
            count = count + switches.number

        def next_piece(state: tuple[Carry, _Position], number: Array) -> tuple[Carry, _Position]:
            carry, position = state
            stop, onward = self._next_stop(position, due, switches)
            # Rounding can put a stop just outside the step. Clipping must not cut its derivative.
            within = jax.lax.stop_gradient(jnp.clip(stop.time, position.time, step.end))
            # Once the stops are used up, a piece runs to the end, and any after it has no length.
            last = number >= count
            end = jnp.where(last, step.end, within + derivative_of(stop.time))
            length = end - position.time
            sides = None
            if switches is not None:
                length = nan_unless(switches.complete, length)
                sides = switches.sides[position.switches]
            piece = Piece(
                start=position.time,
                length=length,
                prepared=self.dynamics.prepare(length),
                left=step.end - position.time,
                number=number,
                last=last,
                mode=self._mode(sides, position.time, end),
            )
            carry = flow(carry, piece)
            return self._jump(stop._replace(time=end), carry, apply), onward._replace(time=end)

        # Under `vmap`, all take as many pieces as any needs, so that the rest are truly skipped.
        needed = eqxi.unvmap_max(count)
        most = self.most_stops + self.most_switches

        def in_pieces(carry: Carry) -> Carry:
            state = carry, _Position(floats(step.start), first, jnp.int32(0))
            if most <= _FEW_STOPS and not self.scheme.adaptive:
                return _every_turn(next_piece, state, most + 1)[0]
            return repeat(next_piece, state, needed + 1, most + 1)[0]

        if not self.scheme.noisy:
            # One path takes longer to compile than to run, so one copy of the scheme serves both.
            return in_pieces(carry)
        if is_accelerated() and most <= _FEW_STOPS:
            # A branch would make the device wait for the host, for longer than the pieces take.
            return in_pieces(carry)
        sides = None if switches is None else switches.sides[0]
        # Most steps have no stop. Unless the pieces are recomputed, reverse mode would make those
        # steps store zeros for all that the pieces need.
        return jax.lax.cond(
            needed > 0, recomputed(in_pieces), lambda carry: in_one_piece(carry, sides), carry
        )

    def _next_stop(
        self, position: _Position, due: Counts, switches: SwitchTimes | None
    ) -> tuple[Stop, _Position]:
        """The next stop or switch, and the position after it. In a tie, the switch comes first."""
        timetable = self._timetable()
        stop, stops = timetable.next_stop(position.stops, due)
        if switches is None:
            return stop, position._replace(stops=stops)
        time = moving_time(self.dynamics, switches, position.switches)
        # A switch ends a piece as a stop does, but belongs to no component, so nothing jumps.
        nobody = len(timetable.pools)
        sooner = time <= stop.time + 2 * slack(self.dynamics.origin, stop.time)
        switching = (position.switches < switches.number) & (sooner | (stop.pool == nobody))
        stop = stop._replace(
            time=jnp.where(switching, time, stop.time),
            pool=jnp.where(switching, nobody, stop.pool),
        )
        return stop, position._replace(
            stops=jnp.where(switching, position.stops, stops),
            switches=position.switches + switching.astype(jnp.int32),
        )

    def _mode(self, sides: Sides | None, start: Scalar, end: Scalar) -> Mode | None:
        if sides is None:
            return None
        # A switch may lie at either end, and rounding must not show a held branch a time past it.
        origin = self.dynamics.origin
        earliest = start + slack(origin, start)
        latest = jnp.maximum(end - slack(origin, end), earliest)
        window = jax.lax.stop_gradient(origin + jnp.stack([earliest, latest]))
        return Mode(in_time=sides, window=window)

    def _jump(self, stop: Stop, carry: Carry, apply: Callable[[Carry, Jump], Carry]) -> Carry:
        """`carry` after the jump of the stop's component. A switch in time has none."""

        def of_pool(places: list[int]) -> Callable[[Carry], Carry]:
            def jump(process: Process, y: State) -> State:
                members = [process.dynamics.components()[place] for place in places]
                now = process.dynamics.origin + stop.time
                return process.scheme.act(
                    process.dynamics, y, lambda y: y | pooled_jump(members, now, y, stop.which)
                )

            return lambda carry: apply(carry, jump)

        branches = [of_pool(places) for places in self._timetable().pools]

        def of_nobody(carry: Carry) -> Carry:
            if self.waiting is None:
                return carry
            return apply(carry, lambda process, y: process._tested(stop.time, y))

        return switch(stop.pool, [*branches, of_nobody], carry)

    def _tested(self, t: Scalar, y: State) -> State:
        """`y` after any event whose condition the clock has made true at `t`."""
        dynamics = self.dynamics

        def react(y: State) -> State:
            for site, component in dynamics.components():
                if site.name in (self.waiting or ()):
                    y = y | component.react(site, dynamics.origin + t, y, 1.0)
            return y

        return y if self.waiting is None else self.scheme.act(dynamics, y, react)


def _leaps_rows(scheme: AbstractScheme, dynamics: Dynamics) -> bool:
    """Whether an interval is one step. An adaptive scheme needs more only to store the past."""
    return scheme.adaptive and not past.stored_components(dynamics)


def _every_turn(advance: Callable[[Carry, Array], Carry], carry: Carry, count: int) -> Carry:
    numbers = jnp.arange(count, dtype=jnp.int32)
    return jax.lax.scan(lambda carry, number: (advance(carry, number), None), carry, numbers)[0]


def _total(counts: Counts) -> Int[Array, ""]:
    return counts.sum().astype(jnp.int32)
