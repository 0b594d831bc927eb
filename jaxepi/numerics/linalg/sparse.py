"""A matrix of which only some entries are stored.

JAX's own sparse arrays are experimental, and do not say how many entries a column has at most,
which whole counts need to know when they are compiled.
"""

import hashlib
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxepi.errors import InputError
from jaxepi.numerics.arrays import Numbers, as_array, floats, is_traced, replaced


def is_foreign_sparse(value: object) -> bool:
    """Whether it is a sparse array of SciPy or of JAX. Neither is imported to tell."""
    return type(value).__module__.startswith(("scipy.sparse", "jax.experimental.sparse"))


class SparseMatrix(eqx.Module):
    """A matrix that is zero but for some listed entries. It has a gradient in their `values`.

    It takes `@` on either side, and `*` and `/` with a number. A model turns each field that is one
    of SciPy's sparse arrays into this.

    Args:
        rows: the row of each entry.
        columns: its column.
        values: its value.
        shape: the numbers of rows and of columns.

    Example:
        ```python
        trips = jaxepi.SparseMatrix([0, 1], [1, 2], [120.0, 30.0], shape=(3, 3))
        trips @ jax.numpy.ones(3)
        ```
    """

    __array_ufunc__: ClassVar[None] = None
    """NumPy's arrays then leave `x @ matrix` to this class."""

    rows: Int[Array, " pairs"]
    columns: Int[Array, " pairs"]
    values: Float[Array, " pairs"]
    shape: tuple[int, int] = eqx.field(static=True)
    ranks: Int[Array, "2 pairs"] | None
    """How many entries come before each in its row, and in its column."""
    widths: tuple[int, int] | None = eqx.field(static=True)
    """The most entries that a row has, and that a column has."""
    pattern: str | None = eqx.field(static=True)
    """The same for two matrices that list the same pairs. These three need known indices."""

    def __init__(
        self, rows: Numbers, columns: Numbers, values: Numbers, shape: tuple[int, int]
    ) -> None:
        self.values = floats(values)
        self.shape = int(shape[0]), int(shape[1])
        if is_traced((rows, columns)):
            self.rows, self.columns = jnp.asarray(rows), jnp.asarray(columns)
            self.ranks = self.widths = self.pattern = None
            return
        pairs = _checked_pairs(rows, columns, self.values.shape, self.shape)
        self.rows, self.columns = map(as_array, pairs)
        ranks = np.stack([_ranks(side) for side in pairs])
        self.ranks = as_array(ranks)
        in_row, in_column = ranks.max(axis=1, initial=0) + 1
        self.widths = int(in_row), int(in_column)
        self.pattern = hashlib.sha256(pairs.tobytes()).hexdigest()[:16]

    @classmethod
    def of(cls, matrix: object) -> "SparseMatrix":
        """The same as a sparse array of SciPy or of JAX."""
        if isinstance(matrix, SparseMatrix):
            return matrix
        given: Any = matrix
        if not is_foreign_sparse(given) or given.ndim != 2:
            raise InputError(f"{matrix!r:.60} is no sparse matrix. Give one of SciPy or of JAX.")
        if hasattr(given, "tocoo"):
            # Through rows, repeated entries are added up, and all come in order.
            listed = given.tocsr().tocoo()
            return cls(listed.row, listed.col, listed.data, listed.shape)
        listed = given.to_bcoo() if hasattr(given, "to_bcoo") else given
        # JAX pads its lists with entries that lie outside the matrix.
        numbers = np if not is_traced(listed.indices) else jnp
        indices = numbers.asarray(listed.indices)
        inside = (indices[:, 0] < listed.shape[0]) & (indices[:, 1] < listed.shape[1])
        rows, columns = numbers.where(inside[None], indices.T, 0)
        return cls(rows, columns, jnp.where(inside, listed.data, 0), listed.shape)

    @property
    def T(self) -> "SparseMatrix":
        """Its transpose."""
        return replaced(
            self,
            rows=self.columns,
            columns=self.rows,
            shape=self.shape[::-1],
            ranks=None if self.ranks is None else self.ranks[::-1],
            widths=self.widths and self.widths[::-1],
            pattern=self.pattern and self.pattern[::-1],
        )

    def with_values(self, values: Numbers) -> "SparseMatrix":
        """The same pairs, with other `values`."""
        return replaced(self, values=jnp.broadcast_to(floats(values), self.rows.shape))

    def to_dense(self) -> Float[Array, "rows columns"]:
        """All its entries, as an array."""
        return jnp.zeros(self.shape).at[self.rows, self.columns].add(self.values)

    def sum(self, axis: int | None = None) -> Float[Array, "..."]:
        """The sum of each column for the `axis` 0, of each row for 1, and otherwise of all."""
        if axis is None:
            return self.values.sum()
        matrix = self.T if axis == 0 else self
        return jnp.zeros(matrix.shape[0]).at[matrix.rows].add(self.values)

    def __matmul__(self, other: Numbers) -> Float[Array, "..."]:
        return sparse_product(self, floats(other), 0)

    def __rmatmul__(self, other: Numbers) -> Float[Array, "..."]:
        return sparse_product(self.T, floats(other), np.ndim(other) - 1)  # pyright: ignore[reportArgumentType]

    def __mul__(self, factor: Numbers) -> "SparseMatrix":
        if np.size(factor) > 1:  # pyright: ignore[reportArgumentType]
            raise InputError(
                "a sparse matrix is multiplied by a number, and applied to a vector with @. For a"
                " factor on each entry, use with_values."
            )
        return self.with_values(self.values * floats(factor).reshape(()))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Numbers) -> "SparseMatrix":
        return self * (1 / floats(divisor))


