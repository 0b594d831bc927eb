"""The curves on which a margin is zero in the unit square, by predictor–corrector continuation."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .margin_function import Evaluation, verdicts_differ

Place = Float[np.ndarray, "2"]
Curve = Float[np.ndarray, "points 3"]
"""Rows of x, y and the standard error across the curve."""
_MarginAt = Callable[[Place], Evaluation]

_MAX_CORRECTIONS = 12
"""Newton's method needs three or four from a good prediction. More mean that the curve ended."""
_PRECISION = 1e-5
"""A correction this short is the last. It leaves an error of about its square."""
_LONGEST_LAST_CORRECTION = 0.03
"""However noisy the margin, a longer correction is checked by another evaluation."""
_MAX_LENGTH = 8
"""Twice the way round the square. It stops a noisy loop that misses its own start."""
_STALLED = 1 / 20
"""A step that gains less than this share of the stride has met the rim or the curve's end."""
_LEAST_LOOP = 4
"""With fewer points, a curve is near its start only because it has hardly left."""


class _Point(NamedTuple):
    """A point on a curve, with the standard error and the unit normal there."""

    place: Place
    error: float
    normal: Place


def zero_contours(
    margin_at: _MarginAt,
    places: Float[np.ndarray, "rows rows 2"],
    margins: Float[np.ndarray, "rows rows"],
    stride: float,
) -> list[Curve]:
    """Every curve that passes between two neighbours on a grid.

    Args:
        margin_at: the margin and its gradient anywhere in the square.
        places: an even grid over the square.
        margins: the margin at each of them.
        stride: the distance between the points of a curve.
    """
    curves: list[Curve] = []
    cell = 1 / (len(margins) - 1)
    for guess in _crossings(places, margins):
        if any(np.hypot(*(curve[:, :2] - guess).T).min() < cell + stride for curve in curves):
            continue
        if (seed := _correct(margin_at, guess, reach=cell)) is not None:
            points = _whole_curve(margin_at, seed, stride)
            curves.append(np.array([[*point.place, point.error] for point in points]))
    return curves


def _crossings(
    places: Float[np.ndarray, "rows rows 2"], margins: Float[np.ndarray, "rows rows"]
) -> Iterator[Place]:
    """Where linear interpolation puts a zero on an edge of the grid."""
    for row, column in np.ndindex(margins.shape):
        here = (row, column)
        for there in ((row + 1, column), (row, column + 1)):
            if max(there) == len(margins):
                continue
            near = float(margins[here])
            far = float(margins[there])
            if verdicts_differ(near, far):
                share = near / (near - far)
                yield places[here] + share * (places[there] - places[here])


def _whole_curve(margin_at: _MarginAt, seed: _Point, stride: float) -> list[_Point]:
    forward = _follow(margin_at, seed, stride)
    if _is_closed(seed, forward, stride):
        return [seed, *forward, seed]
    backward = _follow(margin_at, seed, -stride)
    return [*reversed(backward), seed, *forward]


def _follow(margin_at: _MarginAt, seed: _Point, stride: float) -> list[_Point]:
    """Step along the tangent and correct, until the curve leaves the square, ends or closes."""
    points: list[_Point] = []
    last = seed
    while len(points) < _MAX_LENGTH / abs(stride):
        tangent = np.array([-last.normal[1], last.normal[0]])
        predicted = last.place + stride * tangent
        point = _correct(margin_at, predicted, reach=2 * abs(stride))
        if point is None or _distance(point, last) < _STALLED * abs(stride):
            break
        points.append(point)
        last = point
        outside = ((predicted < 0) | (predicted > 1)).any()
        if outside or _is_closed(seed, points, stride):
            break
    return points


def _correct(margin_at: _MarginAt, place: Place, reach: float) -> _Point | None:
    """A nearby point of the curve, by Newton steps along the gradient of at most `reach` each.

    Optimistix does not serve: the margin is computed on the host, with fresh paths at each call,
    and the steps must end once they are within its noise.
    """
    place = np.clip(place, 0, 1)
    # On the rim of the square, the point slides along the rim. From a corner it may go any way.
    movable = (place > 0) & (place < 1)
    for _ in range(_MAX_CORRECTIONS):
        margin = margin_at(place)
        gradient = np.where(movable | ~movable.any(), margin.gradient, 0)
        if not margin.finite or not gradient.any():
            return None
        move = -margin.value * gradient / (gradient @ gradient)
        length = np.hypot(*move)
        place = np.clip(place + move * (reach / max(length, reach)), 0, 1)
        error = margin.error / np.hypot(*gradient)
        if length < max(_PRECISION, min(4 * error, _LONGEST_LAST_CORRECTION)):
            normal = margin.gradient / np.hypot(*margin.gradient)
            return _Point(place=place, error=error, normal=normal)
    return None


def _is_closed(seed: _Point, points: list[_Point], stride: float) -> bool:
    return len(points) >= _LEAST_LOOP and _distance(points[-1], seed) < abs(stride)


def _distance(one: _Point, other: _Point) -> float:
    return float(np.hypot(*(one.place - other.place)))
