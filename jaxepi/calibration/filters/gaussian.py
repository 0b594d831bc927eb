"""A normal law over the state: carried through the process, and updated by a row of data."""

import dataclasses
import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.calibration.data.rows import Observations, Row, restart_totals, snapshots
from jaxepi.calibration.observations.censoring import residual_limits, truncated_normal
from jaxepi.equilibria.equation import equation_of
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import State
from jaxepi.models.layout import Vector
from jaxepi.numerics.arrays import Scalar, floats, safe_sqrt, select
from jaxepi.simulation.engine.grid import Grid
from jaxepi.simulation.engine.past import stored_components
from jaxepi.simulation.engine.process import Jump, Piece, Process, Step
from jaxepi.simulation.schemes.diffusion import Diffusion

Matrix = Float[Array, "size size"]
_STORED_STEPS = 256
_SMALL_MATRIX = 24


class Gaussian(NamedTuple):
    """A normal law over every slot of the state.

    Attributes:
        transition: if it is kept, the derivative of the mean in the state at the previous row.
    """

    mean: Vector
    covariance: Matrix
    transition: Matrix | None = None


def _product(left: Array, right: Array) -> Array:
    """For small matrices, one fused loop is faster than a call to a library."""
    if len(left) > _SMALL_MATRIX:
        return left @ right
    return (left[:, :, None] * right).sum(axis=1)


class Linearised:
    """Carries a normal law through the process.

    A mean below zero is treated as a path would be. The derivatives are those at zero.
    """

    def __init__(self, dynamics: Dynamics, step: float, negative: str | None) -> None:
        sde = equation_of(dynamics.linearised())
        self._scheme = Diffusion.of(sde, "euler", negative)
        self._layout = dynamics.layout
        self.process = Process.of(sde, dataclasses.replace(self._scheme, negative="keep"), step)

    def kept(self, x: Vector) -> Vector:
        return self._layout.pack(self._scheme.kept(self.process.dynamics, self._layout.unpack(x)))

    def read(self, gaussian: Gaussian) -> tuple[Gaussian, Vector]:
        """The law as the model sees it, and the deficit of its mean below zero."""
        y = self._scheme.read(self.process.dynamics, self._layout.unpack(gaussian.mean))
        seen = self._layout.pack(y)
        return gaussian._replace(mean=seen), seen - gaussian.mean

    def above_zero(self, prior: Gaussian, updated: Gaussian) -> Gaussian:
        """`updated`, with the mean of a count bent smoothly away from zero.

        A row of zeros pulls a linear update below zero. The model would read that as zero, which
        leaves a kink in the likelihood, and a maximum tends to lie on just such a kink. The bend
        begins below half an sd, where the normal law is no count's anyway. It also begins below
        half the size of a typical update, so a row that says nothing changes nothing.
        """
        if self._scheme.negative == "keep":
            return updated
        is_count = self._layout.mask(self._layout.nonnegative)
        sd = safe_sqrt(jnp.diagonal(updated.covariance))
        typical = safe_sqrt(jnp.diagonal(prior.covariance - updated.covariance))
        knee = sd * typical / jnp.where(sd + typical > 0, 2 * (sd + typical), 1)
        bent = is_count & (updated.mean < knee)
        # This meets the straight line at the knee with the same slope, and only tends to zero.
        curve = knee**2 / jnp.where(bent, 2 * knee - updated.mean, 1)
        return updated._replace(mean=jnp.where(bent, curve, updated.mean))

    def _through(
        self,
        gaussian: Gaussian,
        move: Callable[[State, Array], State],
        draws: int,
        variance: Scalar | float = 1.0,
    ) -> Gaussian:
        """The law after `move`, which takes `draws` independent numbers of this variance."""

        def packed(x: Vector, noise: Array) -> tuple[Vector, Vector]:
            x = self._layout.pack(move(self._layout.unpack(x), noise))
            return x, x

        seen, deficit = self.read(gaussian)
        (f, g), mean = jax.jacfwd(packed, (0, 1), has_aux=True)(seen.mean, jnp.zeros(draws))
        return Gaussian(
            mean=self.kept(mean - deficit),
            covariance=_product(_product(f, gaussian.covariance), f.T)
            + variance * _product(g, g.T),
            transition=None if gaussian.transition is None else _product(f, gaussian.transition),
        )

    def start(self) -> Gaussian:
        size = self._layout.size
        nothing = Gaussian(jnp.zeros(size), jnp.zeros((size, size)))
        draws = self.process.dynamics.draws
        return self._through(nothing, lambda _, normals: self.process.start(normals), draws)

    def advance(self, gaussian: Gaussian, interval: Grid, row: Row) -> Gaussian:
        """The law at the end of the `interval` that leads to `row`."""
        dynamics = self.process.dynamics
        gaussian = self._through(gaussian, lambda y, _: restart_totals(dynamics, y, row), 0)
        gaussian = self.process.advance(gaussian, interval, self._step, _STORED_STEPS)
        return self._with_past(gaussian, lambda y: self.process.observed(interval.end, y))

    def _with_past(self, gaussian: Gaussian, change: Callable[[State], State]) -> Gaussian:
        """The law after a `change` that only a delay with a stored past needs."""
        if not stored_components(self.process.dynamics):
            return gaussian
        return self._through(gaussian, lambda y, _: change(y), 0)

    def _step(self, gaussian: Gaussian, step: Step) -> Gaussian:
        process = self.process

        def flow(gaussian: Gaussian, piece: Piece) -> Gaussian:
            motions = process.sde.noise_size
            moved = self._through(
                gaussian, lambda y, dw: process.flow(piece, y, dw), motions, piece.length
            )
            means = self._layout.unpack(gaussian.mean), self._layout.unpack(moved.mean)
            return moved._replace(mean=self._layout.pack(process.guard(piece, *means)))

        def apply(gaussian: Gaussian, jump: Jump) -> Gaussian:
            return self._through(gaussian, lambda y, _: jump(process, y), 0)

        gaussian = self._with_past(gaussian, lambda y: operator.or_(*process.opened(step, y)))
        gaussian = process.split(step, gaussian, flow, apply)
        if draws := process.dynamics.draws:
            gaussian = self._through(gaussian, partial(process.finish, step), draws)
        return self._with_past(gaussian, partial(process.closed, step))


