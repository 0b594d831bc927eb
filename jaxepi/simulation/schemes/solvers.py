"""Diffrax solvers that use the structure of an `SDE`, which they take as `args`."""

# These take only the times and the terms that `Diffusion` gives them, not all that Diffrax allows.
# pyright: reportIncompatibleMethodOverride=false

import abc
from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxepi.errors import InputError
from jaxepi.models.flows import Channel, State, net_change, transfer
from jaxepi.models.noise import Proportional
from jaxepi.models.outflows import gains_and_losses
from jaxepi.models.sde import SDE, Increment
from jaxepi.numerics.arrays import Time, expm1_ratio


class NoiseTerm(diffrax.AbstractTerm):
    """The noise of the `SDE` in `args` over one step, without forming a diffusion matrix."""

    increment: Increment

    def vf(self, t: Time, y: State, args: SDE) -> tuple[SDE, State, list[Channel]]:
        return args, y, args.channels(t, y)

    def contr(self, t0: ArrayLike, t1: ArrayLike, **kwargs: object) -> Increment:
        return self.increment

    def prod(self, vf: tuple[SDE, State, list[Channel]], control: Increment) -> State:
        sde, y, channels = vf
        return sde.kick(channels, sde.split(control), y)


def step_terms(increment: Increment) -> diffrax.MultiTerm:
    """The terms of one step. Delay filters stand still in it, and are advanced exactly after."""
    drift = diffrax.ODETerm(lambda t, y, sde: sde.drift(t, y, hold_filters=True))
    return diffrax.MultiTerm(drift, NoiseTerm(increment))


class _AbstractChannelSolver(diffrax.AbstractItoSolver):
    term_structure: ClassVar = diffrax.MultiTerm[tuple[diffrax.ODETerm, NoiseTerm]]
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 1

    def strong_order(self, terms: diffrax.AbstractTerm) -> float:
        """This holds if the channels do not act on each other's amplitudes. Otherwise it is ½."""
        return 1

    def init(self, terms: diffrax.AbstractTerm, t0: Time, t1: Time, y0: State, args: SDE) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: Time, y0: State, args: SDE) -> object:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Time,
        t1: Time,
        y0: State,
        args: SDE,
        solver_state: None,
        made_jump: ArrayLike,
    ) -> tuple[State, None, dict[str, State], None, diffrax.RESULTS]:
        dt, increment = terms.contr(t0, t1)
        y1 = self.advance(args, t0, dt, y0, args.split(increment))
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    @abc.abstractmethod
    def advance(self, sde: SDE, t: Time, dt: Time, y: State, dw: list[Array]) -> State: ...


def _shifted(y: State, dt: Time, drift: State) -> State:
    return jax.tree.map(lambda value, rate: value + dt * rate, y, drift)


def _kick(sde: SDE, t: Time, dt: Time, y: State, dw: list[Array], corrected: list[Array]) -> State:
    """The noise of a step, from increments that allow for each channel's effect on itself.

    Channels that share a Brownian motion also get Milstein's term for their effect on each other.
    """
    channels = sde.channels(t, y)
    amounts = [channel.amplitude * w for channel, w in zip(channels, corrected, strict=True)]
    for index, term in sde.shared_terms(t, y).items():
        amounts[index] = amounts[index] + term / 2 * (dw[index] ** 2 - dt)
    return transfer([channel.link for channel in channels], amounts, y)


class Milstein(_AbstractChannelSolver):
    """Milstein's method with each channel's own correction, ½aₖ(∂aₖ/∂uₖ)(dWₖ² − dt).

    It costs O(d), where `diffrax.ItoMilstein` builds a d × m × m tensor.
    """

    def advance(self, sde: SDE, t: Time, dt: Time, y: State, dw: list[Array]) -> State:
        corrected = [w + s / 2 * (w * w - dt) for w, s in zip(dw, sde.slopes(t, y), strict=True)]
        kick = _kick(sde, t, dt, y, dw, corrected)
        return _shifted(_shifted(y, dt, sde.drift(t, y, hold_filters=True)), 1.0, kick)


def geometric_increment(slope: Array, dw: Array, dt: Time) -> Array:
    """How far dx = (a + slope·x) dW moves from x = 0 in one step, per unit a. This is exact."""
    centred = dw - slope * dt / 2
    return centred * expm1_ratio(slope * centred)


