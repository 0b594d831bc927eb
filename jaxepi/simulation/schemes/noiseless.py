"""One step of an ensemble in which nothing is random, with next to no error of its own.

An adaptive solver would allow only one mode of differentiation, and would hide the steps from the
outcomes. So each step is cut into a few of the classical Runge–Kutta method.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.layout import FLOWING, Role, Vector
from jaxepi.numerics.arrays import Scalar
from jaxepi.numerics.runge_kutta import runge_kutta_step

SUBSTEPS = 8


def solution_after(
    dynamics: Dynamics,
    length: Scalar,
    y: State,
    read: Callable[[State], State],
    follow: Callable[[State], State],
    substeps: int,
) -> State:
    """`y` with its compartments and totals as they are `length` later.

    Args:
        read: gives a state as the rates see it.
        follow: gives the delays' filters at the end of the step, from the state that it reaches.
    """
    moving = dynamics.layout.only(*(role for role in FLOWING if role is not Role.delay))
    substep = length / substeps

    def solved(filters: State) -> State:
        """The filters go in a straight line to these values."""

        def advance(x: Vector, number: Array) -> tuple[Vector, None]:
            def field(x: Vector, share: Scalar) -> Vector:
                elapsed = (number + share) / substeps
                between = {key: y[key] + elapsed * (end - y[key]) for key, end in filters.items()}
                state = read(y | between | moving.unpack(x))
                return moving.pack(dynamics.flow_drift(elapsed * length, state))

            return runge_kutta_step(field, x, substep), None

        x, _ = jax.lax.scan(advance, moving.pack(y), jnp.arange(float(substeps)))
        return y | moving.unpack(x)

    filters = {key: y[key] for key in dynamics.layout.only(Role.delay).keys}
    if not filters:
        return solved({})
    # A first pass with the filters held says where they go.
    ends = follow(solved({}))
    return solved({key: ends[key] for key in filters if key in ends})
