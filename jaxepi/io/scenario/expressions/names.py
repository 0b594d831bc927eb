"""Checking the names in a scenario's expressions, and ordering its definitions."""

import graphlib
from collections.abc import Callable, Iterable, Mapping, Sequence

from jaxepi.errors import InputError, unknown
from jaxepi.io.tables.grids import folded

from .parser import Expression
from .quantities import Dependence, Name, Quantity
from .scope import Definitions, reached

_BUILT_IN = {"t": Dependence.TIME, "pi": Dependence.PARAMETERS}


def require_distinct(names: Iterable[Name]) -> None:
    """Refuse a name that is not an identifier, or that is offered twice."""
    nouns: dict[str, str] = {}
    for name in names:
        if name.only_in is not None and nouns.get(name.text) == name.noun:
            continue
        if not name.text.isidentifier():
            raise InputError(
                f"'{name.text}' cannot name {name.noun}. Use letters, digits and _, and start with"
                " a letter."
            )
        if name.text in nouns:
            raise InputError(
                f"'{name.text}' is both {nouns[name.text]} and {name.noun}. Rename one."
            )
        nouns[name.text] = name.noun


def used_columns(
    expressions: Mapping[str, Expression],
    names: Sequence[Name],
    covariates: Iterable[str],
    of_data: Callable[[], Iterable[str]],
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names in `expressions` that no table offers: covariates, and columns of the data."""

    def spelt(columns: Iterable[str]) -> dict[str, str]:
        return {folded(column).replace(" ", "_"): column for column in columns}

    offered = [name.text for name in names]
    headings = spelt(covariates)
    over_time: list[str] = []
    in_rows: list[str] = []
    for key, expression in expressions.items():
        for name in expression.mentions("name"):
            if name in (*offered, *_BUILT_IN, *over_time, *in_rows):
                continue
            if name.casefold() in headings:
                over_time.append(name)
                continue
            columns = spelt(of_data()) if key.startswith(("observe.", "define.")) else {}
            if name.casefold() not in columns:
                known = [*offered, *headings.values(), *columns.values(), *_BUILT_IN]
                raise unknown(f"name in {key}:", name, known)
            in_rows.append(name)
    return tuple(over_time), tuple(in_rows)


def ordered_definitions(
    expressions: Mapping[str, Expression], names: Sequence[Name]
) -> Definitions:
    """The definitions among `names`, in an order in which they can be computed."""
    sources = {name.text: expressions[name.source] for name in names if name.source}
    defined = {name.text for name in names if name.changes_with is None}
    graph = {name: source.mentions("name") for name, source in sources.items()}
    try:
        order = list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        raise InputError(
            f"these are defined in a circle: {' → '.join(error.args[1])}. Break it."
        ) from error
    return tuple((name, sources[name]) for name in order if name in defined)


def dependences(names: Iterable[Name], covariates: Iterable[str]) -> dict[str, Dependence]:
    """What the value of each name changes with. Definitions are left out."""
    offered = {name.text: name.changes_with for name in names}
    every = _BUILT_IN | dict.fromkeys(covariates, Dependence.TIME) | offered
    return {name: level for name, level in every.items() if level is not None}


def check_reach(
    expressions: Mapping[str, Expression], names: Sequence[Name], definitions: Definitions
) -> None:
    """Refuse a name that is used beyond the expressions to which it is offered, or not in them."""
    local = [name for name in names if name.only_in is not None]
    used = {key: reached(each, definitions) for key, each in expressions.items() if local}
    for name in local:
        allowed = {key for each in local if each.text == name.text for key in each.only_in or ()}
        for key in sorted(used.keys() - allowed):
            if name.text in used[key] and not key.startswith("define."):
                raise InputError(
                    f"{key} uses '{name.text}', which is {name.noun}, and has no value there. Use"
                    " it in the amount or set of an event that has one."
                )
        if not any(name.text in used.get(key, ()) for key in name.only_in or ()):
            raise InputError(
                f"{' or '.join(name.only_in or ())} must use '{name.text}', which is {name.noun}."
                f" Use it there, or remove {name.text}."
            )


def check_use(
    quantity: Quantity,
    expression: Expression,
    definitions: Definitions,
    changes_with: Mapping[str, Dependence],
    in_rows: Iterable[str],
) -> None:
    """Refuse an `expression` that depends on more than its `quantity` may."""
    used = reached(expression, definitions)
    has_row = quantity.key.startswith(("observe.", "define."))
    if not has_row and (columns := used.intersection(in_rows)):
        raise InputError(
            f"{quantity.key} uses '{min(columns)}', a column of the data, which has a value only in"
            " [[observe]]. Give that column under [covariates], with rows that span the run."
        )
    pieces = [expression, *(definition for name, definition in definitions if name in used)]
    if quantity.may_use < Dependence.TOTALS and any(piece.mentions("total") for piece in pieces):
        raise InputError(
            f"{quantity.key} uses total(), which has a value only in [[observe]] and in an"
            " outcome of the kind total. Use the flow's rate."
        )
    for name in sorted(used & set(changes_with)):
        if changes_with[name] > quantity.may_use:
            raise InputError(
                f"{quantity.key} uses '{name}', which changes during a run. Build it from"
                " parameters."
            )