def sparse_product(
    matrix: SparseMatrix, array: Array, place: int, values: Array | None = None
) -> Array:
    """`matrix` applied along the axis of `array` at this `place`.

    Any `values` take the place of the matrix's own. They have the pairs on that axis, and may vary
    along the others.
    """
    if array.ndim <= place or array.shape[place] != matrix.shape[1]:
        raise InputError(
            f"a sparse matrix with {matrix.shape[1]} columns is applied to values of the shape"
            f" {array.shape}. Give one for each column."
        )
    before = (slice(None),) * place
    if values is None:
        values = jnp.expand_dims(matrix.values, [at for at in range(array.ndim) if at != place])
    terms = values * array.at[*before, matrix.columns].get(mode="promise_in_bounds")
    sums = jnp.zeros((*terms.shape[:place], matrix.shape[0], *terms.shape[place + 1 :]))
    return sums.at[*before, matrix.rows].add(terms, mode="promise_in_bounds")


def _checked_pairs(
    rows: Numbers, columns: Numbers, values: tuple[int, ...], shape: tuple[int, int]
) -> Int[np.ndarray, "2 pairs"]:
    if not np.shape(rows) == np.shape(columns) == values or len(values) != 1:  # pyright: ignore[reportArgumentType]
        raise InputError("a sparse matrix needs a row, a column and a value for each entry.")
    pairs = np.array([rows, columns])
    if ((pairs % 1 != 0) | (pairs < 0) | (pairs >= np.array(shape)[:, None])).any():
        raise InputError(
            f"an entry lies outside a sparse matrix of the shape {shape}. Count its rows and"
            " columns from 0."
        )
    return pairs.astype(np.int32)


def _ranks(indices: Int[np.ndarray, " pairs"]) -> Int[np.ndarray, " pairs"]:
    """For each index, how many equal ones come before it."""
    order = np.argsort(indices, kind="stable")
    ranks = np.empty_like(indices)
    ranks[order] = np.arange(len(order)) - np.searchsorted(indices[order], indices[order])
    return ranks
