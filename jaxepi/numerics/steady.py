"""Steady states of x' = f(x), also where conserved totals make the Jacobian singular.

If the columns of U span the left null space of the Jacobian, the totals Uᵀx never change, and the
steady states form a family. The one with the totals of a reference state r is the isolated root of

    f(x) − k U Uᵀ(x − r),

for any rate k > 0. Newton's method and the implicit derivative both work on this pinned field.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .arrays import Scalar, epsilon, select
from .linalg.spectral import eigenvalues, left_null_space

Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]
Field = Callable[[Vector], Vector]

# A step that is accepted lengthens the next, and one that is rejected shortens it by more. Twenty
# accepted steps then span the eight decades from the fastest time scale to the longest step.
_GROWTH = 2.5
_SHRINKAGE = 4
_MAX_EULER_STEPS = 400
_HANDOVER = 1e-3
"""Once no entry moves by more than this share, Newton's method converges quadratically."""
_ROUNDING_UNITS = 8
"""An entry that is negative by no more than this many units of rounding counts as zero."""
_MAX_NEWTON_STEPS = 12
"""A simple root needs three or four."""

# Tolerances are powers of the rounding unit, so that they suit both precisions.
_NEWTON_AIM = 0.85
_NEGLIGIBLE_MOVE = 0.75
_ACCEPTED_MOVE = 0.6
_ACCEPTED_IMBALANCE = 0.45


class Steady(NamedTuple):
    """A candidate steady state.

    Attributes:
        remainder: how far Newton's method would still move it.
        jacobian: the Jacobian at the point where Newton's method started.
        conserved: the columns U of the totals that were pinned.
    """

    x: Array
    remainder: Array
    converged: Array
    jacobian: Array
    conserved: Array


class Continuation(NamedTuple):
    """How far the flow has been followed, and whether it has `arrived` at rest."""

    x: Array
    step: Array
    arrived: Array
    attempts: Array


def speed(jacobian: Matrix) -> Scalar:
    """A rate that is typical of the fastest process."""
    rate = jnp.abs(jnp.diagonal(jacobian)).max()
    return jax.lax.stop_gradient(jnp.where(rate > 0, rate, 1))


def deflate(jacobian: Matrix, conserved: Matrix) -> Matrix:
    """Move the zero eigenvalues of conserved totals far left, and keep all others (Brauer)."""
    return jacobian - 2 * speed(jacobian) * conserved @ conserved.T


def rightmost_root(jacobian: Matrix) -> Complex[Array, ""]:
    """The eigenvalue that decides stability, given any conserved totals. No derivative.

    Of a complex pair, it is the one above the real axis.
    """
    values = eigenvalues(deflate(jacobian, left_null_space(jacobian)))
    root = values[jnp.argmax(values.real)]
    return jax.lax.complex(root.real, jnp.abs(root.imag))


def conserves(field: Field, found: Steady, states: Float[Array, "states size"]) -> Bool[Array, ""]:
    """Whether `field` also keeps the totals that were pinned for `found`, at each of `states`."""
    rates = jax.vmap(field)(states)
    # Flows that balance leave their rounding in the field.
    size = jnp.abs(rates).max() + (jnp.abs(found.jacobian) @ jnp.abs(found.x)).max()
    return ~(jnp.abs(rates @ found.conserved).max() > epsilon() ** 0.5 * size)


def settle(
    field: Field, start: Vector, reference: Vector, positive: np.ndarray, boldness: Scalar
) -> tuple[Steady, Continuation]:
    """Find a steady state, and say where the flow itself led. Nothing is differentiated.

    Implicit Euler steps of growing length follow the flow, and so favour stable states. Newton's
    method then takes the result to full precision.

    Args:
        field: the right-hand side f.
        start: where the flow is followed from.
        reference: a state with the conserved totals that are wanted.
        positive: marks the entries that must not become negative.
        boldness: the first step, in units of the fastest time scale. A large one makes this
            Newton's method throughout, which finds unstable states too.
    """
    flow = follow(field, start, positive, boldness)
    return polish(field, flow.x, reference, start), flow


