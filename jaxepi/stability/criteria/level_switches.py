"""Rates that switch as the state crosses a level, whose jumps a pathwise gradient cannot see."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxepi.errors import warn_accuracy
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.layout import Vector
from jaxepi.models.structure.discontinuities import count_switches
from jaxepi.models.structure.environment import environments, in_each
from jaxepi.models.structure.size import is_large
from jaxepi.numerics.arrays import frozen, is_traced
from jaxepi.numerics.programs.compiling import jit

_REACH = 4
"""Drivers are moved by this many standard deviations."""
_NEARLY_EMPTY = 1e-3
"""A count is lowered to no less than this share of itself, since a test for zero is no level."""


def warn_if_levels_are_crossed(dynamics: Dynamics, x: Vector, reach: Vector) -> None:
    """Warn if a rate switches where a driver, or one entry of `x` within its `reach`, can go."""
    known = frozen((dynamics, x, reach))
    if is_traced(known) or not _crosses(*known):
        return
    warn_accuracy(
        "A rate switches as the state crosses a level that paths may reach. If it jumps there, the"
        " gradient leaves that jump out, and the stated errors may be wrong. Smooth the switch, as"
        " with tanh, or write a kink with min or max."
    )


@jit
def _crosses(dynamics: Dynamics, x: Vector, reach: Vector) -> Bool[Array, ""]:
    if not count_switches(dynamics).in_state:
        return jnp.array(False)
    counts = dynamics.mask(dynamics.layout.nonnegative)
    x = jnp.where(counts, jnp.maximum(x, _NEARLY_EMPTY * reach), x)
    lowest = jnp.where(counts, jnp.maximum(x - reach, _NEARLY_EMPTY * x), x - reach)
    # A large model moves each of its rows in all the groups at once.
    together = dynamics.groups if is_large(dynamics) else 1
    moved = jnp.repeat(jnp.eye(len(x) // together), together, axis=1)
    points = x[None] + jnp.vstack([moved * reach[None], moved * (lowest - x)[None]])

    def sides(setting: State) -> Float[Array, "points switches"]:
        held = dynamics.holding(setting)
        return jax.vmap(lambda at: held.switched(0.0, held.unpack(at)).in_state.side)(points)

    found = in_each(sides, environments(dynamics, _REACH))
    return (jnp.abs(found - found[:1, :1]) > 0).any()
