"""Resampling of weighted paths that gradients can pass through."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxepi.numerics.arrays import Scalar, Tree, derivative_of

LogWeights = Float[Array, " paths"]


def systematic(log_weights: LogWeights, uniform: Scalar) -> Int[Array, " paths"]:
    """The parent of each new path. Counting offspring takes O(n), where a search is O(n log n)."""
    count = len(log_weights)
    upto = jnp.cumsum(jax.nn.softmax(jax.lax.stop_gradient(log_weights)))
    ends = jnp.floor(upto / upto[-1] * count + uniform).astype(jnp.int32)
    handovers = jnp.zeros(count, jnp.int32).at[ends[:-1]].add(1, mode="drop")
    return jnp.cumsum(handovers, dtype=jnp.int32)


def resample(
    paths: Tree, log_weights: LogWeights, uniform: Scalar
) -> tuple[Tree, LogWeights, Scalar]:
    """New paths, their log weights, and the log mean of the old weights.

    The new log weights are zero in value but keep their parents' derivative, which makes the
    gradient of the summed log means consistent (Ścibior and Wood, 2021).
    """
    growth = jax.nn.logsumexp(log_weights) - jnp.log(float(len(log_weights)))
    parents = systematic(log_weights, uniform)
    kept = log_weights[parents] - growth
    chosen = jax.tree.map(lambda leaf: leaf[..., parents], paths)
    return chosen, derivative_of(kept), growth
