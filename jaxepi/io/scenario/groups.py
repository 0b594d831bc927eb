"""The number of groups, on which all of a scenario's lists and matrices by group must agree."""

from collections.abc import Mapping

import numpy as np

from jaxepi.errors import InputError
from jaxepi.io import limits
from jaxepi.numerics.arrays import common_groups

from .expressions.parser import Expression
from .expressions.quantities import Axes, Quantity
from .expressions.scope import Definitions, reached


def count_groups(
    counts: Mapping[str, int],
    parameters: Mapping[str, np.ndarray],
    quantities: Mapping[str, Quantity],
    expressions: Mapping[str, Expression],
    definitions: Definitions,
) -> int:
    """The number of groups.

    Args:
        counts: the numbers that tables set outright, by a label for messages.
        parameters: by name. Those that list something else, such as times, are not counted.
        definitions: through which an expression may reach a parameter.
    """
    shapes = {f"parameters.{name}": value.shape for name, value in parameters.items()}
    arrays = {name for name, value in parameters.items() if value.ndim}
    used_by_group = {
        name
        for key, expression in expressions.items()
        if quantities[key].axes is Axes.GROUPS and not key.startswith("define.")
        for name in reached(expression, definitions)
    }
    for key, quantity in quantities.items():
        if quantity.is_value:
            shapes[key] = _group_axes(np.shape(np.array(quantity.given)), quantity.axes)
        elif key in expressions and quantity.axes is not Axes.GROUPS:
            used = reached(expressions[key], definitions) & arrays
            # In levels / sum(N), where the rates use N too, only levels is such a list.
            for name in sorted(used if len(used) == 1 else used - used_by_group):
                shapes.pop(f"parameters.{name}", None)
                label = f"{key} (parameters.{name})"
                shapes[label] = _group_axes(parameters[name].shape, quantity.axes)
    shapes = {label: (count,) for label, count in counts.items()} | shapes

    blanks = {label: np.broadcast_to(0.0, shape) for label, shape in shapes.items()}
    vectors = {label: blank for label, blank in blanks.items() if blank.ndim < 2}
    matrices = {label: blank for label, blank in blanks.items() if blank.ndim == 2}
    groups = common_groups(vectors, matrices)
    limits.require_within("the number of groups", groups, limits.GROUPS, "Merge some.")
    for label, shape in shapes.items():
        if shape == (1,) and groups > 1:
            raise InputError(
                f"{label} lists one value, and there are {groups} groups. List one for each, or"
                " give a bare number."
            )
    return groups


def _group_axes(shape: tuple[int, ...], axes: Axes) -> tuple[int, ...]:
    return {Axes.GROUPS: shape, Axes.ITEMS: (), Axes.ITEMS_THEN_GROUPS: shape[1:]}[axes]
