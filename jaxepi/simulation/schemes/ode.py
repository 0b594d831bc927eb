"""The solution without noise, by an adaptive solver that finds where conditions are met."""

from typing import ClassVar, NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, Real

from ...models.dynamics import Dynamics
from ...models.flows import State
from ...models.layout import Vector
from ...models.sde import SDE, Increment
from ...numerics.arrays import Scalar, Time, derivative_of, epsilon, floats, frozen
from .base import AbstractScheme

_MAX_STEPS = 8192
_CHECKPOINTS = 32
_LOOKS = 128
_NARROWINGS = 4
"""A crossing is bracketed among `_LOOKS` times, this often over: to 4e-9 of the stretch."""
_MOST_CROSSINGS = 256
"""In one stretch. An event reports itself as endless well before, so this only ends the loop."""


def without_noise(dynamics: Dynamics, elapsed: Time, y: State) -> State:
    """`y` with its drivers as they are `elapsed` later, if no noise moves them."""
    if not dynamics.draws:
        return y
    # A driver may take the root of its variance, whose derivative does not exist at zero.
    elapsed = jnp.maximum(elapsed, epsilon() ** 2)
    unmoved = jnp.zeros(dynamics.draws)
    return dynamics.advance(elapsed, y, dynamics.prepare(elapsed), unmoved, floats(epsilon()))


class _Progress(NamedTuple):
    y: State
    elapsed: Scalar
    unfinished: Bool[Array, ""]


