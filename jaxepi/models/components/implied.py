"""The components that a model does not list: its delays, and the totals that a run asks for."""

from collections.abc import Mapping

import equinox as eqx

from jaxepi.models.delays.filters import Filter, FilterStep, Signal
from jaxepi.models.delays.kernels import AbstractKernel
from jaxepi.models.flows import State, total_key
from jaxepi.models.layout import Role, Slot
from jaxepi.numerics.arrays import Time

from .base import AbstractComponent, ModelContext, RelaxationRates


def delay_key(name: str) -> str:
    """The key of the slot that holds the state of a delay's filter."""
    return f"delay:{name}"


class Delay(AbstractComponent):
    """Offers ∫ f(s) u(t − s) ds, where u is what the model says is lagged under its name."""

    filter: Filter

    def slots(self, site: ModelContext) -> tuple[Slot, ...]:
        return (Slot(delay_key(site.name), self.filter.rest.shape, Role.delay),)

    def offer(self, site: ModelContext, t: Time, y: State) -> State:
        return {site.name: self.filter.output(y[delay_key(site.name)])}

    def at_once(self) -> Signal | None:
        return self.filter.at_once

    def settle(self, site: ModelContext, t: Time, y: State) -> State:
        return {delay_key(site.name): self.filter.rest * site.lagged(t, y)[site.name][None]}

    def drift(self, site: ModelContext, t: Time, y: State) -> State:
        key = delay_key(site.name)
        return {key: self.filter.drift(y[key], site.lagged(t, y)[site.name])}

    def prepare(self, length: Time) -> FilterStep:
        return self.filter.over(length)

    def follow(
        self,
        site: ModelContext,
        prepared: FilterStep,
        before: tuple[Time, State],
        after: tuple[Time, State],
    ) -> State:
        key = delay_key(site.name)
        first = site.lagged(*before)[site.name]
        last = site.lagged(*after)[site.name]
        return {key: prepared(before[1][key], first, last)}

    def pace(self) -> RelaxationRates:
        return RelaxationRates.of(self.filter)


class RunningTotal(AbstractComponent):
    """A slot to which everything that moves under this name is added, noise included."""

    def slots(self, site: ModelContext) -> tuple[Slot, ...]:
        return (Slot(total_key(site.name), (site.groups,), Role.total),)


class Named(eqx.Module):
    """A component with its name. Unlike a dict, a tuple of these keeps its order under JAX."""

    name: str = eqx.field(static=True)
    component: AbstractComponent


def implied_components(
    kernels: Mapping[str, AbstractKernel], totals: tuple[str, ...], groups: int
) -> tuple[Named, ...]:
    delays = [Named(name, Delay(kernels[name].filter(groups))) for name in sorted(kernels)]
    return *delays, *(Named(name, RunningTotal()) for name in totals)


def given_past(kernels: Mapping[str, AbstractKernel], implied: tuple[Named, ...]) -> State:
    """The initial slots of the filters whose kernels have a history."""
    filters = {x.name: x.component.filter for x in implied if isinstance(x.component, Delay)}
    return {
        delay_key(name): kernel.history.fill(filters[name], kernel.memory)
        for name, kernel in kernels.items()
        if kernel.history is not None and name in filters
    }
