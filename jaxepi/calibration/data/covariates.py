"""Padding a scenario's table of covariates, which grows with its data."""

import jax

from jaxepi.models.components.covariate import Covariate
from jaxepi.numerics.arrays import Tree, is_traced
from jaxepi.numerics.interpolation import Interpolant


def with_padded_covariates(tree: Tree) -> Tree:
    """It leaves a Python model's `Covariate`, whose arrays are among the named values."""

    def padded(node: object) -> object:
        return node.padded() if isinstance(node, Interpolant) and not is_traced(node) else node

    return jax.tree.map(padded, tree, is_leaf=lambda x: isinstance(x, Interpolant | Covariate))
