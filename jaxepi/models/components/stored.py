"""Delays with an end, in the form that follows a path: they read its stored past.

A filter can stand for the same kernel, as it does in a linear analysis, but it rings where its
input jumps. These do not, and they never give a negative amount of a positive input.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.models.delays.filters import Signal
from jaxepi.models.delays.kernels import AbstractWindow
from jaxepi.models.delays.tape import Past, Tape
from jaxepi.models.flows import State, total_key
from jaxepi.models.layout import Role, Slot
from jaxepi.numerics.arrays import Scalar, Time, derivative_of, epsilon, floats

from .base import AbstractComponent, ModelContext, Normals
from .report import AbstractReport

_TAPS_IN_A_STEP = 32
_TAPS_AT_A_ROW = 256
"""At about so many lags the past is read, if a kernel is spread out."""


def _key(part: str, name: str) -> str:
    return f"{part}:{name}"


class AbstractStored(AbstractComponent):
    """Notes a running total on a tape. The loop over time calls the three methods below.

    Times count from the start of the run, except for `origin`, which is that start.
    """

    kernel: eqx.AbstractVar[AbstractWindow]
    tape: eqx.AbstractVar[Tape]

    @abc.abstractmethod
    def total(self, name: str, y: State) -> Signal:
        """The running total at present."""

    @abc.abstractmethod
    def lowered(self, name: str, y: State, amount: Signal) -> State:
        """Its slots once the total is counted from `amount` further on."""

    def recall(self, site: ModelContext, origin: Time, t: Time, length: Time, y: State) -> State:
        """Its slots for the step of this `length` that begins at `t`."""
        return {_key("began", site.name): self.total(site.name, y)}

    def record(self, site: ModelContext, start: Time, end: Time, y: State) -> State:
        """Its slots once a step has led to `y`."""
        name = site.name
        began = y[_key("began", name)]
        past, restart = self.tape.write(
            self._past(name, y), (start, began), (end, self.total(name, y))
        )
        return self._holding(name, past) | self.lowered(name, y, restart)

    @abc.abstractmethod
    def look_back(self, site: ModelContext, origin: Time, t: Time, y: State) -> State:
        """Its slots as an observation at `t` should see them."""

    def slots(self, site: ModelContext) -> tuple[Slot, ...]:
        return (
            Slot(_key("ring", site.name), (self.tape.resolution.nodes, site.groups), Role.past),
            Slot(_key("lap", site.name), (site.groups,), Role.past),
            Slot(_key("began", site.name), (site.groups,), Role.past),
        )

    def _past(self, name: str, y: State) -> Past:
        return Past(y[_key("ring", name)], y[_key("lap", name)])

    def _holding(self, name: str, past: Past) -> State:
        return {_key("ring", name): past.ring, _key("lap", name): past.lap}

    def _at_first(self, name: str, rate: Signal) -> State:
        """Its past at the start: the kernel's history, or else this constant `rate`."""
        times = self.tape.first_times()
        history = self.kernel.history
        ring = times[:, None] * rate[None] if history is None else history.integral(times)
        past = Past(jnp.broadcast_to(ring, (len(times), len(rate))), jnp.zeros_like(rate))
        return self._holding(name, past) | {_key("began", name): jnp.zeros_like(rate)}

    def _lags(self, shares: np.ndarray) -> Float[Array, "taps _"]:
        return floats(shares)[:, None] * jnp.atleast_1d(self.kernel.length)[None]


