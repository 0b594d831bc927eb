"""Putting a scenario's problem together, by taking all its entries through each stage in turn."""

import dataclasses
from collections.abc import Collection, Mapping

import equinox as eqx
import numpy as np

from jaxepi.errors import located, note
from jaxepi.io.files import Files
from jaxepi.models.axes import Axes
from jaxepi.models.dynamics import Dynamics
from jaxepi.numerics.arrays import floats, replaced

from .clock import Clock, date_in
from .entries import Outline
from .expressions import names
from .expressions.parser import Expression, parse
from .expressions.placements import Placement
from .expressions.quantities import Dependence, Quantity, Role
from .expressions.resolver import Constants
from .expressions.scope import Vocabulary
from .groups import count_groups, placements_of, shapes_by_group
from .keys.model import Model
from .kinds import flow, model, parameters
from .kinds.components import covariates, delay
from .kinds.parameters_by_axis import Placed, PlacingReader, axes_of
from .problem import Blueprint, ScenarioProblem
from .registry import entries_of
from .schema import Document
from .sources import headings
from .start_checks import check_start


def assemble(
    document: Document, files: Files, clock: Clock, added: Collection[str], stored: bool
) -> ScenarioProblem:
    """The problem that a scenario states, once everything that its schema cannot see is checked.

    Args:
        added: the parameters that only an override gave.
        stored: whether the scenario comes from a result, which must open as it was computed.
    """
    table = document.model or Model()
    compartments = model.compartment_names(table)
    entries = tuple(entries_of(document))
    quantities = {
        item.key: item
        for entry in entries
        for quantity in entry.quantities()
        for item in _dates_as_times(quantity, clock).with_items()
    }
    expressions = _parsed(quantities)
    outline = Outline(
        entries=entries,
        expressions=expressions,
        compartments=compartments,
        family=table.family,
        flows=(
            *model.family_flows(table),
            *(entry.name for entry in entries if entry.heading == "flow"),
        ),
        clock=clock,
        horizon=document.forecast.horizon if document.forecast else 0.0,
    )
    for entry in entries:
        entry.check(outline)

    reader = PlacingReader(document.parameters, table, files, stored)
    placed = {name: reader.placed(name) for name in document.parameters}
    numbers = {name: each.values for name, each in placed.items()}
    # Their values are among the problem's own.
    pairs = {name: replaced(x.pairs, values=None) for name, x in placed.items() if x.pairs}
    loaded = {entry.place: entry.load(files, clock) for entry in entries}
    columns = covariates.column_names(document.covariates, files) if document.covariates else []
    names.require_distinct(outline.names)
    used = names.used_columns(
        expressions, outline.names, columns, lambda: _headings(document, files)
    )
    axes = axes_of(table)
    along = covariates.placements(document.covariates, used[0], axes)
    vocabulary = _vocabulary(outline, used, quantities, placed, along, loaded, axes)
    covariates.check_not_hidden(document, columns, outline, stored)
    parameters.check_used(outline, model.family_parameters(table), added)
    model.require_family_parameters(table, outline.names)
    flow.note_negative_contacts(outline, vocabulary, numbers)

    interpolant = None
    if document.covariates and vocabulary.covariates:
        interpolant = covariates.read(
            document.covariates, vocabulary.covariates, files, clock, axes
        )
    numbers |= {
        key: np.array(quantity.given, dtype=float)
        for key, quantity in quantities.items()
        if quantity.is_value
    }
    problem = ScenarioProblem(
        values={name: floats(numbers[name]) for name in sorted(numbers)},
        origin=floats(clock.start),
        covariates=interpolant,
        loaded={place: content for place, content in loaded.items() if content is not None},
        pairs=pairs or None,
        blueprint=Blueprint(
            document=document,
            entries=entries,
            quantities=quantities,
            expressions=expressions,
            vocabulary=vocabulary,
            constants={},
            observed=document.fit is not None,
        ),
    )
    return _settled(problem, outline)


def _dates_as_times(quantity: Quantity, clock: Clock) -> Quantity:
    if quantity.role is not Role.TIME:
        return quantity
    return dataclasses.replace(quantity, given=clock.without_dates(quantity.given, quantity.key))


def _parsed(quantities: Mapping[str, Quantity]) -> dict[str, Expression]:
    expressions = {}
    for key, quantity in quantities.items():
        if isinstance(quantity.given, str):
            with located(key):
                expressions[key] = parse(quantity.given)
            if date := date_in(quantity.given):
                note(
                    f"{key} reads {date} as a subtraction, not as a date. For a change at a date,"
                    " use a curve."
                )
    return expressions


def _vocabulary(
    outline: Outline,
    columns: tuple[tuple[str, ...], tuple[str, ...]],
    quantities: Mapping[str, Quantity],
    placed: Mapping[str, Placed],
    of_covariates: Mapping[str, Placement],
    loaded: Mapping[str, eqx.Module | None],
    axes: Axes | None,
) -> Vocabulary:
    """Check that each name is defined once, and is used only where it has a value."""
    expressions = outline.expressions
    offered = outline.names
    used_columns, in_rows = columns
    definitions = names.ordered_definitions(expressions, offered)
    names.check_reach(expressions, offered, definitions)
    changes_with = names.dependences(offered, used_columns)
    for key, expression in expressions.items():
        names.check_use(quantities[key], expression, definitions, changes_with, in_rows)
    counts: dict[str, int] = {}
    for entry in outline.entries:
        counts |= entry.group_counts(loaded[entry.place])
    plain = {name: each.values for name, each in placed.items() if each.placement is None}
    shapes = shapes_by_group(plain, quantities, expressions, definitions)
    placements = {name: each.placement for name, each in placed.items() if each.placement}
    if axes is not None:
        placements = placements_of(
            axes, placements, of_covariates, shapes, outline, quantities, definitions
        )
        counts, shapes = {"model.axes": len(axes)} | counts, {}
    return Vocabulary(
        definitions=definitions,
        covariates=used_columns,
        changing=tuple(
            name for name, level in changes_with.items() if level > Dependence.PARAMETERS
        ),
        groups=count_groups(counts, shapes),
        guard=any(expression.calls("where") for expression in expressions.values()),
        axes=axes,
        placements=tuple(placements.items()) or None,
        beside=in_rows or None,
    )


def _headings(document: Document, files: Files) -> list[str]:
    return [name for table in document.data_tables() for name in headings(table, files)]


def _settled(problem: ScenarioProblem, outline: Outline) -> ScenarioProblem:
    """`problem` with its constants, once its model has been built and checked."""
    resolver = problem.resolver(problem.values)
    constants: Constants = {}
    for entry in outline.entries:
        constants |= entry.settle(resolver)
    setup = _with_constants(problem, constants).setup()
    dynamics = Dynamics(setup.model, setup.initial, outline.clock.start)
    check_start(dynamics, outline, problem.blueprint.vocabulary.groups)
    for entry in outline.entries:
        entry.check_model(dynamics, outline)
    return _with_constants(problem, constants | delay.bandwidths(setup))


def _with_constants(problem: ScenarioProblem, constants: Constants) -> ScenarioProblem:
    blueprint = dataclasses.replace(problem.blueprint, constants=constants)
    return dataclasses.replace(problem, blueprint=blueprint)
