"""Growth exponents of a linearisation whose coefficients are constant."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi.numerics.accelerator import matmul
from jaxepi.numerics.arrays import Scalar, floats, frozen
from jaxepi.numerics.linalg.exponential import expm
from jaxepi.numerics.linalg.gramian import gramian
from jaxepi.simulation.schemes.solvers import geometric_increment
from jaxepi.stability.linear.equilibrium import Linearisation
from jaxepi.stability.sampling.estimator import Effort

from .exponents import AbstractGrowthEstimator, Move, Moved, Rates

Deviation = Float[Array, " size"]


class ConstantEstimator(AbstractGrowthEstimator):
    """The p-th moment exponent at an equilibrium or, without `p`, the top Lyapunov exponent.

    A step is exp(J dt) followed by the exact geometric noise. For long-run rates that is
    Strang's splitting, and stiff delay filters cost nothing. Independent noises that act on each
    other take turns, in an order that reverses at every step, which keeps the weak order at 2.

    Attributes:
        positive: deviations start above zero, as the infected do.
    """

    paths: ClassVar[int] = 256
    linear: Linearisation
    p: Scalar | None
    positive: bool = eqx.field(static=True)
    rates: Rates
    order: Scalar
    frame: Float[Array, "size size"]

    def __init__(
        self,
        linear: Linearisation,
        p: Scalar | None,
        *,
        positive: bool = False,
        rates: Rates | None = None,
    ) -> None:
        self.linear = linear
        self.p = p
        self.positive = positive
        # The drift is solved exactly, so its speed limits the step less than the noise's does.
        self.rates = rates or Rates(
            noise=linear.noise_rate,
            fastest=linear.fastest / 2,
            slowest=jnp.abs(linear.decay),
            forcing=floats(jnp.inf),
        )
        self.frame = _frame(frozen(linear)) if self.weighted else jnp.eye(len(linear.jacobian))
        crossed = jnp.abs(linear.crossed).max(initial=0) > 1e-6 * jnp.sqrt(linear.noise_rate)
        self.order = jnp.where(crossed & (linear.factor is not None), 1.0, 2.0)

    @property
    def size(self) -> int:
        return len(self.linear.jacobian)

    @property
    def noises(self) -> int:
        return len(self.linear.gains) if self.linear.factor is None else self.linear.factor.shape[1]

    def start(self, scale: Scalar, effort: Effort, key: PRNGKeyArray) -> Float[Array, "size paths"]:
        x = jax.random.normal(key, (len(self.linear.jacobian), self.paths))
        x = jnp.abs(x) if self.positive else x
        return x / jnp.linalg.norm(x, axis=0, keepdims=True)

    def mover(
        self, scale: Scalar, step: Scalar, key: PRNGKeyArray, start: Array
    ) -> Move[Deviation]:
        linear = self.linear
        flow = expm(step * linear.drift(scale**2))
        flow = flow - matmul(linear.conserved, matmul(linear.conserved.T, flow))
        frame = jax.lax.stop_gradient(self.frame)
        back = jnp.linalg.inv(frame)
        directions = matmul(frame, linear.directions)
        flow = matmul(matmul(frame, flow), back)
        gains = matmul(scale * linear.gains, back)
        slopes = scale * linear.slopes
        root = jnp.sqrt(step)
        forwards = scale * jnp.tril(linear.crossed)
        backwards = scale * jnp.triu(linear.crossed)

        def move(x: Array, t: Scalar, normals: Array, number: Array) -> Moved[Deviation]:
            x = flow @ x
            amplitudes = gains @ x
            ratio = 0.0
            if self.p is not None:
                tilt = amplitudes * (x @ directions) / jnp.sum(x * x)
                tilt = self.p * root * (tilt if linear.factor is None else linear.factor.T @ tilt)
                # Any fixed tilt is unbiased, and a moving one makes the gradient far noisier.
                tilt = jax.lax.stop_gradient(tilt)
                ratio = -jnp.sum(tilt * (normals + tilt / 2))
                normals = normals + tilt
            dw = root * (normals if linear.factor is None else linear.factor @ normals)
            increments = geometric_increment(slopes, dw, step)
            if linear.factor is None:
                earlier = jnp.where(jnp.round(t / step) % 2 == 0, forwards, backwards)
                amplitudes = amplitudes + earlier @ (amplitudes * increments)
            x = x + directions @ (amplitudes * increments)
            square = jnp.sum(x * x)
            power = 1.0 if self.p is None else self.p
            return Moved(x * jax.lax.rsqrt(square), ratio + power / 2 * jnp.log(square))

        return move


def _frame(linear: Linearisation) -> Float[Array, "size size"]:
    """Coordinates in which a deviation is as long as the noise it will go on to excite.

    Exponents are the same in any norm, but in this one the weights vary far less.
    """
    identity = jnp.eye(len(linear.jacobian))
    shifted = linear.jacobian + jnp.minimum(linear.decay - linear.fastest / 100, 0) * identity
    outputs = jnp.hstack([linear.gains.T, jnp.zeros((len(identity), 1))])
    metric, found = gramian(shifted.T, outputs, lambda z: (z @ z.conj().T).real)
    size = jnp.diagonal(metric).max()
    return jnp.linalg.cholesky(jnp.where(found & (size > 0), metric / size, 0) + 1e-3 * identity).T
