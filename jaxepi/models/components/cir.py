"""The Cox–Ingersoll–Ross driver, drawn from its exact transition whether or not it touches zero.

Over a time dt, with c = σ²(1 − exp(−θ dt))/(2θ), the next value is c times a gamma variate of the
shape 2θm/σ² + N. The count N is Poisson, with the mean λ = x exp(−θ dt)/c (Cox, Ingersoll and Ross,
1985).

A count has no derivative, but the variate G still has an unbiased one in λ. For any f,
∂E f(G)/∂λ is the mean of f′ at one more unit of shape, and that is E f′(G) G/shape. So G is given
the derivative G/shape, and gradients need no score.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxepi.models.flows import State
from jaxepi.numerics.arrays import (
    Scalar,
    Time,
    derivative_of,
    floats,
    require_nonnegative,
    require_positive,
    safe_sqrt,
)
from jaxepi.numerics.variates import samplers

from .base import ModelContext, Normals, Transition
from .driver import AbstractDriver, driver_key

_NORMALS = 1 + samplers.GAMMA_UNIFORMS
_NORMAL_BEYOND = 1e6
"""At a larger shape a variate's skewness is below 0.003, and a normal one keeps more digits."""


class _AbstractSquareRoot(AbstractDriver):
    """Its `stationary` and its `transition` are the normal laws with the exact two moments."""

    reversion: Array = eqx.field(converter=floats)
    mean: Array = eqx.field(converter=floats)
    sigma: Array = eqx.field(converter=floats)

    def __check_init__(self) -> None:
        require_positive("reversion", self.reversion)
        require_positive("mean", self.mean)
        require_nonnegative("sigma", self.sigma)
        if self.initial is not None:
            require_nonnegative("initial", self.initial)

    def stationary(self, normal: Array, scale: Scalar) -> Array:
        return self.mean + scale * self.sigma * jnp.sqrt(self.mean / (2 * self.reversion)) * normal

    def transition(self, x: Array, dt: Time, normal: Array, scale: Scalar) -> Array:
        forgotten = -jnp.expm1(-self.reversion * dt)
        level = jnp.maximum(x, 0) * (1 - forgotten) + self.mean * forgotten / 2
        sd = scale * self.sigma * safe_sqrt(level * forgotten / self.reversion)
        return x + forgotten * (self.mean - x) + sd * normal


class _Gaussian(_AbstractSquareRoot):
    """The driver as a Kalman filter carries it."""


class CoxIngersollRoss(_AbstractSquareRoot):
    """A parameter with dx = reversion (mean − x) dt + sigma √x dW. It is never negative.

    It touches zero if sigma² > 2·reversion·mean, where Feller's condition fails.

    Attributes:
        reversion: the rate θ at which it returns to its mean.
        mean: its long-run mean m, whatever the noise.
        sigma: its noise. The stationary law is a gamma one, of the variance mσ²/(2θ).

    Example:
        ```python
        model.with_components(recovery=jaxepi.CoxIngersollRoss(0.5, mean=0.2, sigma=0.3))
        ```
    """

    drawn_by_counts: ClassVar[bool] = True

    def linearised(self) -> AbstractDriver:
        options = {"initial": self.initial, "by_group": self.by_group}
        return _Gaussian(self.reversion, self.mean, self.sigma, **options)

    def draws(self, site: ModelContext) -> int:
        return _NORMALS * super().draws(site)

    def start(
        self, site: ModelContext, t: Time, y: State, normals: Normals, scale: Scalar
    ) -> State:
        if self.initial is not None:
            return super().start(site, t, y, normals, scale)
        normals = site.of_groups(normals.reshape(_NORMALS, -1), self.by_group)
        unit = (scale * self.sigma) ** 2 / (2 * self.reversion)
        nearly = self.stationary(normals[1], scale)
        return self._as_slot(site, _mixed_gamma(unit, self.mean, floats(0), normals, nearly))

    def advance(self, site: ModelContext, y: State, transition: Transition) -> State:
        x = y[driver_key(site.name)]
        normals = site.of_groups(transition.normals.reshape(_NORMALS, -1), self.by_group)
        forgotten = -jnp.expm1(-self.reversion * transition.length)
        unit = (transition.scale * self.sigma) ** 2 * forgotten / (2 * self.reversion)
        together = (normals[0] + normals[1]) * 0.5**0.5
        nearly = self.transition(x, transition.length, together, transition.scale)
        parts = self.mean * forgotten, x * (1 - forgotten)
        return self._as_slot(site, _mixed_gamma(unit, *parts, normals, nearly))

    def settings(self, site: ModelContext, reach: Scalar) -> list[State]:
        settings = self.linearised().settings(site, reach)
        return jax.tree.map(lambda x: jnp.maximum(x, 0), settings)

    def centred(self, site: ModelContext, y: State) -> Array:
        return y[driver_key(site.name)] - self.mean


def _mixed_gamma(unit: Array, fixed: Array, random: Array, normals: Array, nearly: Array) -> Array:
    """`unit` times a gamma variate, whose shape is `fixed`/`unit` plus a count of `random`/`unit`.

    `nearly` is the normal variate with the same moments, which serves where the noise is slight.
    """
    slight = fixed + random >= _NORMAL_BEYOND * unit
    unit = jnp.where(slight, 1, unit)
    first, *others = jnp.broadcast_to(samplers.tail_of(normals), (_NORMALS, *nearly.shape))
    expected = jnp.broadcast_to(jnp.where(slight, 0, random / unit), nearly.shape)
    count = samplers.poisson(first, jax.lax.stop_gradient(expected))
    shape = jnp.where(slight, 1, fixed / unit) + count
    relative = jnp.exp(samplers.gamma(others, shape)[1])
    return jnp.where(slight, nearly, unit * relative * (shape + derivative_of(expected)))
