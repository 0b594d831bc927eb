"""What a subclass of a component, an event, a delay kernel or a likelihood builds and receives.

The other base classes need only the names in `jaxepi` and in `jaxepi.typing`.
"""

from .calibration.data.rows import Row
from .calibration.data.schedule import Schedule
from .calibration.filters.likelihood import Pass, Samples
from .models.components.base import (
    Alarm,
    Chain,
    Effect,
    Further,
    ModelContext,
    RelaxationRates,
    Stops,
    Transition,
)
from .models.delays.filters import Filter
from .models.delays.tape import Resolution
from .models.layout import Role, Slot
from .simulation.engine.grid import Grid

__all__ = [
    "Alarm",
    "Chain",
    "Effect",
    "Filter",
    "Further",
    "Grid",
    "ModelContext",
    "Pass",
    "RelaxationRates",
    "Resolution",
    "Role",
    "Row",
    "Samples",
    "Schedule",
    "Slot",
    "Stops",
    "Transition",
]
