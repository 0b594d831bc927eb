"""What a column of data sees of a flow: its total over several rows, or after a delay.

A delay is applied to the flow's running total X, not to its rate. The reports then follow all that
moved, with its noise, its events and its whole counts: by time t they number ∫ f(s) X(t − s) ds.
"""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxepi.models.delays.filters import Filter, FilterState, FilterStep, Signal
from jaxepi.models.delays.kernels import AbstractKernel
from jaxepi.models.flows import State, total_key
from jaxepi.models.layout import Role, Slot
from jaxepi.numerics.arrays import Time

from .base import AbstractComponent, ModelContext, RelaxationRates
from .implied import delay_key


def _carried_key(name: str) -> str:
    return f"carried:{name}"


class AbstractReport(AbstractComponent):
    """Keeps what a flow has given to a column since that column's period began."""

    @abc.abstractmethod
    def amount(self, name: str, y: State) -> Signal:
        """What has been reported in the present period."""

    @abc.abstractmethod
    def restarted(self, name: str, y: State, fresh: Bool[Array, ""]) -> State:
        """Its slots once the flow's total is set to zero. With `fresh`, a new period begins."""


class Report(AbstractReport):
    """A report of `flow` at once, or through a filter.

    Attributes:
        filter: the filter of the reporting delay, if there is one.
        past: the state of that filter at the start.
    """

    flow: str = eqx.field(static=True)
    filter: Filter | None = None
    past: FilterState | None = None

    @classmethod
    def delayed(
        cls, flow: str, kernel: AbstractKernel, rate: Signal, shortest: Array | None
    ) -> "Report":
        """A report after a delay. The flow's past is the `kernel`'s history, or else `rate`.

        `shortest` is as in `AbstractKernel.filter`.
        """
        groups = len(rate)
        filter = kernel.filter(groups, shortest)
        scale = jnp.maximum(kernel.time_scale, 0 if shortest is None else shortest)
        history = kernel.history
        of_rate = filter.rest * rate if history is None else history.fill(filter, kernel.memory)
        # The filter of the rate is the derivative of that of the total, which is A·z where X = 0.
        inverse = jnp.linalg.inv(kernel.unit_filter(groups).a)
        past = jnp.einsum("gij,jg->ig", inverse, of_rate, precision="highest") * scale
        return cls(flow, filter, past)

    def amount(self, name: str, y: State) -> Signal:
        total = y[total_key(self.flow)]
        if self.filter is None:
            return y[_carried_key(name)] + total
        amount = y[_carried_key(name)] + self.filter.output(y[delay_key(name)])
        return amount if self.filter.at_once is None else amount + self.filter.at_once * total

    def restarted(self, name: str, y: State, fresh: Bool[Array, ""]) -> State:
        carried = jnp.where(fresh, 0, self.amount(name, y))
        if self.filter is None:
            return {_carried_key(name): carried}
        pending = y[delay_key(name)] - self.filter.rest * y[total_key(self.flow)]
        return {_carried_key(name): carried - self.filter.output(pending), delay_key(name): pending}

    def slots(self, site: ModelContext) -> tuple[Slot, ...]:
        carried = Slot(_carried_key(site.name), (site.groups,), Role.record)
        if self.filter is None:
            return (carried,)
        return carried, Slot(delay_key(site.name), self.filter.rest.shape, Role.delay)

    def settle(self, site: ModelContext, t: Time, y: State) -> State:
        return {} if self.past is None else {delay_key(site.name): self.past}

    def drift(self, site: ModelContext, t: Time, y: State) -> State:
        if self.filter is None:
            return {}
        key = delay_key(site.name)
        return {key: self.filter.drift(y[key], y[total_key(self.flow)])}

    def prepare(self, length: Time) -> FilterStep | None:
        return self.filter and self.filter.over(length)

    def follow(
        self,
        site: ModelContext,
        prepared: FilterStep | None,
        before: tuple[Time, State],
        after: tuple[Time, State],
    ) -> State:
        if prepared is None:
            return {}
        key = delay_key(site.name)
        total = total_key(self.flow)
        return {key: prepared(before[1][key], before[1][total], after[1][total])}

    def pace(self) -> RelaxationRates | None:
        return self.filter and RelaxationRates.of(self.filter)