class Update(NamedTuple):
    """The Kalman update by one value. Every field is zero if the value is missing.

    Attributes:
        slope: the residual's gradient in the state.
        cross: the covariance of the state with the residual.
        score: the residual over its variance. The mean moves by −`cross`·`score`.
        precision: the covariance moves by −`precision`·`cross`·`cross`ᵀ.
    """

    slope: Vector
    cross: Vector
    score: Scalar
    precision: Scalar


def update(
    dynamics: Dynamics, observations: Observations, prior: Gaussian, t: Scalar, row: Row
) -> tuple[Gaussian, Scalar, list[Update]]:
    """The law given one row, that row's log density, and the update by each of its values.

    Columns are taken one at a time, all linearised at the predicted mean. After a censored value
    the law is not normal, and is replaced by the normal one with its mean and covariance.
    """

    def residual(x: Vector, index: int) -> tuple[Scalar, tuple[Scalar, Scalar, Scalar]]:
        seen = snapshots(dynamics, t, dynamics.layout.unpack(x), row)[index]
        parts = observations[index].gaussian(row.exact(index), seen)
        return parts[0], parts

    mean, covariance = prior.mean, prior.covariance
    total = floats(0)
    updates = []
    for index, observation in enumerate(observations):
        missing = jnp.isnan(row.values[index])
        slope, (gap, variance, jacobian) = jax.grad(residual, has_aux=True)(prior.mean, index)
        shift = slope @ (mean - prior.mean)
        cross = covariance @ slope
        spread = jnp.where(missing, 1, slope @ cross + variance)
        gap = gap + shift
        density = jacobian - (gap**2 / spread + jnp.log(2 * jnp.pi * spread)) / 2
        left = floats(0)
        if (interval := row.interval(index)) is not None:
            censored, low, high = interval
            seen = snapshots(dynamics, t, dynamics.layout.unpack(prior.mean), row)[index]
            first, last, _ = residual_limits(observation, low, high, seen)
            within = truncated_normal(first + shift, last + shift, jnp.sqrt(spread))
            density, gap, left = select(censored, within, (density, gap, left))
        terms = (density, gap / spread, (1 - left) / spread)
        density, score, precision = (jnp.where(missing, 0, each) for each in terms)
        slope, cross = (jnp.where(missing, 0, each) for each in (slope, cross))
        mean = mean - cross * score
        covariance = covariance - precision * jnp.outer(cross, cross)
        total = total + density
        updates.append(Update(slope=slope, cross=cross, score=score, precision=precision))
    return Gaussian(mean, (covariance + covariance.T) / 2), total, updates
