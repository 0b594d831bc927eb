"""Peaks and levels of a diffusion, also between the steps at which it is seen.

Looking only at the steps misses crossings, by a bias of the order of √step. A Brownian bridge that
begins a away from a level and ends b away, on the same side and with the variance v, touches it
with the chance exp(−2ab/v). So each path has a chance of having touched, given its steps, and one
more random number decides whether it did. That chance is continuous in the path, and so gives the
gradient. The same law gives the highest point of each step.
"""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree, UInt32

from jaxepi.errors import warn_accuracy
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.sde import SDE
from jaxepi.numerics.arrays import (
    Scalar,
    derivative_of,
    floats,
    is_traced,
    only_derivative,
    safe_sqrt,
)
from jaxepi.numerics.variates.generator import log_of_uniform
from jaxepi.simulation.random.draws import Variates

from .outcomes import AbstractOutcome, Exceeds, ExtinctionTime, FadeOut, PeakSize, first_summary
from .roughness import Roughness

_OUT_OF_REACH = 30
"""Where 2ab/v is larger, the chance of a touch is below 1e-13."""
_UNUSED_PIECE = 2**24
"""No step has so many pieces, so the bridge's numbers for this one are free."""


class _Look(NamedTuple):
    """The quantity at one time, and its variance in unit time."""

    time: Scalar
    value: Scalar
    variance: Scalar

    def spread_since(self, earlier: "_Look") -> Scalar:
        """The variance that noise has added since an `earlier` look."""
        return (self.time - earlier.time) * (earlier.variance + self.variance) / 2


class AbstractBridged(AbstractOutcome):
    """A `stated` outcome of a quantity that Brownian noise moves."""

    stated: eqx.AbstractVar[AbstractOutcome]
    roughness: eqx.AbstractVar[Roughness]

    @abc.abstractmethod
    def begun(self, variates: Variates) -> PyTree:
        """The summary of a path before it starts, from the `variates` of its first step."""

    def _look(self, t: Scalar, y: State) -> _Look:
        return _Look(t, self.roughness.value(t, y), self.roughness.variance(t, y))

    def _nothing_seen(self) -> _Look:
        return _Look(self.roughness.sde.dynamics.origin + floats(0), floats(0), floats(0))


class _Highest(NamedTuple):
    last: _Look
    highest: Scalar
    bits: UInt32[Array, ""]


class BridgedPeak(AbstractBridged):
    """`PeakSize`, with the highest point of each step drawn from its bridge."""

    stated: PeakSize
    roughness: Roughness

    def begun(self, variates: Variates) -> _Highest:
        assert variates.word is not None
        return _Highest(self._nothing_seen(), floats(-jnp.inf), variates.word())

    def update(self, seen: PyTree, dynamics: Dynamics, t: Scalar, y: State) -> _Highest:
        now = self._look(t, y)
        spread = now.spread_since(seen.last)
        # Only the few steps near the peak count, so the top bits of a congruential generator do.
        bits = seen.bits * np.uint32(747796405) + np.uint32(2891336453)
        uniform = ((bits >> np.uint32(9)).astype(jnp.float32) + np.float32(0.5)) / np.float32(2**23)
        rise = now.value - seen.last.value
        excess = safe_sqrt(rise**2 - 2 * spread * log_of_uniform(uniform).astype(float)) - rise
        top = now.value + jnp.where(spread > 0, excess / 2, 0)
        return _Highest(now, jnp.where(top > seen.highest, top, seen.highest), bits)

    def finish(self, seen: PyTree, times: Array, path: State) -> Array:
        return seen.highest


class _Watch(NamedTuple):
    """A path as it was last seen.

    Attributes:
        missed: the chance that the event has not come so far.
        leapt: 1 if it came where no noise acted, so that `missed` jumped.
        lot: a uniform number. The event has come once `missed` is no higher.
        when: the time by which that was so.
    """

    last: _Look
    missed: Scalar
    leapt: Scalar
    lot: Scalar
    when: Scalar


