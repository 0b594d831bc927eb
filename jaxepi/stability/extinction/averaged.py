"""The growth exponent of a few infected, where noise moves the disease-free path itself.

The exponent is the long-run mean of the rate at which the log of their number grows. For a
direction u, a Jacobian J and noise matrices Bₖ, that is u·Ju + Σₖ (½|Bₖu|² − (u·Bₖu)²)
(Khasminskii, 1967). Jumps that map u to Mu add the mean of log|Mu| in unit time. The solver's own
growth would add the infected's noise to it, and would be wrong wherever a rare excursion of the
susceptible makes J large beside the step. Control variates then take out most of what the path
adds.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.jumps import IMPOSSIBLE, error_of_means, jumps_from
from jaxepi.models.layout import Vector
from jaxepi.models.sde import SDE
from jaxepi.models.strains import residents_of
from jaxepi.models.structure.environment import has_jumps
from jaxepi.models.structure.periodicity import has_stops
from jaxepi.numerics.arrays import Scalar, floats, frozen
from jaxepi.stability.growth.exponents import Move, Moved
from jaxepi.stability.growth.tangent import AbstractInvasionEstimator, Seasons, Tangent
from jaxepi.stability.linear.driver_effects import in_all_conditions
from jaxepi.stability.linear.sample_times import SampleTimes
from jaxepi.stability.sampling.estimator import Effort

from .control_variates import MOST_CONTROLS, ItoControls, Motion, Tails, usual_sizes
from .general import ExtinctionEstimator

_MOST_ENTRIES = MOST_CONTROLS // 2
"""The most infected entries, and the most others. Each other entry then has two Itô controls."""
_MOST_PERSISTING = 2
"""More residents can each invade the others, and yet take turns at coming close to zero."""
_STEPS_FOR_EACH_LOOK = 4
"""A mean over marks costs several steps, and the state changes little within so many."""
_HORIZON_SHARE = 0.25
"""The Itô controls take out most of the start's effect, so shorter paths do."""


def can_average(general: ExtinctionEstimator) -> bool:
    """Whether Poisson events, or noise on the uninfected alone, act, and no stop or delay does."""
    sde = general.process.sde
    dynamics = sde.dynamics
    names = dynamics.model.infected
    infected = dynamics.mask(names)
    apart = any(
        route.link.source not in names and route.link.target not in names for route in sde.routes()
    )
    jumps = has_jumps(dynamics)
    at_random = jumps and not dynamics.named(lambda each: each.triggered or each.timed)
    smooth = not (dynamics.delayed or (jumps and not at_random) or general.seasons.scattered)
    small = 0 < infected.sum() <= _MOST_ENTRIES and (~infected).sum() <= _MOST_ENTRIES
    return bool((apart or at_random) and smooth and small and not has_stops(dynamics))


class AveragedEstimator(AbstractInvasionEstimator):
    """The solver moves the path and the direction of the infected, and the formula gives growth.

    Attributes:
        of_marks: the error that the means over marks may add.
    """

    paths: ClassVar[int] = 128  # pyright: ignore[reportIncompatibleMethodOverride]
    ito: ItoControls
    of_marks: Scalar

    def __init__(self, general: ExtinctionEstimator) -> None:
        sde = general.process.sde
        self.process = general.seasons.process(sde, clip=True, symmetric=True)
        self.point = general.point
        self.seasons = general.seasons
        self.rates = general.rates
        geometric = all(route.slope is not None for route in sde.routes())
        self.order = floats(2 if geometric and not sde.dynamics.draws else 1)
        self.ito = ito_controls(*frozen((sde, self.point, self.seasons)))
        self.of_marks = error_of_means(sde.dynamics) * self.rates.fastest

    @property
    def fixed_error(self) -> Scalar:
        return self.of_marks

    @property
    def ito_control_count(self) -> int:
        return self.ito.count

    def effort(self, scale: Scalar, finer: Scalar, longer: Scalar) -> Effort:
        return super().effort(scale, finer, _HORIZON_SHARE * longer)

    def mover(
        self, scale: Scalar, step: Scalar, key: PRNGKeyArray, start: Tangent
    ) -> Move[Tangent]:
        solve = super().mover(scale, step, key, start)
        sde = self.process.sde.scaled(scale)
        ito = frozen(self.ito)
        usable = ito.usable(frozen(scale))
        scalar = self.infected_count == 1

        is_marked = sde.dynamics.named(lambda component: component.marked)
        every = _STEPS_FOR_EACH_LOOK if is_marked and not self.seasons.seasonal else 1

        def look(path: Tangent, t: Scalar) -> tuple[Scalar, Array]:
            rate, motion = growth_and_motion(sde, t, self.process.read(path.y), path.deviation)
            return every * step * rate, every * step * usable * ito.terms(motion)

        def skip(path: Tangent, t: Scalar) -> tuple[Scalar, Array]:
            return floats(0), jnp.zeros(ito.count)

        def move(path: Tangent, t: Scalar, normals: Array, number: Array) -> Moved[Tangent]:
            now = self.step_at(t, step, [])
            if every == 1:
                gained, controls = look(path, now.start)
            else:
                gained, controls = jax.lax.cond(
                    now.number % every == 0, look, skip, path, now.start
                )
            moved = solve(path, t, normals, number)
            # One number has no direction to follow, so its derivative is never computed.
            following = moved.path._replace(deviation=path.deviation) if scalar else moved.path
            return moved._replace(path=following, gained=gained, ito_controls=controls)

        return move


