"""What a threshold search asks of a criterion: noisy samples of a margin, and their gradients."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxepi.numerics.accelerator import either
from jaxepi.numerics.arrays import Scalar, floats
from jaxepi.simulation.random.brownian import Brownian

SEGMENT = 8
"""Steps in a segment, after which weighted paths are resampled."""
MAX_SEGMENTS = 16_384
_SMALL_MODEL = 8
_HEAVY_MODEL = 2000


class Effort(NamedTuple):
    """How finely, and for how long, paths are followed.

    Attributes:
        merged: each step has the noise of two steps of half its length.
    """

    step: Array
    segments: Array
    merged: Array | bool = False

    @property
    def horizon(self) -> Array:
        return self.step * SEGMENT * self.segments.astype(float)

    def doubled(self, twice: Array) -> "Effort":
        """If `twice`, the same horizon and the same noise at twice the step."""
        factor = jnp.where(twice, 2, 1).astype(self.segments.dtype)
        return Effort(factor.astype(float) * self.step, self.segments // factor, merged=twice)

    def normals(
        self, brownian: Brownian, path: Array, segment: Array, jumps: np.ndarray
    ) -> tuple[Array, Array]:
        """The normals of one path's segment, and those at twice the step unless `merged`."""

        def plain() -> tuple[Array, Array]:
            return brownian.segment(path, SEGMENT * segment, SEGMENT, jumps)

        def merged() -> tuple[Array, Array]:
            _, pairs = brownian.segment(path, 2 * SEGMENT * segment, 2 * SEGMENT, jumps)
            return pairs, pairs[::2]

        return either(self.merged, merged, plain)


class MarginSample(NamedTuple):
    """One independent estimate of a margin, with what shows its biases.

    Attributes:
        coarse: `value` again at twice the step, on the same noise.
        drifts: by how much two earlier stretches of the same paths differ from the last one.
        unsmoothed: `value` without the smoothing that gives it a gradient.
    """

    value: Array
    coarse: Array
    drifts: Array
    unsmoothed: Array


class AbstractEstimator(eqx.Module):
    """A margin that is negative while stable, as a function of the noise scale.

    Attributes:
        order: the weak order of its scheme in the step.
        first, last: the range of scales in which to look for a root.
        unit: a margin that would be small for this system.
        paths: in one sample.
    """

    order: eqx.AbstractVar[Scalar]
    first: eqx.AbstractVar[Scalar]
    last: eqx.AbstractVar[Scalar]
    unit: eqx.AbstractVar[Scalar]
    paths: eqx.AbstractVar[int]

    @property
    def size(self) -> int:
        """How many numbers a path carries, where that sets the cost of a round."""
        return 1

    @property
    def is_large(self) -> bool:
        """Whether it pays to compile rounds without a gradient, for where none is needed."""
        return self.size > _SMALL_MODEL

    @property
    def is_heavy(self) -> bool:
        """Whether a gradient must spare memory, and rounds: its entries are too many to resolve."""
        return self.size > _HEAVY_MODEL

    @property
    def fixed_error(self) -> Scalar:
        """An error of the margin that no effort lessens."""
        return floats(0)

    @abc.abstractmethod
    def effort(self, scale: Scalar, finer: Scalar, longer: Scalar) -> Effort:
        """A step and a horizon that suit `scale`, refined by the given factors."""

    @abc.abstractmethod
    def sample(self, scale: Scalar, effort: Effort, key: PRNGKeyArray) -> MarginSample: ...

    def shortfall(self, effort: Effort, variance: Scalar) -> Scalar:
        """How far a sample falls short on average, given the variance between samples."""
        return floats(0)


def whole_segments(count: Scalar) -> Array:
    """`count` rounded up to a multiple of eight, and just past the limit if it is beyond it."""
    return 8 * jnp.ceil(jnp.clip(jnp.nan_to_num(count), 8, MAX_SEGMENTS + 8) / 8).astype(jnp.int32)
