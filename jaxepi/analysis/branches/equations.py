"""The equations of an equilibrium as one value varies, compiled once for a loop on the host.

Conserved totals are pinned as in `numerics/steady.py`. Their weights can depend on the value, as
those of a delay's filter do. They are therefore found afresh, as what the Jacobians at two
arbitrary states both leave unchanged.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.models.dynamics import Dynamics
from jaxepi.models.layout import Vector
from jaxepi.models.problem import AbstractProblem
from jaxepi.models.selection import Selection, Values
from jaxepi.numerics.arrays import Scalar, epsilon, floats
from jaxepi.numerics.programs.compiling import jit_once


class Linear(NamedTuple):
    """The pinned field at one state and value, with its derivatives in each."""

    field: Float[np.ndarray, " size"]
    jacobian: Float[np.ndarray, "size size"]
    slope: Float[np.ndarray, " size"]


class Equations(eqx.Module):
    """A problem whose `chosen` entries all take one value.

    Attributes:
        probes: the arbitrary states.
        totals: orthonormal weights of the conserved totals, at one value.
        push: the directions in which each is pulled back to that of the initial state. They leave
            the infected alone, so that those keep their own block of the Jacobian.
        pull: the rate at which that happens.
    """

    problem: AbstractProblem
    chosen: Selection
    probes: Float[Array, "2 size"]
    totals: Float[Array, "size totals"]
    push: Float[Array, "size totals"]
    pull: Scalar

    @classmethod
    def of(
        cls,
        problem: AbstractProblem,
        chosen: Selection,
        value: float,
        sizes: np.ndarray,
        infected: np.ndarray,
    ) -> "Equations":
        """The totals are found at this `value`, near states of these `sizes`."""
        probes = floats(sizes * np.random.default_rng(0).uniform(0.3, 1, (2, len(sizes))))
        none = floats(np.zeros((len(sizes), 0)))
        bare = cls(problem, chosen, probes, totals=none, push=none, pull=floats(0))
        jacobians = [bare.at(np.asarray(each), value).jacobian for each in probes]
        stacked = np.nan_to_num(np.hstack(jacobians))
        # Rows are scaled to one size, or a slow process beside a fast one would pass for none.
        rows = np.abs(stacked).max(axis=1, keepdims=True)
        rows = np.where(rows > 0, rows, 1)
        vectors, singular, _ = np.linalg.svd(stacked / rows, full_matrices=False)
        totals, _ = np.linalg.qr((vectors / rows)[:, singular < epsilon() ** 0.8])
        pull = 2 * np.abs(np.diagonal(stacked)).max() or 1.0
        push = np.where(infected[:, None], 0, totals)
        if np.linalg.svd(push, compute_uv=False).min(initial=1) < epsilon() ** 0.25:
            push = totals
        push = push @ np.linalg.inv(totals.T @ push)
        return cls(problem, chosen, probes, floats(totals), floats(push), floats(pull))

    def values_at(self, value: Scalar | float) -> Values:
        return self.chosen.put(self.problem.values, floats(value) * np.ones(self.chosen.size))

    def pinned(self, values: Values, x: Vector) -> Vector:
        setup = self.problem.build(values)
        dynamics = Dynamics(setup.model, setup.initial, self.problem.origin)
        if not (count := self.totals.shape[1]):
            return dynamics.field(x)
        jacobians = jax.vmap(jax.jacfwd(dynamics.field))(self.probes)
        # The weights w solve wᵀJ = 0 for each Jacobian, and are scaled against the known ones.
        q, r = jnp.linalg.qr(jnp.vstack([*jacobians.mT / self.pull, self.totals.T]))
        weights = jax.scipy.linalg.solve_triangular(r, q[-count:].T)
        excess = (x - dynamics.pack(dynamics.start())) @ weights
        return dynamics.field(x) - self.pull * self.push @ excess

    def at(self, x: np.ndarray, value: float) -> Linear:
        found = jax.device_get(_linear(self, floats(x), floats(value)))
        return Linear(*(np.asarray(each, dtype=float) for each in found))

    def gradient(
        self,
        x: np.ndarray,
        value: float,
        weights: np.ndarray,
        pairs: Sequence[tuple[np.ndarray, np.ndarray]],
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Of w·G + Σ aᵀJb, in the state and in every value, for the pinned field G and its J.

        There are two `pairs` (a, b), as the real part of a complex eigenvalue needs.
        """
        found = _gradient(self, floats(x), floats(value), floats(weights), floats(pairs))
        by_state, by_values = jax.device_get(found)
        return np.asarray(by_state, dtype=float), by_values


@jit_once
def _linear(equations: Equations, x: Vector, value: Scalar) -> tuple[Vector, Array, Vector]:
    def field(z: Array) -> tuple[Vector, Vector]:
        found = equations.pinned(equations.values_at(z[-1]), z[:-1])
        return found, found

    slopes, found = jax.jacfwd(field, has_aux=True)(jnp.append(x, value))
    return found, slopes[:, :-1], slopes[:, -1]


@jit_once
def _gradient(
    equations: Equations, x: Vector, value: Scalar, weights: Vector, pairs: Array
) -> tuple[Vector, Values]:
    def weighted(x: Vector, values: Values) -> Scalar:
        def along(direction: Vector) -> tuple[Vector, Vector]:
            return jax.jvp(lambda x: equations.pinned(values, x), (x,), (direction,))

        field, changes = jax.vmap(along, out_axes=(None, 0))(pairs[:, 1])
        return weights @ field + jnp.sum(pairs[:, 0] * changes)

    return jax.grad(weighted, (0, 1))(x, equations.values_at(value))