class _AbstractLevel(AbstractBridged):
    """An event that comes when the quantity meets a level.

    Attributes:
        rough: whether noise acts at the level itself. At zero, most noise has died away.
    """

    stated: eqx.AbstractVar[Exceeds | FadeOut | ExtinctionTime]
    roughness: Roughness
    rough: Bool[Array, ""]

    @abc.abstractmethod
    def _comes(self, before: Array, after: Array, begun: Array, noisy: Array) -> Bool[Array, ""]:
        """Whether the event is certain, from the heights above the level at two looks."""

    def _in_time(self, t: Scalar) -> Array | bool:
        return True

    def begun(self, variates: Variates) -> _Watch:
        assert variates.spare is not None
        lot = jax.lax.erfc(variates.spare(jnp.int32(_UNUSED_PIECE)) * 0.5**0.5) / 2
        # At the start nothing came before, which a value at the level stands for.
        first = self._nothing_seen()._replace(value=self.stated.level + floats(0))
        return _Watch(first, floats(1), floats(0), lot, floats(jnp.inf))

    def update(self, seen: PyTree, dynamics: Dynamics, t: Scalar, y: State) -> _Watch:
        now = self._look(t, y)
        before = seen.last.value - self.stated.level
        after = now.value - self.stated.level
        spread = jnp.where(self.rough, now.spread_since(seen.last), 0)
        begun = t > dynamics.origin
        watching = (seen.missed > 0) & self._in_time(t)
        comes = watching & self._comes(before, after, begun, spread > 0)
        product = 2 * before * after
        near = watching & (product >= 0) & (product < _OUT_OF_REACH * spread)
        touches = jnp.exp(-jnp.where(near, product, 0) / jnp.where(near, spread, 1))
        missed = jnp.where(comes, 0, seen.missed * jnp.where(near, 1 - touches, 1))
        leapt = jnp.where(comes & begun & (spread == 0), 1, seen.leapt)
        # In float32 the lot can round to 1, which must not pass a path that never came near.
        has_come = (seen.lot >= missed) & (missed < 1)
        when = jnp.where(has_come & (t < seen.when), t, seen.when)
        return _Watch(now, missed, leapt, seen.lot, when)


class _AbstractChance(_AbstractLevel):
    event: ClassVar[bool] = True

    @property
    def smooth(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """An event, or a switch of regime, could take a path over the level at one stroke."""
        return not self.roughness.sde.dynamics.named(lambda each: each.moves() or not each.smooth)

    def finish(self, seen: PyTree, times: Array, path: State) -> Array:
        gap = seen.last.value - self.stated.level
        unknown = only_derivative(gap * jnp.where(seen.leapt > 0, jnp.nan, 0))
        return floats(jnp.isfinite(seen.when)) - derivative_of(seen.missed) + unknown


class BridgedExceeds(_AbstractChance):
    stated: Exceeds

    def _comes(self, before: Array, after: Array, begun: Array, noisy: Array) -> Bool[Array, ""]:
        return after > 0


class BridgedFadeOut(_AbstractChance):
    stated: FadeOut

    def _comes(self, before: Array, after: Array, begun: Array, noisy: Array) -> Bool[Array, ""]:
        # A Brownian path that rises through a level falls back to it at once.
        return ((before > 0) & (after <= 0)) | (noisy & (before <= 0) & (after > 0))

    def _in_time(self, t: Scalar) -> Array:
        return t <= self.stated.by


class BridgedExtinction(_AbstractLevel):
    smooth: ClassVar[bool] = False
    censorable: ClassVar[bool] = True
    stated: ExtinctionTime

    def _comes(self, before: Array, after: Array, begun: Array, noisy: Array) -> Bool[Array, ""]:
        return after <= 0

    def finish(self, seen: PyTree, times: Array, path: State) -> Array:
        return jnp.where(jnp.isfinite(seen.when), seen.when, jnp.nan)


_LEVELS = {Exceeds: BridgedExceeds, FadeOut: BridgedFadeOut, ExtinctionTime: BridgedExtinction}


def bridged(name: str, outcome: AbstractOutcome, sde: SDE, step: float) -> AbstractOutcome:
    """`outcome`, or its form that looks between steps of this length if it has need of one."""
    if not isinstance(outcome, PeakSize | Exceeds | FadeOut | ExtinctionTime):
        return outcome
    # A user's subclass may count in its own way.
    own = type(outcome) in (PeakSize, *_LEVELS)
    if not own or (roughness := Roughness.of(outcome.of, sde, step)) is None:
        return outcome
    if isinstance(outcome, PeakSize):
        return BridgedPeak(outcome, roughness)
    first, rough = roughness.at_level(outcome.level)
    if not is_traced((first, rough, outcome.level)):
        if not rough:
            return outcome
        if isinstance(outcome, FadeOut) and first <= outcome.level:
            warn_accuracy(
                f"The outcome '{name}' starts at or below its level. Noise takes a path back over a"
                " level as soon as it gets there, so each path that reaches it counts as fading"
                " out. Set the level below the start, or use whole counts."
            )
    return _LEVELS[type(outcome)](roughness=roughness, rough=rough, stated=outcome)


def as_stated(outcome: AbstractOutcome) -> AbstractOutcome:
    return outcome.stated if isinstance(outcome, AbstractBridged) else outcome


def summary_at_start(outcome: AbstractOutcome, variates: Variates) -> PyTree:
    """The summary of a path before it starts, from the `variates` of its first step."""
    if not isinstance(outcome, AbstractBridged):
        return first_summary(outcome)
    return outcome.begun(variates)
