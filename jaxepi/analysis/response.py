"""What R0 responds to: each value of a problem, and the infections in each group."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.equilibria.states import locate_disease_free
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Values
from jaxepi.numerics.arrays import Scalar
from jaxepi.numerics.programs.compiling import in_separate_passes

from .next_generation import constant_reproduction


class Response(NamedTuple):
    """The slopes of R0.

    Attributes:
        gradient: name → d R0 / d value, shaped as the value is.
        elasticity: name → d log R0 / d log value.
        shares: the elasticity in a factor on each group's new infections. They add up to 1.
    """

    gradient: dict[str, np.ndarray]
    elasticity: dict[str, np.ndarray]
    shares: Float[np.ndarray, " groups"]


def response_of_r0(problem: AbstractProblem, groups: int) -> Response:
    """That of a model with constant rates, in each value that is free to vary."""

    def r0(varied: Values, factors: Float[Array, " groups"]) -> Scalar:
        with in_separate_passes():
            setup = problem.build(problem.values | varied)
            dynamics = Dynamics(setup.model, setup.initial, problem.origin)
            return constant_reproduction(dynamics, locate_disease_free(dynamics), factors).value

    fixed = problem.fixed_reasons()
    values = {name: x for name, x in problem.values.items() if name not in fixed}
    value, slopes = jax.value_and_grad(r0, argnums=(0, 1))(values, jnp.ones(groups))
    gradient = {name: np.asarray(slopes[0][name]) for name in values}
    return Response(
        gradient=gradient,
        elasticity={name: x * np.asarray(values[name] / value) for name, x in gradient.items()},
        shares=np.asarray(slopes[1] / value),
    )
