"""Linear interpolation of a table, cheap enough to call at every step."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arrays import Time, as_array, floats, replaced
from .padding import pad_rows
from .tracing.switches import continuous


class _Extent(NamedTuple):
    """A table's first time, its intervals per unit time, and the index of its last interval."""

    start: Array | float
    density: Array | float
    last: Array | int


class Interpolant(eqx.Module):
    """Rows of `values` at increasing `times`, held constant beyond them.

    Attributes:
        extent: set only in a padded table, whose shape and `span` do not tell it.
    """

    offsets: Float[Array, " times"]
    values: Float[Array, "times columns"]
    span: tuple[float, float] = eqx.field(static=True)
    regular: bool = eqx.field(static=True)
    extent: _Extent | None

    def __init__(self, times: np.ndarray, values: np.ndarray) -> None:
        self.span = float(times[0]), float(times[-1])
        offsets = times - times[0]
        even = np.linspace(0, offsets[-1], len(times))
        self.regular = bool(np.abs(offsets - even).max() < 1e-6 * even[1])
        self.offsets = floats(offsets)
        self.values = floats(values)
        self.extent = None

    def _extent(self) -> _Extent:
        if self.extent is not None:
            return self.extent
        intervals = len(self.offsets) - 1
        return _Extent(self.span[0], intervals / (self.span[1] - self.span[0]), intervals - 1)

    def padded(self) -> "Interpolant":
        """The same function, in a form that tables of similar length share."""
        start, density, last = self._extent()
        offsets, values = pad_rows((self.offsets, self.values))
        return replaced(
            self,
            offsets=offsets,
            values=values,
            span=(-math.inf, math.inf),
            extent=_Extent(floats(start), floats(density), as_array(np.int32(last))),
        )

    @continuous
    def __call__(self, t: Time) -> Float[Array, " columns"]:
        start, density, last = self._extent()
        offset = floats(t) - start
        if self.regular:
            index = (offset * density).astype(jnp.int32)
        else:
            index = jnp.searchsorted(self.offsets, offset, side="right", method="scan_unrolled") - 1
        index = jnp.clip(index, 0, last)
        low, high = self.offsets[index], self.offsets[index + 1]
        share = jnp.clip((offset - low) / (high - low), 0, 1)
        return self.values[index] + share * (self.values[index + 1] - self.values[index])
