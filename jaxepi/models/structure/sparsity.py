"""Analyses form dense Jacobians, whatever the matrices of the model are."""

import jax

from jaxepi.errors import warn_accuracy
from jaxepi.models.dynamics import Dynamics

_QUICK_GROUPS = 500


def _is_sparse(node: object) -> bool:
    return type(node).__module__.startswith(("jax.experimental.sparse", "scipy.sparse"))


def warn_if_dense(dynamics: Dynamics) -> None:
    """Say so if a large model holds a sparse matrix, which its author expects to be cheap."""
    if dynamics.groups < _QUICK_GROUPS:
        return
    if any(map(_is_sparse, jax.tree.leaves(dynamics.model, is_leaf=_is_sparse))):
        warn_accuracy(
            f"The model has a sparse matrix, but equilibria, R0 and thresholds treat its"
            f" {dynamics.groups:,} groups as dense. The answer is right, and its time grows as the"
            " cube of their number. Only ensembles gain from sparsity."
        )
