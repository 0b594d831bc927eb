"""The state at each row given later rows too, from a Kalman filter or from particles."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxepi.models.flows import State
from jaxepi.models.layout import Vector
from jaxepi.numerics.arrays import epsilon

from .blocks import Blocks
from .gaussian import Gaussian, Matrix, Update

_LAG = 24
"""A particle smoother looks this many rows ahead. Further on, all share one ancestor."""


def smoothed_laws(
    filtered: Gaussian, transitions: Float[Array, "rows size size"], updates: Sequence[Update]
) -> Gaussian:
    """The law of the state at each row, given all the rows. Each argument has the rows first.

    The Bryson–Frazier recursion carries back the gradient and the curvature of the later rows'
    log-likelihood in the state. It inverts nothing, as it must not: covariances here are singular.
    """

    def back(
        later: tuple[Vector, Matrix], row: tuple[Gaussian, Matrix, Sequence[Update]]
    ) -> tuple[tuple[Vector, Matrix], Gaussian]:
        gradient, information = later
        (mean, covariance, _), transition, row_updates = row
        smoothed = Gaussian(
            mean + covariance @ gradient, covariance - covariance @ information @ covariance
        )
        for slope, cross, score, precision in reversed(row_updates):
            kept = jnp.eye(len(mean)) - precision * jnp.outer(cross, slope)
            gradient = kept.T @ gradient - slope * score
            information = kept.T @ information @ kept + precision * jnp.outer(slope, slope)
        return (transition.T @ gradient, transition.T @ information @ transition), smoothed

    nothing = jnp.zeros_like(filtered.mean[0]), jnp.zeros_like(filtered.covariance[0])
    return jax.lax.scan(back, nothing, (filtered, transitions, updates), reverse=True)[1]


def draw_from(
    gaussian: Gaussian, normals: Float[Array, "count size"]
) -> Float[Array, "count size"]:
    """Draws by Cholesky's method, with a zero column for each entry that earlier ones determine."""
    variances = jnp.diagonal(gaussian.covariance)

    def add_column(carry: tuple[Matrix, Array], at: Array) -> tuple[tuple[Matrix, Array], None]:
        rest, draws = carry
        free = rest[at, at] > jnp.maximum(epsilon() ** 0.5 * variances[at], 0)
        column = jnp.where(free, rest[at] / jnp.sqrt(jnp.where(free, rest[at, at], 1)), 0)
        return (rest - jnp.outer(column, column), draws + jnp.outer(normals[:, at], column)), None

    start = gaussian.covariance, jnp.broadcast_to(gaussian.mean, normals.shape)
    return jax.lax.scan(add_column, start, jnp.arange(len(variances)))[0][1]


def ancestors(
    particles: State,
    parents: Int[Array, "rows blocks particles"],
    picks: Int[Array, " count"],
    used: Int[Array, ""] | int,
    blocks: Blocks,
) -> State:
    """At each row, the ancestors of the particles that are at `picks` some rows later.

    Args:
        particles: after resampling, with the rows first and the particles last.
        parents: the place of each in the row before.
        used: the number of rows, without any padding.

    Returns:
        States with the rows first, and the picks second.
    """
    rows = jnp.arange(len(parents))[:, None]

    def followed_back(parents: Array) -> Array:
        def up(places: Array, ahead: Array) -> tuple[Array, None]:
            row = rows + ahead
            exists = row < used
            return jnp.where(exists, parents[jnp.where(exists, row, 0), places], places), None

        start = jnp.broadcast_to(picks, (len(parents), len(picks)))
        return jax.lax.scan(up, start, jnp.arange(_LAG, 0, -1))[0]

    found = jax.vmap(blocks.taken)(particles, jax.vmap(followed_back, 1, 1)(parents))
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 1), found)
