"""The model of a scenario whose flows are expressions, on their own or around a family."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass, field

import equinox as eqx
from jaxtyping import Array, Float

from jaxepi.errors import located
from jaxepi.models.axes import MatrixAlong
from jaxepi.models.base import AbstractModel
from jaxepi.models.delays.kernels import AbstractKernel
from jaxepi.models.flows import Flow, State
from jaxepi.numerics.arrays import Time

from .parser import Expression, parse
from .scope import Evaluator, Scope


@dataclass(frozen=True)
class ExpressionFlow:
    """As `Flow`, with expressions in place of numbers. The model holds any matrix `route`."""

    name: str
    source: str | None
    target: str | None
    rate: Expression
    infection: bool
    noise: Expression | None
    brownian: str | None
    route: str | None
    axis: str | None = field(default=None, repr=False)


class ExpressionModel(AbstractModel):
    """A model whose rates are expressions.

    Attributes:
        scope: what the names in the expressions stand for.
        own_flows: those that the scenario lists.
        delays: the kernels, by name.
        delayed: for each of those, the expression that it delays.
        walks: compartment → the sd of its geometric random walk.
        routes: flow → the matrix of shares by which it leads between groups.
        family: a built-in model whose flows come first.
        varying: those of the family's parameters that take the value of the same name in the scope.
    """

    compartments: tuple[str, ...] = eqx.field(static=True)
    infected: tuple[str, ...] = eqx.field(static=True)
    scope: Scope
    own_flows: tuple[ExpressionFlow, ...] = eqx.field(static=True)
    delays: dict[str, AbstractKernel]
    delayed: tuple[tuple[str, Expression], ...] = eqx.field(static=True)
    walks: dict[str, Float[Array, "..."]]
    routes: dict[str, Float[Array, "levels levels"] | MatrixAlong]
    family: AbstractModel | None
    varying: tuple[str, ...] = eqx.field(static=True)

    @property
    def groups(self) -> int:
        return self.scope.vocabulary.groups

    def kernels(self) -> Mapping[str, AbstractKernel]:
        return self.delays | dict(self.family.kernels() if self.family else {})

    def lagged(self, t: Time, state: State) -> State:
        value = self.scope.evaluator(t, state)
        own = {name: value(expression) for name, expression in self.delayed}
        return own | dict(self.family.lagged(t, state) if self.family else {})

    def flows(self, t: Time, state: State) -> list[Flow]:
        value = self.scope.evaluator(t, state)
        flows: list[Flow] = []
        if self.family is not None:
            family = self.family
            for name in self.varying:
                present = value.or_matrix(parse(name))
                family = eqx.tree_at(operator.attrgetter(name), family, present)
            flows += family.flows(t, state)
        flows += [self._evaluated(flow, value) for flow in self.own_flows]
        flows += [
            Flow(name=f"{name}_walk", source=None, target=name, rate=0.0, noise=sd * state[name])
            for name, sd in self.walks.items()
        ]
        return flows

    def _evaluated(self, flow: ExpressionFlow, value: Evaluator) -> Flow:
        with located(f"flow.{flow.name}"):
            return Flow(
                name=flow.name,
                source=flow.source,
                target=flow.target,
                noise=None if flow.noise is None else value(flow.noise),
                rate=value(flow.rate),
                infection=flow.infection,
                brownian=flow.brownian,
                route=self.routes.get(flow.name, flow.route),
                axis=flow.axis,
            )
