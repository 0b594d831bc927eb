"""Events that happen when the state comes to meet a condition."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.errors import InputError
from jaxepi.models.flows import State, by_group
from jaxepi.models.layout import Role, Slot
from jaxepi.numerics.arrays import Scalar, Time, epsilon, floats, frozen
from jaxepi.numerics.tracing.clock_parts import clock_parts

from .base import Alarm, ModelContext, Normals
from .event import AbstractEvent, OfState, stopped

_MOST_RECENT = 40
"""This many recent firings count as firing without end.

A fixed step remembers about a hundred steps, in which noise alone recrosses a level far less
often. An adaptive solve remembers one interval between rows.
"""


class StateEvent(AbstractEvent):
    """An event each time a condition becomes true. One that holds at the start has not become so.

    An adaptive solve finds that time, with its gradient. A fixed step acts at the end of the step
    in which the condition became true, and refuses gradients. If it is the clock that makes it
    true, as in `t - 10`, every solver lands on that time.

    Attributes:
        when: `when(t, state)` is a continuous number that is above zero while the condition
            holds, such as `state["I"] - 100`. With one per group, each group fires alone.

    Example:
        ```python
        jaxepi.StateEvent(lambda t, state: state["I"] - 100, source="S", target="R", share=0.3)
        ```
    """

    smooth: ClassVar[bool] = False
    triggered: ClassVar[bool] = True
    when: OfState

    def __check_init__(self) -> None:
        if not callable(self.when):
            raise InputError("when must be a function, such as lambda t, state: state['I'] - 100.")

    def slots(self, site: ModelContext) -> tuple[Slot, ...]:
        return (
            Slot(f"holds:{site.name}", (site.groups,), Role.record),
            Slot(f"recent:{site.name}", (site.groups,), Role.record),
        )

    def alarms(self, site: ModelContext) -> tuple[Alarm, ...]:
        return *super().alarms(site), self._runaway(site)

    def _runaway(self, site: ModelContext) -> Alarm:
        message = (
            f"event.{site.name}.when becomes true again as soon as the event has acted, so it "
            "fires without end, and was stopped. Let it move the state further from the "
            "condition, or state it as a flow."
        )
        return Alarm(f"runaway:{site.name}", message, fatal=True)

    def _gap(self, site: ModelContext, t: Time, y: State) -> Array:
        gap = jnp.asarray(self.when(floats(t), site.view(t, y)))
        if gap.dtype == bool:
            raise InputError(
                f"event.{site.name}.when gives true or false, which does not say how near the "
                "condition is. Return a difference: for a > b, return a - b."
            )
        return by_group(f"the condition of event '{site.name}'", gap, site.groups)

    def _gap_after(self, site: ModelContext, t: Time, y: State) -> Array:
        """The gap just after `t`, beyond the rounding with which a solver lands on a time."""
        return self._gap(site, t + frozen(3 * ((1e-11 + 4 * epsilon()) * jnp.abs(t) + 1e-12)), y)

    def clock_parts(self, site: ModelContext, t: Time, y: State) -> list[Array]:
        return clock_parts(lambda t, y: self._gap(site, t, y), floats(t), y)

    def start(
        self, site: ModelContext, t: Time, y: State, normals: Normals, scale: Scalar
    ) -> State:
        return {f"holds:{site.name}": floats(self._gap(site, t, y) > 0)}

    def triggers(self, site: ModelContext, t: Time, y: State) -> Array:
        # It must also learn when the condition stops holding, or it could not fire again.
        gap = self._gap_after(site, t, y)
        return jnp.where(y[f"holds:{site.name}"] > 0, -gap, gap)

    def react(self, site: ModelContext, t: Time, y: State, memory: float) -> State:
        fires = (self._gap_after(site, t, y) > 0) & (y[f"holds:{site.name}"] == 0)
        recent = memory * y[f"recent:{site.name}"] + floats(fires)
        y = y | self.happen(site, t, y, fires)
        y = y | stopped(site, y, self._runaway(site), (recent >= _MOST_RECENT).any())
        return y | {
            f"holds:{site.name}": floats(self._gap_after(site, t, y) > 0),
            f"recent:{site.name}": recent,
        }
