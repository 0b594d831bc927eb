"""The running total of a flow or an event."""

from ..flows import total_key
from ..layout import Role, Slot
from .base import AbstractComponent, Site


class RunningTotal(AbstractComponent):
    """A slot to which everything that moves under this name is added, noise included."""

    def slots(self, site: Site) -> tuple[Slot, ...]:
        return (Slot(total_key(site.name), (site.groups,), Role.total),)
