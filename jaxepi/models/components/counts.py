"""What a state needs in order to hold whole counts: a score, and the alarms of its flows."""

from typing import ClassVar

import equinox as eqx

from jaxepi.models.layout import SCORE, Slot

from .base import AbstractComponent, Alarm, ModelContext

FAULT = "fault of counts"
"""The one slot that holds the code of a path's latest fault, so that each flow needs none."""
_FIRST_FLOW_CODE = 4


class WholeCounts(AbstractComponent):
    """Marks a model as running in whole individuals. Events then round what they move.

    Attributes:
        flows: the names of all its flows.
        draining: the flows that may go on when their source is empty.
    """

    whole: ClassVar[bool] = True
    flows: tuple[str, ...] = eqx.field(static=True)
    draining: tuple[str, ...] = eqx.field(static=True)

    def slots(self, site: ModelContext) -> tuple[Slot, ...]:
        return (SCORE,)

    def alarms(self, site: ModelContext) -> tuple[Alarm, ...]:
        of_flows = *map(self.negative, self.flows), *map(self.empty, self.draining)
        return self.inexact, self.endless, self.outrun, *of_flows

    @property
    def inexact(self) -> Alarm:
        message = (
            "a count passed 16,777,216, beyond which single precision skips whole numbers. Use "
            "precision 64."
        )
        return Alarm("inexact counts", message, fatal=False, shared=FAULT, code=1)

    @property
    def endless(self) -> Alarm:
        message = (
            "the rates call for more events than gillespie can take one at a time, so the path was "
            'stopped. Use the solver "multinomial".'
        )
        return Alarm("endless events", message, fatal=True, shared=FAULT, code=2)

    @property
    def outrun(self) -> Alarm:
        message = (
            "a rate rose so sharply within one step that gillespie missed some of its events. Use "
            "a shorter step."
        )
        return Alarm("outrun bound", message, fatal=False, shared=FAULT, code=3)

    def negative(self, flow: str) -> Alarm:
        message = (
            f"the rate of flow '{flow}' is below zero, which whole counts cannot follow. Limit it "
            "with max(…, 0), and state any movement the other way as a second flow."
        )
        code = _FIRST_FLOW_CODE + self.flows.index(flow)
        return Alarm(f"negative:{flow}", message, fatal=False, shared=FAULT, code=code)

    def empty(self, flow: str) -> Alarm:
        message = (
            f"the flow '{flow}' goes on when its source is empty. Make its rate vanish there: "
            "multiply it by min(…, 1) of that compartment."
        )
        code = _FIRST_FLOW_CODE + len(self.flows) + self.draining.index(flow)
        return Alarm(f"empty:{flow}", message, fatal=False, shared=FAULT, code=code)
