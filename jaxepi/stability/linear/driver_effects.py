"""What a model's seasons and drivers do to its rates near one state, before any path is run."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.models.components.base import RelaxationRates
from jaxepi.models.layout import Vector
from jaxepi.models.sde import SDE
from jaxepi.models.structure.environment import environments, in_each, variations
from jaxepi.numerics.arrays import Scalar, Tree, epsilon, floats
from jaxepi.numerics.linalg.spectral import eigenvalues

from .coefficients import Coefficients, Probes, linearise_at

_REACHES = 2.0 ** np.arange(-6, 14)
"""The standard deviations to which drivers are moved."""
_OVERWHELMING = 10
"""A search ends where drivers change the rates by this many times the fastest."""
_FELT = 1e-6
"""A change of less than this share of the fastest rate is rounding."""


def in_all_conditions(
    function: Callable[[SDE, Vector, Scalar], Tree], sde: SDE, x: Vector, times: Array
) -> Tree:
    """`function` at `x` at each time, and on a second axis in each of `environments`."""
    settings = environments(sde.dynamics, sde.scale)
    return jax.lax.map(
        lambda t: in_each(lambda setting: function(sde.holding(setting), x, t), settings), times
    )


def _change(systems: Coefficients, rest: Coefficients, size: Scalar) -> Array:
    """How far each of the stacked systems is from `rest`, as a rate."""

    def largest(name: str) -> Array:
        gaps = jnp.abs(getattr(systems, name) - getattr(rest, name)[None])
        return jnp.nan_to_num(gaps, nan=jnp.inf).reshape(len(gaps), -1).max(axis=1, initial=0)

    jumping = jnp.maximum(rest.jump_rates.max(initial=0), jnp.abs(rest.jacobian).max())
    rates = (
        largest("jacobian"),
        largest("drift") / size,
        largest("gains") ** 2,
        (largest("amplitudes") / size) ** 2,
        largest("jump_rates"),
        jumping * (largest("jump_matrices") + largest("jump_shifts") / size),
    )
    return jnp.stack(rates).max(axis=0)


def driver_relaxation(
    sde: SDE, x: Vector, systems: Coefficients, fastest: Scalar
) -> RelaxationRates:
    """How fast the drivers that change `systems` relax: at a rate of zero if one wanders."""
    paces = [component.pace() for component, _ in variations(sde.dynamics, sde.scale)]
    if not paces:
        return RelaxationRates(floats(jnp.inf), floats(0))
    size = jnp.maximum(jnp.abs(x).max(), epsilon())
    changes = jax.vmap(lambda each: _change(each, _row(each, 0), size))(systems)
    felt = changes.max(axis=0)[1:] > _FELT * fastest
    slowest = jnp.where(
        felt, floats([pace.slowest if pace else jnp.inf for pace in paces]), jnp.inf
    )
    quickest = jnp.where(felt, floats([pace.fastest if pace else 0 for pace in paces]), 0)
    return RelaxationRates(slowest.min(), quickest.max())


def _row(systems: Coefficients, index: int) -> Coefficients:
    return jax.tree.map(lambda rows: rows[index], systems)


class DriverEffect(eqx.Module):
    """By how much the smooth drivers change the rates, out to each of `_REACHES`.

    Attributes:
        rates: that change. It never falls with the reach.
        explosive: whether the growth rate rises faster than the square of the reach, which is
            faster than a Gaussian law falls.
    """

    rates: Float[Array, " reaches"]
    explosive: Bool[Array, ""]

    @classmethod
    def none(cls) -> "DriverEffect":
        return cls(jnp.zeros(len(_REACHES)), jnp.array(False))

    @classmethod
    def of(cls, sde: SDE, x: Vector, times: Array, fastest: Scalar) -> "DriverEffect":
        dynamics = sde.dynamics
        if not dynamics.named(lambda component: component.random and component.smooth):
            return cls.none()
        size = jnp.maximum(jnp.abs(x).max(), epsilon())

        probes = Probes.suiting(sde, x)

        def look(point: Array) -> tuple[Scalar, Scalar]:
            t, reach = point
            rest, *_ = environments(dynamics)
            moved = [
                each for owner, each in variations(dynamics, reach * sde.scale) if owner.smooth
            ]
            systems = in_each(
                lambda setting: linearise_at(sde.holding(setting), x, t, probes), [rest, *moved]
            )
            return _change(systems, _row(systems, 0), size).max(), jax.vmap(
                partial(_growth, probes)
            )(systems).max()

        # A few phases are enough to find one at which a seasonal factor is not zero.
        points = jnp.stack(jnp.meshgrid(times[:3], floats(_REACHES), indexing="ij"), axis=-1)
        looks = jax.lax.map(look, points.reshape(-1, 2))
        changes, growths = (each.reshape(-1, len(_REACHES)) for each in looks)
        steep = (growths[:, :-1] > _OVERWHELMING * fastest) & (growths[:, 1:] > 5 * growths[:, :-1])
        limit = _OVERWHELMING**2 * fastest
        return cls(jax.lax.cummax(jnp.minimum(changes.max(axis=0), limit)), steep.any())

    def at(self, reach: Scalar | float) -> Scalar:
        return jnp.interp(floats(reach), floats([0, *_REACHES]), jnp.append(0.0, self.rates))

    def last_scale(self, fastest: Scalar) -> Scalar:
        """The noise scale at which two sds of the drivers swamp the rates, or saturate."""
        enough = jnp.minimum(_OVERWHELMING * fastest, 0.95 * self.rates[-1])
        logs = jnp.log(jnp.maximum(self.rates, epsilon() * fastest))
        reach = jnp.exp(jnp.interp(jnp.log(enough), logs, floats(np.log(_REACHES))))
        return jnp.where(self.rates[-1] > 0, reach / 2, jnp.inf)


def _growth(probes: Probes, linear: Coefficients) -> Scalar:
    """A rough rate at which moments grow here. What has overflowed counts for nothing."""
    rate = eigenvalues(probes.square(linear.jacobian)).real.max() + linear.noise_rate
    return jnp.nan_to_num(rate + linear.jump_rates.sum(), posinf=0)