class _AbstractSplitting(_AbstractChannelSolver):
    """Half a midpoint step of the drift, the noise, and another half.

    Without `symmetric` it takes one whole drift step, which gives the same long-run growth rates
    for half the work.
    """

    symmetric: bool = eqx.field(default=True, static=True)

    @abc.abstractmethod
    def noise(self, sde: SDE, t: Time, dt: Time, y: State, dw: list[Array]) -> State: ...

    def advance(self, sde: SDE, t: Time, dt: Time, y: State, dw: list[Array]) -> State:
        def flow(t: Time, span: Time, y: State) -> State:
            def stage(guess: State, half: Array | int) -> tuple[State, None]:
                drift = sde.drift(t + half * span / 2, guess, hold_filters=True)
                return _shifted(y, (half + 1) * span / 2, drift), None

            if not self.symmetric:
                return stage(stage(y, 0)[0], 1)[0]
            # Without a loop, XLA fuses all five stages into one kernel that it cannot vectorise.
            return jax.lax.scan(stage, y, jnp.arange(2.0))[0]

        span = dt / 2 if self.symmetric else dt
        y = flow(t, span, y)
        t = t + span
        y = _shifted(y, 1.0, self.noise(sde, t, dt, y, dw))
        return flow(t, span, y) if self.symmetric else y


class EulerSplitting(_AbstractSplitting):
    """With Euler's step for the noise, which needs no slopes. Its weak order is 1."""

    def noise(self, sde: SDE, t: Time, dt: Time, y: State, dw: list[Array]) -> State:
        return sde.kick(sde.channels(t, y), dw, y)


class Splitting(_AbstractSplitting):
    """Strang splitting, with the exact solution for each noise.

    Its weak order is 2 for proportional and around-equilibrium noise, and 1 with delays, drivers
    or noise on flows.
    """

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 2

    def noise(self, sde: SDE, t: Time, dt: Time, y: State, dw: list[Array]) -> State:
        exact = [geometric_increment(s, w, dt) for s, w in zip(sde.slopes(t, y), dw, strict=True)]
        return _kick(sde, t, dt, y, dw, exact)


class Positive(_AbstractChannelSolver):
    """A method of strong order 1 that stays positive at any step, for proportional noise.

    Each compartment's inflow and per-capita outflow are frozen, and that linear equation and
    the geometric noise are both solved exactly. Totals are conserved only to first order.
    """

    def advance(self, sde: SDE, t: Time, dt: Time, y: State, dw: list[Array]) -> State:
        model = sde.dynamics.model
        channels = sde.channels(t, y)
        others = any(not isinstance(noise, Proportional) for noise in model.noises)
        if others or any(channel.slope is None for channel in channels):
            raise InputError(
                "the positive solver is for proportional noise: under other noise the exact "
                "solution can reach zero or cross it. Use euler or milstein."
            )
        flows = sde.dynamics.flows(t, y)
        # Where the flows are limited to what is there, they can be taken as they are.
        safe = () if sde.dynamics.limit is None else sde.dynamics.limit.names
        limited = {name: y[name] for name in sde.dynamics.layout.nonnegative if name not in safe}
        gain, loss = gains_and_losses(flows, limited)
        following = _shifted(y, dt, net_change(flows, y))
        for name, x in limited.items():
            decay = -dt * jnp.where(x > 0, loss[name] / jnp.where(x > 0, x, 1), 0)
            following[name] = x * jnp.exp(decay) + dt * gain[name] * expm1_ratio(decay)
        if sde.dynamics.named(lambda component: component.compensated):
            # A compensator is in proportion to its compartment, or else can take that below zero.
            pulls = sde.dynamics.compensated(t, y, jax.tree.map(jnp.zeros_like, y))
            for name in sde.dynamics.model.compartments:
                losing = (pulls[name] < 0) & (y[name] > 0)
                factor = jnp.exp(dt * pulls[name] / jnp.where(losing, y[name], jnp.inf))
                following[name] = following[name] * factor + dt * jnp.where(losing, 0, pulls[name])
        for channel, sigma, w in zip(channels, sde.slopes(t, y), dw, strict=True):
            ito = sigma**2 * dt / 2 if model.convention == "ito" else 0
            following[str(channel.link.target)] *= jnp.exp(sigma * w - ito)
        return following


AUTO = "auto"
"""Euler's method, or the equation's own solution if nothing in it is random."""
RUNGE_KUTTA = "runge-kutta"
"""The same without cutting up the steps, for a search that checks their bias by itself."""
SOLVERS: dict[str, diffrax.AbstractItoSolver] = {
    "euler": diffrax.Euler(),
    "milstein": Milstein(),
    "splitting": Splitting(),
    "positive": Positive(),
}


def takes_channels(solver: object) -> bool:
    """Whether `solver` works on `step_terms`, which form no matrix."""
    return isinstance(solver, _AbstractChannelSolver | diffrax.Euler)
