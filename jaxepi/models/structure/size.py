"""Whether a model is too large for dense matrices, and what stands in for its Jacobian then."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.errors import InputError
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.layout import FLOWING, Vector
from jaxepi.numerics.arrays import Scalar, Time, frozen
from jaxepi.numerics.linalg.krylov import local_blocks
from jaxepi.runtime.memory import require_room

MOST_DENSE = 6000
"""A dense Jacobian with more rows takes hours to use."""
_QUICK_DENSE = 400
_FEW_GROUPS = 50
"""A state that is large for other reasons than its groups gains nothing from iteration."""
_MATRICES = 24
"""About how many dense matrices an analysis holds at once, with its gradient."""


def state_size(dynamics: Dynamics) -> int:
    """The length of a packed state."""
    return dynamics.layout.only(*FLOWING).size


def is_large(dynamics: Dynamics) -> bool:
    """Whether its analyses use products with the Jacobian, and never form that."""
    by_group = all(
        slot.shape[-1] == dynamics.groups for slot in dynamics.layout.only(*FLOWING).slots
    )
    return by_group and dynamics.groups > _FEW_GROUPS and state_size(dynamics) > _QUICK_DENSE


def require_dense(dynamics: Dynamics, what: str, remedy: str = "Merge groups.") -> None:
    """Refuse work on `what`, which needs a matrix over the whole state, if that is too large."""
    size = state_size(dynamics)
    if size > MOST_DENSE:
        raise InputError(
            f"{what} needs a dense matrix with a row for each of the {size:,} entries of the state,"
            f" and its limit is {MOST_DENSE:,}. {remedy}"
        )
    if size > _QUICK_DENSE:
        require_room({remedy: _MATRICES * size**2})


def group_sizes(dynamics: Dynamics, x: Vector) -> Float[Array, " groups"]:
    """For each group, a number above zero that is typical of its entries in a packed state."""
    state = dynamics.visible(dynamics.unpack(frozen(x)))
    sizes = jnp.nan_to_num(jnp.abs(jnp.stack(list(state.values())))).max(axis=0)
    # A group that is empty now, as one of doses may be, can come to hold as many as the others.
    usual = sizes.sum() / jnp.maximum((sizes > 0).sum(), 1).astype(float)
    return jnp.maximum(sizes, jnp.where(usual > 0, usual / 100, 1))


def own_rates(dynamics: Dynamics, x: Vector, t: Time = 0.0) -> Vector:
    """The diagonal of the Jacobian, without a derivative. For a large model it is a rough one."""
    still, point, now = frozen((dynamics, x, t))
    if not is_large(dynamics):
        return jnp.diagonal(jax.jacfwd(still.field)(point, now))
    slope = jax.linearize(lambda x: still.field(x, now), point)[1]
    blocks = local_blocks(slope, len(point), group_sizes(still, point))
    return jnp.diagonal(blocks, axis1=1, axis2=2).T.ravel()


def fastest_rate(dynamics: Dynamics, x: Vector) -> Scalar:
    """A rate above zero that is typical of the fastest process at `x`."""
    rate = jnp.abs(jnp.nan_to_num(own_rates(dynamics, x))).max()
    return jnp.where(rate > 0, rate, 1)
