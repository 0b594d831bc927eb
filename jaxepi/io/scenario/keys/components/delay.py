"""The keys of `[delay.NAME]`."""

from jaxepi.io.scenario.forms import Formula

from .kernel import Kernel


class Delay(Kernel):
    """A distributed delay. Its name stands for ∫ f(s) of(t − s) ds."""

    of: Formula | None = None
