"""Routes: in which group those arrive who leave another. Each acts along one axis of the groups."""

import abc
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxepi.errors import InputError, unknown
from jaxepi.numerics.arrays import is_traced
from jaxepi.numerics.linalg.sparse import SparseMatrix

from .axes import Axes, MatrixAlong, as_matrix, product_along

ByGroup = Float[Array, " groups"]
ByWay = Float[Array, "ways groups"]
"""For each group that is left, one number for each of the ways that lead from it."""

NEXT = "next"
_SHARE_ROUNDING = 1e-4
"""Shares such as 0.33333 are meant to add to 1."""


class AbstractRoute(eqx.Module):
    """A way between the levels of one axis.

    Attributes:
        shape: that of the axes, or `(groups,)` where there are none.
        place: the index of its axis.
    """

    branches: ClassVar[bool] = False
    """Whether those who leave a group choose among several others."""
    shape: tuple[int, ...] = eqx.field(static=True, kw_only=True)
    place: int = eqx.field(static=True, kw_only=True)

    @abc.abstractmethod
    def arriving(self, leaving: ByGroup) -> ByGroup:
        """How many arrive in each group."""

    def leaving(self, asked: ByGroup) -> ByGroup:
        """What is `asked` of each group, or nothing where no way leads from it."""
        return asked

    def by_destination(self, leaving: ByGroup) -> list[tuple["AbstractRoute", ByGroup]]:
        """Routes that each lead from a group to just one, with how many take each."""
        return [(self, leaving)]

    def _by_group(self, by_level: Array | np.ndarray) -> Array:
        """From a last axis over the levels, to one over the groups."""
        leading = by_level.shape[:-1]
        own = [size if at == self.place else 1 for at, size in enumerate(self.shape)]
        spread = jnp.broadcast_to(by_level.reshape(*leading, *own), (*leading, *self.shape))
        return spread.reshape(*leading, -1)

    def _along(self, index: object) -> tuple[object, ...]:
        return *(slice(None),) * self.place, index


class Shift(AbstractRoute):
    """To the level that is so many further on, counting on from the first after the last."""

    by: int = eqx.field(static=True)

    def arriving(self, leaving: ByGroup) -> ByGroup:
        return jnp.roll(leaving.reshape(self.shape), self.by, self.place).ravel()


class Next(AbstractRoute):
    """To the following level. Nobody leaves the last."""

    def arriving(self, leaving: ByGroup) -> ByGroup:
        grid = leaving.reshape(self.shape)
        nobody = jnp.zeros_like(grid[self._along(slice(1))])
        return jnp.concatenate([nobody, grid[self._along(slice(-1))]], self.place).ravel()

    def leaving(self, asked: ByGroup) -> ByGroup:
        levels = np.indices(self.shape)[self.place].ravel()
        return jnp.where(levels < self.shape[self.place] - 1, asked, 0)


class Scatter(AbstractRoute):
    """From each level to its one destination."""

    destinations: Int[Array, " levels"]

    def arriving(self, leaving: ByGroup) -> ByGroup:
        arrivals = jnp.zeros(self.shape).at[self._along(self.destinations)]
        return arrivals.add(leaving.reshape(self.shape), mode="promise_in_bounds").ravel()


class AbstractShares(AbstractRoute):
    """By a matrix whose entry (k, j) is the share of those leaving level j who arrive in k.

    Its columns are normalised, so that they add to 1 even as a fit moves them.
    """

    branches: ClassVar[bool] = True
    matrix: eqx.AbstractVar[Array | SparseMatrix]

    @abc.abstractmethod
    def shares(self) -> ByWay:
        """The share that takes each way."""

    @abc.abstractmethod
    def gathered(self, taking: ByWay) -> ByGroup:
        """How many arrive in each group, if so many are `taking` each way."""


class DenseShares(AbstractShares):
    """Way k leads to level k."""

    matrix: Float[Array, "levels levels"]

    @property
    def _normalised(self) -> Float[Array, "levels levels"]:
        return self.matrix / self.matrix.sum(axis=0, keepdims=True)

    def arriving(self, leaving: ByGroup) -> ByGroup:
        return product_along(self._normalised, leaving.reshape(self.shape), self.place).ravel()

    def shares(self) -> ByWay:
        return self._by_group(self._normalised)

    def gathered(self, taking: ByWay) -> ByGroup:
        sums = taking.reshape(-1, *self.shape).sum(axis=1 + self.place)
        return jnp.moveaxis(sums, 0, self.place).ravel()

    def by_destination(self, leaving: ByGroup) -> list[tuple[AbstractRoute, ByGroup]]:
        levels = np.arange(len(self.matrix))
        # Row s holds each level's share for the level that is s further on.
        shifted = self._by_group(self._normalised[(levels[:, None] + levels) % len(levels), levels])
        return [
            (Shift(by, shape=self.shape, place=self.place), shifted[by] * leaving)
            for by in range(len(levels))
        ]


