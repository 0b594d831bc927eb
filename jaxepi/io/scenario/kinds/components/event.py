"""`[[event]]`: instant changes, at given times, at random, or when the state meets a condition."""

import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Float

from jaxepi.errors import InputError, located, note
from jaxepi.io.scenario.clock import date_in
from jaxepi.io.scenario.entries import Draft, Entry, Outline
from jaxepi.io.scenario.expressions.conditions import gap_of
from jaxepi.io.scenario.expressions.quantities import Dependence, Name, Quantity, Role, RunsOver
from jaxepi.io.scenario.expressions.resolver import Constants, Resolver
from jaxepi.io.scenario.expressions.scope import Bound
from jaxepi.io.scenario.keys.components import Event
from jaxepi.io.scenario.kinds.flow import check_route
from jaxepi.models.axes import as_by_group
from jaxepi.models.components.event import MARK, AbstractEvent, value_of
from jaxepi.models.components.event import Formula as EventFormula
from jaxepi.models.components.marks import AbstractMark, parse_mark
from jaxepi.models.components.poisson_event import PoissonEvent
from jaxepi.models.components.state_event import StateEvent
from jaxepi.models.components.timed_event import TimedEvent
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import by_group
from jaxepi.models.routes import NEXT
from jaxepi.numerics.programs.compiling import jit_once

_TIMINGS = ("at", "rate", "when")


