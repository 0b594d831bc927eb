"""What a delayed quantity did before the start."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.errors import InputError
from jaxepi.numerics.arrays import floats, is_traced, require_finite

from .filters import Filter, FilterState

_STEPS = 512
"""The linear pieces in which a history is fed to a filter: several for each of its states."""
_ROUNDING = 1e-6
"""A history that falls short by this share of the kernel's reach still covers it."""


class History(eqx.Module):
    """Past values of a delayed quantity, linear between the given times.

    Attributes:
        times: increasing and counted from the start, so the last is 0. They must reach as far
            back as the kernel does.
        values: one per time, or one row of groups per time.

    Example:
        ```python
        jaxepi.FixedDelay(2.0, history=jaxepi.History(times=[-2, 0], values=[0, 10]))
        ```
    """

    times: Float[Array, " times"] = eqx.field(converter=floats)
    values: Float[Array, "times ..."] = eqx.field(converter=floats)

    def __check_init__(self) -> None:
        if self.values.ndim > 2 or self.values.shape[:1] != self.times.shape or len(self.times) < 2:
            raise InputError("a history needs at least two times, and one value or row for each.")
        if not is_traced(self.times) and (np.diff(self.times) <= 0).any():
            raise InputError("the times of a history must increase. Sort them, and give each once.")
        require_finite("the history", self.values)

    def require_cover(self, memory: float) -> None:
        """Refuse a history that does not span the last `memory` before the start."""
        if is_traced(self.times):
            return
        first = float(self.times[0])
        last = float(self.times[-1])
        if first > -memory * (1 - _ROUNDING) or last < -memory * _ROUNDING:
            raise InputError(
                f"the history is too short: it runs from {first:g} to {last:g}, counted from the "
                f"start, and the kernel needs {-memory:g} to 0. Extend it."
            )

    @property
    def _columns(self) -> Float[Array, "times _"]:
        return self.values.reshape(len(self.times), -1)

    def at(self, times: Float[Array, "count groups"]) -> Float[Array, "count groups"]:
        """The value in each group at its own `times`."""
        columns = jnp.broadcast_to(self._columns, (len(self.times), times.shape[1]))
        return jax.vmap(jnp.interp, in_axes=(1, None, 1), out_axes=1)(times, self.times, columns)

    def integral(self, times: Float[Array, " count"]) -> Float[Array, "count _"]:
        """The integral from the start to each of `times`, which is negative for a positive past."""
        columns = self._columns
        areas = jnp.diff(self.times)[:, None] * (columns[:-1] + columns[1:]) / 2
        at_knots = jnp.concatenate([jnp.zeros_like(columns[:1]), jnp.cumsum(areas, axis=0)])
        ends = jnp.append(times, 0)
        knot = jnp.maximum(jnp.searchsorted(self.times, ends, method="compare_all") - 1, 0)
        values = self.at(jnp.broadcast_to(ends[:, None], (len(ends), columns.shape[1])))
        rest = (ends - self.times[knot])[:, None] * (columns[knot] + values) / 2
        totals = at_knots[knot] + rest
        return totals[:-1] - totals[-1:]

    def fill(self, filter: Filter, memory: Array) -> FilterState:
        """The state of `filter` after it has been fed the last `memory` of this history."""
        reach = jnp.max(memory)
        grid = jnp.linspace(-reach, 0, _STEPS + 1)
        signal = self.at(jnp.broadcast_to(grid[:, None], (len(grid), filter.rest.shape[1])))
        step = filter.over(reach / _STEPS)

        def feed(z: FilterState, ends: tuple[Array, Array]) -> tuple[FilterState, None]:
            return step(z, *ends), None

        return jax.lax.scan(feed, filter.rest * signal[:1], (signal[:-1], signal[1:]))[0]
