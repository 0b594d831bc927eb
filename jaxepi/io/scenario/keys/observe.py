"""The keys of `[[observe]]`."""

from jaxepi.io.scenario.forms import Formula, Setting

from .columns import Column
from .components.kernel import Kernel


class Observe(Column):
    """How one column arises from the model."""

    trials: Formula | None = None
    size: Formula | None = None
    sd: Formula | None = None
    delay: Kernel | None = None
    weekday: Setting | None = None
