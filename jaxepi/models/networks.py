"""Degree distributions for heterogeneous mean-field models on networks."""

from collections import Counter
from collections.abc import Hashable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.errors import InputError
from jaxepi.numerics.arrays import (
    Numbers,
    Scalar,
    floats,
    is_traced,
    require_count,
    require_nonnegative,
    require_positive,
)


class Degrees(eqx.Module):
    """A degree distribution. Group i of a network model holds the nodes of degree i + 1.

    Attributes:
        weights: P(1), P(2), …, used as given.
        mean: ⟨k⟩. It is Σ kP(k) unless given.

    Example:
        ```python
        jaxepi.Degrees.power_law(2.5, min_degree=1, max_degree=50).mean
        ```
    """

    weights: Float[Array, " degrees"]
    mean: Scalar

    def __init__(self, weights: Numbers, mean: Numbers | None = None) -> None:
        self.weights = floats(weights)
        if self.weights.ndim != 1:
            raise InputError("the degree weights must be a list: one for each degree from 1 up.")
        require_nonnegative("a degree weight", self.weights)
        if not is_traced(self.weights) and not np.any(self.weights):
            raise InputError("the degree table has no mass. Give at least one weight above zero.")
        self.mean = self.degrees @ self.weights if mean is None else floats(mean)
        require_positive("the mean degree", self.mean)

    @property
    def degrees(self) -> Float[Array, " degrees"]:
        return jnp.arange(1, len(self.weights) + 1, dtype=float)

    @classmethod
    def poisson(cls, mean: Numbers, max_degree: int) -> "Degrees":
        """P(k) ∝ mᵏ/k!, normalised over 1 … `max_degree`.

        Args:
            mean: m, the mean before the distribution is cut to those degrees.
            max_degree: the largest degree, which is also the number of groups.
        """
        require_positive("mean", mean)
        require_count("max_degree", max_degree)
        k = jnp.arange(1, max_degree + 1, dtype=float)
        return cls(jax.nn.softmax(k * jnp.log(floats(mean)) - jax.lax.lgamma(k + 1)))

    @classmethod
    def power_law(cls, exponent: Numbers, min_degree: int, max_degree: int) -> "Degrees":
        """P(k) ∝ k^−exponent, normalised over `min_degree` … `max_degree`.

        Args:
            exponent: above zero.
            min_degree: smaller degrees get groups too, with no weight.
            max_degree: the largest degree, which is also the number of groups.
        """
        require_positive("exponent", exponent)
        require_count("min_degree", min_degree)
        require_count("max_degree", max_degree, min_degree)
        k = jnp.arange(1, max_degree + 1, dtype=float)
        return cls(jax.nn.softmax(-floats(exponent) * jnp.log(k), where=k >= min_degree))

    @classmethod
    def from_edges(cls, edges: Iterable[tuple[Hashable, Hashable]]) -> "Degrees":
        """The degrees of an undirected contact list. Repeats and self-contacts do not count.

        Args:
            edges: pairs of people, under any names.
        """
        pairs = {frozenset(edge) for edge in edges}
        degree = Counter(node for pair in pairs if len(pair) == 2 for node in pair)
        if not degree:
            raise InputError("the contact list is empty. It needs a contact between two people.")
        return cls(np.bincount(list(degree.values()))[1:] / len(degree))