class StoredDelay(AbstractStored):
    """Offers ∫ f(s) u(t − s) ds, from the stored integral of u.

    Over a step it offers its mean over that step, so a flow that repeats u moves the right amount.

    Attributes:
        gradual: let it follow a straight line through each step instead. An adaptive solver can
            then find where it crosses a level.
    """

    kernel: AbstractWindow
    tape: Tape
    gradual: bool = eqx.field(static=True)

    def total(self, name: str, y: State) -> Signal:
        return y[_key("integral", name)]

    def lowered(self, name: str, y: State, amount: Signal) -> State:
        return {_key("integral", name): self.total(name, y) - amount}

    def slots(self, site: ModelContext) -> tuple[Slot, ...]:
        flowing = ("integral", "value", "slope") if self.gradual else ("integral", "value")
        own = (Slot(_key(part, site.name), (site.groups,), Role.delay) for part in flowing)
        return *own, *super().slots(site)

    def offer(self, site: ModelContext, t: Time, y: State) -> State:
        return {site.name: y[_key("value", site.name)]}

    def settle(self, site: ModelContext, t: Time, y: State) -> State:
        value = site.lagged(t, y)[site.name]
        if (history := self.kernel.history) is not None:
            shares, weights = self.kernel.quadrature(_TAPS_IN_A_STEP)
            lags = jnp.broadcast_to(self._lags(shares), (len(shares), site.groups))
            value = floats(weights) @ history.at(-lags)
        return {_key("value", site.name): self._by_group(self.kernel.mass, site) * value}

    def start(
        self, site: ModelContext, t: Time, y: State, normals: Normals, scale: Scalar
    ) -> State:
        return self._at_first(site.name, site.lagged(t, y)[site.name])

    def drift(self, site: ModelContext, t: Time, y: State) -> State:
        drift = {_key("integral", site.name): site.lagged(t, y)[site.name]}
        if self.gradual:
            drift[_key("value", site.name)] = y[_key("slope", site.name)]
        return drift

    def prepare(self, length: Time) -> Scalar:
        return floats(length)

    def follow(
        self,
        site: ModelContext,
        prepared: Scalar,
        before: tuple[Time, State],
        after: tuple[Time, State],
    ) -> State:
        ends = site.lagged(*before)[site.name] + site.lagged(*after)[site.name]
        return {_key("integral", site.name): self.total(site.name, before[1]) + prepared / 2 * ends}

    def recall(self, site: ModelContext, origin: Time, t: Time, length: Time, y: State) -> State:
        rate = site.lagged(origin + t + length / 2, y)[site.name]

        def around(ahead: Time) -> Signal:
            return self._mean(site, t, y, rate, ahead, length)

        slots = super().recall(site, origin, t, length, y)
        if not self.gradual:
            return slots | {_key("value", site.name): around(length / 2)}
        first = around(0.0)
        slope = (around(length) - first) / length
        return slots | {_key("value", site.name): first, _key("slope", site.name): slope}

    def look_back(self, site: ModelContext, origin: Time, t: Time, y: State) -> State:
        rate = site.lagged(origin + t, y)[site.name]
        value = self._mean(site, t, y, rate, 0.0, self.tape.resolution.step)
        return {_key("value", site.name): value}

    def _mean(
        self, site: ModelContext, t: Time, y: State, rate: Signal, ahead: Time, width: Time
    ) -> Signal:
        """Its mean over a stretch of this `width`, whose middle lies `ahead` of `t`.

        Whatever it needs from after `t`, as a short delay does, is taken to go on at this `rate`.
        """
        shares, levels = self.kernel.staircase(_TAPS_IN_A_STEP)
        lags = self._lags(shares) - ahead
        if self.kernel.spread:
            heights = floats(levels)[:, None] / jnp.atleast_1d(self.kernel.length)[None]
        else:
            lags = lags + width * floats([[-0.5], [0.5]])
            heights = jnp.ones((1, 1)) / width
        present = self.total(site.name, y)
        # A kernel that begins at once has a first tap that never lies in the past.
        recent = int(shares[0] == 0)
        past = self._past(site.name, y)
        earlier = self.tape.read(past, t, present, jnp.maximum(lags[recent:], 0))
        totals = jnp.concatenate([present[None][:recent], earlier])
        totals = totals + jnp.maximum(-lags, 0) * rate[None]
        mass = self._by_group(self.kernel.mass, site)
        return mass * jnp.sum(heights * (totals[:-1] - totals[1:]), axis=0)

    @staticmethod
    def _by_group(value: Array, site: ModelContext) -> Signal:
        return jnp.broadcast_to(value, (site.groups,))


class StoredReport(AbstractStored, AbstractReport):
    """Keeps what `flow` has given to a column, from the stored total of that flow.

    Attributes:
        rate: of the flow before the start, unless the kernel has a history.
    """

    flow: str = eqx.field(static=True)
    kernel: AbstractWindow
    tape: Tape
    rate: Signal

    def total(self, name: str, y: State) -> Signal:
        return y[_key("earlier", name)] + y[total_key(self.flow)]

    def lowered(self, name: str, y: State, amount: Signal) -> State:
        keys = _key("earlier", name), _key("opening", name)
        return {key: y[key] - amount for key in keys}

    def slots(self, site: ModelContext) -> tuple[Slot, ...]:
        # The total before this row, and its reported part: when the period began, and by its end.
        parts = "earlier", "opening", "amount"
        own = (Slot(_key(part, site.name), (site.groups,), Role.record) for part in parts)
        return *own, *super().slots(site)

    def start(
        self, site: ModelContext, t: Time, y: State, normals: Normals, scale: Scalar
    ) -> State:
        slots = self._at_first(site.name, self.rate)
        return slots | {_key("opening", site.name): self._reported(site.name, 0.0, y | slots)}

    def look_back(self, site: ModelContext, origin: Time, t: Time, y: State) -> State:
        name = site.name
        opening = y[_key("opening", name)]
        amount = self._reported(name, t, y) - opening
        # Rounding must not turn a period without reports into one with a negative count.
        size = jnp.abs(opening) + jnp.abs(y[_key("lap", name)])
        nothing = jnp.abs(amount) <= 64 * epsilon() * jax.lax.stop_gradient(size)
        return {_key("amount", name): jnp.where(nothing, derivative_of(amount), amount)}

    def _reported(self, name: str, t: Time, y: State) -> Signal:
        """How much of the total has been reported by `t`, at unit mass."""
        taps = min(self.tape.resolution.nodes, _TAPS_AT_A_ROW)
        shares, weights = self.kernel.quadrature(taps)
        totals = self.tape.read(self._past(name, y), t, self.total(name, y), self._lags(shares))
        return jnp.sum(floats(weights)[:, None] * totals, axis=0)

    def amount(self, name: str, y: State) -> Signal:
        return self.kernel.mass * y[_key("amount", name)]

    def restarted(self, name: str, y: State, fresh: Bool[Array, ""]) -> State:
        closed = jnp.where(fresh, y[_key("amount", name)], 0)
        return {
            _key("earlier", name): self.total(name, y),
            _key("opening", name): y[_key("opening", name)] + closed,
            _key("amount", name): y[_key("amount", name)] - closed,
        }
