"""A model's stochastic equation, with its noise centred on the equilibrium that it asks for."""

from jaxepi.errors import InputError
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial, State
from jaxepi.models.problem import AbstractProblem, stated
from jaxepi.models.sde import SDE
from jaxepi.models.status import Status
from jaxepi.numerics.arrays import is_traced

from .states import locate


def stochastic_equation(
    model: AbstractModel | AbstractProblem, initial: Initial | None = None
) -> SDE:
    """The equation that `model` defines, starting from `initial`, for use with Diffrax.

    Args:
        model: the model.
        initial: the initial state: compartment → a number, or one for each group.

    Returns:
        The equation. Its `terms`, `y0` and `states` connect it to `diffrax.diffeqsolve`.

    Example:
        ```python
        import diffrax

        sde = jaxepi.stochastic_equation(model, initial)
        solution = diffrax.diffeqsolve(sde.terms(), diffrax.Euler(), 0, 30, 0.1, sde.y0)
        sde.states(solution.ys)["I"]
        ```
    """
    return equation_of(Dynamics(*stated(model, initial)))


def equation_of(dynamics: Dynamics) -> SDE:
    centred = any(noise.centred for noise in dynamics.model.noises)
    return SDE.around(dynamics, _centre(dynamics) if centred else None)


def _centre(dynamics: Dynamics) -> State:
    about = next(getattr(noise, "about", None) for noise in dynamics.model.noises if noise.centred)
    bare = Dynamics(dynamics.model, dynamics.initial, dynamics.origin)
    located = locate(bare, about)
    if not is_traced(located) and located.status != Status.found:
        raise InputError(
            f"the noise is around an equilibrium, and there is none. {Status[located.status]} "
            "Proportional noise needs no equilibrium."
        )
    return located.state(bare)
