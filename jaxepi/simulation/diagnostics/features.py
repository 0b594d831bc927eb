"""How narrow the smooth features in time of a model's rates are, so that no step passes one by."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.structure.discontinuities import flat
from jaxepi.numerics.arrays import Scalar, epsilon, frozen
from jaxepi.numerics.tracing.switches import Mode

LOOKS = 512
"""The rates are read this often in a stretch. A feature that shows at no reading goes unseen."""
_LOOKS_IN_A_STEP = 8
_STEPS_AT_ONCE = 256
_MOST_STEPS = 2**13
"""A longer run is looked at in this many of its steps, spread evenly."""


def longest_share(dynamics: Dynamics, length: Scalar, y: State) -> Scalar:
    """The longest step that cannot miss a feature in the coming `length`, as a share of that.

    A rate's range over its sharpest bend is the square of a time: a bell's width, for one.
    """
    dynamics, length, y = frozen((dynamics, length, dynamics.filled(y)))
    times = jnp.linspace(0, length, LOOKS + 1)
    rates = jax.vmap(lambda t: flat(dynamics.switched(t, y).result))(times)
    spread = rates.max(axis=0) - rates.min(axis=0)
    bend = jnp.abs(jnp.diff(rates, 2, axis=0)).max(axis=0)
    real = bend > 100 * epsilon() * jnp.abs(rates).max(axis=0)
    looks = jnp.where(real, 2 * jnp.sqrt(spread / bend), LOOKS)
    return looks.min(initial=LOOKS) / LOOKS


def missed_shares(dynamics: Dynamics, y: State, span: Scalar, steps: Array) -> dict[str, Scalar]:
    """For each flow, the share of its course over `span` that the ends of equal steps do not show.

    The state stays at `y`. Switches in time do not count, because the solver lands on them.
    """
    y = dynamics.filled(y)
    count = steps.astype(float)
    step = span / count
    numbers = jnp.floor(jnp.arange(float(_MOST_STEPS)) * jnp.maximum(count / _MOST_STEPS, 1))

    def over_step(number: Scalar) -> dict[str, Array]:
        start = number * step
        # A step curve keeps one value through the step, as a switch does.
        state = dynamics.complete(start + step / 2, y)
        sides = dynamics.switched(start + step / 2, state).in_time.side
        held = dynamics.in_mode(Mode(in_time=sides))
        times = start + jnp.linspace(0, step, _LOOKS_IN_A_STEP + 1)
        courses = jax.vmap(lambda t: {each.name: each.rate for each in held.flows(t, state)})(times)
        return {name: jnp.where(number < count, _areas(each), 0) for name, each in courses.items()}

    def share(areas: Float[Array, "steps 2 groups"]) -> Scalar:
        missed, whole = jnp.nansum(areas, axis=0)
        return (missed / jnp.where(whole > 0, whole, 1)).max()

    return jax.tree.map(share, jax.lax.map(over_step, numbers, batch_size=_STEPS_AT_ONCE))


def _areas(rates: Float[Array, "looks groups"]) -> Float[Array, "2 groups"]:
    """What a straight line between the first and the last of `rates` misses, and their mean."""
    whole = jnp.trapezoid(rates, axis=0) / _LOOKS_IN_A_STEP
    return jnp.abs(jnp.stack([whole - (rates[0] + rates[-1]) / 2, whole]))
