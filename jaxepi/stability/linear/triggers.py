"""Events on a condition, which a small deviation cannot set off, and an analysis can leave out."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.layout import Role, Vector
from jaxepi.models.sde import SDE
from jaxepi.models.structure.environment import environments
from jaxepi.numerics.arrays import Scalar


def untriggered(sde: SDE) -> SDE:
    """This equation without its events on a condition."""
    model = sde.dynamics.model.without_components(lambda component: component.triggered)
    return eqx.tree_at(lambda each: each.dynamics.model, sde, model)


def watches_more_than(
    dynamics: Dynamics, x: Vector, t: Scalar, names: tuple[str, ...]
) -> Bool[Array, ""]:
    """Whether any condition changes with the time, or with a slot that is not in `names`."""
    y = dynamics.complete(t, dynamics.unpack(x))
    if not dynamics.named(lambda component: component.triggered):
        return jnp.array(False)

    def triggers(t: Scalar, others: State) -> Array:
        return dynamics.triggers(t, y | others)

    others = {key: value for key, value in y.items() if key not in names}
    found, pull = jax.vjp(triggers, t, others)
    # Unequal weights keep the slopes of several conditions from cancelling.
    by_time, by_slot = pull(jnp.sqrt(jnp.linspace(1, 2, len(found))))
    # A delay of the infected stays at zero with them.
    idle = dynamics.layout.only(Role.delay).keys
    felt = [
        (slopes != 0).any() & ((y[key] != 0).any() if key in idle else True)
        for key, slopes in by_slot.items()
    ]
    # A regime has no derivative, so each is tried.
    by_regime = jnp.stack([triggers(t, setting) for setting in environments(dynamics)])
    return jnp.stack([(by_time != 0).any(), (by_regime != by_regime[:1]).any(), *felt]).any()
