"""The number of groups, or their axes, with which all of a scenario's values must agree."""

from collections.abc import Mapping

import numpy as np

from jaxepi.errors import InputError
from jaxepi.io import limits
from jaxepi.models.axes import Axes
from jaxepi.numerics.arrays import common_groups

from .entries import Outline
from .expressions.parser import Expression
from .expressions.placements import Placement, axes_in, by_length
from .expressions.quantities import Dependence, Quantity, RunsOver
from .expressions.scope import Definitions, reached

_BY_GROUP = Quantity("", 0.0)


def shapes_by_group(
    parameters: Mapping[str, np.ndarray],
    quantities: Mapping[str, Quantity],
    expressions: Mapping[str, Expression],
    definitions: Definitions,
) -> dict[str, tuple[int, ...]]:
    """The dimensions of each value that run over groups, by a label for messages.

    Args:
        parameters: by name. Those that list something else, such as times, are left out.
        definitions: through which an expression may reach a parameter.
    """
    shapes = {f"parameters.{name}": value.shape for name, value in parameters.items()}
    arrays = {name for name, value in parameters.items() if value.ndim}
    used_by_group = {
        name
        for key, expression in expressions.items()
        if quantities[key].axes is RunsOver.GROUPS and not key.startswith("define.")
        for name in reached(expression, definitions)
    }
    for key, quantity in quantities.items():
        if quantity.is_value:
            shapes[key] = _group_axes(np.shape(np.array(quantity.given)), quantity.axes)
        elif key in expressions and quantity.axes is not RunsOver.GROUPS:
            used = reached(expressions[key], definitions) & arrays
            # In levels / sum(N), where the rates use N too, only levels is such a list.
            for name in sorted(used if len(used) == 1 else used - used_by_group):
                shapes.pop(f"parameters.{name}", None)
                label = f"{key} (parameters.{name})"
                shapes[label] = _group_axes(parameters[name].shape, quantity.axes)
    return shapes


def count_groups(counts: Mapping[str, int], shapes: Mapping[str, tuple[int, ...]]) -> int:
    """The number that these `shapes` agree on, with the `counts` that tables set outright."""
    shapes = {label: (count,) for label, count in counts.items()} | dict(shapes)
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


def _group_axes(shape: tuple[int, ...], axes: RunsOver) -> tuple[int, ...]:
    return {RunsOver.GROUPS: shape, RunsOver.ITEMS: ()}.get(axes, shape[1:])


def placements_of(
    axes: Axes,
    stated: Mapping[str, Placement],
    of_covariates: Mapping[str, Placement],
    shapes: Mapping[str, tuple[int, ...]],
    outline: Outline,
    quantities: Mapping[str, Quantity],
    definitions: Definitions,
) -> dict[str, Placement]:
    """Along which axes each parameter runs, and each curve, driver or delay.

    Args:
        stated: those of the parameters that say so themselves.
        shapes: as `shapes_by_group` gives them, for the other values.
    """
    remedy = f'Say which, as in {{ axis = "{axes.names[0]}", values = […] }} under [parameters].'
    by_label = {
        label: by_length(label, shape, axes, remedy) if shape else Placement(())
        for label, shape in shapes.items()
        if quantities.get(label.partition(" (")[0], _BY_GROUP).axes is not RunsOver.ROUTE
    }
    parameters = [name.text for name in outline.names if name.changes_with is Dependence.PARAMETERS]
    found = {
        name: placement
        for name in parameters
        if (placement := stated.get(name) or by_label.get(f"parameters.{name}"))
        and placement.axes != ()
    }
    found |= of_covariates
    known = dict.fromkeys(["t", "pi", *parameters], Placement(())) | found
    # What depends on itself through a delay has all the axes until it is known to have fewer.
    for _ in range(2):
        known |= {name: axes_in(expression, known, axes) for name, expression in definitions}
        for entry in outline.entries:
            if (least := entry.own_axes(outline)) is None:
                continue
            own = (f"{entry.place}.", f"{entry.place} ")
            parts = [each for label, each in by_label.items() if label.startswith(own)]
            parts += [
                axes_in(expression, known, axes)
                for key, expression in outline.expressions.items()
                if key.startswith(own) and quantities[key].axes is not RunsOver.ITEMS
            ]
            names = {
                name for each in parts for name in (axes.names if each.axes is None else each.axes)
            }
            names.update(axes.names if least is True else least or ())
            found[entry.name] = known[entry.name] = Placement(
                tuple(x for x in axes.names if x in names)
            )
    return found
