"""Linear interpolation of a table, cheap enough to call at every step."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arrays import Time, floats
from .switches import continuous


class Interpolant(eqx.Module):
    """Rows of `values` at increasing `times`, held constant beyond them."""

    offsets: Float[Array, " times"]
    values: Float[Array, "times columns"]
    span: tuple[float, float] = eqx.field(static=True)
    regular: bool = eqx.field(static=True)

    def __init__(self, times: np.ndarray, values: np.ndarray) -> None:
        self.span, offsets = (float(times[0]), float(times[-1])), times - times[0]
        even = np.linspace(0, offsets[-1], len(times))
        self.regular = bool(np.abs(offsets - even).max() < 1e-6 * even[1])
        self.offsets, self.values = floats(offsets), floats(values)

    @continuous
    def __call__(self, t: Time) -> Float[Array, " columns"]:
        offset, last = floats(t) - self.span[0], len(self.offsets) - 2
        if self.regular:
            index = (offset * ((last + 1) / (self.span[1] - self.span[0]))).astype(jnp.int32)
        else:
            index = jnp.searchsorted(self.offsets, offset, side="right", method="scan_unrolled") - 1
        index = jnp.clip(index, 0, last)
        low, high = self.offsets[index], self.offsets[index + 1]
        share = jnp.clip((offset - low) / (high - low), 0, 1)
        return self.values[index] + share * (self.values[index + 1] - self.values[index])
