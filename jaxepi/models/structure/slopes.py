"""Whether a model's Jacobian at a state with empty compartments says how it moves from there."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.layout import FLOWING, Vector
from jaxepi.models.status import Status, first_problem
from jaxepi.numerics.arrays import frozen
from jaxepi.numerics.smoothness import is_kinked, is_steep


def obstacle_to_slope(dynamics: Dynamics, x: Vector) -> Status:
    """Why the model cannot be linearised at the packed state `x`, if it cannot."""
    still, point = frozen((dynamics, x))

    def drift_and_noise(x: Vector) -> Array:
        flows = still.flows(0.0, still.unpack(x))
        return jnp.concatenate([still.field(x), *(f.noise for f in flows if f.noise is not None)])

    slots = np.stack([still.mask([key]) for key in still.layout.only(*FLOWING).keys])
    return first_problem(
        (is_steep(still.field, point), Status.steep),
        (is_kinked(drift_and_noise, point, slots), Status.kinked),
    )
