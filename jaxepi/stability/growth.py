"""Simulated growth exponents of a linear flow: Lyapunov exponents, and those of moments.

The sample mean of |x|ᵖ is the wrong estimator, because rare paths carry the moment. Paths are
instead renormalised, weighted by their growth to the power p, and resampled; the log mean weights
add up to log E|x|ᵖ. The noise is also tilted towards growth, which makes the weights nearly equal.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..numerics.arrays import Scalar, floats, frozen
from ..numerics.exponential import expm
from ..numerics.gramian import gramian
from ..numerics.loops import repeat
from ..simulation.brownian import Brownian
from ..simulation.resampling import resample
from ..simulation.solvers import geometric_increment
from .estimator import (
    MAX_SEGMENTS,
    SEGMENT,
    AbstractEstimator,
    Effort,
    MarginSample,
    whole_segments,
)
from .linear import Linearisation

_SENSITIVITY_LIMIT = 200

Move = Callable[[Any, Scalar, Float[Array, "noises paths"]], tuple[Any, Float[Array, " paths"]]]
"""(paths, time, normals) → the paths a step later, renormalised, and their log weights."""


class Rates(eqx.Module):
    """Typical rates of a system, from which its first step and horizon are guessed."""

    noise: Scalar
    fastest: Scalar
    slowest: Scalar
    forcing: Scalar
    """How fast a background that drives the flow forgets its start; ∞ if there is none."""


class AbstractGrowthEstimator(AbstractEstimator):
    """The margin is a growth rate, measured over the last three quarters of the horizon."""

    rates: eqx.AbstractVar[Rates]
    weighted: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def start(self, key: PRNGKeyArray, effort: Effort) -> tuple[Any, int]:
        """The paths at time zero, and how many Brownian motions drive them."""

    @abc.abstractmethod
    def mover(self, scale: Scalar, step: Scalar) -> Move: ...

    def tame(self, paths: Any, effort: Effort) -> Any:
        """`paths` unchanged, with what the backward pass needs to keep its variance finite."""
        # A path's log growth enters the exponent with about this weight.
        weight = jax.lax.stop_gradient(1 / (0.75 * effort.horizon * self.paths))
        return paths if self.weighted else _limit_cotangent(paths, _SENSITIVITY_LIMIT * weight)

    @property
    def unit(self) -> Scalar:
        return jnp.maximum(self.rates.slowest, self.rates.fastest / 100)

    @property
    def first(self) -> Scalar:
        return jnp.sqrt(self.unit / 2 / self.rates.noise)

    @property
    def last(self) -> Scalar:
        return jnp.sqrt(100 * self.rates.fastest / self.rates.noise)

    def effort(self, scale: Scalar, finer: Scalar, longer: Scalar) -> Effort:
        noise = scale**2 * self.rates.noise
        step = 0.3 / (noise + self.rates.fastest)
        horizon = 128 / jnp.minimum(noise / 2 + self.unit, self.rates.forcing)
        segments = jnp.clip(horizon / step / SEGMENT, 96, 1024)
        return Effort(step / finer, whole_segments(segments * finer * longer))

    def shortfall(self, effort: Effort, variance: Scalar) -> Scalar:
        # The mean weight is unbiased, so its logarithm is low by half its variance.
        return 0.75 * effort.horizon * variance / 2 if self.weighted else floats(0)

    def sample(self, scale: Scalar, effort: Effort, key: PRNGKeyArray) -> MarginSample:
        start_key, noise_key, resampling_key = jax.random.split(key, 3)
        paths, noises = self.start(start_key, effort)
        brownian, lanes = Brownian(noise_key, noises), jnp.arange(self.paths, dtype=jnp.int32)
        uniforms = jax.random.uniform(resampling_key, (MAX_SEGMENTS,))
        fine, coarse = (
            self.mover(scale, effort.step),
            frozen(self).mover(*frozen((scale, 2 * effort.step))),
        )

        def cross(move: Move, run: Any, number: Array, times: Array, normals: Array) -> Any:
            def step(carry: Any, drawn: Any) -> tuple[Any, None]:
                paths, gained = move(self.tame(carry[0], effort), *drawn)
                return (paths, carry[1] + gained), None

            (paths, weights), _ = jax.lax.scan(step, run[:2], (times, normals))
            if self.weighted:
                paths, weights, growth = resample(paths, weights, uniforms[number])
            else:
                weights, growth = jnp.zeros(self.paths), weights.mean()
            eighth = 8 * number // effort.segments
            return (
                paths,
                weights,
                run[2] + jnp.where(jnp.arange(8, dtype=jnp.int32) == eighth, growth, 0),
            )

        def segment(runs: Any, number: Array) -> Any:
            times = effort.step * (SEGMENT * number.astype(float) + jnp.arange(float(SEGMENT)))
            normals, merged = brownian.segment(lanes, SEGMENT * number, SEGMENT)
            return (
                cross(fine, runs[0], number, times, normals),
                cross(coarse, runs[1], number, times[::2], merged),
            )

        run = paths, jnp.zeros(self.paths), jnp.zeros(8)
        runs = repeat(segment, (run, frozen(run)), effort.segments, MAX_SEGMENTS, chunk=128)
        rates, coarse_rates = (8 * each[2] / effort.horizon for each in runs)
        drifts = jnp.stack([rates[1], rates[2:4].mean()]) - rates[4:].mean()
        return MarginSample(rates[2:].mean(), coarse_rates[2:].mean(), drifts, rates[2:].mean())


class LinearEstimator(AbstractGrowthEstimator):
    """The p-th moment exponent at an equilibrium or, unweighted, the top Lyapunov exponent.

    A step is exp(J dt) followed by the exact geometric noise. For long-run rates that is
    Strang's splitting, and stiff delay filters cost nothing. Independent noises that act on each
    other take turns, in an order that reverses at every step, which keeps the weak order at 2.
    """

    paths: ClassVar[int] = 256
    linear: Linearisation
    p: Scalar
    weighted: bool = eqx.field(static=True)
    rates: Rates
    order: Scalar
    frame: Float[Array, "size size"]

    def __init__(self, linear: Linearisation, p: Scalar, weighted: bool) -> None:
        self.linear, self.p, self.weighted = linear, p, weighted
        # The drift is solved exactly, so its speed limits the step less than the noise's does.
        self.rates = Rates(
            linear.noise_rate, linear.fastest / 2, jnp.abs(linear.decay), floats(jnp.inf)
        )
        self.frame = _frame(frozen(linear)) if weighted else jnp.eye(len(linear.jacobian))
        crossed = jnp.abs(linear.crossed).max(initial=0) > 1e-6 * jnp.sqrt(linear.noise_rate)
        self.order = jnp.where(crossed & (linear.factor is not None), 1.0, 2.0)

    def start(self, key: PRNGKeyArray, effort: Effort) -> tuple[Any, int]:
        x = jax.random.normal(key, (len(self.linear.jacobian), self.paths))
        return x / jnp.linalg.norm(x, axis=0, keepdims=True), len(self.linear.gains)

    def mover(self, scale: Scalar, step: Scalar) -> Move:
        linear = self.linear
        flow = expm(step * linear.drift(scale**2))
        flow = flow - linear.conserved @ (linear.conserved.T @ flow)
        frame = jax.lax.stop_gradient(self.frame)
        back, directions = jnp.linalg.inv(frame), frame @ linear.directions
        flow = frame @ flow @ back
        gains, slopes, root = (
            scale * linear.gains @ back,
            scale * linear.slopes[:, None],
            jnp.sqrt(step),
        )
        forwards, backwards = scale * jnp.tril(linear.crossed), scale * jnp.triu(linear.crossed)

        def move(x: Array, t: Scalar, normals: Array) -> tuple[Array, Array]:
            x = flow @ x
            amplitudes, ratio = gains @ x, 0.0
            if self.weighted:
                tilt = amplitudes * (directions.T @ x) / jnp.sum(x * x, axis=0, keepdims=True)
                tilt = self.p * root * (tilt if linear.factor is None else linear.factor.T @ tilt)
                # Any fixed tilt is unbiased, and a moving one makes the gradient far noisier.
                tilt = jax.lax.stop_gradient(tilt)
                ratio = -jnp.sum(tilt * (normals + tilt / 2), axis=0)
                normals = normals + tilt
            dw = root * (normals if linear.factor is None else linear.factor @ normals)
            increments = geometric_increment(slopes, dw, step)
            if linear.factor is None:
                earlier = jnp.where(jnp.round(t / step) % 2 == 0, forwards, backwards)
                amplitudes = amplitudes + earlier @ (amplitudes * increments)
            x = x + directions @ (amplitudes * increments)
            square = jnp.sum(x * x, axis=0)
            power = self.p if self.weighted else 1.0
            return x * jax.lax.rsqrt(square)[None], ratio + power / 2 * jnp.log(square)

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


@jax.custom_vjp
def _limit_cotangent(x: PyTree[Float[Array, "... paths"]], limit: Scalar) -> PyTree:
    """The identity, whose cotangent c is cut so that Σ|cᵢxᵢ| ≤ `limit`, path by path.

    A path that happens to be nearly orthogonal to the direction that will grow most has a huge
    derivative of either sign, so the pathwise gradient of a Lyapunov exponent has Cauchy tails.
    Cutting both tails alike costs a bias of the order of 1/limit. Unlike the length of c, this sum
    does not depend on units, and it never cuts a flow that stays positive.
    """
    return x


def _cut(saved: tuple[PyTree, Scalar], cotangent: PyTree) -> tuple[PyTree, Array]:
    x, limit = saved
    terms = jax.tree.map(lambda c, x: jnp.abs(c * x).reshape(-1, x.shape[-1]), cotangent, x)
    size = jnp.concatenate(jax.tree.leaves(terms)).sum(axis=0)
    share = limit / jnp.maximum(size, limit)
    cut = jax.tree.map(lambda c: c * jnp.broadcast_to(share, c.shape), cotangent)
    return cut, jnp.zeros_like(limit)


_limit_cotangent.defvjp(lambda x, limit: (x, (x, limit)), _cut)
