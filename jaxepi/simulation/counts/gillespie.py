"""Gillespie's direct method: every event of the jump process, at its exact time.

Rates that follow the clock are thinned (Lewis and Shedler, 1979): times are proposed at a rate that
bounds their sum, and each becomes an event with the chance that the true rates give it.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Generic, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxepi.models.components.base import Effect, Further
from jaxepi.models.components.counts import FAULT
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import GroupFlow, State
from jaxepi.models.layout import SCORE, Role
from jaxepi.models.sde import SDE
from jaxepi.numerics.arrays import Scalar, epsilon, floats, no_derivative, only_derivative
from jaxepi.numerics.loops import apart
from jaxepi.numerics.replay import scored_loop
from jaxepi.numerics.variates.generator import log_of_uniform
from jaxepi.numerics.variates.samplers import normal, uniform
from jaxepi.simulation.random.uniforms import StepUniforms, as_tail

from .base import AbstractCounts, Crossing, Moved, Seen, after, choice_on, flagged
from .workload import MOST_EVENTS, require_few_events

_LOOKS = (0.0, 0.5, 1.0)
_HEADROOM = 1.5
"""The bound is this many times the highest rate at `_LOOKS`. A parabola stays within 1.25."""
_UNROLLED = 32
"""Up to this many channels, their rates are added one by one, which XLA fuses."""
_MOST_PIECES = 2**20
"""No step has so many, so the uniforms of higher ones are free for marks."""
_FIRING_MEMORY = 0.9
"""An event on the state cannot fire without end here, since it waits for a jump each time."""


class _Channels(NamedTuple):
    """All that can happen next.

    Attributes:
        rates: for each flow by group, or by pair of groups if it has a matrix, and for each leap.
        leaps: the slots that each leap of a component would change.
    """

    flows: list[GroupFlow]
    rates: list[Array]
    leaps: list[State]
    fault: Array


class _Walk(NamedTuple, Generic[Seen]):
    """A path within a piece, after `number` proposals."""

    y: State
    seen: Seen
    time: Scalar
    number: Int[Array, ""]
    going: Bool[Array, ""]


class Gillespie(AbstractCounts):
    """Whole counts, exactly. Smooth drivers and delays still move once a step.

    Attributes:
        timed: the rates follow the clock.
        leapers: the components whose jumps are events of the process too.
        exact: nothing in the model moves once a step.
    """

    timed: bool = eqx.field(static=True)
    leapers: tuple[str, ...] = eqx.field(static=True)
    exact: bool = eqx.field(static=True)

    def leaping(self) -> tuple[str, ...]:
        return self.leapers

    @property
    def is_exact(self) -> bool:
        return self.exact

    def require_feasible(self, dynamics: Dynamics, duration: float, paths: int) -> None:
        require_few_events(dynamics, duration, paths)

    def move(self, crossing: Crossing[Seen], y: State, seen: Seen) -> tuple[State, Seen]:
        dynamics = crossing.sde.dynamics
        # Delays and smooth drivers stand still, and keep their derivatives outside the loop.
        keys = dynamics.layout.only(Role.compartment, Role.total, Role.record).keys
        keys += [chain.slot.key for chain in dynamics.chains()]
        keys.remove(SCORE.key)
        still = y | {SCORE.key: jnp.zeros_like(y[SCORE.key])}

        def next_event(walk: _Walk[Seen]) -> tuple[_Walk[Seen], Array]:
            drawn = apart(lambda number: _draw(crossing.uniforms, number), walk.number)
            further = partial(_further, crossing.uniforms, walk.number)
            y, time, happens = self._next_event(
                crossing, still | walk.y, walk.time, further, *drawn
            )
            following = _Walk(
                y={key: y[key] for key in keys},
                seen=_where(happens, crossing.observe(time, walk.seen, y), walk.seen),
                time=time,
                number=walk.number + 1,
                going=time < crossing.length,
            )
            return following, y[SCORE.key]

        start = _Walk(
            y={key: y[key] for key in keys},
            seen=seen,
            time=floats(0),
            number=jnp.int32(0),
            going=crossing.length > 0,
        )
        # Under `vmap`, all go on until the last has ended. Their further turns do nothing.
        end, score = scored_loop(lambda walk: eqxi.unvmap_any(walk.going), next_event, start)
        y = y | end.y | {SCORE.key: y[SCORE.key] + score}
        # The loop drops the summary's derivative in the observer's own parameters, so that is NaN.
        return y, jax.tree.map(_refusing, end.seen, crossing.observe(end.time, seen, y))

    def _next_event(
        self,
        crossing: Crossing[Seen],
        y: State,
        now: Scalar,
        further: Further,
        exponential: Scalar,
        share: Scalar,
    ) -> tuple[State, Scalar, Bool[Array, ""]]:
        """The path after its next proposal, its time then, and whether it made one in time."""
        sde = crossing.sde
        dynamics = sde.dynamics
        length = crossing.length
        if self.timed:
            bound = jax.lax.stop_gradient(self._bound(length, sde, y))
            proposed = jnp.minimum(now + exponential / bound, length)
            channels = self._channels(sde, y, jnp.nan_to_num(proposed), further)
            total = _total(channels.rates)
        else:
            channels = self._channels(sde, y, floats(0), further)
            total = _total(channels.rates)
            bound = jax.lax.stop_gradient(total)
        left = length - now
        wait = exponential / bound
        sound = bound * left < MOST_EVENTS
        happens = sound & (wait >= 0) & (wait < left)
        time = jnp.where(happens, now + wait, length)
        level = jnp.where(happens, share * bound, jnp.inf)
        fired = _fired(channels.rates, level)

        score = _log_rate(channels.rates, fired)
        if self.timed:
            score += jnp.log(jnp.where(happens & (level >= total), bound - total, 1))
        else:
            score -= total * (time - now)
        y = _after_events(y, channels.flows, channels.leaps, fired)
        y[SCORE.key] = y[SCORE.key] + only_derivative(score)[None]

        y[FAULT] = _where(left > 0, channels.fault, y[FAULT])
        if self.timed:
            y = flagged(y, self.counts.outrun.code, happens & (total > bound))
        y = flagged(y, self.counts.endless.code, bound * left >= MOST_EVENTS)
        lost = (left > 0) & ~(sound & jnp.isfinite(total))
        y |= {name: _where(lost, jnp.nan, y[name]) for name in dynamics.model.compartments}
        if dynamics.named(lambda component: component.triggered):
            y = _where(happens, dynamics.react(time, y, _FIRING_MEMORY), y)
        return y, time, happens

    def _channels(self, sde: SDE, y: State, t: Scalar, further: Further | None = None) -> _Channels:
        flows = sde.dynamics.flows(t, y)
        usable, fault = self.usable(flows, y)
        rates = [
            (route.shares() * rate[None]).ravel() if (route := choice_on(flow.link)) else rate
            for flow, rate in zip(flows, usable, strict=True)
        ]
        leaps: list[Effect] = sde.dynamics.leaps(t, y, further)
        changes = [
            {key: value for key, value in leap.state.items() if value is not y[key]}
            for leap in leaps
        ]
        return _Channels(flows, [*rates, *(leap.rate[None] for leap in leaps)], changes, fault)

    def _bound(self, length: Scalar, sde: SDE, y: State) -> Scalar:
        totals = [_total(self._channels(sde, y, share * length).rates) for share in _LOOKS]
        return _HEADROOM * jnp.stack(totals).max()


def _refusing(value: Array, source: Array) -> Array:
    return value + no_derivative(source) if eqx.is_inexact_array(value) else value


def _where(chosen: Bool[Array, ""], yes: Seen | float, no: Seen) -> Seen:
    def pick(a: Array, b: Array) -> Array:
        return b if a is b else jnp.where(chosen, a, b)

    return jax.tree.map(pick, yes, no)


def _draw(uniforms: StepUniforms, number: Int[Array, ""]) -> tuple[Scalar, Scalar]:
    """An exponential variate and a uniform one."""
    first, second = uniforms.words(number)
    tail = as_tail(first)
    # The series of −log(1 − x) keeps the digits of a short wait, which decides a rare event.
    short = -tail * (1 + -tail * (1 / 2 - tail * (1 / 3 - tail / 4)))
    wait = jnp.where((tail < 0) & (tail > -0.02), short, -log_of_uniform(uniform(tail)))
    share = jnp.minimum(uniform(as_tail(second, float)), 1 - epsilon())
    return wait.astype(float), share


def _further(uniforms: StepUniforms, proposal: Int[Array, ""], number: Array) -> Array:
    """A normal for the mark of a `proposal`. Only one event comes of it, so all can share that."""
    piece = uniforms.piece + _MOST_PIECES * (1 + number)
    return normal(as_tail(uniforms._replace(piece=piece).words(proposal)[0])).astype(float)[None]


def _running_sums(rates: Sequence[Array]) -> list[Array]:
    """For each array of `rates`, the sum of all the rates up to each of its entries."""
    sizes = np.array([len(each) for each in rates])
    if sizes.sum() > _UNROLLED:
        return jnp.split(jnp.cumsum(jnp.concatenate(rates), axis=0), np.cumsum(sizes)[:-1])
    sums = itertools.accumulate(row for each in rates for row in each)
    return [jnp.stack(list(itertools.islice(sums, size))) for size in sizes]


def _total(rates: Sequence[Array]) -> Array:
    return _running_sums(rates)[-1][-1]


def _fired(rates: Sequence[Array], level: Scalar) -> list[Array]:
    """Marks the channel within whose share of the running sum `level` lies, if any."""
    passed = [sums > level[None] for sums in _running_sums(jax.lax.stop_gradient(rates))]
    before = [jnp.zeros_like(passed[0][:1]), *(each[-1:] for each in passed[:-1])]
    return [
        here & ~jnp.concatenate([earlier, here[:-1]]) & (rate > 0)
        for here, earlier, rate in zip(passed, before, rates, strict=True)
    ]


def _log_rate(rates: Sequence[Array], fired: Sequence[Array]) -> Scalar:
    logs = [jnp.log(jnp.where(marks, rate, 1)) for rate, marks in zip(rates, fired, strict=True)]
    return jnp.concatenate(logs).sum(axis=0)


def _after_events(
    y: State, flows: Sequence[GroupFlow], leaps: Sequence[State], fired: Sequence[Array]
) -> State:
    for changes, marks in zip(leaps, fired[len(flows) :], strict=True):
        y = y | _where(marks[0], changes, {key: y[key] for key in changes})
    moves = []
    for flow, marks in zip(flows, fired, strict=False):
        counts = marks.astype(float)
        if route := choice_on(flow.link):
            by_way = counts.reshape(-1, len(flow.rate))
            moves.append(Moved(flow.link, by_way.sum(axis=0), route.gathered(by_way)))
        else:
            moves.append(Moved(flow.link, counts, flow.link.arriving(counts)))
    return after(y, moves)