class EventEntry(Entry[Event]):
    @classmethod
    def name_in_list(cls, table: object, index: int) -> str:
        assert isinstance(table, Event)
        return table.name or str(index)

    def names(self) -> Iterator[Name]:
        if self.table.mark is not None:
            keys = [f"set.{name}" for name in self.table.set or ()] or ["amount"]
            readers = tuple(f"{self.place}.{key}" for key in keys)
            yield Name(MARK, "the mark of an event", Dependence.STATE, only_in=readers)

    def quantities(self) -> Iterator[Quantity]:
        table = self.table
        place = self.place
        yield from self.stated("at", axes=RunsOver.ITEMS, role=Role.TIME)
        yield from self.stated("every", fixes=f"how often {place} repeats")
        if table.when is not None and (date := date_in(table.when)):
            raise InputError(
                f"{place}.when holds the date {date}, which an expression would read as"
                f" arithmetic. Use at = {date}, or compare t with a number."
            )
        if table.route != NEXT:
            yield from self.stated("route", axes=RunsOver.ROUTE)
        yield from self.stated("rate", "when", "amount", may_use=Dependence.STATE)
        for name, given in (table.set or {}).items():
            yield Quantity(f"{place}.set.{name}", given, may_use=Dependence.STATE)
        if table.mark is not None:
            with self.blamed():
                _, arguments = parse_mark(table.mark)
            for name, text in arguments.items():
                yield Quantity(f"{place}.mark.{name}", _number_or_text(text))

    def check(self, outline: Outline) -> None:
        self._check_name(outline)
        self._check_timing()
        if self.table.set is None:
            self._check_movement(outline)
        else:
            self._check_setting(outline)

    def _check_name(self, outline: Outline) -> None:
        # Parameters and definitions are not kept in the state, so an event may share their names.
        owners = [
            name.noun
            for name in outline.names
            if name.text == self.name and name.changes_with not in (None, Dependence.PARAMETERS)
        ]
        if self.name in outline.flows:
            owners.append("a flow")
        if sum(entry.place == self.place for entry in outline.entries) > 1:
            owners.append("another event")
        if owners:
            raise InputError(f"{self.place}.name is also that of {owners[0]}. Rename one.")

    def _check_timing(self) -> None:
        given = [key for key in _TIMINGS if getattr(self.table, key) is not None]
        if self.table.every is not None and "at" not in given:
            raise InputError(
                f"{self.place}.every repeats the times in at, and there are none. Give the first"
                " time as at, or remove every."
            )
        if len(given) != 1:
            fault = f"has {' and '.join(given)}" if given else "does not say when it happens"
            raise InputError(
                f"{self.place} {fault}. Give one of at (times or dates), rate (for random times)"
                " and when (a condition)."
            )
        for key in ("mark", "compensate", "by_group"):
            is_given = getattr(self.table, key) or (
                key == "by_group" and self.table.by_group is not None
            )
            if is_given and given != ["rate"]:
                raise InputError(
                    f"{self.place}.{key} is for events at random times. Give rate in place of"
                    f" {given[0]}, or remove {key}."
                )

    def _check_movement(self, outline: Outline) -> None:
        table = self.table
        if table.amount is None:
            raise InputError(
                f"{self.place}.amount is missing. Give amount, with from or to, to move"
                " individuals, or else give set."
            )
        if table.source == table.target and table.route is None:
            raise InputError(f"{self.place}.amount needs from or to, or both, differing.")
        for key, name in {"from": table.source, "to": table.target}.items():
            if name is not None:
                outline.require_compartment(name, f"{self.place}.{key}")

    def _check_setting(self, outline: Outline) -> None:
        table = self.table
        movement = {"amount": table.amount, "from": table.source, "to": table.target}
        movement |= {"route": table.route, "axis": table.axis}
        if given := [key for key, value in movement.items() if value is not None]:
            raise InputError(
                f"{self.place} has both set and {given[0]}. An event either sets compartments or"
                " moves an amount: remove one, or write two events."
            )
        if not table.set:
            raise InputError(f'{self.place}.set is empty. Write, say, set = {{ I = "I / 2" }}.')
        for name in table.set:
            outline.require_compartment(name, f"{self.place}.set")
        for key, expression in outline.expressions.items():
            if self.name in expression.mentions("total"):
                raise InputError(
                    f"{key} takes the total of {self.place}, which sets compartments and so moves"
                    " nobody. State that event with from, to and amount."
                )

    def settle(self, resolver: Resolver) -> Constants:
        check_route(self.place, self.table.route, self.table.axis, resolver)
        return super().settle(resolver)

    def build(self, draft: Draft) -> None:
        table = self.table
        place = self.place
        resolver = draft.resolver
        if table.at is not None:
            at = resolver.setting(f"{place}.at")
            construct = functools.partial(TimedEvent, at, draft.duration(f"{place}.every"))
        elif table.rate is not None:
            construct = functools.partial(
                PoissonEvent,
                resolver.number_or_function(f"{place}.rate"),
                mark=self._mark(draft),
                compensate=table.compensate,
                by_group=as_by_group(table.by_group),
            )
        else:
            with located(f"{place}.when"):
                condition = resolver.expressions[f"{place}.when"]
                gap = gap_of(condition, resolver.scope.vocabulary.definitions)
            construct = functools.partial(StateEvent, Bound(resolver.scope, gap))
        if table.set is None:
            amount = resolver.number_or_function(f"{place}.amount")
            route = (
                table.route if table.route in (None, NEXT) else resolver.matrix(f"{place}.route")
            )
            with self.blamed():
                event = construct(
                    source=table.source,
                    target=table.target,
                    amount=amount,
                    route=route,
                    axis=table.axis,
                )
        else:
            new = {name: resolver.number_or_function(f"{place}.set.{name}") for name in table.set}
            with self.blamed():
                event = construct(set=new)
        draft.components[self.name] = event

    def _mark(self, draft: Draft) -> AbstractMark | None:
        if self.table.mark is None:
            return None
        kind, arguments = parse_mark(self.table.mark)
        values = {name: draft.resolver.setting(f"{self.place}.mark.{name}") for name in arguments}
        with self.blamed():
            return kind(**values)

    def check_model(self, dynamics: Dynamics, outline: Outline) -> None:
        event = (dynamics.model.components or {})[self.name]
        assert isinstance(event, AbstractEvent)
        try:
            event.check_span(*outline.span)
        except InputError as error:
            raise InputError(f"{self.place}.{error}{outline.clock.counting()}") from error
        if isinstance(event, PoissonEvent):
            rate = self._at_start("rate", event.rate, dynamics)
            if (rate < 0).any():
                raise InputError(
                    f"{self.place}.rate is negative at the start ({rate.min():g}). Check the signs"
                    " of its parameters."
                )
        if (
            isinstance(event, StateEvent)
            and (self._at_start("when", event.when, dynamics) > 0).any()
        ):
            note(
                f"{self.place}.when holds at the start, so the event waits until it has been false"
                " and comes true again. For the start itself, add an event with at."
            )
        if event.marked:
            # `Dynamics` has tried every mark.
            return
        for name, value in (event.set or {}).items():
            self._at_start(f"set.{name}", value, dynamics)
        if event.amount is not None:
            amount = self._at_start("amount", event.amount, dynamics)
            is_signed = {event.source, event.target} & set(dynamics.model.signed)
            if (amount < 0).any() and not is_signed and not isinstance(event, StateEvent):
                note(
                    f"{self.place}.amount is negative at the start ({amount.min():g}), and a"
                    " negative amount moves the other way. Check its sign."
                )

    def _at_start(self, key: str, formula: EventFormula, dynamics: Dynamics) -> np.ndarray:
        """The first value of a `formula` in each group. A value of another shape is refused."""
        with located(f"{self.place}.{key}"):
            return np.asarray(_first_value(formula, dynamics))


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


@jit_once
def _first_value(formula: EventFormula, dynamics: Dynamics) -> Float[Array, " groups"]:
    value = value_of(formula, dynamics.origin, dynamics.view(0.0, dynamics.start()))
    return by_group("it", value, dynamics.groups)
