"""A map of stability over two values, with its boundary traced along gradients."""

import itertools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxepi.errors import InputError
from jaxepi.models.base import AbstractModel
from jaxepi.models.flows import Initial
from jaxepi.models.problem import AbstractProblem
from jaxepi.numerics.arrays import require_count
from jaxepi.numerics.loops import Progress, stage
from jaxepi.presenting import Drawn
from jaxepi.runtime.journal import Store
from jaxepi.stability.criteria.base import AbstractCriterion

from .contour import Place, zero_contours
from .margin_function import Evaluation, MarginFunction
from .regions import REFINEMENT, theorem_regions

# A simulated margin costs far more than an exact one, so its map is coarser. The stride is the
# distance between the points of a boundary, as a share of the map's side.
_EXACT_POINTS = 11
_EXACT_STRIDE = 0.025
_SIMULATED_POINTS = 5
_SIMULATED_STRIDE = 0.1
_PARTS = 4
"""An exact grid runs as so many batches, for the sake of its progress."""


@dataclass(frozen=True, repr=False)
class StabilityMap(Drawn):
    """Arrays over the map have a row for each `y` and a column for each `x`.

    Attributes:
        names: of the two values.
        x: the first one's values on the grid.
        y: the second one's.
        margin: negative where stable, and NaN where the criterion does not apply.
        margin_error: its standard error.
        boundaries: curves on which the margin is zero, as rows of (x, y, standard error). The
            error is across the curve, as a share of the map's side. The stable side is on its left.
        regions: theorem → where its condition holds, on a finer grid over the same ranges.
    """

    names: tuple[str, str]
    x: np.ndarray
    y: np.ndarray
    margin: np.ndarray
    margin_error: np.ndarray
    boundaries: list[np.ndarray]
    regions: dict[str, np.ndarray]


def stability_map(
    model: AbstractModel | AbstractProblem,
    criterion: AbstractCriterion,
    x: tuple[str, float, float],
    y: tuple[str, float, float],
    initial: Initial | None = None,
    *,
    points: int | None = None,
    key: PRNGKeyArray | None = None,
    progress: Progress | None = None,
    checkpoint: Store | None = None,
) -> StabilityMap:
    """The margin on a grid over two values, and each boundary of stability that the grid crosses.

    Args:
        model: the model, with its noise.
        criterion: the notion of stability, such as `MeanSquare()`.
        x: a name with its lowest and highest value, such as `("recovery", 0.1, 0.5)`. A vector
            takes that value in every group.
        y: the same for the other axis.
        initial: the initial state, where `noise_threshold` needs one.
        points: on each side of the grid. By default 11 for an exact criterion, and otherwise 5.
        key: for criteria that are simulated.
        progress: called with the share of the work done.
        checkpoint: a mapping that records simulated rounds. Pass it again to resume.

    Returns:
        The margin at each point, and the boundaries.

    Example:
        ```python
        axes = ("recovery", 0.1, 0.3), ("noise.sigma.I", 0.1, 1.0)
        jaxepi.stability_map(settled, jaxepi.MeanSquare(), *axes, points=3).boundaries
        ```
    """
    names = (x[0], y[0])
    function = MarginFunction(model, criterion, initial, names, key, checkpoint)
    points = points or (_EXACT_POINTS if criterion.exact else _SIMULATED_POINTS)
    require_count("points", points, 2)
    for name, low, high in (x, y):
        if not low < high:
            raise InputError(f"the range of {name} is {low:g} to {high:g}. Give the lower first.")
    corner = np.array([x[1], y[1]])
    sides = np.array([x[2], y[2]]) - corner
    axis_of_entry = np.repeat([0, 1], [len(positions) for _, positions, _ in function.chosen.parts])

    def entries_at(places: Float[np.ndarray, "*grid 2"]) -> Float[np.ndarray, "*grid entries"]:
        """The chosen values at places in the unit square."""
        return (corner + sides * places)[..., axis_of_entry]

    def margins_at(places: Float[np.ndarray, "places 2"], rough: bool = False) -> list[Evaluation]:
        entries = entries_at(places)
        if criterion.exact:
            found = function.margins(entries)
        else:
            found = [function.margin(each, rough=rough) for each in entries]
        return [x._replace(gradient=sides * np.bincount(axis_of_entry, x.gradient)) for x in found]

    tried = itertools.count(1)

    def margin_at(place: Place) -> Evaluation:
        if progress:
            # The length of the boundaries is not known beforehand.
            progress(0.8 - 0.4 / (1 + next(tried) / points**2))
        return margins_at(place[None])[0]

    places = _unit_grid(points)
    on_grid: list[Evaluation] = []
    for part in np.array_split(places.reshape(-1, 2), _PARTS if criterion.exact else points**2):
        on_grid += margins_at(part, rough=True)
        if progress:
            # Tracing the boundaries takes about as long again.
            progress(0.4 * len(on_grid) / points**2)
    margins = np.reshape([each.value for each in on_grid], (points, points))
    errors = np.reshape([each.error for each in on_grid], (points, points))
    stride = _EXACT_STRIDE if criterion.exact else _SIMULATED_STRIDE
    curves = zero_contours(margin_at, places, margins, stride)
    ticks = np.linspace(0, 1, points)
    finer = entries_at(_unit_grid(REFINEMENT * points + 1))
    return StabilityMap(
        names=names,
        x=corner[0] + sides[0] * ticks,
        y=corner[1] + sides[1] * ticks,
        margin=margins,
        margin_error=errors,
        boundaries=[np.column_stack([corner + sides * each[:, :2], each[:, 2]]) for each in curves],
        regions=theorem_regions(function.problem, function.chosen, finer, stage(progress, 0.8, 1)),
    )


def _unit_grid(points: int) -> Float[np.ndarray, "points points 2"]:
    ticks = np.linspace(0, 1, points)
    return np.stack(np.meshgrid(ticks, ticks), axis=-1)
