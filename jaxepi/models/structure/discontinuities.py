"""What a solver must know of the switches in a model's rates."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Rates, State
from jaxepi.numerics.arrays import Scalar, epsilon, flattened, frozen, select
from jaxepi.numerics.programs.compiling import jit_once, shapes_only
from jaxepi.numerics.tracing.switches import Mode, Sides

JUMP_HAS_NO_GRADIENT = (
    "a rate jumps as the state crosses a level, and at a fixed step the time of that crossing has "
    "no gradient. Use the trajectory likelihood, which finds that time, or smooth the switch, as "
    "with tanh."
)

SWITCH_IN_A_LOOP = (
    "A rate compares or rounds inside a while_loop or a loop of more than 64 turns, where no solver"
    " can see it. If the rate jumps there, a brief pulse can be missed, and gradients leave the"
    " jump out. Compare a whole array at once instead."
)

_HALVINGS = 20
"""So many bisections bring two states so near that their rates differ only by a jump."""


class SwitchCount(NamedTuple):
    """How many switches the rates have, with one for each group where they differ by group."""

    in_time: int = 0
    in_state: int = 0
    hidden: bool = False


@shapes_only
def count_switches(dynamics: Dynamics) -> SwitchCount:
    found = dynamics.switched(0.0, dynamics.layout.full(1))
    return SwitchCount(found.in_time.side.size, found.in_state.side.size, found.hidden)


@shapes_only
def waiting_for_the_clock(dynamics: Dynamics) -> tuple[str, ...]:
    """The components whose conditions the clock alone can make true."""
    y = dynamics.layout.full(1)
    return tuple(site.name for site, c in dynamics.components() if c.clock_parts(site, 0.0, y))


def flat(rates: Rates) -> Float[Array, " rates"]:
    """Every rate, noise amplitude and delayed value, in one vector."""
    of_flows = [(flow.rate, flow.noise) for flow in rates.flows]
    return flattened((of_flows, rates.lagged, rates.hazards))


def holding_sides(dynamics: Dynamics, in_state: Sides) -> Dynamics:
    """`dynamics` with its switches on the state held, beside any in time."""
    mode = dynamics.mode or Mode()
    return dynamics.in_mode(Mode(mode.in_time, in_state, mode.window))


Moment = tuple[Scalar, State]
"""A time, and the state then."""


def _sides(dynamics: Dynamics, moment: Moment) -> Sides:
    return dynamics.switched(*moment).in_state.side


def _halfway(first: Moment, last: Moment) -> Moment:
    return jax.tree.map(lambda a, b: (a + b) / 2, first, last)


def jumps_between(dynamics: Dynamics, first: Moment, last: Moment) -> Bool[Array, ""]:
    """Whether a switch on the state makes a rate jump between two nearby moments.

    The two sides of a mere kink, as in `where(I < cap, I, cap)`, give rates whose difference passes
    through zero on the way. Those of a jump give a difference that hardly changes.
    """
    moments = jax.tree.map(lambda *each: jnp.stack(each), first, _halfway(first, last), last)

    def rates(sides: Sides) -> Float[Array, "3 rates"]:
        held = holding_sides(dynamics, sides)
        return jax.vmap(lambda moment: flat(held.switched(*moment).result))(moments)

    before, after = jax.vmap(rates)(jnp.stack([_sides(dynamics, first), _sides(dynamics, last)]))
    change = (after - before) * jnp.sign(after[:1] - before[:1])
    steady = change.min(axis=0) > change.max(axis=0) / 2
    return (steady & (change[0] > epsilon() ** 0.5 * jnp.abs(before[0]))).any()


def refusing_jumps(moved: State, dynamics: Dynamics, first: Moment, last: Moment) -> State:
    """`moved`, with a derivative of NaN if a rate jumps between two moments.

    The search for a jump runs only if `moved` is differentiated.
    """
    return _nan_gradient_if_jumped(moved, frozen((dynamics, first, last)))


@eqx.filter_custom_jvp
def _nan_gradient_if_jumped(moved: State, step: tuple[Dynamics, Moment, Moment]) -> State:
    return moved


@_nan_gradient_if_jumped.def_jvp
def _nan_gradient_if_jumped_jvp(
    primals: tuple[State, tuple[Dynamics, Moment, Moment]], tangents: tuple[State, object]
) -> tuple[State, State]:
    moved, step = primals
    factor = jnp.where(jumps_between(*step), jnp.nan, 1.0)
    changes = tangents[0]
    return moved, {
        key: jnp.zeros_like(value) if changes[key] is None else factor * changes[key]
        for key, value in moved.items()
    }


@jit_once
def jumps_along(dynamics: Dynamics, times: Float[Array, " times"], path: State) -> Bool[Array, ""]:
    """Whether a rate jumps along a `path` of the compartments, which is straight between times."""

    def halve(_: Array, ends: tuple[Moment, Moment]) -> tuple[Moment, Moment]:
        first, last = ends
        middle = _halfway(first, last)
        same = (_sides(dynamics, first) == _sides(dynamics, middle)).all()
        return select(same, (middle, last), (first, middle))

    def jumps(first: Moment, last: Moment) -> Array:
        return jumps_between(dynamics, *jax.lax.fori_loop(0, _HALVINGS, halve, (first, last)))

    moments = times, jax.vmap(dynamics.at_rest)(path)
    earlier = jax.tree.map(lambda x: x[:-1], moments)
    later = jax.tree.map(lambda x: x[1:], moments)
    return jax.vmap(jumps)(earlier, later).any()
