"""Observed counts as a normal variate that has been rounded (He, Ionides and King, 2010)."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array

from jaxepi.numerics.arrays import Scalar, floats, require_nonnegative

from .base import AbstractObservation, OfSnapshot, Snapshot, number_or_function

_POINT = 1e-8
"""A smaller sd is taken for none."""
_FAR = 9.0
"""Beyond this many sds, a tail comes from its asymptotic series, and never underflows."""
_WIDE = 100.0
"""Above this sd, the two tails of a count differ too little, and its density is taken."""


class RoundedNormal(AbstractObservation):
    """The normal's mass between y − ½ and y + ½, and for y = 0 all of it below ½.

    `sd` is a number, or a function of a `Snapshot`. Where it is 0, the rounded mean is certain.

    Attributes:
        sd: in the units of the data.
    """

    counts: ClassVar[bool] = True
    sd: Array | OfSnapshot = eqx.field(converter=number_or_function)

    def __check_init__(self) -> None:
        if not callable(self.sd):
            require_nonnegative("sd", self.sd)

    def log_density(self, y: Scalar, snapshot: Snapshot) -> Scalar:
        mean = self.expected(snapshot)
        sd = self.spread(snapshot)
        point = sd < _POINT
        certain = (y == jnp.maximum(jnp.floor(mean + 0.5), 0)) & (sd >= 0)
        sd = jnp.where(point, 1, sd)
        # By symmetry, any count's interval can be put on the side where tails keep their digits.
        gap = jnp.where(y > 0, jnp.abs(y - mean), jnp.abs(mean - 0.5) + 0.5)
        near = _log_tail((gap - 0.5) / sd)
        far = _log_tail((gap + 0.5) / sd)
        wide = sd > _WIDE + jnp.sqrt(_WIDE * gap)
        between = near + jnp.log1p(-jnp.exp(jnp.where(wide, -1, jnp.minimum(far - near, -1e-30))))
        z = gap / sd
        density = (z * z - 1) / (24 * sd * sd) - z * z / 2 - jnp.log(sd * math.sqrt(2 * math.pi))
        of_zero = jnp.where(mean > 0.5, near, jnp.log1p(-jnp.exp(jnp.minimum(near, -0.5))))
        mass = jnp.where(y > 0, jnp.where(wide, density, between), of_zero)
        return jnp.where(point, jnp.where(certain, 0, -jnp.inf), mass)

    def spread(self, snapshot: Snapshot) -> Scalar:
        return self._value("sd", self.sd, snapshot)

    def gaussian(self, y: Scalar, snapshot: Snapshot) -> tuple[Scalar, Scalar, Scalar]:
        # Rounding adds the variance of a uniform.
        return y - self.expected(snapshot), self.spread(snapshot) ** 2 + 1 / 12, floats(0)

    def sample(
        self, generator: np.random.Generator, mean: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        return np.maximum(np.floor(mean + spread * generator.normal(size=mean.shape) + 0.5), 0)


def _log_tail(z: Scalar) -> Scalar:
    """log P(Z > z), in fewer operations than JAX's `log_ndtr`."""
    far = z > _FAR
    x = jnp.where(far, z, _FAR)
    inverse = 1 / (x * x)
    series = 1 - inverse * (1 - 3 * inverse * (1 - 5 * inverse * (1 - 7 * inverse)))
    near = erfc(jnp.where(far, 0, z) * 0.5**0.5) / 2
    factor = jnp.where(far, series / (x * math.sqrt(2 * math.pi)), near)
    return jnp.log(factor) - jnp.where(far, x * x / 2, 0)
