"""Simulated growth exponents of a linear flow: Lyapunov exponents, and those of moments.

The sample mean of |x|ᵖ is the wrong estimator, because rare paths carry the moment. Paths are
instead renormalised, weighted by their growth to the power p, and resampled; the log mean weights
add up to log E|x|ᵖ. The noise is also tilted towards growth, which makes the weights nearly equal.
"""

import abc
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ..numerics.accelerator import is_accelerated
from ..numerics.arrays import Scalar, floats, frozen
from ..numerics.loops import repeat
from ..simulation.brownian import Brownian
from ..simulation.resampling import resample
from .corrections import balanced, luck, through_chances
from .estimator import (
    MAX_SEGMENTS,
    SEGMENT,
    AbstractEstimator,
    Effort,
    MarginSample,
    whole_segments,
)
from .survey import Swing

EIGHTHS = 8
"""Growth is kept by eighths of the horizon, which shows whether the start still matters."""
_DISCARDED = 2
_MEASURED = 1 - _DISCARDED / EIGHTHS
_SENSITIVITY_LIMIT = 200
"""See `_limit_cotangent`."""
_STEP = 0.3
"""The first step, in units of the time of the fastest process."""
_STEPS_BETWEEN_STOPS = 4
"""At least. A stretch that is one piece at twice the step too would hide the step's bias in it."""
_HORIZON = 128
"""The first horizon, in units of the time of the slowest, within `_SEGMENTS`."""
_SEGMENTS = (96, 1024)
_STRONGEST_NOISE = 100
"""A search ends where the noise's rate is this many times the fastest."""

Paths = TypeVar("Paths")
ByPath = Float[Array, " paths"]


class Moved(NamedTuple, Generic[Paths]):
    """The paths a step later, renormalised, and their log weights.

    Attributes:
        score: of their random jumps, if they have any.
        controls: numbers of mean zero that may explain much of their growth.
        balances: such numbers whose mean is zero in the long run alone, for any model.
    """

    paths: Paths
    gained: ByPath
    score: ByPath | None = None
    controls: Float[Array, "controls paths"] | None = None
    balances: Float[Array, "balances paths"] | None = None


Move = Callable[[Paths, Scalar, Float[Array, "noises paths"]], Moved[Paths]]
"""One step, from the paths, the time and the normals."""


class Rates(eqx.Module):
    """Typical rates of a system, from which its first step and horizon are guessed.

    Attributes:
        noise: of its Brownian noise.
        forcing: how fast a background that drives the flow forgets its start; ∞ if there is none.
        gap: how fast the direction of a deviation settles, if that is known.
        swing: what its smooth drivers add.
        shortest: the length of the shortest stretch between stops that matters.
    """

    noise: Scalar
    fastest: Scalar
    slowest: Scalar
    forcing: Scalar
    gap: Scalar = eqx.field(default=0.0, converter=floats)
    swing: Swing = eqx.field(default_factory=Swing.none)
    shortest: Scalar = eqx.field(default=np.inf, converter=floats)

    @property
    def all_noise(self) -> Scalar:
        """A driver that forgets at some rate acts like noise of its variance over that rate."""
        return self.noise + self.swing.at(1.0) ** 2 / jnp.minimum(self.forcing, self.fastest)


class _Run(NamedTuple, Generic[Paths]):
    """Paths on their way, with their growth so far.

    Attributes:
        growth: the mean, by eighths.
        by_path: each path's own growth, its score, its controls and its balances, by eighths, if
            it has those.
    """

    paths: Paths
    weights: ByPath
    growth: Float[Array, " eighths"]
    by_path: Float[Array, "rows eighths paths"] | None


