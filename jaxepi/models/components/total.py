"""The running total of a flow or an event."""

from jaxepi.models.flows import total_key
from jaxepi.models.layout import Role, Slot

from .base import AbstractComponent, ModelContext


class RunningTotal(AbstractComponent):
    """A slot to which everything that moves under this name is added, noise included."""

    def slots(self, site: ModelContext) -> tuple[Slot, ...]:
        return (Slot(total_key(site.name), (site.groups,), Role.total),)
