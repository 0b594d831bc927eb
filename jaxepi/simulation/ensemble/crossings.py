"""The chance that a diffusion passes a level, also between the steps at which it is seen.

Looking only at the steps misses crossings, by a bias of the order of √step. A Brownian bridge that
begins a below a level and ends b below it, with the variance v, touches it with the chance
exp(−2ab/v). So each path has a chance of having crossed, given its steps, and one more random
number decides whether it did. That chance is continuous in the path, and so gives the gradient.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.sde import SDE
from jaxepi.numerics.arrays import Scalar, derivative_of, floats, only_derivative
from jaxepi.numerics.programs.compiling import shapes_only
from jaxepi.numerics.tracing.dependence import depends_on
from jaxepi.simulation.random.draws import Variates

from .outcomes import AbstractOutcome, Exceeds, measure

_OUT_OF_REACH = 30
"""Where 2ab/v is larger, the chance of a touch is below 1e-13."""
_UNUSED_PIECE = 2**24
"""No step has so many pieces, so the bridge's numbers for this one are free."""


class _Watch(NamedTuple):
    """A path as it was last seen.

    Attributes:
        gap: how far it was below the level.
        variance: that of the quantity in unit time.
        below: the chance that it has stayed below the level all along.
        leapt: 1 if it passed the level where no noise acted, so that `below` jumped.
        lot: a uniform number, which decides whether it crossed between two steps.
    """

    time: Scalar
    gap: Scalar
    variance: Scalar
    below: Scalar
    leapt: Scalar
    lot: Scalar


class BridgedExceeds(AbstractOutcome):
    """`Exceeds`, for a quantity that the Brownian noise of `sde` moves."""

    event: ClassVar[bool] = True
    stated: Exceeds
    sde: SDE

    @property
    def smooth(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """An event, or a switch of regime, could take a path over the level at one stroke."""
        return not self.sde.dynamics.named(lambda each: each.moves() or not each.smooth)

    def begun(self, variates: Variates) -> _Watch:
        """The summary of a path before it starts, from the `variates` of its first step."""
        normal = variates.bridge(jnp.int32(_UNUSED_PIECE))[0]
        lot = jax.lax.erfc(normal * 0.5**0.5) / 2
        zero = floats(0)
        return _Watch(self.sde.dynamics.origin + zero, zero, zero, floats(1), zero, lot)

    def update(self, seen: PyTree, dynamics: Dynamics, t: Scalar, y: State) -> _Watch:
        gap = self.stated.level - measure(self.stated.of, dynamics, t, y)
        variance = jnp.sum(_response(self.stated, self.sde, t, y) ** 2)
        spread = (t - seen.time) * (seen.variance + variance) / 2
        product = 2 * seen.gap * gap
        near = (gap >= 0) & (seen.below > 0) & (product < _OUT_OF_REACH * spread)
        touches = jnp.exp(-jnp.where(near, product, 0) / jnp.where(near, spread, 1))
        below = jnp.where(gap < 0, 0, seen.below * jnp.where(near, 1 - touches, 1))
        leapt = (gap < 0) & (t > dynamics.origin) & (seen.below > 0) & (spread == 0)
        return _Watch(t, gap, variance, below, jnp.where(leapt, 1, seen.leapt), seen.lot)

    def finish(self, seen: PyTree, times: Array, path: State) -> Array:
        # In float32 the lot can round to 1, which must not pass a path that never came near.
        crossed = floats((seen.lot >= seen.below) & (seen.below < 1))
        unknown = only_derivative(seen.gap * jnp.where(seen.leapt > 0, jnp.nan, 0))
        return crossed - derivative_of(seen.below) + unknown


def bridged(outcome: AbstractOutcome, sde: SDE) -> AbstractOutcome:
    """`outcome`, or its form that allows for crossings between steps if it has need of one."""
    if isinstance(outcome, Exceeds) and sde.noise_size and not sde.dynamics.whole:
        return BridgedExceeds(outcome, sde) if _is_moved(outcome, sde) else outcome
    return outcome


def _kicked(outcome: Exceeds, sde: SDE, t: Scalar, y: State, increments: Array) -> Scalar:
    """The quantity after the Brownian motions have moved by `increments`."""
    channels = sde.channels(t - sde.dynamics.origin, y)
    kick = sde.kick(channels, sde.split(increments), y)
    return measure(outcome.of, sde.dynamics, t, y | {key: y[key] + x for key, x in kick.items()})


def _response(outcome: Exceeds, sde: SDE, t: Scalar, y: State) -> Array:
    """How the quantity moves with each Brownian motion."""
    return jax.grad(lambda dw: _kicked(outcome, sde, t, y, dw))(jnp.zeros(sde.noise_size))


@shapes_only
def _is_moved(outcome: Exceeds, sde: SDE) -> bool:
    y = sde.dynamics.layout.full(1)
    return depends_on(lambda dw: _kicked(outcome, sde, floats(0), y, dw), jnp.zeros(sde.noise_size))
