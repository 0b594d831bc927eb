"""The solution without noise, by an adaptive solver that finds where conditions are met."""

from typing import ClassVar, NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, Real

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.layout import Vector
from jaxepi.models.outflows import gains_and_losses
from jaxepi.models.sde import SDE, Increment
from jaxepi.models.structure.discontinuities import count_switches, holding_sides
from jaxepi.models.transitions import advance_components
from jaxepi.numerics.arrays import Scalar, Time, derivative_of, epsilon, floats, frozen
from jaxepi.numerics.kernels.mapping import one_path
from jaxepi.numerics.tracing.switches import Sides
from jaxepi.simulation.diagnostics.features import longest_share

from .base import AbstractScheme

_MAX_STEPS = 8192
_CHECKPOINTS = 32
_SHORTEST_STEP = 16
"""The shortest step, in units of the rounding of the stretch's length."""
_LOOKS = 128
_NARROWINGS = 4
"""A crossing is bracketed among `_LOOKS` times, this often over: to 4e-9 of the stretch."""
_MOST_CROSSINGS = 256
"""This only ends the loop over a stretch. An event reports itself as endless well before."""


def without_noise(dynamics: Dynamics, elapsed: Time, y: State) -> State:
    """`y` with its drivers as they are `elapsed` later, if no noise moves them."""
    if not dynamics.draws:
        return y
    # A driver may take the root of its variance, whose derivative does not exist at zero.
    elapsed = jnp.maximum(elapsed, epsilon() ** 2)
    unmoved = jnp.zeros(dynamics.draws)
    return advance_components(
        dynamics, elapsed, y, dynamics.prepare(elapsed), unmoved, floats(epsilon())
    )


class _Progress(NamedTuple):
    y: State
    elapsed: Scalar
    unfinished: Bool[Array, ""]


