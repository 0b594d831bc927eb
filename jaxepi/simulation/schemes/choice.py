"""From the name of a solver to the scheme that it stands for."""

import diffrax

from jaxepi.equilibria.equation import equation_of
from jaxepi.errors import unknown
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.sde import SDE
from jaxepi.simulation.counts.choice import in_whole_counts
from jaxepi.simulation.counts.names import SOLVERS as WHOLE_SOLVERS
from jaxepi.simulation.counts.names import is_whole

from . import solvers
from .base import AbstractScheme
from .diffusion import Diffusion, treatment

Solver = str | diffrax.AbstractSolver


def scheme_for(
    dynamics: Dynamics, solver: Solver, negative: str | None
) -> tuple[SDE, AbstractScheme]:
    """The equation to solve, and its scheme. `solver` and `negative` are as in `simulate`."""
    names = solvers.AUTO, *solvers.SOLVERS, *WHOLE_SOLVERS
    if isinstance(solver, str) and solver not in (*names, solvers.RUNGE_KUTTA):
        raise unknown("solver", solver, names)
    if not is_whole(solver):
        sde = equation_of(dynamics)
        return sde, Diffusion.of(sde, solver, negative)
    # Whole counts never go below zero, so `negative` is only checked.
    treatment(dynamics, negative)
    return in_whole_counts(dynamics, str(solver))
