"""The components that a model does not list: its delays, and the totals that a run asks for."""

from collections.abc import Mapping

import equinox as eqx

from jaxepi.models.delays.component import Delay, delay_key
from jaxepi.models.delays.kernels import AbstractKernel
from jaxepi.models.flows import State

from .base import AbstractComponent
from .total import RunningTotal


class Named(eqx.Module):
    """A component with its name. Unlike a dict, a tuple of these keeps its order under JAX."""

    name: str = eqx.field(static=True)
    component: AbstractComponent


def implied_components(
    kernels: Mapping[str, AbstractKernel], totals: tuple[str, ...], groups: int
) -> tuple[Named, ...]:
    delays = [Named(name, Delay(kernels[name].filter(groups))) for name in sorted(kernels)]
    return *delays, *(Named(name, RunningTotal()) for name in totals)


def given_past(kernels: Mapping[str, AbstractKernel], groups: int) -> State:
    """The slots of the delays whose kernels have a history."""
    return {
        delay_key(name): kernel.history.fill(kernel.filter(groups), kernel.memory)
        for name, kernel in kernels.items()
        if kernel.history is not None
    }
