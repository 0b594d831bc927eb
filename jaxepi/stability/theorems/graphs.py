"""The graph theory behind the papers' Lyapunov functions."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxepi.errors import InputError


def is_irreducible(matrix: Float[np.ndarray, "vertices vertices"]) -> bool:
    """Whether every vertex reaches every other along the non-zero entries."""
    reached = (matrix != 0) | np.eye(len(matrix), dtype=bool)
    for _ in range(len(matrix).bit_length()):
        reached = reached.astype(float) @ reached > 0
    return bool(reached.all())


def tree_weights(matrix: ArrayLike) -> Float[np.ndarray, " vertices"]:
    """The diagonal cofactors of the Laplacian of a non-negative matrix, scaled to add up to 1.

    By Kirchhoff's theorem these weigh the spanning trees rooted at each vertex. They are found by
    the elimination of Grassmann, Taksar and Heyman, which never subtracts: determinants would
    underflow for 50 degree classes, whose weights span 30 orders of magnitude.

    Args:
        matrix: square, non-negative and irreducible.

    Returns:
        One weight for each vertex.

    Example:
        ```python
        jaxepi.tree_weights([[0, 2], [1, 0]])
        ```
    """
    rates = np.array(matrix, dtype=float)
    square = rates.ndim == 2 and rates.shape[0] == rates.shape[1]
    if not square or (rates < 0).any() or not is_irreducible(rates):
        raise InputError("tree weights need a non-negative, irreducible matrix that is square.")
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    weights = np.ones(len(rates))
    for index in range(1, len(rates)):
        weights[index] = weights[:index] @ rates[:index, index]
    return weights / weights.sum()