class Adaptive(AbstractScheme):
    """Tsitouras's explicit method or, if `stiff`, Kværnø's implicit one. A failure gives NaN.

    Attributes:
        smallest: the size of the smallest compartment that must be resolved.
        forward: differentiate in forward mode, rather than in reverse.
    """

    adaptive: ClassVar[bool] = True
    smallest: Scalar
    stiff: bool = eqx.field(static=True)
    forward: bool = eqx.field(static=True)

    @property
    def tolerance(self) -> float:
        return max(1e-9, 10 * epsilon())

    def flow(
        self, sde: SDE, length: Scalar, y: State, increment: Increment, prepared: list[PyTree]
    ) -> State:
        dynamics = sde.dynamics
        if not dynamics.named(lambda component: component.triggered):
            return self._moved(dynamics, length, y)

        def to_next_crossing(progress: _Progress) -> _Progress:
            here = dynamics.at(dynamics.origin + progress.elapsed)
            left = length - progress.elapsed
            found, wait = self._first_crossing(*frozen((here, left, progress.y)))
            # A condition that the last jump made true has that jump's time. Any other crossing is
            # held fixed here, so that the whole derivative of its time comes from the condition.
            crossing = found & ~(here.triggers(0.0, progress.y) > 0).any()
            wait = jnp.where(crossing, wait - derivative_of(progress.elapsed), wait)
            wait = jnp.where(found, wait, left)
            y = self._moved(here, wait, progress.y)
            y, shift = _on_the_boundary(here.at(here.origin + wait), y, crossing)
            y = here.react(wait + shift, y, memory=1.0)
            return _Progress(y, progress.elapsed + wait + shift, found)

        end = eqxi.while_loop(
            lambda progress: progress.unfinished,
            to_next_crossing,
            _Progress(dynamics.react(0.0, y, memory=0.0), floats(0), jnp.array(True)),
            max_steps=_MOST_CROSSINGS,
            kind="lax" if self.forward else "checkpointed",
        )
        return end.y | dynamics.unpack(jnp.where(end.unfinished, jnp.nan, dynamics.pack(end.y)))

    def _moved(self, dynamics: Dynamics, length: Scalar, y: State) -> State:
        x = self._solve(dynamics, length, y, diffrax.SaveAt(t1=True))[0]
        return without_noise(dynamics, length, y | dynamics.unpack(x))

    def _solve(
        self, dynamics: Dynamics, length: Scalar, y: State, saved: diffrax.SaveAt
    ) -> Float[Array, "saved size"]:
        """Packed states at shares of `length`."""
        x = dynamics.pack(y)
        sound = jnp.isfinite(x).all()

        def field(
            share: Real[Array, ""], x: Vector, args: tuple[Dynamics, Scalar, State]
        ) -> Vector:
            system, span, start = args
            t = span * floats(share)
            drift = system.holding(without_noise(system, t, start)).field(x, t)
            return span * jnp.where(sound, drift, 0)

        # Time is a share of the length. Diffrax checks traced ends with a host callback, which
        # would keep a whole fit out of the compilation cache.
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),  # pyright: ignore[reportArgumentType]
            diffrax.Kvaerno5() if self.stiff else diffrax.Tsit5(),
            t0=0.0,
            t1=1.0,
            dt0=1 / 8,
            y0=jnp.where(sound, x, 0),
            args=(dynamics, length, y),
            saveat=saved,
            stepsize_controller=diffrax.PIDController(
                rtol=self.tolerance, atol=self.tolerance * self.smallest / 100
            ),
            adjoint=(
                diffrax.ForwardMode()
                if self.forward
                else diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS)
            ),
            max_steps=_MAX_STEPS,
            throw=False,
        )
        solved = sound & (solution.result == diffrax.RESULTS.successful)
        return jnp.where(solved, jnp.asarray(solution.ys), jnp.nan)

    def _first_crossing(
        self, dynamics: Dynamics, length: Scalar, y: State
    ) -> tuple[Bool[Array, ""], Scalar]:
        """Whether a trigger rises above zero within `length`, and a time just after it does.

        Diffrax's own events compare the ends of each step, and so miss a condition that holds
        only within one. This looks at the dense output instead.
        """
        shares = jnp.linspace(0, 1, _LOOKS + 1)

        def narrow(bracket: _Bracket) -> _Bracket:
            here = dynamics.at(dynamics.origin + bracket.start)

            def look(t: Scalar, x: Vector) -> tuple[State, Array]:
                state = without_noise(here, t, bracket.y | here.unpack(x))
                return state, (here.triggers(t, state) > 0).any()

            xs = self._solve(here, bracket.width, bracket.y, diffrax.SaveAt(ts=shares))
            states, crossed = jax.vmap(look)(bracket.width * shares, xs)
            # Rounding can hide a crossing that a wider bracket saw. It is then at the very end.
            before = jnp.argmax(crossed[1:].at[-1].set(True))
            return _Bracket(
                y=jax.tree.map(lambda values: values[before], states),
                start=bracket.start + bracket.width * shares[before],
                width=bracket.width / _LOOKS,
                rounds=bracket.rounds + 1,
                found=jnp.where(bracket.rounds == 0, crossed[1:].any(), True),
            )

        end = jax.lax.while_loop(
            lambda bracket: bracket.found & (bracket.rounds < _NARROWINGS),
            narrow,
            _Bracket(y, floats(0), length, jnp.int32(0), jnp.array(True)),
        )
        return end.found, jnp.minimum(end.start + end.width + self.tolerance * length, length)


class _Bracket(NamedTuple):
    y: State
    start: Scalar
    width: Scalar
    rounds: Array
    found: Bool[Array, ""]


def _on_the_boundary(dynamics: Dynamics, y: State, found: Array) -> tuple[State, Scalar]:
    """`y` and a shift of time that is zero, both with the derivatives of the crossing.

    A change δg in the trigger moves the crossing by −δg/ġ, and the state along its drift with it.
    """
    still, state = frozen((dynamics, y))
    drift = still.holding(state).field(still.pack(state))

    def ahead(shift: Scalar, y: State) -> State:
        moved = y | dynamics.unpack(dynamics.pack(y) + shift * jnp.nan_to_num(drift))
        if not dynamics.draws:
            return moved
        # Drivers move by their transition, which gives their rate of change too.
        tiny = floats(epsilon() ** 0.5)
        later = without_noise(still, tiny, state)
        return {
            key: value + shift * (later[key] - state[key]) / tiny for key, value in moved.items()
        }

    active = jnp.argmax(still.triggers(0.0, state))
    _, rise = jax.jvp(
        lambda shift: still.triggers(shift, ahead(shift, state))[active], (floats(0),), (floats(1),)
    )
    usable = found & (rise > 0)
    change = derivative_of(dynamics.triggers(0.0, y)[active])
    shift = jnp.where(usable, -change / jnp.where(usable, rise, 1), 0)
    return ahead(shift, y), shift
