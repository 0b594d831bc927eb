"""Whether a model's noise itself takes compartments below zero, whatever the solver."""

from collections.abc import Collection

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxepi.errors import warn_accuracy
from jaxepi.models.noise import Demographic
from jaxepi.models.sde import SDE
from jaxepi.numerics.arrays import frozen, is_traced
from jaxepi.numerics.programs.compiling import jit_once


def is_demographic(sde: SDE) -> bool:
    return any(isinstance(noise, Demographic) for noise in sde.dynamics.model.noises)


def warn_if_noise_leaves(sde: SDE, among: Collection[str] | None = None) -> bool:
    """Warn if noise goes on moving a compartment that is empty, and say whether it does.

    Demographic noise is left out, because it stands for whole counts, which never do so.

    Args:
        among: the compartments that matter. By default, all that may not be negative.
    """
    sde = frozen(sde)
    if is_traced(sde) or not sde.noise_size:
        return False
    names = [name for name in sde.dynamics.layout.nonnegative if among is None or name in among]
    leaving = [pair for pair, moves in _moves_when_empty(sde, names).items() if moves]
    if not leaving:
        return False
    name, flow = leaving[0]
    warn_accuracy(
        f"The noise on {f'the flow {flow!r}' if flow else name} leaves the positive states: it does"
        f" not vanish where {name} is empty, so the equation itself takes {name} below zero. Make"
        " the parameter a log-ou driver instead, use a noise that vanishes with"
        f" {name}, or list {name} as signed if it may be negative."
    )
    return True


@jit_once
def _moves_when_empty(sde: SDE, names: list[str]) -> dict[tuple[str, str], Bool[Array, ""]]:
    """Whether noise moves an empty compartment, by that compartment and the noise's flow."""
    dynamics = sde.dynamics
    others = tuple(each for each in dynamics.model.noises if not isinstance(each, Demographic))
    sde = eqx.tree_at(lambda each: each.dynamics.model, sde, dynamics.model.with_noise(others))
    y = dynamics.at_rest(dynamics.filled(dynamics.initial))
    found = {}
    for name in names:
        for channel in sde.channels(0.0, y | {name: jnp.zeros(dynamics.groups)}):
            if name in (channel.link.source, channel.link.target):
                key = name, channel.link.flow or ""
                found[key] = found.get(key, False) | (jnp.abs(channel.amplitude) > 0).any()
    return found