class Adaptive(AbstractScheme):
    """Tsitouras's explicit method or, if `stiff`, Kværnø's implicit one. A failure gives NaN.

    Attributes:
        smallest: the size that must be resolved in whatever starts a stretch from zero. A
            compartment that holds anybody keeps its relative accuracy, however far it falls,
            unless a flow can empty it.
        timed: the rates follow the clock, so a step must not pass over a feature of them.
        switching: the rates switch on the state.
        forward: differentiate in forward mode, rather than in reverse.
        rough: solve to six digits, rather than to nine.
    """

    adaptive: ClassVar[bool] = True
    smallest: Scalar
    stiff: bool = eqx.field(static=True)
    forward: bool = eqx.field(static=True)
    timed: bool = eqx.field(static=True)
    switching: bool = eqx.field(static=True)
    rough: bool | None = eqx.field(default=None, static=True)

    @classmethod
    def of(
        cls, dynamics: Dynamics, *, stiff: bool, forward: bool, rough: bool | None = None
    ) -> "Adaptive":
        # An outbreak grows from its smallest compartment, so that sets the absolute tolerance.
        sizes = jnp.abs(jax.lax.stop_gradient(jnp.stack(list(dynamics.initial.values()))))
        smallest = jnp.where(sizes > 0, sizes, 1).min()
        if dynamics.layout.size > sizes.size:
            smallest = jnp.minimum(smallest, 1)
        return cls(
            smallest=smallest,
            stiff=stiff,
            forward=forward,
            timed=dynamics.depends_on_time(),
            switching=count_switches(dynamics).in_state > 0,
            rough=rough,
        )

    @property
    def tolerance(self) -> float:
        return max(1e-6 if self.rough else 1e-9, 10 * epsilon())

    def flow(
        self, sde: SDE, length: Scalar, y: State, increment: Increment, prepared: list[PyTree]
    ) -> State:
        dynamics = sde.dynamics
        if not (self.switching or dynamics.named(lambda component: component.triggered)):
            return self._moved(dynamics, length, y)

        def to_next_crossing(progress: _Progress) -> _Progress:
            here = dynamics.at(dynamics.origin + progress.elapsed)
            left = length - progress.elapsed
            sides = frozen(here.switched(0.0, progress.y).in_state.side)
            found, wait = self._first_crossing(*frozen((here, left, progress.y)), sides)
            # A condition that the last jump made true has that jump's time. Any other crossing is
            # held fixed here, so that the whole derivative of its time comes from the condition.
            crossing = found & ~(here.triggers(0.0, progress.y) > 0).any()
            wait = jnp.where(crossing, wait - derivative_of(progress.elapsed), wait)
            wait = jnp.where(found, wait, left)
            y = self._moved(here, wait, progress.y)
            y, shift = _on_the_boundary(here.at(here.origin + wait), y, sides, crossing)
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
        # After an earlier failure, a solve of zeros spares the solver all its steps on NaN.
        sound = jnp.isfinite(x).all()
        longest = longest_share(dynamics, length, y) if self.timed else floats(1)
        controller = self._controller(dynamics, y, longest)

        def field(
            share: Real[Array, ""], x: Vector, args: tuple[Dynamics, Scalar, State]
        ) -> Vector:
            system, span, start = args
            t = span * floats(share)
            drift = system.holding(without_noise(system, t, start)).field(x, t)
            return span * jnp.where(sound, drift, 0)

        def solve(x: Vector) -> Float[Array, "saved size"]:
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
                stepsize_controller=controller,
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

        return one_path(solve, x)

    def _controller(self, dynamics: Dynamics, y: State, longest: Scalar) -> diffrax.PIDController:
        dynamics, y = frozen((dynamics, y))
        x = dynamics.pack(y)
        occupied = dynamics.mask(dynamics.layout.nonnegative) & (x > 0) & ~_can_run_out(dynamics, y)
        underflow = float(jnp.finfo(x.dtype).tiny) ** 0.9
        return diffrax.PIDController(
            rtol=self.tolerance,
            atol=jnp.where(occupied, underflow, self.tolerance * self.smallest / 100),
            # Where a kink lifts a compartment from almost nothing, no step is short enough.
            dtmin=_SHORTEST_STEP * epsilon(),
            dtmax=longest,
        )

    def _first_crossing(
        self, dynamics: Dynamics, length: Scalar, y: State, sides: Sides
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
                return state, (_triggers(here, t, state, sides) > 0).any()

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


def _can_run_out(dynamics: Dynamics, y: State) -> Bool[Array, "*size"]:
    """Which entries have an outflow even when empty. Only rounding then moves them, near zero."""
    if dynamics.limit is None:
        return jnp.array(False)
    emptied = {name: jnp.zeros_like(y[name]) for name in dynamics.limit.names}
    flows = dynamics.with_limit((), None).flows(0.0, y | emptied)
    return dynamics.pack(dynamics.layout.full(0) | gains_and_losses(flows, emptied)[1]) > 0


class _Bracket(NamedTuple):
    y: State
    start: Scalar
    width: Scalar
    rounds: Array
    found: Bool[Array, ""]


def _triggers(dynamics: Dynamics, t: Time, y: State, sides: Sides) -> Float[Array, " triggers"]:
    """The components' triggers, and one for each switch on the state that leaves its side."""
    reading = holding_sides(dynamics, sides).switched(t, y).in_state
    leaving = jnp.where(jnp.abs(reading.side - sides) > 0, 1, -1)
    distance = jnp.nan_to_num(jnp.abs(reading.gap), nan=jnp.inf)
    return jnp.concatenate([dynamics.triggers(t, y), leaving * distance])


def _on_the_boundary(
    dynamics: Dynamics, y: State, sides: Sides, found: Array
) -> tuple[State, Scalar]:
    """`y` and a shift of time that is zero, both with the derivatives of the crossing.

    A change δg in the trigger moves the crossing by −δg/ġ, and the state along its drift with it.
    """
    still, state = frozen((dynamics, y))
    # The drift is that of the side which is being left, unless that ends here, as a root does.
    drift = holding_sides(still, sides).holding(state).field(still.pack(state))
    drift = jnp.where(jnp.isfinite(drift), drift, still.holding(state).field(still.pack(state)))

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

    triggers = _triggers(still, 0.0, state, sides)
    active = jnp.argmax(triggers)
    _, rise = jax.jvp(
        lambda shift: _triggers(still, shift, ahead(shift, state), sides)[active],
        (floats(0),),
        (floats(1),),
    )
    # A solve can end just short of the crossing. The next one then passes it, and has its shift.
    usable = found & (triggers[active] > 0) & (rise > 0)
    change = derivative_of(_triggers(dynamics, 0.0, y, sides)[active])
    shift = jnp.where(usable, -change / jnp.where(usable, rise, 1), 0)
    return ahead(shift, y), shift
