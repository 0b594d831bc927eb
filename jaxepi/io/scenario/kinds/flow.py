"""`[[flow]]`: movement between compartments."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxepi.errors import InputError, note, require_known, unknown
from jaxepi.io.scenario.entries import Draft, Entry, Outline
from jaxepi.io.scenario.expressions.model import ExpressionFlow
from jaxepi.io.scenario.expressions.quantities import Dependence, Quantity, RunsOver
from jaxepi.io.scenario.expressions.resolver import Constants, Resolver
from jaxepi.io.scenario.expressions.scope import Vocabulary
from jaxepi.io.scenario.keys.model import Flow, Noise
from jaxepi.models.routes import NEXT, AbstractShares, require_shares, route_of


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
        if table.route != NEXT:
            yield from self.stated("route", axes=RunsOver.ROUTE)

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
        known = [NEXT, *(name.text for name in outline.names)]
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
        check_route(self.place, self.table.route, self.table.axis, resolver)
        return {}

    def build(self, draft: Draft) -> None:
        if self.table.route not in (None, NEXT):
            draft.routes[self.name] = draft.resolver.matrix(f"{self.place}.route")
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
                route=NEXT if self.table.route == NEXT else None,
                axis=self.table.axis,
            )
        )


def check_route(place: str, given: object, axis: str | None, resolver: Resolver) -> None:
    """Refuse the route of the table at `place`, or its `axis`, if it does not suit the groups."""
    key = f"{place}.route"
    if given is None:
        if axis is not None:
            raise InputError(f"{place}.axis is that of a route. Add route, or remove axis.")
        return
    vocabulary = resolver.scope.vocabulary
    if vocabulary.groups == 1:
        raise InputError(
            f"{key} leads between groups, and there is only one. Give a square matrix, or list the"
            " groups in model.groups."
        )
    if axis is not None and vocabulary.axes is not None:
        require_known(f"axis in {place}:", [axis], vocabulary.axes.names)
    stated = NEXT if given == NEXT else resolver.matrix(key)
    route = route_of(key, stated, vocabulary.groups, axis, vocabulary.axes)
    if isinstance(route, AbstractShares):
        axes = vocabulary.axes
        require_shares(key, route.matrix, axes.labels[route.place] if axes else ())


def note_negative_contacts(
    outline: Outline, vocabulary: Vocabulary, parameters: Mapping[str, np.ndarray]
) -> None:
    """Point out a negative entry of a matrix among the `parameters` of an infection.

    The other entries can hide it from the check of the rates at the start.
    """
    placements = dict(vocabulary.placements or ())
    for flow, table in outline.tables(Flow).items():
        if not table.infection:
            continue
        used = vocabulary.reached(outline.expressions[f"flow.{flow}.rate"])
        for name in sorted(used & set(parameters)):
            negative = parameters[name] < 0
            is_matrix = name in placements and placements[name].matrix
            if (negative.ndim == 2 or is_matrix) and negative.any():
                note(
                    f"{name}{np.argwhere(negative)[0].tolist()} is negative, so the flow "
                    f"'{flow}' may run backwards. Check its sign."
                )
