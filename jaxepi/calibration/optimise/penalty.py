"""What a fit adds to the log-likelihood: priors, and a scale for values that have none."""

import dataclasses
from collections.abc import Collection

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.calibration.posterior.priors import AbstractPrior, log_prior
from jaxepi.models.selection import Values
from jaxepi.numerics.arrays import Scalar, floats
from jaxepi.numerics.programs.compiling import jit

from .space import Point, Space

Ratios = tuple[tuple[int, ...], ...]
"""For each value whose entries count only in proportion, their places among the unknowns."""

_SCALE_SD = 0.002
"""The mean of such entries is held this near to 1: far nearer than data can tell one of them."""


def estimated_ratios(names: Collection[str], space: Space, values: Values) -> Ratios:
    """Those of `names` that are estimated whole. Holding one entry fixes the scale anyway."""
    owners = [whole for whole, positions, _ in space.selection.parts for _ in positions]
    places = {name: [at for at, whole in enumerate(owners) if whole == name] for name in names}
    return tuple(tuple(at) for name, at in places.items() if at and len(at) == values[name].size)


def rescaled(space: Space, ratios: Ratios, z: np.ndarray) -> np.ndarray:
    """`z` with the `ratios` at a mean of 1, as far as their bounds allow."""
    if not ratios:
        return z
    x = np.array(space.natural(z), dtype=float)
    for places in map(list, ratios):
        x[places] /= x[places].mean()
    moved = np.asarray(space.free(x), dtype=float)
    return np.where(np.isfinite(moved), moved, z)


class Bowl(eqx.Module):
    """A quadratic about a `centre`, with this `gradient` and minus this Hessian."""

    centre: Point
    gradient: Point
    information: Float[Array, "unknowns unknowns"]

    def __call__(self, z: Point) -> Scalar:
        gap = z - self.centre
        return gap @ (self.gradient - self.information @ gap / 2)


class Penalty(eqx.Module):
    """What is added to the log-likelihood, as a function on the unconstrained scale.

    Attributes:
        priors: one for each unknown, or `None`.
        as_density: the priors are densities on the unconstrained scale, not on their own.
        rest: for a unit of a panel, what the other units say of its values.
    """

    space: Space
    priors: tuple[AbstractPrior | None, ...]
    ratios: Ratios = eqx.field(default=(), static=True)
    as_density: bool = eqx.field(default=False, static=True)
    rest: Bowl | None = None

    def only(self, chosen: np.ndarray) -> "Penalty":
        """With the priors of the `chosen` unknowns alone."""
        priors = (prior if kept else None for prior, kept in zip(self.priors, chosen, strict=True))
        return dataclasses.replace(self, priors=tuple(priors))

    def __call__(self, z: Point) -> Scalar:
        x, slopes = jax.jvp(self.space.natural, (z,), (jnp.ones_like(z),))
        total = log_prior(self.priors, x) + scale_term(self.ratios, x)
        total += 0 if self.rest is None else self.rest(z)
        if not self.as_density:
            return total
        # A flat prior without two bounds would draw a maximum off to infinity.
        proper = jnp.isfinite(self.space.high - self.space.low)
        proper = proper | np.array([prior is not None for prior in self.priors])
        return total + jnp.log(jnp.where(proper, slopes, 1)).sum()

    def at(self, zs: Float[np.ndarray, "points unknowns"]) -> tuple[np.ndarray, np.ndarray]:
        """Its values and gradients."""
        if not (self.ratios or self.as_density or self.rest or any(self.priors)):
            return np.zeros(len(zs)), np.zeros_like(zs)
        # Batches of one size share a compilation.
        padded = np.resize(zs, (-(-len(zs) // 64), 64, zs.shape[1]))
        parts = [_with_gradients(self, floats(batch)) for batch in padded]
        values, gradients = (np.concatenate(each)[: len(zs)] for each in zip(*parts, strict=True))
        return values.astype(float), gradients.astype(float)


def scale_term(ratios: Ratios, x: Point) -> Scalar:
    gaps = [jnp.log(x[np.array(places)].mean()) / _SCALE_SD for places in ratios]
    return -sum((gap**2 / 2 for gap in gaps), floats(0))


@jit
def _with_gradients(penalty: Penalty, zs: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(penalty))(zs)