class AbstractGrowthEstimator(AbstractEstimator):
    """The margin is a growth rate, measured over the last three quarters of the horizon.

    Attributes:
        noises: how many normal variates a step takes.
    """

    rates: eqx.AbstractVar[Rates]
    weighted: eqx.AbstractVar[bool]
    noises: eqx.AbstractVar[int]

    @abc.abstractmethod
    def start(self, scale: Scalar, effort: Effort, key: PRNGKeyArray) -> PyTree:
        """The paths at time zero."""

    @abc.abstractmethod
    def mover(self, scale: Scalar, step: Scalar, key: PRNGKeyArray) -> Move[PyTree]:
        """`key` is for the few numbers that a step needs beyond its normals."""

    @property
    def jump_draws(self) -> np.ndarray:
        """Which of a step's normals decide a jump."""
        return np.zeros(self.noises, bool)

    @property
    def controls(self) -> int:
        """How many controls a step gives."""
        return 0

    @property
    def balances(self) -> int:
        """How many balances a step gives."""
        return 0

    def tame(self, paths: PyTree, effort: Effort) -> PyTree:
        """`paths` unchanged, with what the backward pass needs to keep its variance finite."""
        # A path's log growth enters the exponent with about this weight.
        weight = jax.lax.stop_gradient(1 / (_MEASURED * effort.horizon * self.paths))
        return paths if self.weighted else _limit_cotangent(paths, _SENSITIVITY_LIMIT * weight)

    @property
    def unit(self) -> Scalar:
        return jnp.maximum(self.rates.slowest, self.rates.fastest / 100)

    @property
    def first(self) -> Scalar:
        return jnp.minimum(jnp.sqrt(self.unit / 2 / self.rates.all_noise), self.last / 4)

    @property
    def last(self) -> Scalar:
        white = jnp.sqrt(_STRONGEST_NOISE * self.rates.fastest / self.rates.noise)
        return jnp.minimum(white, self.rates.swing.last_scale(self.rates.fastest))

    def effort(self, scale: Scalar, finer: Scalar, longer: Scalar) -> Effort:
        noise = scale**2 * self.rates.noise
        step = _STEP / (noise + self.rates.fastest + self.rates.swing.at(scale))
        step = jnp.minimum(step, self.rates.shortest / _STEPS_BETWEEN_STOPS)
        settling = jnp.maximum(noise / 2 + self.unit, self.rates.gap)
        horizon = _HORIZON / jnp.minimum(settling, self.rates.forcing)
        segments = jnp.clip(horizon / step / SEGMENT, *_SEGMENTS)
        return Effort(step / finer, whole_segments(segments * finer * longer))

    def shortfall(self, effort: Effort, variance: Scalar) -> Scalar:
        # The mean weight is unbiased, so its logarithm is low by half its variance.
        return _MEASURED * effort.horizon * variance / 2 if self.weighted else floats(0)

    def sample(self, scale: Scalar, effort: Effort, key: PRNGKeyArray) -> MarginSample:
        start_key, noise_key, resampling_key = jax.random.split(key, 3)
        mover_key = jax.random.fold_in(noise_key, 1)
        brownian = Brownian(noise_key, self.noises)
        jumps = self.jump_draws
        lanes = jnp.arange(self.paths, dtype=jnp.int32)
        uniforms = jax.random.uniform(resampling_key, (MAX_SEGMENTS,))
        fine = self.mover(scale, effort.step, mover_key)
        coarse = frozen(self).mover(frozen(scale), 2 * frozen(effort.step), mover_key)

        @jax.named_scope("time_step")
        def segment(runs: tuple[_Run, _Run], number: Array) -> tuple[_Run, _Run]:
            times = effort.step * (SEGMENT * number.astype(float) + jnp.arange(float(SEGMENT)))
            normals, merged = effort.normals(brownian, lanes, number, jumps)
            eighth = jnp.arange(EIGHTHS, dtype=jnp.int32) == EIGHTHS * number // effort.segments
            place = effort, eighth, uniforms[number]
            return (
                self._segment(fine, runs[0], (times, normals), *place),
                self._segment(coarse, runs[1], (times[::2], merged), *place),
            )

        corrected = (jumps.any() or self.controls or self.balances) and not self.weighted
        rows = 2 + self.controls + self.balances
        run = _Run(
            paths=self.start(scale, effort, start_key),
            weights=jnp.zeros(self.paths),
            growth=jnp.zeros(EIGHTHS),
            by_path=jnp.zeros((rows, EIGHTHS, self.paths)) if corrected else None,
        )
        start = run, frozen(run if self.balances else run._replace(by_path=None))
        run, coarse_run = repeat(segment, start, effort.segments, MAX_SEGMENTS, chunk=128)
        if self.balances:
            run = self._balanced(run)
            coarse_run = self._balanced(coarse_run)
        correction = jnp.zeros(EIGHTHS)
        if run.by_path is not None and (jumps.any() or self.controls):
            own = run.by_path[0]
            controls = run.by_path[2 : 2 + self.controls]
            correction = through_chances(own, run.by_path[1]) - luck(own, controls)
        rates = EIGHTHS * (run.growth + correction) / effort.horizon
        coarse_rates = EIGHTHS * (coarse_run.growth + correction) / effort.horizon
        value = rates[_DISCARDED:].mean()
        return MarginSample(
            value=value,
            coarse=coarse_rates[_DISCARDED:].mean(),
            drifts=jnp.stack([rates[1], rates[2:4].mean()]) - rates[4:].mean(),
            unsmoothed=value,
        )

    def _balanced(self, run: _Run[Paths]) -> _Run[Paths]:
        """`run` without the share of its growth that the balances explain."""
        assert run.by_path is not None
        own = balanced(run.by_path[0], run.by_path[-self.balances :], slice(_DISCARDED, None))
        return run._replace(growth=own.mean(axis=1), by_path=run.by_path.at[0].set(own))

    def _segment(
        self,
        move: Move[Paths],
        run: _Run[Paths],
        drawn: tuple[Array, Array],
        effort: Effort,
        eighth: Array,
        uniform: Scalar,
    ) -> _Run[Paths]:
        """`run` after the steps at the `drawn` times and normals, all in the marked eighth."""

        def step(
            before: tuple[Paths, ByPath, Array], drawn: tuple[Array, Array]
        ) -> tuple[tuple[Paths, ByPath, Array], None]:
            paths, weights, sums = before
            moved = move(self.tame(paths, effort), *drawn)
            score = jnp.zeros(self.paths) if moved.score is None else moved.score
            rows = [each for each in (moved.controls, moved.balances) if each is not None]
            return (moved.paths, weights + moved.gained, sums + jnp.vstack([score, *rows])), None

        first = run.paths, run.weights, jnp.zeros((1 + self.controls + self.balances, self.paths))
        (paths, weights, sums), _ = jax.lax.scan(step, first, drawn, unroll=is_accelerated())
        by_path = run.by_path
        if by_path is not None:
            by_path = by_path + jnp.where(eighth[:, None], jnp.vstack([weights, sums])[:, None], 0)
        if self.weighted:
            if self.jump_draws.any():
                weights = weights + sums[0] - sums[0].mean()
            paths, weights, growth = resample(paths, weights, uniform)
        else:
            growth = weights.mean()
            weights = jnp.zeros(self.paths)
        return _Run(paths, weights, run.growth + jnp.where(eighth, growth, 0), by_path)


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
