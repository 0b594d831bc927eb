"""A distributed delay, as a linear filter in the state."""

from jaxepi.models.components.base import AbstractComponent, ModelContext, RelaxationRates
from jaxepi.models.flows import State
from jaxepi.models.layout import Role, Slot
from jaxepi.numerics.arrays import Time

from .filters import Filter, FilterStep


def delay_key(name: str) -> str:
    """Where a state keeps the filter of a delay."""
    return f"delay:{name}"


class Delay(AbstractComponent):
    """Offers ∫ f(s) u(t − s) ds, where u is what the model says is lagged under its name."""

    filter: Filter

    def slots(self, site: ModelContext) -> tuple[Slot, ...]:
        return (Slot(delay_key(site.name), self.filter.rest.shape, Role.delay),)

    def offer(self, site: ModelContext, t: Time, y: State) -> State:
        return {site.name: self.filter.output(y[delay_key(site.name)])}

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
