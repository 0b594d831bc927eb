"""An extended Kalman filter: the smooth, cheap approximation to the particle likelihood."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..errors import InputError
from ..models.base import AbstractModel
from ..models.dynamics import Dynamics
from ..models.flows import Initial, State
from ..models.layout import Role, Vector
from ..models.parameters import Setup
from ..models.sde import SDE
from ..numerics.arrays import Scalar, floats, require_positive, safe_sqrt, select
from ..simulation.alarms import raised
from ..simulation.grid import Grid
from ..simulation.process import Jump, Piece, Process, Step
from ..simulation.schemes.diffusion import Diffusion
from .likelihood import AbstractLikelihood, Pass
from .observation import AbstractObservation
from .particle import ParticleFilter
from .schedule import Schedule, expected, snapshot

_STORED_STEPS = 256
_FORECAST_PARTICLES = 1000


class Belief(NamedTuple):
    """A normal law over every slot of the state."""

    mean: Vector
    covariance: Float[Array, "size size"]


class KalmanFilter(AbstractLikelihood):
    """The model's Euler steps and its observations, linearised along the filtered mean.

    It is exact for a linear Gaussian model as discretised. Counts are treated as normal, with
    their own variance, so it is poor while counts or compartments are small. It takes smooth
    drivers, curves and events at given times, and refuses any other jump.

    Attributes:
        step: the longest step.
        negative: as in `simulate`, for the mean.
    """

    name: ClassVar[str] = "kalman"
    step: float = eqx.field(static=True)
    negative: str | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_positive("step", self.step)

    def check(self, model: AbstractModel, initial: Initial | None = None) -> None:
        dynamics = Dynamics(model, initial)
        if obstacle := Diffusion.obstacle_to_linearising(dynamics):
            raise InputError(
                f"a Kalman filter cannot linearise this model: {obstacle}. Use the particle filter."
            )

    def process(self, dynamics: Dynamics) -> Process:
        return _Linearised(dynamics, self.step, self.negative).process

    def as_process(self, setup: Setup, schedule: Schedule) -> ParticleFilter:
        return ParticleFilter(_FORECAST_PARTICLES, self.step, negative=self.negative)

    def run(self, setup: Setup, schedule: Schedule, key: PRNGKeyArray) -> Pass:
        self.check(setup.model, setup.initial)
        dynamics = schedule.dynamics(setup)
        layout = dynamics.layout
        linearised = _Linearised(dynamics, self.step, self.negative)
        kept = floats(~layout.mask(layout.only(Role.total).keys))

        def assimilate(belief: Belief, inputs: tuple[Grid, Array]) -> tuple[Belief, Pass]:
            interval, row = inputs
            t = interval.end
            belief = Belief(belief.mean * kept, belief.covariance * jnp.outer(kept, kept))
            belief = linearised.process.advance(belief, interval, linearised.step, _STORED_STEPS)
            seen, deficit = linearised.read(belief)
            prior = layout.unpack(seen.mean)
            belief, conditional = _update(dynamics, setup.observations, seen, t, row)
            belief = belief._replace(mean=linearised.kept(belief.mean - deficit))
            mean, sd = _reported(dynamics, belief, t)
            return belief, Pass(
                conditional=conditional,
                mean=mean,
                sd=sd,
                predicted=expected(setup.observations, snapshot(dynamics, t, prior)),
                alarms={key: floats(each) for key, each in raised(dynamics, prior).items()},
            )

        return jax.lax.scan(assimilate, linearised.start(), (schedule.grid, schedule.values))[1]


class _Linearised:
    """Carries a belief through the process.

    A mean below zero is treated as a path would be. The derivatives are those at zero.
    """

    def __init__(self, dynamics: Dynamics, step: float, negative: str | None) -> None:
        sde = SDE.of(dynamics)
        self._scheme = Diffusion.of(sde, "euler", negative)
        self._layout = dynamics.layout
        self.process = Process.of(sde, dataclasses.replace(self._scheme, negative="keep"), step)

    def kept(self, x: Vector) -> Vector:
        return self._layout.pack(self._scheme.kept(self.process.dynamics, self._layout.unpack(x)))

    def read(self, belief: Belief) -> tuple[Belief, Vector]:
        """The belief as the model sees it, and what its mean lacks of that."""
        y = self._scheme.read(self.process.dynamics, self._layout.unpack(belief.mean))
        seen = self._layout.pack(y)
        return belief._replace(mean=seen), seen - belief.mean

    def _through(
        self,
        belief: Belief,
        move: Callable[[State, Array], State],
        draws: int,
        variance: Scalar | float = 1.0,
    ) -> Belief:
        """The belief after `move`, which takes `draws` independent numbers of this variance."""

        def packed(x: Vector, noise: Array) -> tuple[Vector, Vector]:
            x = self._layout.pack(move(self._layout.unpack(x), noise))
            return x, x

        seen, deficit = self.read(belief)
        (f, g), mean = jax.jacfwd(packed, (0, 1), has_aux=True)(seen.mean, jnp.zeros(draws))
        return Belief(self.kept(mean - deficit), f @ belief.covariance @ f.T + variance * g @ g.T)

    def start(self) -> Belief:
        size = self._layout.size
        nothing = Belief(jnp.zeros(size), jnp.zeros((size, size)))
        draws = self.process.dynamics.draws
        return self._through(nothing, lambda _, normals: self.process.start(normals), draws)

    def step(self, belief: Belief, step: Step) -> Belief:
        process = self.process

        def flow(belief: Belief, piece: Piece) -> Belief:
            motions = process.sde.noise_size
            moved = self._through(
                belief, lambda y, dw: process.flow(piece, y, dw), motions, piece.length
            )
            means = self._layout.unpack(belief.mean), self._layout.unpack(moved.mean)
            return moved._replace(mean=self._layout.pack(process.guard(piece, *means)))

        def apply(belief: Belief, jump: Jump) -> Belief:
            return self._through(belief, lambda y, _: jump(process, y), 0)

        belief = process.split(step, belief, flow, apply)
        if not (draws := process.dynamics.draws):
            return belief
        return self._through(belief, lambda y, normals: process.finish(step, y, normals), draws)


def _update(
    dynamics: Dynamics,
    observations: tuple[AbstractObservation, ...],
    prior: Belief,
    t: Scalar,
    row: Array,
) -> tuple[Belief, Scalar]:
    """The belief given one row, and that row's log density.

    Columns are taken one at a time, all linearised at the predicted mean.
    """

    def residual(
        x: Vector, observation: AbstractObservation, y: Scalar
    ) -> tuple[Scalar, tuple[Scalar, Scalar, Scalar]]:
        parts = observation.gaussian(y, snapshot(dynamics, t, dynamics.layout.unpack(x)))
        return parts[0], parts

    belief = prior
    total = floats(0)
    for observation, value in zip(observations, row, strict=True):
        missing = jnp.isnan(value)
        slope, (gap, variance, jacobian) = jax.grad(residual, has_aux=True)(
            prior.mean, observation, jnp.nan_to_num(value, nan=1.0)
        )
        gap = gap + slope @ (belief.mean - prior.mean)
        reach = belief.covariance @ slope
        spread = jnp.where(missing, 1, slope @ reach + variance)
        updated = Belief(
            belief.mean - reach * gap / spread, belief.covariance - jnp.outer(reach, reach) / spread
        )
        density = jacobian - (gap**2 / spread + jnp.log(2 * jnp.pi * spread)) / 2
        belief, total = select(missing, (belief, total), (updated, total + density))
    return Belief(belief.mean, (belief.covariance + belief.covariance.T) / 2), total


def _reported(dynamics: Dynamics, belief: Belief, t: Scalar) -> tuple[State, State]:
    """The means and sds that results show. A driver's are those of its linearised value."""
    layout = dynamics.layout
    mean = layout.unpack(belief.mean)
    sd = layout.unpack(safe_sqrt(jnp.diagonal(belief.covariance)))
    # Each reported entry is a function of one entry of the state.
    shown, spread = jax.jvp(lambda y: dynamics.report(t, y), (mean,), (sd,))
    return shown, jax.tree.map(jnp.abs, spread)
