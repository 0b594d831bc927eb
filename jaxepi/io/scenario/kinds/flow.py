"""`[[flow]]`: movement between compartments."""

from collections.abc import Iterator, Mapping

import numpy as np
from pydantic import Field

from ....errors import InputError, note
from ..clock import Clock
from ..draft import Draft
from ..entries import Entry, Outline
from ..expression_model import ExpressionFlow
from ..forms import Formula
from ..quantities import Dependence, Quantity
from ..scope import Vocabulary
from .base import Table


class Flow(Table):
    """Individuals moving at `rate dt + noise dW`."""

    name: str | None = None
    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    rate: Formula
    infection: bool = False
    noise: Formula | None = None


class FlowEntry(Entry[Flow]):
    @classmethod
    def name_in_list(cls, table: object, index: int) -> str:
        assert isinstance(table, Flow)
        return table.name or f"{table.source or 'birth'}_{table.target or 'death'}"

    def quantities(self, clock: Clock) -> Iterator[Quantity]:
        table = self.table
        yield Quantity(f"{self.place}.rate", str(table.rate), may_use=Dependence.STATE)
        if table.noise is not None:
            yield Quantity(f"{self.place}.noise", str(table.noise), may_use=Dependence.STATE)

    def check(self, outline: Outline) -> None:
        table = self.table
        if table.source == table.target or outline.flows.count(self.name) > 1:
            raise InputError(
                f"{self.place} needs a name of its own, and from or to (or both, differing)."
            )

    def build(self, draft: Draft) -> None:
        expressions = draft.resolver.expressions
        draft.flows.append(
            ExpressionFlow(
                name=self.name,
                source=self.table.source,
                target=self.table.target,
                rate=expressions[f"{self.place}.rate"],
                infection=self.table.infection,
                noise=expressions.get(f"{self.place}.noise"),
            )
        )


def note_negative_contacts(
    outline: Outline, vocabulary: Vocabulary, parameters: Mapping[str, np.ndarray]
) -> None:
    """Point out a negative entry of a matrix among the `parameters` of an infection.

    The other entries can hide it from the check of the rates at the start.
    """
    for flow, table in outline.tables(Flow).items():
        if not table.infection:
            continue
        used = vocabulary.reached(outline.expressions[f"flow.{flow}.rate"])
        for name in sorted(used & set(parameters)):
            negative = parameters[name] < 0
            if negative.ndim == 2 and negative.any():
                note(
                    f"{name}{np.argwhere(negative)[0].tolist()} is negative, so the flow "
                    f"'{flow}' may run backwards. Check its sign."
                )
