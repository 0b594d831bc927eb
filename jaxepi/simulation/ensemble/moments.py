"""Means and variances that merge block by block, with their standard errors."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxepi.numerics.arrays import safe_sqrt


def _nonzero(value: Array) -> Array:
    return jax.lax.stop_gradient(jnp.where(value > 0, value, 1))


def _covariance(values: Array, score: Array, keep: Array) -> Array:
    """Zero, with the derivative that the mean of `values` has through the chances of the paths."""
    count = keep.sum(axis=-1, keepdims=True).astype(float)
    values = jax.lax.stop_gradient(values)
    centred = values - values.sum(axis=-1, keepdims=True) / jnp.maximum(count, 1)
    products = jnp.where(keep, centred * jnp.broadcast_to(score, values.shape), 0)
    return (products / jnp.maximum(count - 1, 1)).sum(axis=-1)


class Moments(eqx.Module):
    """Central sums up to the fourth, in units of `unit` so that they cannot overflow."""

    count: Int[Array, "..."]
    centre: Float[Array, "..."]
    unit: Float[Array, "..."]
    second: Float[Array, "..."]
    third: Float[Array, "..."]
    fourth: Float[Array, "..."]
    lowest: Float[Array, "..."]
    highest: Float[Array, "..."]

    @classmethod
    def of(
        cls,
        values: Float[Array, "*shape paths"],
        keep: Bool[Array, " paths"],
        score: Float[Array, " paths"] | None = None,
    ) -> "Moments":
        """The moments of the paths to `keep`. A `score` adds the derivative of random jumps."""
        count = keep.sum(dtype=jnp.int32)
        keep = jnp.broadcast_to(keep, values.shape)
        known = jax.lax.stop_gradient(values)
        lowest = jnp.where(keep, known, jnp.inf).min(axis=-1)
        highest = jnp.where(keep, known, -jnp.inf).max(axis=-1)
        base = jnp.where(count > 0, lowest, 0)
        unit = jnp.where(count > 0, highest - lowest, 0)
        scaled = jnp.where(keep, values - base[..., None], 0) * (1 / _nonzero(unit))[..., None]
        middle = scaled.sum(axis=-1) / jnp.maximum(count, 1).astype(float)
        offset = jnp.where(keep, scaled - middle[..., None], 0)
        square = offset * offset
        # Only errors need the higher sums, and errors are not differentiated.
        third, fourth = jax.lax.stop_gradient((square * offset, square * square))
        second = square.sum(axis=-1)
        if score is not None:
            middle = middle + _covariance(offset, score, keep)
            second = second + count.astype(float) * _covariance(square, score, keep)
        return cls(
            count=count,
            centre=base + middle * _nonzero(unit),
            unit=unit,
            second=second,
            third=third.sum(axis=-1),
            fourth=fourth.sum(axis=-1),
            lowest=lowest,
            highest=highest,
        )

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both samples together (Pébay, 2008)."""
        count = self.count + other.count
        total = jnp.maximum(count, 1).astype(float)
        a = self.count.astype(float) / total
        b = other.count.astype(float) / total
        lowest = jnp.minimum(self.lowest, other.lowest)
        highest = jnp.maximum(self.highest, other.highest)
        unit = jnp.where(count > 0, highest - lowest, 0)
        gap = jnp.where(a * b > 0, other.centre - self.centre, 0) / _nonzero(unit)
        ratio_a = self.unit / _nonzero(unit)
        ratio_b = other.unit / _nonzero(unit)
        a2, a3, a4 = self.second * ratio_a**2, self.third * ratio_a**3, self.fourth * ratio_a**4
        b2, b3, b4 = other.second * ratio_b**2, other.third * ratio_b**3, other.fourth * ratio_b**4
        weight = total * a * b
        third = a3 + b3 + weight * (a - b) * gap**3 + 3 * gap * (a * b2 - b * a2)
        fourth = a4 + b4 + weight * (1 - 3 * a * b) * gap**4 + 4 * gap * (a * b3 - b * a3)
        fourth += 6 * gap**2 * (a * a * b2 + b * b * a2)
        centre = jnp.where(a > 0, self.centre + b * (other.centre - self.centre), other.centre)
        higher = jax.lax.stop_gradient((third, fourth))
        return Moments(count, centre, unit, a2 + b2 + weight * gap**2, *higher, lowest, highest)

    def merge_rows(self) -> "Moments":
        """Merge moments that are stacked along a leading axis."""
        first = jax.tree.map(lambda x: x[0], self)
        if len(self.count) == 1:
            return first
        rest = jax.tree.map(lambda x: x[1:], self)
        return jax.lax.scan(lambda total, row: (total.merge(row), None), first, rest)[0]

    @property
    def mean(self) -> Array:
        return jnp.where(self.count > 0, self.centre, jnp.nan)

    @property
    def sd(self) -> Array:
        spread = safe_sqrt(self.second / jnp.maximum(self.count - 1, 1).astype(float))
        return jnp.where(self.count > 1, self.unit * spread, jnp.nan)

    @property
    def mean_error(self) -> Array:
        return jax.lax.stop_gradient(self.sd) / jnp.sqrt(self.count.astype(float))

    @property
    def carriers(self) -> Array:
        """The effective number of paths that carry the variance: n/3 for a normal sample."""
        varied = self.fourth > 0
        number = jnp.where(varied, self.second**2 / _nonzero(self.fourth), self.count.astype(float))
        return jax.lax.stop_gradient(number)

    @property
    def sd_error(self) -> Array:
        excess = safe_sqrt(1 / self.carriers - 1 / self.count.astype(float))
        return jax.lax.stop_gradient(self.sd) * excess / 2
