"""`[curve.NAME]`: known functions of time."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from jaxepi.errors import InputError, note
from jaxepi.io.scenario.entries import Draft, Entry, Outline
from jaxepi.io.scenario.expressions.quantities import Dependence, Name, Quantity, Role, RunsOver
from jaxepi.io.scenario.keys.components import Curve
from jaxepi.models.components.curve import LinearCurve, SplineCurve, StepCurve
from jaxepi.models.dynamics import Dynamics

_CURVES = {"steps": StepCurve, "linear": LinearCurve, "spline": SplineCurve}


class CurveEntry(Entry[Curve]):
    def names(self) -> Iterator[Name]:
        yield Name(self.name, "a curve", changes_with=Dependence.TIME, fills_family=True)

    def quantities(self) -> Iterator[Quantity]:
        yield from self.stated("values", axes=RunsOver.ITEMS_THEN_GROUPS)
        yield from self.stated("at", axes=RunsOver.ITEMS, role=Role.TIME)
        yield from self.stated("every", fixes=f"the spacing of {self.place}")
        yield from self.stated("period", fixes=f"the period of {self.place}")

    def check(self, outline: Outline) -> None:
        if (self.table.at is None) == (self.table.every is None):
            raise InputError(
                f"{self.place} needs either at, with the time of each value, or every, with the"
                " time between them. Give one of the two."
            )

    def own_axes(self, outline: Outline) -> bool:
        return False

    def build(self, draft: Draft) -> None:
        resolver = draft.resolver
        values = jnp.atleast_1d(resolver.setting(f"{self.place}.values"))
        every = draft.duration(f"{self.place}.every")
        if every is None:
            at = jnp.atleast_1d(resolver.setting(f"{self.place}.at"))
        else:
            at = resolver.origin + every * jnp.arange(len(values), dtype=float)
        self._check_lengths(times=len(at), values=len(values))
        period = draft.duration(f"{self.place}.period")
        with self.blamed():
            curve = _CURVES[self.table.kind](at, values, period=period)
        draft.components[self.name] = curve
        resolver.curves[self.name] = curve

    def _check_lengths(self, times: int, values: int) -> None:
        if values < 2:
            raise InputError(
                f"{self.place}.values has one value. Give one for each time, from the value at the"
                " start on. For a constant, use a parameter."
            )
        if self.table.kind == "steps" and values == times + 1:
            raise InputError(
                f"{self.place}.values has {values} values, and {self.place}.at has {times} time(s)."
                " Each value holds from its own time on, so put the start of the run first in at."
            )

    def check_model(self, dynamics: Dynamics, outline: Outline) -> None:
        curve = (dynamics.model.components or {})[self.name]
        assert isinstance(curve, StepCurve | LinearCurve | SplineCurve)
        times = np.asarray(curve.at)
        start, end = outline.span
        if curve.period is None and (times[0] > end or times[-1] < start):
            note(
                f"{self.place}.at runs from {times[0]:g} to {times[-1]:g}, all outside the run, so"
                f" the curve is constant.{outline.clock.counting()}"
            )
