"""Refusing an exact simulation that would never end."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.errors import InputError
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State, transfer
from jaxepi.models.outflows import gains_and_losses
from jaxepi.numerics.arrays import Scalar, expm1_ratio, floats, frozen, is_traced
from jaxepi.numerics.programs.compiling import jit

MOST_EVENTS = 1e8
"""The events of one path are taken in turn, so more would take many minutes on any device."""
_STEPS = 2000
_MOST_IN_ALL = 1e11
"""A core takes about an hour over so many events."""


def require_few_events(dynamics: Dynamics, duration: float, paths: int) -> None:
    """Refuse too many events. Under `jit` a path can only stop once it meets too many."""
    dynamics = frozen(dynamics)
    if is_traced(dynamics):
        return
    events = float(_expected_events(dynamics, floats(duration)))
    if events > MOST_EVENTS or events * paths > _MOST_IN_ALL:
        count = f"about {events:.1g}" if np.isfinite(events) else "endless"
        raise InputError(
            f"gillespie would take {count} events on each of {paths:,} paths, one at a time. Use "
            'the solver "multinomial", whose work does not grow with the population.'
        )


@jit
def _expected_events(dynamics: Dynamics, duration: Scalar) -> Scalar:
    """A rough count, along the mean of coarse multinomial steps without the model's events."""
    step = duration / _STEPS

    def advance(state: State, number: Array) -> tuple[State, Scalar]:
        flows = dynamics.flows(step * number, dynamics.at_rest(state))
        loss = gains_and_losses(flows, state)[1]
        slowing = {
            name: jnp.where(x > 0, expm1_ratio(-step * loss[name] / x), 0)
            for name, x in state.items()
            if name in dynamics.layout.nonnegative
        }
        amounts = [step * jnp.maximum(f.rate, 0) * slowing.get(f.source or "", 1) for f in flows]
        change = transfer([flow.link for flow in flows], amounts, state)
        return jax.tree.map(jnp.add, state, change), jnp.stack(amounts).sum()

    return jnp.nansum(jax.lax.scan(advance, dynamics.initial, jnp.arange(float(_STEPS)))[1])
