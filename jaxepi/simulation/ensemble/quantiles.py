"""Quantiles: exact from stored paths, or from a histogram whose size does not grow with them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxepi.numerics.arrays import floats

# The histogram's bins are the leading bits of a float32: 128 to the octave, over 24 octaves on
# each side of a centre. Finding a value's bin is then a shift, not a search.
_BITS, _OCTAVES, _OCTAVES_ABOVE = 7, 24, 8
_SIDE = _OCTAVES << _BITS
_FIRST_CODE = (127 + _OCTAVES_ABOVE - _OCTAVES) << _BITS
BINS = 2 * _SIDE


def _edges() -> np.ndarray:
    codes = (np.arange(1, _SIDE, dtype=np.int32) + _FIRST_CODE) << (23 - _BITS)
    above = codes.view(np.float32).astype(float)
    return np.concatenate([[-np.inf], -above[::-1], [0], above, [np.inf]])


def with_neighbours(levels: tuple[float, ...], count: Array) -> Float[Array, "3 levels"]:
    """Each level, and one binomial standard error below and above it."""
    middle = floats(levels)
    error = jnp.sqrt(middle * (1 - middle) / jnp.maximum(count, 1).astype(float))
    return jnp.clip(jnp.stack([middle, middle - error, middle + error]), 0, 1)


def exact_quantiles(
    values: Float[Array, "columns paths"], count: Array, levels: Float[Array, " levels"]
) -> Float[Array, "levels columns"]:
    """Linear interpolation between the order statistics of the `count` values that are not NaN."""
    ordered = _sorted(jnp.where(jnp.isnan(values), jnp.inf, values))
    last = jnp.maximum(count - 1, 0)
    position = levels * last.astype(float)
    below = jnp.floor(position).astype(jnp.int32)
    low, high = ordered[:, below].T, ordered[:, jnp.minimum(below + 1, last)].T
    found = low + (position - below.astype(float))[:, None] * (high - low)
    return jnp.where(count > 0, found, jnp.nan)


@jax.custom_jvp
def _sorted(values: Float[Array, "columns paths"]) -> Float[Array, "columns paths"]:
    """Sorts integers that are ordered as the floats are, which XLA does three times as fast."""
    kind = jnp.int64 if values.dtype == jnp.float64 else jnp.int32

    def flip(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(kind).max, bits)

    keys = jax.lax.sort(flip(jax.lax.bitcast_convert_type(values, kind)), is_stable=False)
    return jax.lax.bitcast_convert_type(flip(keys), values.dtype)


@_sorted.defjvp
def _sorted_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jax.jvp(jnp.sort, primals, tangents)


class Binning(eqx.Module):
    """Bins whose width is at most 1/128 of their distance from `centre`, column by column."""

    centre: Float[Array, " columns"]
    unit: Float[Array, " columns"]

    @classmethod
    def around(cls, pilot: Float[Array, "columns paths"]) -> "Binning":
        """Centred on zero, unless a pilot sample sits far from it."""
        pilot = jax.lax.stop_gradient(pilot)
        count = jnp.isfinite(pilot[0]).sum()
        low, middle, high = jnp.nan_to_num(exact_quantiles(pilot, count, floats([0.05, 0.5, 0.95])))
        centre = jnp.where(jnp.abs(middle) > high - low, middle, 0)
        unit = jnp.maximum(jnp.abs(high - centre), jnp.abs(low - centre))
        return cls(centre, jnp.where(unit > 0, unit, jnp.where(centre != 0, jnp.abs(centre), 1)))

    def add(
        self,
        counts: Int[Array, " bins"],
        saved: Float[Array, "times entries paths"],
        keep: Bool[Array, " paths"],
    ) -> Int[Array, " bins"]:
        """`counts`, which holds each column's bins in turn, with the kept paths added."""
        ones = jnp.tile(keep.astype(jnp.int32), saved.shape[1])

        def one_time(counts: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
            values, centre, unit, column = row
            offset = ((values - centre) * (1 / unit)).astype(jnp.float32)
            code = jax.lax.bitcast_convert_type(jnp.abs(offset), jnp.int32) >> (23 - _BITS)
            rank = jnp.clip(code - _FIRST_CODE, 0, _SIDE - 1)
            index = BINS * column + jnp.where(offset < 0, _SIDE - 1 - rank, _SIDE + rank)
            spot = counts.at[index.ravel()]
            return spot.add(ones, mode="promise_in_bounds", wrap_negative_indices=False), None

        columns = self.centre, self.unit, jnp.arange(len(self.centre), dtype=jnp.int32)
        return jax.lax.scan(
            one_time, counts, (saved, *(x.reshape(*saved.shape[:2], 1) for x in columns))
        )[0]

    def quantiles(
        self,
        counts: Int[Array, "columns bins"],
        levels: Float[Array, " levels"],
        lowest: Float[Array, " columns"],
        highest: Float[Array, " columns"],
    ) -> tuple[Float[Array, "levels columns"], Float[Array, "levels columns"]]:
        """Estimates, and bounds on how far each lies from the sample's own quantile."""

        def column(counts: Array, centre: Array, unit: Array, low: Array, high: Array) -> tuple:
            edges = jnp.clip(centre + unit * floats(_edges()), low, high)
            upto = jnp.cumsum(counts).astype(float)
            position = levels * (upto[-1] - 1)
            below, above = (
                jnp.searchsorted(upto, rank, side="right")
                for rank in (jnp.floor(position), jnp.ceil(position))
            )
            inside = counts[below].astype(float)
            share = jnp.clip((position + 0.5 - upto[below] + inside) / inside, 0, 1)
            # Paths that were clipped, or never left, sit exactly on the centre.
            share = jnp.where(below == _SIDE, 0, share)
            found = edges[below] + share * (edges[below + 1] - edges[below])
            bound = jnp.maximum(found - edges[below], edges[above + 1] - found)
            return jnp.where(upto[-1] > 0, found, jnp.nan), bound

        return jax.vmap(column, out_axes=1)(counts, self.centre, self.unit, lowest, highest)
