"""Simulated growth exponents of a linear flow: Lyapunov exponents, and those of moments.

The sample mean of |x|ᵖ is the wrong estimator, because rare paths carry the moment. Paths are
instead renormalised, weighted by their growth to the power p, and resampled; the log mean weights
add up to log E|x|ᵖ. The noise is also tilted towards growth, which makes the weights nearly equal.
"""

import abc
import math
from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxepi.numerics.accelerator import is_accelerated
from jaxepi.numerics.arrays import Scalar, floats, frozen
from jaxepi.numerics.kernels.mapping import over_paths
from jaxepi.numerics.loops import recomputed, repeat
from jaxepi.simulation.engine.resampling import resample
from jaxepi.simulation.random.brownian import Brownian, Number
from jaxepi.stability.linear.driver_effects import DriverEffect
from jaxepi.stability.sampling.estimator import (
    MAX_SEGMENTS,
    SEGMENT,
    AbstractEstimator,
    Effort,
    MarginSample,
    whole_segments,
)

from .corrections import explained_by_controls, less_regression, through_chances

EIGHTHS = 8
"""Growth is kept by eighths of the horizon, which shows whether the start still matters."""
_DISCARDED = 2
_MEASURED = 1 - _DISCARDED / EIGHTHS
_SENSITIVITY_LIMIT = 200
"""A path's cotangent is cut at this many times its usual size. See `_limit_cotangent`."""
_STEP = 0.3
"""The first step, in units of the time of the fastest process."""
_STEPS_BETWEEN_STOPS = 4
"""The fewest steps between stops. A stretch of one piece at both steps would hide their bias."""
_HORIZON = 128
"""The first horizon, in units of the time of the slowest, within `_SEGMENTS`."""
_SEGMENTS = (96, 1024)
_STRONGEST_NOISE = 100
"""A search ends where the noise's rate is this many times the fastest."""

Path = TypeVar("Path")


class Moved(NamedTuple, Generic[Path]):
    """A path a step later, renormalised, and what its log weight has gained.

    Attributes:
        score: of its random jumps, if it has any.
        controls: numbers of mean zero that may explain much of its growth.
        ito_controls: such numbers whose mean is zero in the long run alone, for any model.
    """

    path: Path
    gained: Scalar
    score: Scalar | None = None
    controls: Float[Array, " controls"] | None = None
    ito_controls: Float[Array, " ito_controls"] | None = None


Move = Callable[[Path, Scalar, Float[Array, " noises"], Number], Moved[Path]]
"""One step, from a path, the time, its normals and its number."""
Sums = Float[Array, " rows"]
"""What a path has gained over some steps, and then its score, its controls and its Itô controls."""
Segment = Callable[[Number, tuple[Path, Path], Number], tuple[tuple[Path, Path], tuple[Sums, Sums]]]
"""From a segment's number, a path at the step and at twice that, and the path's number."""


class Rates(eqx.Module):
    """Typical rates of a system, from which its first step and horizon are guessed.

    Attributes:
        noise: of its Brownian noise.
        forcing: how fast a background that drives the flow forgets its start; ∞ if there is none.
        gap: how fast the direction of a deviation settles, if that is known.
        driver_effect: what its smooth drivers add.
        shortest: the length of the shortest stretch between stops that matters.
        window: if given, the lowest and the highest scale at which the system stands for the model.
    """

    noise: Scalar
    fastest: Scalar
    slowest: Scalar
    forcing: Scalar
    gap: Scalar = eqx.field(default=0.0, converter=floats)
    driver_effect: DriverEffect = eqx.field(default_factory=DriverEffect.none)
    shortest: Scalar = eqx.field(default=np.inf, converter=floats)
    window: Float[Array, " 2"] | None = None

    def within_window(self, scale: Scalar) -> Scalar:
        """Below the window, a search finds the margin of its lower end, and so no root."""
        return scale if self.window is None else jnp.maximum(scale, self.window[0])

    @property
    def all_noise(self) -> Scalar:
        """A driver that forgets at some rate acts like noise of its variance over that rate."""
        return self.noise + self.driver_effect.at(1.0) ** 2 / jnp.minimum(
            self.forcing, self.fastest
        )


