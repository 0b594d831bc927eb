"""The growth of a few infected along a cycle, without sampling, where the noise treats all alike.

Let the disease-free path be a cycle, and each Brownian motion multiply all the infected by one
number: dx = A(t) x dt + Σₖ bₖ(t) x dWₖ. That factor can be divided out, so the exponent is
Floquet's exponent of A, less half the mean of Σₖ bₖ² under Itô's convention. With one infected
number, any noise is of this kind.

A change in the model can make the noise matrices Bₖ unlike the identity. To first order, the
exponent is then Floquet's of A − ½ Σₖ Bₖ², and that gives its gradient.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.analysis.cycle import INTERVALS, TOLERANCE, PeriodMap, locate_cycle
from jaxepi.models.flows import State
from jaxepi.models.layout import Vector
from jaxepi.models.sde import SDE
from jaxepi.models.status import Status, first_problem
from jaxepi.numerics.arrays import Scalar, derivative_of, epsilon, floats, frozen, nan_unless
from jaxepi.numerics.linalg.spectral import abscissa
from jaxepi.numerics.programs.compiling import jit_once
from jaxepi.simulation.engine.grid import Grid
from jaxepi.simulation.engine.process import Jump, Piece, Process, Step
from jaxepi.simulation.schemes.runge_kutta import RungeKutta
from jaxepi.stability.criteria.results import Margin, Threshold
from jaxepi.stability.linear.equilibrium import Linearisation

Matrix = Float[Array, "infected infected"]
ByStep = Float[Array, " 2"]
"""A value at the step that the cycle was found with, and at twice that step."""
_ROUNDINGS = 1000
"""A generous count of the units of rounding in a rate at an equilibrium."""


class Floquet(eqx.Module):
    """An exponent that is `noiseless` − scale²·`damping`.

    Attributes:
        status: `not_converged` unless the cycle was found, the noise is of the right kind all
            along it, and the step resolves both.
        rounding: the error that it adds to the exponent.
        lowest: the scale from which a threshold is sought.
    """

    noiseless: ByStep
    damping: ByStep
    status: Status
    step: Scalar
    period: Scalar
    rounding: Scalar
    lowest: Scalar = eqx.field(default=0.0, converter=floats)

    @jit_once
    def margin(self, scale: Scalar) -> Margin:
        fine, coarse = self.noiseless - scale**2 * self.damping
        error = jnp.abs(coarse - fine) + self.rounding
        value = nan_unless(self.status == Status.found, fine)
        return Margin(value, frozen(error), self.status, value[None])

    @jit_once
    def threshold(self, searchable: Status) -> Threshold:
        stable = self.noiseless[0] <= self.lowest**2 * self.damping[0]
        status = first_problem(
            (self.status != Status.found, self.status),
            (searchable != Status.found, searchable),
            (stable, Status.always_stable),
            (self.damping[0] <= 0, Status.never_stable),
        )
        exists = status == Status.found
        variances = jnp.where(exists, self.noiseless, 1) / jnp.where(exists, self.damping, 1)
        fine, coarse = nan_unless(exists, jnp.sqrt(variances))
        error = jnp.abs(coarse - fine) + fine * self.rounding / (2 * self.noiseless[0])
        return Threshold(
            scale=fine,
            standard_error=frozen(error),
            stable_below=stable,
            status=status,
            margin=self.margin(floats(1)),
            replicates=fine[None],
            searched=floats(jnp.inf),
            step=self.step,
            horizon=self.period,
            paths=jnp.int32(0),
            gradient_biases=derivative_of(coarse - fine)[None, None],
        )


@jit_once
def of_one_number(linear: Linearisation, lowest: Scalar) -> Floquet:
    """The exponent of one infected number at rest, which is J − ½ Σₖ bₖ²."""
    by_motion = linear.slopes if linear.factor is None else linear.slopes @ linear.factor
    damping = floats(0) if linear.stratonovich else jnp.sum(by_motion**2) / 2
    return Floquet(
        noiseless=jnp.full(2, linear.jacobian[0, 0]),
        damping=jnp.full(2, damping),
        status=linear.status,
        step=floats(0),
        period=floats(0),
        rounding=frozen(_ROUNDINGS * epsilon() * (linear.fastest + damping)),
        lowest=lowest,
    )


def is_alike(amplitudes: Array, matrices: Float[Array, "motions infected infected"]) -> Array:
    """Whether the noise leaves the path alone, and each of its matrices is a multiple of I."""
    unlike = matrices - matrices[:, :1, :1] * jnp.eye(matrices.shape[-1])[None]
    rounding = 100 * epsilon() * jnp.abs(matrices).max(initial=0)
    return (amplitudes == 0).all() & (jnp.abs(unlike) <= rounding).all()


@jit_once
def floquet_of(sde: SDE, period: float, lowest: Scalar) -> Floquet:
    """The exponent along the cycle of a model without delays, drivers or random events."""
    cycle = locate_cycle(sde.dynamics, period)
    noiseless, damping, alike = jax.lax.map(
        lambda steps: _over_period(sde, period, steps, cycle.xs[0]),
        jnp.stack([cycle.steps, cycle.steps // 2]),
    )
    size = jnp.abs(noiseless[0]) + damping[0] + 1 / period
    resolved = jnp.ptp(noiseless) + jnp.ptp(damping) <= TOLERANCE * size
    holds = (cycle.status == Status.found) & alike.all() & resolved
    step = period / (INTERVALS * cycle.steps.astype(float))
    return Floquet(
        noiseless=noiseless,
        damping=damping,
        status=first_problem((~holds, Status.not_converged)),
        step=step,
        period=floats(period),
        # Each step rounds the size of the infected.
        rounding=epsilon() / step,
        lowest=lowest,
    )


class _Carry(NamedTuple):
    """The path so far.

    Attributes:
        products: the derivative of the infected in those at the start, and the same with what is
            unlike the identity in −½ Σₖ Bₖ² added to the drift.
        variance: the integral of Σₖ bₖ².
        alike: whether `is_alike` has held at every step.
    """

    y: State
    products: Float[Array, "2 infected infected"]
    variance: Scalar
    alike: Bool[Array, ""]


def _over_period(sde: SDE, period: float, steps: Array, x: Vector) -> tuple[Scalar, Scalar, Array]:
    """The exponent without noise, what the noise takes from it, and whether that is right."""
    dynamics = sde.dynamics
    infected = np.flatnonzero(dynamics.mask(dynamics.model.infected))
    identity = jnp.eye(len(infected))
    solution = PeriodMap(dynamics, period, steps)
    process = Process.of(sde, RungeKutta(), period / INTERVALS, endless=True)

    def flow(carry: _Carry, piece: Piece) -> _Carry:
        matrix, y = solution.linearised(
            lambda y: process.flow(piece, y, jnp.zeros(0)), carry.y, infected
        )
        middle = (dynamics.pack(carry.y) + dynamics.pack(y)) / 2
        square, alike = _noise(sde.holding(y), piece.start + piece.length / 2, middle, infected)
        variance = jnp.trace(square) / len(infected)
        half = identity - piece.length / 4 * (square - variance * identity)
        return _Carry(
            y=y,
            products=jnp.stack([matrix, half @ matrix @ half]) @ carry.products,
            variance=carry.variance + piece.length * variance,
            alike=carry.alike & alike,
        )

    def apply(carry: _Carry, jump: Jump) -> _Carry:
        matrix, y = solution.linearised(lambda y: jump(process, y), carry.y, infected)
        return carry._replace(y=y, products=matrix[None] @ carry.products)

    def take_step(carry: _Carry, step: Step) -> _Carry:
        return process.split(step, carry, flow, apply)

    tiny = jnp.finfo(x.dtype).tiny

    def advance(carry: _Carry, interval: Grid) -> tuple[_Carry, Scalar]:
        carry = process.advance(carry, interval, take_step, interval.most or 1)
        # Over a period the infected can change by more than a float can hold.
        size = frozen(jnp.abs(carry.products).max()) + tiny
        return carry._replace(products=carry.products / size), jnp.log(size)

    first = _Carry(solution.start(x), jnp.stack([identity, identity]), floats(0), jnp.array(True))
    end, logs = jax.lax.scan(advance, first, solution.grid)
    noiseless, noisy = jnp.log(jnp.maximum(jax.lax.map(abscissa, end.products), tiny))
    damping = end.variance / 2 + derivative_of(noiseless - noisy)
    ito = dynamics.model.convention == "ito"
    return (logs.sum() + noiseless) / period, damping / period if ito else floats(0), end.alike


def _noise(sde: SDE, t: Scalar, x: Vector, infected: np.ndarray) -> tuple[Matrix, Array]:
    """Σₖ Bₖ², and `is_alike`."""

    def diffusion(few: Array) -> tuple[Array, Array]:
        matrix = sde.diffusion(t, x.at[infected].add(few))
        return matrix[infected].T, matrix

    matrices, amplitudes = jax.jacfwd(diffusion, has_aux=True)(jnp.zeros(len(infected)))
    return (matrices @ matrices).sum(axis=0), is_alike(amplitudes, matrices)
