"""`[delay.NAME]`: distributed delays."""

from collections.abc import Iterator

from jaxepi.equilibria.bandwidth import widen_delays
from jaxepi.errors import InputError
from jaxepi.io.scenario.clock import Clock
from jaxepi.io.scenario.draft import Draft
from jaxepi.io.scenario.entries import Outline
from jaxepi.io.scenario.expressions.quantities import Dependence, Name, Quantity
from jaxepi.io.scenario.expressions.resolver import Constants
from jaxepi.io.scenario.keys.components import Delay
from jaxepi.io.scenario.kinds.model import family_fields
from jaxepi.models.problem import Setup

from .kernel import KernelEntry


class DelayEntry(KernelEntry):
    table: Delay

    def names(self) -> Iterator[Name]:
        source = None if self.table.of is None else f"{self.place}.of"
        yield Name(self.name, "a delay", changes_with=Dependence.STATE, source=source)

    def quantities(self, clock: Clock) -> Iterator[Quantity]:
        yield from super().quantities(clock)
        if self.table.of is not None:
            yield Quantity(f"{self.place}.of", str(self.table.of), may_use=Dependence.STATE)

    def check(self, outline: Outline) -> None:
        table = self.table
        is_familys = self.name == "infection" and "delay" in family_fields(outline.family)
        if is_familys and table.of is not None:
            raise InputError(
                f"{self.place}.of is not needed. The family says what is delayed: remove it."
            )
        if not is_familys and table.of is None:
            raise InputError(f"{self.place}.of is missing. Give the expression that is delayed.")
        super().check(outline)

    def build(self, draft: Draft) -> None:
        kernel = self.kernel(draft, draft.loaded[self.place])
        if self.table.of is None:
            draft.family_arguments["delay"] = kernel
        else:
            draft.kernels[self.name] = kernel
            draft.delayed[self.name] = draft.resolver.expressions[f"{self.place}.of"]


def bandwidths(setup: Setup) -> Constants:
    """The bandwidth that each delay needs in the model of `setup`."""
    widened = widen_delays(setup.model, setup.initial).kernels()
    return {f"delay.{name}.bandwidth": (kernel.bandwidth,) for name, kernel in widened.items()}