class AbstractGrowthEstimator(AbstractEstimator):
    """The margin is a growth rate, measured over the last three quarters of the horizon.

    Attributes:
        p: the order of the moment, or `None` for the top Lyapunov exponent.
        noises: how many normal variates a step takes.
    """

    rates: eqx.AbstractVar[Rates]
    p: eqx.AbstractVar[Scalar | None]
    noises: eqx.AbstractVar[int]

    @abc.abstractmethod
    def start(self, scale: Scalar, effort: Effort, key: PRNGKeyArray) -> PyTree:
        """The paths at time zero, on the last axis."""

    @abc.abstractmethod
    def mover(self, scale: Scalar, step: Scalar, key: PRNGKeyArray, start: PyTree) -> Move[PyTree]:
        """For the paths that are at `start`. `key` is for what a step needs beyond its normals."""

    @property
    def weighted(self) -> bool:
        """Whether paths are weighted by their growth to the power `p`, and resampled."""
        return self.p is not None

    @property
    def jump_draws(self) -> np.ndarray:
        """Which of a step's normals decide a jump."""
        return np.zeros(self.noises, bool)

    @property
    def control_count(self) -> int:
        """How many controls a step gives."""
        return 0

    @property
    def steps_part(self) -> bool:
        """Whether paths at the two steps soon part, so that each needs controls of its own."""
        return False

    @property
    def ito_control_count(self) -> int:
        """How many Itô controls a step gives."""
        return 0

    def limit_gradient(self, path: PyTree, effort: Effort) -> PyTree:
        """`path` unchanged, with what the backward pass needs to keep its variance finite."""
        # A path's log growth enters the exponent with about this weight.
        weight = jax.lax.stop_gradient(1 / (_MEASURED * effort.horizon * self.paths))
        return path if self.weighted else _limit_cotangent(path, _SENSITIVITY_LIMIT * weight)

    @property
    def unit(self) -> Scalar:
        return jnp.maximum(self.rates.slowest, self.rates.fastest / 100)

    @property
    def first(self) -> Scalar:
        usual = jnp.minimum(jnp.sqrt(self.unit / 2 / self.rates.all_noise), self.last / 4)
        return self.rates.within_window(usual)

    @property
    def last(self) -> Scalar:
        white = jnp.sqrt(_STRONGEST_NOISE * self.rates.fastest / self.rates.noise)
        last = jnp.minimum(white, self.rates.driver_effect.last_scale(self.rates.fastest))
        return last if self.rates.window is None else jnp.clip(last, *self.rates.window)

    def effort(self, scale: Scalar, finer: Scalar, longer: Scalar) -> Effort:
        scale = self.rates.within_window(scale)
        noise = scale**2 * self.rates.noise
        step = _STEP / (noise + self.rates.fastest + self.rates.driver_effect.at(scale))
        step = jnp.minimum(step, self.rates.shortest / _STEPS_BETWEEN_STOPS)
        settling = jnp.maximum(noise / 2 + self.unit, self.rates.gap)
        horizon = _HORIZON / jnp.minimum(settling, self.rates.forcing)
        segments = jnp.clip(horizon / step / SEGMENT, *_SEGMENTS)
        return Effort(step / finer, whole_segments(segments * finer * longer))

    def shortfall(self, effort: Effort, variance: Scalar) -> Scalar:
        # The mean weight is unbiased, so its logarithm is low by half its variance.
        return _MEASURED * effort.horizon * variance / 2 if self.weighted else floats(0)

    def sample(self, scale: Scalar, effort: Effort, key: PRNGKeyArray) -> MarginSample:
        scale = self.rates.within_window(scale)
        start_key, noise_key, resampling_key = jax.random.split(key, 3)
        start = self.start(scale, effort, start_key)
        segment = self._segment(scale, effort, noise_key, start)
        if self.weighted:
            fine, coarse = self._resampled(segment, start, effort, resampling_key)
        else:
            fine, coarse = self._independent(segment, start, effort)
        rates = EIGHTHS * fine / effort.horizon
        value = rates[_DISCARDED:].mean()
        return MarginSample(
            value=value,
            coarse=EIGHTHS * coarse[_DISCARDED:].mean() / effort.horizon,
            drifts=jnp.stack([rates[1], rates[2:4].mean()]) - rates[4:].mean(),
            unsmoothed=value,
        )

    def _segment(self, scale: Scalar, effort: Effort, key: PRNGKeyArray, start: PyTree) -> Segment:
        """One path's steps in a segment, and the same noise at twice the step."""
        mover_key = jax.random.fold_in(key, 1)
        brownian = Brownian(key, self.noises)
        jumps = self.jump_draws
        fine = self.mover(scale, effort.step, mover_key, start)
        coarse = frozen(self).mover(frozen(scale), 2 * frozen(effort.step), mover_key, start)
        rows = 2 + self.control_count + self.ito_control_count

        def take(move: Move, path: PyTree, number: Number, drawn: tuple[Array, Array]) -> PyTree:
            def step(before: tuple[PyTree, Sums], drawn: tuple[Array, Array]) -> PyTree:
                moved = move(self.limit_gradient(before[0], effort), *drawn, number)
                score = floats(0) if moved.score is None else moved.score
                others = [each for each in (moved.controls, moved.ito_controls) if each is not None]
                return (moved.path, before[1] + jnp.hstack([moved.gained, score, *others])), None

            return jax.lax.scan(step, (path, jnp.zeros(rows)), drawn, unroll=is_accelerated())[0]

        @jax.named_scope("time_step")
        def segment(which: Number, pair: tuple[PyTree, PyTree], number: Number) -> PyTree:
            times = effort.step * (SEGMENT * which.astype(float) + jnp.arange(float(SEGMENT)))
            normals, merged = effort.normals(brownian, number, which, jumps)
            runs = (
                take(fine, pair[0], number, (times, normals)),
                frozen(take(coarse, frozen(pair[1]), number, (times[::2], merged))),
            )
            return tuple(zip(*runs, strict=True))

        return segment

    def _independent(self, segment: Segment, start: PyTree, effort: Effort) -> tuple[Array, Array]:
        """The mean growth in each eighth at both steps, from paths that never meet."""
        blank = jnp.zeros(2 + self.control_count + self.ito_control_count)
        ends = -(-jnp.arange(EIGHTHS + 1, dtype=jnp.int32) * effort.segments // EIGHTHS)

        def follow(path: PyTree, number: Number) -> tuple[Array, Array]:
            def eighth(pair: PyTree, span: tuple[Number, Number]) -> PyTree:
                def advance(carry: PyTree, which: Number) -> PyTree:
                    pair, sums = segment(span[0] + which, carry[0], number)
                    return pair, jax.tree.map(jnp.add, carry[1], sums)

                most = MAX_SEGMENTS // EIGHTHS + 1
                chunk = math.isqrt(most) + 1 if self.is_heavy else 128
                return repeat(advance, (pair, (blank, blank)), span[1], most, chunk)

            spans = ends[:-1], jnp.diff(ends)
            body = recomputed(eighth) if self.is_heavy else eighth
            fine, coarse = jax.lax.scan(body, (path, frozen(path)), spans)[1]
            return fine.T, coarse.T

        fine, coarse = over_paths(follow, start, jnp.arange(self.paths, dtype=jnp.int32))
        own, own_coarse = (self._controlled(sums) for sums in (fine, coarse))
        correction = of_coarse = 0
        controls = slice(2, 2 + self.control_count)
        if self.jump_draws.any() or self.control_count:
            correction = through_chances(own, fine[1]) - explained_by_controls(own, fine[controls])
            of_coarse = correction
        if self.control_count and self.steps_part:
            of_coarse = -explained_by_controls(own_coarse, coarse[controls])
        return own.mean(axis=1) + correction, own_coarse.mean(axis=1) + of_coarse

    def _controlled(
        self, sums: Float[Array, "rows eighths paths"]
    ) -> Float[Array, "eighths paths"]:
        """Each path's growth, without the share of it that the Itô controls explain."""
        if not self.ito_control_count:
            return sums[0]
        return less_regression(sums[0], sums[-self.ito_control_count :], slice(_DISCARDED, None))

    def _resampled(
        self, segment: Segment, start: PyTree, effort: Effort, key: PRNGKeyArray
    ) -> tuple[Array, Array]:
        """The mean growth in each eighth at both steps, resampling after each segment."""
        uniforms = jax.random.uniform(key, (MAX_SEGMENTS,))
        numbers = jnp.arange(self.paths, dtype=jnp.int32)
        scored = self.jump_draws.any()

        def advance(runs: tuple[_Weighted, ...], which: Number) -> tuple[_Weighted, ...]:
            pair, sums = over_paths(partial(segment, which), tuple(r.paths for r in runs), numbers)

            def resampled(run: _Weighted, paths: PyTree, sums: Array) -> _Weighted:
                weights = run.weights + sums[0] + (sums[1] - sums[1].mean() if scored else 0)
                paths, weights, growth = resample(paths, weights, uniforms[which])
                return _Weighted(
                    paths, weights, run.growth + jnp.where(_eighth(which, effort), growth, 0)
                )

            return tuple(map(resampled, runs, pair, sums))

        run = _Weighted(start, jnp.zeros(self.paths), jnp.zeros(EIGHTHS))
        fine, coarse = repeat(advance, (run, frozen(run)), effort.segments, MAX_SEGMENTS, chunk=128)
        return fine.growth, coarse.growth


class _Weighted(NamedTuple):
    """Paths on their way, with their log weights and their mean growth so far, by eighths."""

    paths: PyTree
    weights: Float[Array, " paths"]
    growth: Float[Array, " eighths"]


def _eighth(segment: Number, effort: Effort) -> Array:
    """Marks the eighth of the horizon that a segment lies in."""
    return jnp.arange(EIGHTHS, dtype=jnp.int32) == EIGHTHS * segment // effort.segments


@jax.custom_vjp
def _limit_cotangent(x: PyTree, limit: Scalar) -> PyTree:
    """The identity, whose cotangent c is cut so that Σ|cᵢxᵢ| ≤ `limit`.

    A path that happens to be nearly orthogonal to the direction that will grow most has a huge
    derivative of either sign, so the pathwise gradient of a Lyapunov exponent has Cauchy tails.
    Cutting both tails alike costs a bias of the order of 1/limit. Unlike the length of c, this sum
    does not depend on units, and it never cuts a flow that stays positive.
    """
    return x


def _cut(saved: tuple[PyTree, Scalar], cotangent: PyTree) -> tuple[PyTree, Array]:
    x, limit = saved
    terms = jax.tree.map(lambda c, x: jnp.abs(c * x).ravel(), cotangent, x)
    size = jnp.concatenate(jax.tree.leaves(terms)).sum()
    share = limit / jnp.maximum(size, limit)
    return jax.tree.map(lambda c: c * share, cotangent), jnp.zeros_like(limit)


_limit_cotangent.defvjp(lambda x, limit: (x, (x, limit)), _cut)
