"""`[[flow]]`: movement between compartments."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxepi.errors import InputError, note, unknown
from jaxepi.io.scenario.entries import Draft, Entry, Outline
from jaxepi.io.scenario.expressions.model import ExpressionFlow
from jaxepi.io.scenario.expressions.quantities import Axes, Dependence, Quantity
from jaxepi.io.scenario.expressions.resolver import Constants, Resolver
from jaxepi.io.scenario.expressions.scope import Vocabulary
from jaxepi.io.scenario.keys.model import Flow, Noise
from jaxepi.models.flows import require_shares

_NEXT = "next"


class FlowEntry(Entry[Flow]):
    @classmethod
    def name_in_list(cls, table: object, index: int) -> str:
        assert isinstance(table, Flow)
        return table.name or f"{table.source or 'birth'}_{table.target or 'death'}"

    def quantities(self) -> Iterator[Quantity]:
        table = self.table
        yield Quantity(f"{self.place}.rate", str(table.rate), may_use=Dependence.STATE)
        if table.noise is not None:
            yield Quantity(f"{self.place}.noise", str(table.noise), may_use=Dependence.STATE)
        if table.route != _NEXT:
            yield from self.stated("route", axes=Axes.ITEMS_THEN_GROUPS)

    def check(self, outline: Outline) -> None:
        table = self.table
        if table.route is not None:
            self._check_route(outline)
        goes_nowhere = table.source == table.target and table.route is None
        if goes_nowhere or outline.flows.count(self.name) > 1:
            raise InputError(
                f"{self.place} needs a name of its own, and from or to (or both, differing unless"
                " it has a route)."
            )
        if table.brownian is not None:
            self._check_brownian(outline)

    def _check_route(self, outline: Outline) -> None:
        table = self.table
        if table.source is None or table.target is None:
            raise InputError(
                f"{self.place}.route needs both from and to. Give the same compartment for both if"
                " only the group changes."
            )
        known = [_NEXT, *(name.text for name in outline.names)]
        if isinstance(table.route, str) and table.route.isidentifier() and table.route not in known:
            raise unknown(f"value of {self.place}.route:", table.route, known)

    def _check_brownian(self, outline: Outline) -> None:
        brownian = self.table.brownian
        modules = [table for table in outline.tables(Noise).values() if table.kind == "flow"]
        if self.table.noise is None and not any(self.name in table.sigma for table in modules):
            raise InputError(
                f"{self.place}.brownian is '{brownian}', but the flow has no noise to share. Give"
                ' it noise, or a sigma in a noise table of kind "flow", or remove brownian.'
            )
        if sum(table.brownian == brownian for table in outline.tables(Flow).values()) == 1:
            note(
                f"{self.place}.brownian is '{brownian}', which no other flow names, so its noise"
                " is independent. Check the spelling."
            )

    def settle(self, resolver: Resolver) -> Constants:
        if self.table.route is None:
            return {}
        key = f"{self.place}.route"
        groups = resolver.scope.vocabulary.groups
        if groups == 1:
            raise InputError(
                f"{key} leads between groups, and there is only one. Give a square matrix, or"
                " list the groups in model.groups."
            )
        shares = resolver.optional(key)
        if shares is not None:
            if shares.shape != (groups, groups):
                raise InputError(
                    f'{key} has shape {shares.shape}. Give "next", or a {groups} × {groups} matrix'
                    " whose entry (k, j) is the share of those leaving j who arrive in k."
                )
            require_shares(key, shares)
        return {}

    def build(self, draft: Draft) -> None:
        shares = draft.resolver.optional(f"{self.place}.route")
        if shares is not None:
            draft.routes[self.name] = shares
        expressions = draft.resolver.expressions
        draft.flows.append(
            ExpressionFlow(
                name=self.name,
                source=self.table.source,
                target=self.table.target,
                rate=expressions[f"{self.place}.rate"],
                infection=self.table.infection,
                noise=expressions.get(f"{self.place}.noise"),
                brownian=self.table.brownian,
                route=_NEXT if self.table.route == _NEXT else None,
            )
        )


def note_negative_contacts(
    outline: Outline, vocabulary: Vocabulary, parameters: Mapping[str, np.ndarray]
) -> None:
    """Point out a negative entry of a matrix among the `parameters` of an infection.

    The other entries can hide it from the check of the rates at the start.
    """
    for flow, table in outline.tables(Flow).items():
        if not table.infection:
            continue
        used = vocabulary.reached(outline.expressions[f"flow.{flow}.rate"])
        for name in sorted(used & set(parameters)):
            negative = parameters[name] < 0
            if negative.ndim == 2 and negative.any():
                note(
                    f"{name}{np.argwhere(negative)[0].tolist()} is negative, so the flow "
                    f"'{flow}' may run backwards. Check its sign."
                )
