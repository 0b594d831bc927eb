"""The growth exponent of a few infected, where drivers change their rates and nothing else.

The disease-free state then stands still, and the infected follow x′ = J x, whose matrix J depends
on the drivers alone. A step multiplies x by exp(J dt), so the uninfected need no solver.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..models.environment import environments, has_jumps, in_each
from ..models.flows import State
from ..models.layout import Vector
from ..models.sde import SDE
from ..numerics.arrays import Scalar, floats, frozen
from ..numerics.compiling import jit_once
from ..simulation.draws import Variates
from ..simulation.paths import Path
from ..simulation.process import Process, Step
from .growth import Rates
from .tangent import AbstractInvasionEstimator, Seasons, Tangent

_TERMS = 4
"""Of the series of exp(J dt). Its error is then far below that of holding J over a step."""
_SHIFT = 1e-3
"""Values are moved by about this much, so that none hides a driver's effect by being zero."""


def has_drivers_alone(sde: SDE, seasons: Seasons) -> bool:
    """Whether only drivers are random, and nothing is delayed, jumps or follows the clock."""
    dynamics = sde.dynamics
    if not dynamics.draws or sde.routes() or seasons.seasonal or dynamics.delayed:
        return False
    others = dynamics.named(lambda each: each.moves() or each.triggered or each.timed)
    return not (others or has_jumps(dynamics))


@jit_once
def spares_the_uninfected(sde: SDE, x: Vector) -> Bool[Array, ""]:
    """Whether no driver moves anything while nobody is infected, at these values or nearby ones.

    The gradient needs the nearby values too.
    """
    sde, x = frozen((sde, x))
    arrays, rest = eqx.partition(sde.dynamics, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(arrays)
    shifted = [leaf + _SHIFT * (1 + place / len(leaves)) for place, leaf in enumerate(leaves)]
    nearby = eqx.combine(jax.tree.unflatten(structure, shifted), rest)
    uninfected = ~nearby.mask(nearby.model.infected)
    filled = x + uninfected * _SHIFT * (1 + x) * jnp.linspace(1, 2, len(x))
    settings = environments(sde.dynamics, sde.scale)
    drifts = in_each(lambda setting: nearby.holding(setting).field(filled), settings)
    return (drifts == drifts[:1]).all()


class DrivenEstimator(AbstractInvasionEstimator):
    """Each path is one of the drivers, with the direction of the infected."""

    process: Process
    point: Vector
    seasons: Seasons
    rates: Rates
    order: Scalar

    def __init__(self, process: Process, point: Vector, seasons: Seasons, rates: Rates) -> None:
        self.process = process
        self.point = point
        self.seasons = seasons
        self.rates = rates
        self.order = floats(2)

    def stepped(
        self, mover: Path, path: Tangent, now: Step, variates: Variates
    ) -> tuple[State, State]:
        process = mover.process
        resting = process.dynamics.unpack(self.point)

        def drift(infected: State) -> State:
            whole = process.dynamics.flow_drift(now.start, path.y | resting | infected)
            return {name: whole[name] for name in infected}

        nobody = {name: jnp.zeros_like(resting[name]) for name in self.watched}
        _, slope = jax.linearize(drift, nobody)
        total = term = path.deviation
        for order in range(1, _TERMS + 1):
            term = {name: now.length / order * x for name, x in slope(term).items()}
            total = jax.tree.map(jnp.add, total, term)
        return process.finish(now, path.y, variates.components), total
