"""Steady states of x' = f(x) with many groups, from products with the Jacobian J alone.

An implicit Euler step solves (1/h − J) δ = f. It keeps every conserved total, whatever those are,
and is Newton's step once h is long. So nothing has to be pinned, as it is in `steady.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from . import steady
from .arrays import Scalar, derivative_of, epsilon, first_order_only, floats, nan_unless
from .linalg import krylov
from .linalg.spectral import as_eigenvalue
from .steady import Field, Vector

Sizes = Float[Array, " groups"]

_GROWTH = 2.5
_SHRINKAGE = 4
_MOST_STEPS = 300
_MOST_ROUGH_STEPS = 60
_HANDOVER = 1e-3
_ROOT_RESTARTS = 40
_SMOOTHINGS = 4
"""Each long step cuts the error of a derivative by the step times the slowest rate."""

# Tolerances are powers of the rounding unit, so that they suit both precisions.
_LONGEST = -0.4
"""The longest step, in units of the fastest time. Totals drift by it times the rounding."""
_INEXACT = 0.55
_AT_REST = 0.55


class Rest(NamedTuple):
    """Where the steps ended, whether that is a steady state, and the last move of each entry."""

    x: Array
    converged: Array
    remainder: Array


class _Progress(NamedTuple):
    x: Array
    step: Array
    attempts: Array
    rough: Array
    move: Array
    arrived: Array


def _speed(blocks: krylov.Blocks) -> Scalar:
    rate = jnp.abs(jnp.nan_to_num(jnp.diagonal(blocks, axis1=1, axis2=2))).max()
    return jnp.where(rate > 0, rate, 1)


def _implicit(slope: Field, blocks: krylov.Blocks, step: Scalar, sizes: Sizes) -> krylov.System:
    shifted = jnp.eye(blocks.shape[1])[None] / step - blocks
    return krylov.System.of(lambda move: move / step - slope(move), shifted, sizes)


def settle(
    field: Callable[[Vector, Bool[Array, ""]], Vector],
    start: Vector,
    positive: np.ndarray,
    sizes: Sizes,
    boldness: Scalar,
    rough_first: bool = False,
) -> Rest:
    """Follow the flow to its rest by steps of growing length. Nothing is differentiated.

    Args:
        field: f. If its second argument is true, its derivative may be a rough one that makes long
            steps safe. That is asked for at first if `rough_first`.
        positive: marks the entries that must not become negative.
        sizes: those of the groups.
        boldness: the first step, in units of the fastest time scale.
    """
    scales = jnp.tile(sizes, len(start) // len(sizes))

    def attempt(old: _Progress) -> _Progress:
        rates, slope = jax.linearize(lambda x: field(x, old.rough), old.x)
        blocks = krylov.local_blocks(slope, len(start), sizes)
        fastest = 1 / _speed(blocks)
        longest = fastest * epsilon() ** _LONGEST
        step = jnp.minimum(jnp.where(old.attempts == 0, fastest * boldness, old.step), longest)
        move, residual = _implicit(slope, blocks, step, sizes).attempt(rates, epsilon() ** 0.75)
        physical = jnp.where(positive, old.x + move >= -(epsilon() ** _INEXACT) * scales, True)
        at_rest = (jnp.abs(move) <= epsilon() ** _AT_REST * (scales + jnp.abs(old.x))).all()
        # At rest the rates are rounding, which no solver can remove.
        solved = (residual < _HANDOVER) | at_rest
        accepted = jnp.isfinite(move).all() & physical.all() & solved
        near = accepted & (jnp.abs(move) <= _HANDOVER * jnp.abs(old.x) + epsilon() * scales).all()
        return _Progress(
            x=jnp.where(accepted, old.x + move, old.x),
            step=jnp.where(accepted, _GROWTH * step, step / _SHRINKAGE),
            attempts=old.attempts + 1,
            rough=old.rough & ~near & (old.attempts < _MOST_ROUGH_STEPS),
            move=move,
            arrived=accepted & at_rest & ~old.rough & (step >= longest),
        )

    first = _Progress(
        x=start,
        step=floats(0),
        attempts=jnp.int32(0),
        rough=jnp.array(rough_first),
        move=jnp.zeros_like(start),
        arrived=jnp.array(False),
    )
    end = jax.lax.while_loop(
        lambda old: ~old.arrived & (old.attempts < _MOST_STEPS), attempt, first
    )
    return Rest(end.x, end.arrived, jnp.abs(end.move))


def differentiable(
    field: Field, still: Field, x: Vector, reference: Vector, sizes: Sizes
) -> Vector:
    """The steady state `x`, with its implicit derivative. `reference` sets the conserved totals.

    For a long step h, R = (1 − hJ)⁻¹ projects on the conserved directions, and hR inverts −J on
    the others. Its powers sharpen both. The derivative is Rᵏ dr + (1 − Rᵏ) h Σⱼ Rʲ df, for j from 1
    to k. As in `steady.differentiable`, a total that only a rate of zero conserves is held.
    `still` is the same as `field`, without a derivative in the parameters.
    """
    x = jax.lax.stop_gradient(x)
    slope = jax.linearize(still, x)[1]
    blocks = krylov.local_blocks(slope, len(x), sizes)
    step = epsilon() ** _LONGEST / _speed(blocks)
    system = _implicit(slope, blocks, step, sizes)

    def smoothed(first: Vector, added: Vector) -> Vector:
        def turn(change: Vector, _: None) -> tuple[Vector, None]:
            return system.solve(change / step + added), None

        return jax.lax.scan(turn, first, length=_SMOOTHINGS)[0]

    pushed = smoothed(jnp.zeros_like(x), derivative_of(field(x)))
    kept = smoothed(derivative_of(reference) - pushed, jnp.zeros_like(x))
    return first_order_only(x + pushed + kept, "the equilibrium of a large model")


def rightmost_root(field: Field, still: Field, x: Vector, sizes: Sizes) -> Complex[Array, ""]:
    """As `steady.rightmost_root`, or NaN if it cannot be resolved. Its derivative is as above."""
    scales = jnp.tile(sizes, len(x) // len(sizes))

    def scaled(function: Field, x: Vector) -> Field:
        slope = jax.linearize(function, x)[1]
        return lambda change: slope(change * scales) / scales

    slope = scaled(still, jax.lax.stop_gradient(x))
    from_left = krylov.transpose(slope, x)
    # A start in the range of J has no part along a conserved direction.
    anywhere = floats(np.random.default_rng(0).uniform(0.5, 1.5, len(x)))
    starts = jnp.stack([slope(anywhere), from_left(anywhere)])
    pair = krylov.rightmost(slope, from_left, starts, _ROOT_RESTARTS, without_zeros=True)
    resolved = pair.error() <= epsilon() ** 0.3 * jnp.abs(pair.value.real)

    moving = scaled(field, x)
    image = jax.lax.complex(moving(pair.right.real), moving(pair.right.imag))
    quotient = pair.left @ image / (pair.left @ pair.right)
    root = jnp.where(starts.any(), pair.value + derivative_of(quotient), 0)
    root = first_order_only(root, "the root of a large model")
    root = root * nan_unless(resolved | ~starts.any(), floats(1)).astype(root.dtype)
    if len(x) > krylov.QUICK_DENSE:
        return root

    def densely() -> Complex[Array, ""]:
        jacobian = jax.jacfwd(field)(x)
        return as_eigenvalue(jacobian, steady.rightmost_root(jacobian))

    return jax.lax.cond(resolved, lambda: root, densely)