def ito_controls(sde: SDE, x: Vector, seasons: Seasons) -> ItoControls:
    dynamics = sde.dynamics
    residents = residents_of(dynamics.model)
    tails = in_all_conditions(Tails.of, sde, x, SampleTimes.of(dynamics, x, seasons).times)
    return ItoControls(
        sizes=usual_sizes(x)[~dynamics.mask(dynamics.model.infected)],
        # What has overflowed is no power, and the NaN that it leaves makes none tame.
        tails=jax.tree.map(jnp.max, tails),
        stratonovich=dynamics.model.convention == "stratonovich",
        persisting=tuple(
            _uninfected(dynamics).index(strain[0])
            for strain in residents
            if len(strain) == dynamics.groups == 1 and len(residents) <= _MOST_PERSISTING
        ),
    )


def _uninfected(dynamics: Dynamics) -> list[str]:
    return [name for name in dynamics.model.compartments if name not in dynamics.model.infected]


def growth_and_motion(
    sde: SDE, t: Scalar, y: State, direction: State, fineness: int = 1
) -> tuple[Scalar, Motion]:
    """The growth rate along a unit `direction`, and how the uninfected move.

    `fineness` is that of the means over marks.
    """
    dynamics = sde.dynamics

    def motion(infected: State) -> tuple[tuple[State, list[State], State], Array]:
        now = y | infected
        channels = sde.channels(t, now)
        units = np.eye(sde.noise_size)
        kicks = [sde.kick(channels, sde.split(floats(unit)), now) for unit in units]
        rates, after = jumps_from(dynamics, t, now, fineness)
        return (sde.drift(t, now), kicks, dynamics.unpack(after)), rates

    def infected_of(state: State) -> Array:
        return jnp.concatenate([state[name] for name in direction], axis=-1)

    def others_of(state: State) -> Array:
        none = infected_of(state)[..., :0]
        return jnp.concatenate([none, *(state[name] for name in _uninfected(dynamics))], axis=-1)

    nobody = {name: y[name] for name in direction}
    (drift, kicks, after), (stretch, turns, jumped), rates = jax.jvp(
        motion, (nobody,), (direction,), has_aux=True
    )
    unit = infected_of(direction)
    rate = jnp.sum(unit * infected_of(stretch))
    for turn in map(infected_of, turns):
        rate = rate + jnp.sum(turn**2) / 2 - jnp.sum(unit * turn) ** 2
    if len(rates):
        squares = jnp.sum(infected_of(jumped) ** 2, axis=1)
        # A mark that no run can draw may leave nobody, or overflow.
        ignored = (rates <= IMPOSSIBLE * rates.max()) & ~((squares > 0) & jnp.isfinite(squares))
        rate = rate + rates @ jnp.log(jnp.where(ignored, 1, squares)) / 2
    variance = sum((others_of(kick) ** 2 for kick in kicks), jnp.zeros_like(others_of(y)))
    return rate, Motion(others_of(y), others_of(drift), variance, rates, others_of(after))
