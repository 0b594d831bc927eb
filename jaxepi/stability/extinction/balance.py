"""The growth of one infected number, without sampling, where known averages determine it.

By Itô's formula, each Lf in `control_variates.py` has a long-run mean of zero. Suppose that the
growth rate equals a constant plus a fixed combination of those, in every state. The exponent is
then that constant. This is so under mass action: the balance of the susceptible gives their mean,
and beside a resident that persists, so does the balance of its logarithm. It is also so where only
the infected jump, since the rate is then constant itself.

The combination is found by least squares over states on every side of the resting one. It holds
only if nothing but rounding is left, also under a change of the parameters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.models.jumps import FINE, error_of_means, jumps_from
from jaxepi.models.layout import Vector
from jaxepi.models.sde import SDE
from jaxepi.models.strains import is_restricted
from jaxepi.models.structure.discontinuities import count_switches
from jaxepi.models.structure.environment import has_jumps
from jaxepi.numerics.arrays import Scalar, epsilon, floats, frozen
from jaxepi.numerics.linalg.spectral import reachable
from jaxepi.numerics.programs.compiling import jit_once

from .averaged import can_average, growth_and_motion, ito_controls
from .control_variates import ItoControls, usual_sizes
from .curves import AbstractExponentCurve, scales_of
from .general import ExtinctionEstimator
from .premises import with_change

_STATES = 96
"""Well over the most controls that there can be, so that no fit is exact by chance."""
_SPREAD = 2.0
"""The sd of the logarithms of the states, about the resting one."""
_REFINEMENTS = 3
_EXACT = 0.6
"""A remainder below this power of the rounding unit is rounding."""


class _Terms(NamedTuple):
    """At each state: the growth rate, and then the controls. Each is linear in the variance."""

    noiseless: Float[Array, "states terms"]
    by_variance: Float[Array, "states terms"]

    def at(self, scale: Scalar) -> Float[Array, "states terms"]:
        return self.noiseless + scale**2 * self.by_variance


class Balance(AbstractExponentCurve):
    """The exponent as the constant of an exact fit.

    Attributes:
        changes: the derivative of `terms` along an arbitrary change of the parameters.
        of_marks: the error of the means over marks.
    """

    terms: _Terms
    changes: _Terms
    ito: ItoControls
    of_marks: Scalar

    def exponent(self, scale: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        usable = frozen(self.ito).usable(frozen(scale), polynomial=True)
        value, _ = _constant(self.terms.at(scale), usable)
        still, change = frozen((self.terms.at(scale), self.changes.at(scale)))
        (_, left), (_, moved) = jax.jvp(lambda x: _constant(x, usable), (still,), (change,))
        size, change_size = (jnp.abs(each[:, 0] / _sizes(still)).max() for each in (still, change))
        exact = (jnp.abs(left).max() <= epsilon() ** _EXACT * size) & (
            jnp.abs(moved).max() <= epsilon() ** 0.4 * (size + change_size)
        )
        # Were the controls to add up to a constant, one of them could not have a mean of zero.
        exact &= jnp.abs(_constant(still.at[:, 0].set(1), usable)[0] - 1) < epsilon() ** 0.4
        rounding = epsilon() ** 0.75 * (self.unit + frozen(jnp.abs(value)))
        return value, value, jnp.where(exact, rounding + self.of_marks, jnp.inf)


def _sizes(terms: Array) -> Array:
    """A weight for each state, so that the far ones do not drown the others."""
    columns = jnp.abs(terms).mean(axis=0, keepdims=True)
    return frozen(1 + (jnp.abs(terms) / jnp.where(columns > 0, columns, 1)).max(axis=1))


def _constant(terms: Array, usable: Array) -> tuple[Scalar, Float[Array, " states"]]:
    """The constant of the best fit, and the weighted remainder at each state."""
    design = jnp.column_stack([jnp.ones(len(terms)), terms[:, 1:] * usable[None]])
    weights = 1 / _sizes(terms)
    design = design * weights[:, None]
    lengths = frozen(jnp.linalg.norm(design, axis=0))
    design = design / jnp.where(lengths > 0, lengths, 1)[None]
    # Controls may be zero or repeat each other. A ridge allows that, and refining undoes its bias.
    ridge = epsilon() ** 0.75 * jnp.eye(len(lengths))
    solver = jnp.linalg.solve(design.T @ design + ridge, design.T)
    rate = terms[:, 0] * weights
    fitted = jnp.zeros(len(lengths))
    for _ in range(_REFINEMENTS):
        fitted = fitted + solver @ (rate - design @ fitted)
    return fitted[0] / lengths[0], rate - design @ fitted


def suits_balance(general: ExtinctionEstimator) -> bool:
    """Whether one infected number meets jumps or other strains, and nothing else changes rates."""
    dynamics = general.process.dynamics
    if not can_average(general) or general.infected_count > 1:
        return False
    drivers = dynamics.named(lambda component: component.random and component.reported)
    varying = drivers or dynamics.depends_on_time() or count_switches(dynamics).in_state
    return not varying and (has_jumps(dynamics) or is_restricted(dynamics.model))


@jit_once
def balance_of(general: ExtinctionEstimator) -> Balance:
    """The terms for a model that `suits_balance`."""
    sde = general.process.sde
    dynamics = sde.dynamics
    still, rest = frozen((sde, general.point))
    ito = ito_controls(still, rest, frozen(general.seasons))
    factors = floats(np.exp(np.random.default_rng(0).normal(0, _SPREAD, (_STATES, len(rest)))))
    signs = np.where(dynamics.mask(dynamics.model.signed), (-1) ** np.arange(_STATES)[:, None], 1)
    spread = floats(signs) * factors * usual_sizes(rest)[None]
    moving = _moving(still, rest, spread[0])
    direction = {name: jnp.ones(1) for name in dynamics.model.infected}

    def table(sde: SDE, point: Vector, fineness: int = FINE) -> _Terms:
        def row(scale: Scalar, x: Vector) -> Array:
            y = dynamics.complete(0.0, dynamics.unpack(x))
            rate, motion = growth_and_motion(sde.scaled(scale), floats(0), y, direction, fineness)
            return jnp.append(rate, ito.terms(motion, polynomial=True))

        states = jnp.where(moving[None], spread, point[None])
        without, noisy = jax.vmap(jax.vmap(row, (None, 0)), (0, None))(floats([0, 1]), states)
        return _Terms(without, noisy - without)

    terms = table(sde, general.point)
    of_marks = floats(0)
    if dynamics.named(lambda component: component.marked):
        rougher = table(still, rest, FINE // 2).noiseless - frozen(terms.noiseless)
        of_marks = jnp.abs(rougher[:, 0]).max()
        if dynamics.named(lambda component: component.compensated):
            # A compensator is a mean on the usual nodes.
            of_marks += error_of_means(dynamics) * frozen(general.rates.fastest)
    return Balance(
        terms=terms,
        changes=with_change(lambda sde: table(sde, rest), still)[1],
        ito=ito,
        of_marks=of_marks,
        holds=jnp.isfinite(jnp.stack(terms)).all(),
        **scales_of(general),
    )


def _moving(sde: SDE, x: Vector, elsewhere: Vector) -> Bool[Array, " size"]:
    """The entries that leave `x`, or that would if a parameter that is zero were not."""
    infected = sde.dynamics.mask(sde.dynamics.model.infected)

    def pushes(sde: SDE, x: Vector) -> Vector:
        rates, after = jumps_from(sde.dynamics, 0.0, sde.dynamics.unpack(x))
        return sde.diffusion(0.0, x) @ jnp.linspace(1, 2, sde.noise_size) + rates @ (
            after - x[None]
        )

    def look(sde: SDE) -> tuple[Vector, Array]:
        # An empty entry is taken to be empty here too, or a strain that is absent would count.
        somewhere = jnp.where(x != 0, elsewhere, 0)
        links = jax.jacfwd(lambda x: sde.field(0.0, x) + pushes(sde, x))(somewhere)
        return pushes(sde, x), links

    (pushed, links), (would_be_pushed, would_link) = with_change(look, sde)
    drift = jnp.abs(sde.field(0.0, x)) > epsilon() ** 0.7 * jnp.abs(links).max() * jnp.abs(x).max()
    first = ((pushed != 0) | (would_be_pushed != 0) | drift) & ~infected
    linked = ((links != 0) | (would_link != 0)) & ~infected[None] & ~infected[:, None]
    return (reachable(linked) & first[None]).any(axis=1)
