"""A warning for the gradient of a user's outcome that may jump as the path moves.

Differentiating along each path leaves such a jump out. The code of an outcome shows where it
compares or rounds the path, but not whether its value jumps there, so this cannot refuse.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxepi.errors import warn_accuracy
from jaxepi.models.dynamics import Dynamics
from jaxepi.numerics.arrays import Scalar
from jaxepi.numerics.tracing.jaxprs import uses
from jaxepi.numerics.tracing.switches import Mode, with_switches
from jaxepi.simulation.ensemble.crossings import as_stated
from jaxepi.simulation.ensemble.outcomes import (
    AbstractOutcome,
    Exceeds,
    FadeOut,
    FinalSize,
    PeakSize,
    first_summary,
)


def may_jump(outcome: AbstractOutcome, dynamics: Dynamics, times: Array) -> bool:
    """Whether a user's code in a smooth `outcome` compares, rounds or ranks the state."""
    outcome = as_stated(outcome)
    if isinstance(outcome, FinalSize | Exceeds | FadeOut):
        return False
    y = dynamics.layout.full(1)
    if isinstance(outcome, PeakSize):
        # The largest value of a continuous quantity is continuous.
        of = outcome.of
        return callable(of) and _has_switch(of, dynamics.view(0.0, y))
    path = {name: jnp.ones((len(times), dynamics.groups)) for name in dynamics.reported}

    def value(t: Scalar, given: PyTree) -> Array:
        y, path = given
        return outcome.finish(outcome.update(first_summary(outcome), dynamics, t, y), times, path)

    return _has_switch(value, (y, path))


def _has_switch(function: Callable[[Scalar, PyTree], object], moving: PyTree) -> bool:
    def sides() -> Array:
        found = with_switches(lambda t, x, _: function(t, x), 0.0, moving, None, Mode())
        return found.in_state.side

    traced, shape, _ = eqx.filter_make_jaxpr(sides)()
    return shape.size > 0 or uses(traced.jaxpr, ("argmax", "argmin"))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def warning_of_jump(name: str, value: Array) -> Array:
    """`value`, which warns when it is differentiated."""
    return value


@warning_of_jump.defjvp
def _differentiated(
    name: str, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    warn_accuracy(
        f"The outcome '{name}' compares, rounds or ranks the path. If its value jumps there, its"
        " gradient leaves the jump out, and is wrong. Smooth a step, as with jax.nn.sigmoid, and"
        " write a mere kink with jnp.maximum or jnp.minimum."
    )
    return primals[0], tangents[0]