class SparseShares(AbstractShares):
    """Way k is a column's k-th entry. Nobody leaves a level whose column has none."""

    matrix: SparseMatrix

    @property
    def _open(self) -> Bool[Array, " levels"]:
        return self.matrix.sum(axis=0) != 0

    @property
    def _normalised(self) -> SparseMatrix:
        totals = jnp.where(self._open, self.matrix.sum(axis=0), 1)
        return self.matrix.with_values(self.matrix.values / totals[self.matrix.columns])

    def arriving(self, leaving: ByGroup) -> ByGroup:
        return product_along(self._normalised, leaving.reshape(self.shape), self.place).ravel()

    def leaving(self, asked: ByGroup) -> ByGroup:
        return jnp.where(self._by_group(self._open), asked, 0)

    def _by_way(self, by_pair: Array) -> Array:
        """A table of ways × levels, with zeros where a level has fewer ways."""
        matrix = self.matrix
        if matrix.ranks is None or matrix.widths is None:
            raise InputError(
                "whole counts and demographic noise must know the pairs of a sparse route when they"
                " are compiled. Give the model jaxepi.SparseMatrix.of(matrix)."
            )
        table = jnp.zeros((matrix.widths[1], matrix.shape[1]), by_pair.dtype)
        return table.at[matrix.ranks[1], matrix.columns].set(by_pair)

    def shares(self) -> ByWay:
        return self._by_group(self._by_way(self._normalised.values))

    def _ways(self) -> list[Scatter]:
        destinations = self._by_way(self.matrix.rows)
        return [Scatter(each, shape=self.shape, place=self.place) for each in destinations]

    def gathered(self, taking: ByWay) -> ByGroup:
        destinations = self._by_way(self.matrix.rows)
        by_way = jnp.moveaxis(taking.reshape(-1, *self.shape), 0, self.place)
        return jnp.zeros(self.shape).at[self._along(destinations)].add(by_way).ravel()

    def by_destination(self, leaving: ByGroup) -> list[tuple[AbstractRoute, ByGroup]]:
        pairs = zip(self._ways(), self.shares(), strict=True)
        return [(way, share * leaving) for way, share in pairs]


def route_of(
    what: str, given: object, groups: int, axis: str | None = None, axes: Axes | None = None
) -> AbstractRoute:
    """The route that is `given` as `"next"` or as a matrix, along an `axis` or over all groups.

    Args:
        what: names it in an error.
    """
    if isinstance(given, AbstractRoute):
        return given
    if groups == 1:
        raise InputError(f"{what} leads between groups, and there is only one. Add groups.")
    shape, place = _position(what, given, groups, axis, axes)
    if isinstance(given, str):
        if given != NEXT:
            raise unknown(f"value of {what}:", given, [NEXT])
        return Next(shape=shape, place=place)
    matrix = given.matrix if isinstance(given, MatrixAlong) else as_matrix(given)
    size = shape[place]
    if matrix.shape != (size, size):
        along = (
            f", along {axis}" if axis else ". For a matrix along one axis, give axis" * bool(axes)
        )
        raise InputError(
            f'{what} has shape {matrix.shape}. Give "next", or a {size} × {size} matrix whose entry'
            f" (k, j) is the share of those leaving j who arrive in k{along}."
        )
    if isinstance(matrix, SparseMatrix):
        return SparseShares(matrix, shape=shape, place=place)
    return DenseShares(matrix, shape=shape, place=place)


def _position(
    what: str, given: object, groups: int, axis: str | None, axes: Axes | None
) -> tuple[tuple[int, ...], int]:
    """The shape of the groups, and the place in it of the route's axis."""
    if axis is not None and axes is None:
        raise InputError(f"{what} is along '{axis}', and the model has no axes. Remove axis.")
    if isinstance(given, MatrixAlong):
        if axes is not None and axis is not None and axes.place(axis) != given.place:
            own = axes.names[given.place] if given.shape == axes.shape else "all the groups"
            raise InputError(
                f"{what} is a matrix along {own}, and its axis is '{axis}'. Make them agree."
            )
        return given.shape, given.place
    if axes is not None and axis is not None:
        return axes.shape, axes.place(axis)
    if axes is not None and len(axes.names) > 1 and isinstance(given, str):
        raise InputError(
            f"{what} needs an axis, since the model has {' and '.join(axes.names)}. Add, say,"
            f' axis = "{axes.names[0]}".'
        )
    return (groups,), 0


def require_shares(what: str, matrix: Array | SparseMatrix, labels: Sequence[str] = ()) -> None:
    """Each column of a route must share out all who leave its group, which may have a label."""
    if is_traced(matrix):
        return
    if isinstance(matrix, SparseMatrix):
        entries = np.asarray(matrix.values, dtype=float)
        sides = map(np.asarray, (matrix.columns, matrix.rows))
        totals, of_rows = (np.bincount(side, entries, matrix.shape[0]) for side in sides)
        # A place that is not listed is not left.
        totals, of_rows = (np.where(each == 0, 1, each) for each in (totals, of_rows))
    else:
        entries = np.asarray(matrix, dtype=float)
        totals, of_rows = entries.sum(axis=0), entries.sum(axis=1)
    if not (entries >= 0).all():
        raise InputError(f"{what} has a share below zero, or a missing one. Give 0 or more.")
    column = int(np.argmax(np.abs(totals - 1)))
    if abs(totals[column] - 1) > _SHARE_ROUNDING:
        rows_add_up = np.allclose(of_rows, 1, atol=_SHARE_ROUNDING)
        remedy = "Its rows do: transpose it." if rows_add_up else "Divide each column by its sum."
        name = f"{column} ({labels[column]})" if len(labels) == len(totals) else column
        raise InputError(
            f"the shares in column {name} of {what} add to {totals[column]:g}, and each column "
            f"must add to 1. {remedy}"
        )
