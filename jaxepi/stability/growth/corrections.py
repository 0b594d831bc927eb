"""Corrections to the mean growth of paths: control variates, and the derivative through jumps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxepi.numerics.arrays import epsilon

ByPath = Float[Array, "eighths paths"]


def through_chances(growth: ByPath, score: ByPath) -> Float[Array, " eighths"]:
    """Zero, with the derivative that each eighth's mean growth has through the chances of jumps.

    That is its covariance with the score of all earlier jumps. Those before the previous eighth
    are forgotten by then, as the start is, and would only add noise.
    """
    growth = jax.lax.stop_gradient(growth)
    recent = score.at[1:].add(score[:-1])
    centred = growth - growth.mean(axis=1, keepdims=True)
    return jnp.sum(centred * recent, axis=1) / (growth.shape[1] - 1)


def explained_by_controls(
    growth: ByPath, controls: Float[Array, "controls eighths paths"]
) -> Float[Array, " eighths"]:
    """The share of each eighth's mean growth that control variates, of mean zero, explain.

    Each half of the paths takes its regression from the other half, so the result has a mean of
    exactly zero, and subtracting it adds no bias.
    """
    growth, controls = jax.lax.stop_gradient((growth, controls))

    def of_eighth(growth: Array, controls: Array) -> Array:
        halves = [(growth[start::2], controls[:, start::2]) for start in (0, 1)]
        slopes = [_regression(*half, ridge=epsilon() ** 0.5) for half in halves]
        return (slopes[0] @ halves[1][1].mean(axis=1) + slopes[1] @ halves[0][1].mean(axis=1)) / 2

    return jax.vmap(of_eighth, (0, 1))(growth, controls)


def less_regression(
    growth: ByPath, controls: Float[Array, "controls eighths paths"], measured: slice
) -> ByPath:
    """`growth`, less its regression on numbers whose long-run mean is zero.

    The slopes come from the `measured` eighths of the same paths. Those from other paths would let
    one rare excursion swamp the mean, where these fit it and take it out. The bias that this brings
    falls as the inverse of the number of paths, so a jackknife over two halves removes it.

    The slopes are differentiated too, since they are what makes the gradient's noise small.
    """

    def residuals(growth: ByPath, controls: Array) -> ByPath:
        # Eighths can differ in their means, so paths are compared within each.
        values = (growth - growth.mean(axis=-1, keepdims=True))[measured].ravel()
        rows = (controls - controls.mean(axis=-1, keepdims=True))[:, measured]
        rows = rows.reshape(len(controls), -1)
        size = jax.lax.stop_gradient(jnp.abs(controls[:, measured]).max(axis=(1, 2))[:, None])
        # A control that stays zero, or only gathers rounding, explains nothing.
        scaling = jnp.where(size > epsilon() ** 0.75, 1 / jnp.maximum(size, epsilon()), 0)
        slopes = _regression(values, scaling * rows, ridge=epsilon() ** 0.75)
        return growth - jnp.tensordot(scaling[:, 0] * slopes, controls, 1)

    halves = jax.vmap(residuals, (-1, -1), -1)(
        growth.reshape(len(growth), -1, 2), controls.reshape(*controls.shape[:2], -1, 2)
    )
    return 2 * residuals(growth, controls) - halves.reshape(growth.shape)


def _regression(values: Array, controls: Float[Array, "controls paths"], ridge: float) -> Array:
    centred = controls - controls.mean(axis=1, keepdims=True)
    products = centred @ centred.T
    # A control that does not vary, such as the time in a regime that none reached, gets no slope.
    padding = ridge * (jnp.diagonal(products) + jnp.sum(controls**2, axis=1) + 1)
    return jnp.linalg.solve(products + jnp.diag(padding), centred @ (values - values.mean()))
