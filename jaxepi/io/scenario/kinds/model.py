"""`[model]` and `[initial]`: the compartments or a built-in family, and the finished model."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import cast

import equinox as eqx

from jaxepi.errors import InputError, located, note, unknown
from jaxepi.io.scenario.entries import Draft, Entry, Outline
from jaxepi.io.scenario.expressions.model import ExpressionModel
from jaxepi.io.scenario.expressions.quantities import Dependence, Name, Quantity
from jaxepi.io.scenario.forms import Setting
from jaxepi.io.scenario.keys.model import Model
from jaxepi.models.base import AbstractModel
from jaxepi.models.families import FAMILIES
from jaxepi.numerics.arrays import floats

_FROM_TABLES = ("delay", "network")
"""The arguments of families that have tables of their own, and are not parameters."""


def family_fields(family: str | None) -> dict[str, bool]:
    """The arguments of the `family`, if there is one, and whether each must be given."""
    fields = dataclasses.fields(FAMILIES[family]) if family else ()
    return {
        field.name: field.default is dataclasses.MISSING for field in fields if not field.kw_only
    }


def compartment_names(table: Model) -> tuple[str, ...]:
    """The family's compartments, or else those that the `table` lists."""
    if (table.family is None) == (table.compartments is None):
        raise InputError(
            "[model] needs either family, or compartments with [[flow]] tables. Give one."
        )
    if table.family is None:
        return tuple(table.compartments or ())
    if table.family not in FAMILIES:
        raise unknown("value of model.family:", table.family, FAMILIES)
    return tuple(FAMILIES[table.family].compartments)


def infected_names(table: Model) -> tuple[str, ...]:
    """The family's infected, or else those that the `table` lists."""
    return tuple(FAMILIES[table.family].infected if table.family else table.infected)


def family_flows(table: Model) -> list[str]:
    """The names of the family's flows."""
    return list(FAMILIES[table.family].rates) if table.family else []


def family_parameters(table: Model) -> dict[str, bool]:
    """The family's parameters, and whether each must be given."""
    fields = family_fields(table.family)
    return {name: needed for name, needed in fields.items() if name not in _FROM_TABLES}


class ModelEntry(Entry[Model]):
    def names(self) -> Iterator[Name]:
        for name in compartment_names(self.table):
            yield Name(name, "a compartment", changes_with=Dependence.STATE)

    def quantities(self) -> Iterator[Quantity]:
        return self.stated("period", fixes="the period of the model")

    def check(self, outline: Outline) -> None:
        if not outline.flows:
            raise InputError("the model has no flows. Add a [[flow]] table for each.")
        fields = family_fields(self.table.family)
        places = {entry.place for entry in outline.entries}
        if ("network" in fields) != ("network" in places):
            raise InputError(
                "[network] goes with a network family, and each needs the other. Add it or remove"
                " it."
            )
        if "delay" in fields and "delay.infection" not in places:
            raise InputError(
                f"the family {self.table.family} needs a kernel. Add a [delay.infection] table."
            )
        family = self.table.family
        if family and self.table.infected:
            infected = FAMILIES[family].infected
            if set(self.table.infected) != set(infected):
                note(f"model.infected is not used: in {family} they are {', '.join(infected)}.")
        for name in self.table.signed:
            outline.require_compartment(name, "model.signed")
        for name in self.table.stages:
            outline.require_compartment(name, "model.stages")
        labels = self.table.group_labels()
        if labels is not None and (not labels or len(set(labels)) < len(labels)):
            raise InputError(f"model.groups is {labels!r:.200}. Name each group, once.")

    def group_counts(self, loaded: eqx.Module | None) -> Mapping[str, int]:
        return {"model.groups": len(self.table.groups)} if self.table.groups else {}


class InitialEntry(Entry[Setting]):
    def quantities(self) -> Iterator[Quantity]:
        yield Quantity(self.place, self.table, may_use=Dependence.TIME)

    def check(self, outline: Outline) -> None:
        outline.require_compartment(self.name, "[initial]")

    def build(self, draft: Draft) -> None:
        draft.initial[self.name] = draft.resolver.setting(self.place)


def require_family_parameters(table: Model, names: Sequence[Name]) -> None:
    """Refuse a family that needs a parameter which is not among the `names`."""
    given = {name.text for name in names if name.fills_family}
    for name, needed in family_parameters(table).items():
        if needed and name not in given:
            raise InputError(
                f"parameters.{name} is missing, and the family {table.family} needs it. Add it."
            )


def finished_model(table: Model, draft: Draft, names: Sequence[Name]) -> AbstractModel:
    """The model of a complete `draft`: the family itself, if nothing is added to it.

    Some of the `names` that the entries offer may stand for the family's parameters.
    """
    scope = draft.resolver.scope
    noise = draft.noise[0] if len(draft.noise) == 1 else tuple(draft.noise) or None
    options = {
        "noise": noise,
        "convention": draft.convention,
        "signed": tuple(table.signed),
        "forcing_period": draft.duration("model.period"),
        "stage_counts": table.stages,
        "group_names": scope.vocabulary.axes,
    }
    offered = {name.text for name in names if name.fills_family}
    supplied = [name for name in family_parameters(table) if name in offered]
    # A family knows no axes and no sparse matrices, so it is given those as a varying one is.
    plain = {
        name: x
        for name, x in scope.parameters.items()
        if name not in dict(scope.vocabulary.placements or ())
    }
    varying = tuple(name for name in supplied if name not in plain)
    family = None
    if table.family:
        # A varying parameter is replaced whenever the flows are computed, so any number will do.
        arguments = {name: plain.get(name, floats(1)) for name in supplied}
        construct = cast(Callable[..., AbstractModel], FAMILIES[table.family])
        with located("parameters"):
            family = construct(**arguments, **draft.family_arguments)
        if not (varying or draft.flows or draft.walks or draft.kernels or draft.components):
            with located("model"):
                return dataclasses.replace(family, **options)
    with located("model"):
        return ExpressionModel(
            compartments=draft.compartments,
            infected=infected_names(table),
            scope=scope,
            own_flows=tuple(draft.flows),
            delays=draft.kernels,
            delayed=tuple(draft.delayed.items()),
            walks=draft.walks,
            routes=draft.routes,
            family=family,
            varying=varying,
            components=draft.components or None,
            **options,
        )