def follow(field: Field, start: Vector, positive: np.ndarray, boldness: Scalar) -> Continuation:
    """Pseudo-transient continuation. The arguments are those of `settle`.

    Optimistix has none, and its root finders are drawn to the disease-free state, stable or not.
    """
    rounding = epsilon() * jnp.abs(start).max()
    jacobian = jax.jacfwd(field)
    identity = jnp.eye(len(start))
    fastest = 1 / speed(jacobian(start)[np.ix_(positive, positive)]) if positive.any() else 1.0
    longest = fastest * epsilon() ** -0.5

    def unfinished(state: Continuation) -> Bool[Array, ""]:
        return ~state.arrived & (state.attempts < _MAX_EULER_STEPS)

    def attempt(state: Continuation) -> Continuation:
        x = state.x
        move = jnp.linalg.solve(identity / state.step - jacobian(x), field(x))
        physical = jnp.where(positive, x + move >= -_ROUNDING_UNITS * rounding, True).all()
        accepted = jnp.isfinite(move).all() & physical
        negligible = epsilon() ** _NEGLIGIBLE_MOVE * (jnp.abs(x).max() + rounding)
        small = (jnp.abs(move) <= _HANDOVER * jnp.abs(x) + negligible + rounding).all()
        longer = jnp.minimum(_GROWTH * state.step, longest)
        return Continuation(
            x=jnp.where(accepted, x + move, x),
            step=jnp.where(accepted, longer, state.step / _SHRINKAGE),
            arrived=accepted & small & (state.step >= longest),
            attempts=state.attempts + 1,
        )

    first = Continuation(
        x=start,
        step=jnp.minimum(fastest * boldness, longest),
        arrived=jnp.array(False),
        attempts=jnp.array(0),
    )
    return jax.lax.while_loop(unfinished, attempt, first)


def polish(field: Field, near: Vector, reference: Vector, start: Vector) -> Steady:
    """Newton's method on the pinned field. If it fails, the state stays at `near`.

    The size of `start` sets what counts as rounding.
    """
    rounding = epsilon() * jnp.abs(start).max()
    jacobian = jax.jacfwd(field)(near)
    conserved = left_null_space(jacobian)
    rate = speed(jacobian)
    pinned = _pinned(field, conserved.T, conserved * 2 * rate, reference)
    aim = epsilon() ** _NEWTON_AIM * jnp.abs(near).max() + rounding
    found, remainder = _newton(pinned, near, aim)
    size = jnp.abs(found).max()
    # An ill-conditioned state misses the aim, and is still good to many digits.
    close = remainder.max() <= epsilon() ** _ACCEPTED_MOVE * size + rounding
    # The pinned field also vanishes where a total grows steadily, so the field is checked too.
    throughput = jnp.abs(jacobian) @ (jnp.abs(found) + epsilon() ** 0.5 * size + rounding)
    balanced = (jnp.abs(field(found)) <= epsilon() ** _ACCEPTED_IMBALANCE * throughput).all()
    converged = close & balanced
    return Steady(
        x=select(converged, found, near),
        remainder=remainder,
        converged=converged,
        jacobian=jacobian,
        conserved=conserved,
    )


def _newton(field: Field, start: Vector, aim: Scalar) -> tuple[Vector, Vector]:
    """Where Newton's method ends, and the size of its last move.

    Optimistix has this too, but importing and tracing it would add a fifth to the time of an R0.
    """

    def unfinished(state: tuple[Vector, Vector, Array]) -> Bool[Array, ""]:
        _, move, count = state
        return (move.max() > aim) & (count < _MAX_NEWTON_STEPS)

    def advance(state: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
        x, _, count = state
        jacobian, value = jax.jacfwd(lambda x: (field(x),) * 2, has_aux=True)(x)
        move = jnp.linalg.solve(jacobian, value)
        return x - move, jnp.abs(move), count + 1

    first = start, jnp.full_like(start, jnp.inf), jnp.array(0)
    return jax.lax.while_loop(unfinished, advance, first)[:2]


def _pinned(field: Field, totals: Matrix, push: Matrix, reference: Vector) -> Field:
    return lambda x: field(x) - push @ (totals @ (x - reference))


def differentiable(field: Field, x: Vector, reference: Vector, *, totals_vary: bool) -> Vector:
    """The steady state `x`, with its implicit derivative.

    Args:
        field: the right-hand side, which closes over the parameters.
        x: a steady state, as `settle` found it.
        reference: the state that sets the conserved totals.
        totals_vary: whether the weights in a conserved total can depend on the parameters.
    """
    x = jax.lax.stop_gradient(x)
    jacobian = jax.jacfwd(field)(x)
    known = jax.lax.stop_gradient(jacobian)
    conserved = left_null_space(known)
    totals = conserved.T
    if totals_vary:
        # This is zero, but its derivative is how the left null space turns.
        change = totals @ (jacobian - known)
        totals = totals - jnp.linalg.solve(deflate(known, conserved).T, change.T).T

    def solve(linear: Field, value: Vector) -> Vector:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(value)), value)

    def keeping_totals(x: Vector) -> Vector:
        # A rate of zero can be all that conserves a total. The state jumps as that rate leaves
        # zero, and the derivative is that with the total still held.
        rates = field(x)
        return rates - conserved @ (conserved.T @ rates)

    pinned = _pinned(keeping_totals, totals, conserved * 2 * speed(known), reference)
    # Optimistix's implicit adjoint raises on a singular Jacobian. A model without this steady
    # state must instead get its status and a gradient of NaN, even in the middle of a batch.
    return jax.lax.custom_root(pinned, x, lambda _, root: root, solve)
