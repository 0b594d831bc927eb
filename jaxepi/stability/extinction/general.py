"""The growth exponent of a few infected, for any model, along its disease-free paths."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.equilibria.equation import equation_of
from jaxepi.equilibria.states import Located
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.layout import Vector
from jaxepi.models.sde import SDE
from jaxepi.models.status import Status, first_problem
from jaxepi.models.structure.slopes import obstacle_to_slope
from jaxepi.numerics.arrays import Scalar, floats, frozen
from jaxepi.stability.criteria.simulated import searchable
from jaxepi.stability.growth.tangent import AbstractInvasionEstimator, Seasons
from jaxepi.stability.linear.triggers import untriggered

from .control_variates import usual_sizes
from .premises import examine


class ExtinctionEstimator(AbstractInvasionEstimator):
    """The growth of a few infected under the solver itself, which suits any model.

    Attributes:
        status: whether the exponent exists.
        searchable: whether any scale of the noise could change its sign.
        at_rest: the exponent exists, and nothing moves the disease-free state.
        alike: the exponent exists, and the noise multiplies all the infected alike.
        excursions: about how far each entry of the path goes from `point`.
    """

    status: Status
    searchable: Status
    at_rest: Array
    alike: Array
    excursions: Vector

    @property
    def lowest(self) -> Scalar:
        """The scale from which a threshold is sought."""
        return floats(0) if self.rates.window is None else self.rates.window[0]

    def __init__(self, dynamics: Dynamics, period: float | None, free: Located) -> None:
        sde = equation_of(dynamics)
        self.seasons = Seasons.of(dynamics, period)
        self.process = self.seasons.process(sde, clip=True)
        self.point = free.x
        separate = has_separate_noises(sde)
        self.rates, seen = examine(*frozen((sde, free.x, self.seasons)))
        # In the long run, taking two parts in turn is Strang's splitting. With three it is not,
        # unless two of them commute, as drift and noise do on one number alone.
        commute = (self.infected_count == 1) & (frozen(sde).amplitudes(frozen(free.x)) == 0).all()
        two_parts = (self.rates.noise == 0) | (separate & (commute | (dynamics.draws == 0)))
        self.order = jnp.where(two_parts & (not dynamics.delayed), 2.0, 1.0)
        slope = obstacle_to_slope(dynamics, free.x)
        self.status = first_problem(
            (not dynamics.model.infected, Status.no_infection),
            (self.seasons.status != Status.found, self.seasons.status),
            (seen.imported, Status.imported),
            (free.status != Status.found, free.status),
            (slope != Status.found, slope),
            (seen.persists, Status.noise_persists),
            (seen.needs_signed, Status.needs_signed),
            (seen.wanders, Status.wanders),
            (seen.overdrawn, Status.overdrawn),
            (seen.moving & seen.triggers, Status.triggered),
        )
        self.searchable = searchable(self.status, self.rates.all_noise)
        self.at_rest = ~seen.moving & (self.status == Status.found)
        self.alike = ~seen.unlike & (self.status == Status.found)
        others = ~dynamics.mask(dynamics.model.infected)
        self.excursions = jnp.where(seen.moving & others, frozen(usual_sizes(free.x)), 0)
        # No condition can fire, or the status says so, and a fixed step could not differentiate it.
        self.process = self.process.with_equation(untriggered(sde))


def has_separate_noises(sde: SDE) -> bool:
    """Whether no noise changes the amplitude of another."""
    routes = sde.routes()
    return len(routes) * sde.dynamics.groups == 1 or all(each.slope is not None for each in routes)
