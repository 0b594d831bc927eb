"""A measured series that rates can read."""

from typing import ClassVar

import numpy as np

from jaxepi.errors import InputError
from jaxepi.models.flows import State
from jaxepi.numerics.arrays import Numbers, Time, require_finite
from jaxepi.numerics.interpolation import Interpolant

from .base import AbstractComponent, ModelContext
from .driver import offered

_SPAN_ROUNDING = 1e-6


class Covariate(AbstractComponent):
    """A series that is linear between its rows, which rates read from `state` under its name.

    It is data, so unlike a `LinearCurve` it must cover the run, and its times cannot vary. That
    keeps a long table cheap.

    Args:
        times: increasing.
        values: one for each time, or a row of groups for each.

    Example:
        ```python
        model.with_components(recruitment=jaxepi.Covariate([0, 50, 100], [10, 12, 9]))
        ```
    """

    timed: ClassVar[bool] = True
    table: Interpolant

    def __init__(self, times: Numbers, values: Numbers) -> None:
        known = np.asarray(times, dtype=float)
        rows = np.asarray(values, dtype=float)
        if known.ndim != 1 or len(known) < 2 or not (np.diff(known) > 0).all():
            raise InputError("the times of a covariate must be at least two increasing numbers.")
        if rows.ndim > 2 or rows.shape[:1] != known.shape:
            raise InputError(
                f"values has shape {rows.shape}, for {len(known)} times. Give one for each time."
            )
        require_finite("values", rows)
        self.table = Interpolant(known, rows.reshape(len(known), -1))

    def offer(self, site: ModelContext, t: Time, y: State) -> State:
        return {site.name: offered(self.table(t))}

    def group_values(self) -> State:
        return {"values": self.table.values[0]}

    def check_cover(self, start: float, end: float) -> None:
        first, last = self.table.span
        slack = _SPAN_ROUNDING * (last - first)
        if first > start + slack or last < end - slack:
            raise InputError(
                f"its times run from {first:g} to {last:g}, and it is needed from {start:g} to "
                f"{end:g}. Extend it, or shorten the run."
            )
