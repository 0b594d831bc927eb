"""The random numbers of a path, step by step."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Integer, PRNGKeyArray, UInt32

from jaxepi.models.components.base import Further
from jaxepi.models.sde import SDE
from jaxepi.numerics.accelerator import either
from jaxepi.numerics.arrays import Scalar, safe_sqrt
from jaxepi.numerics.loops import stored
from jaxepi.numerics.tracing.jaxprs import altered_by_derivative

from .brownian import Brownian, Number
from .uniforms import StepUniforms, UniformStream

Paths = Integer[Array, " paths"]

_START = -1
"""The step whose numbers draw the drivers' first values."""
_NO_STEP = -2
_NEAREST_SHARE = 0.05
"""See `bridge_sd`. The gradient's bias grows with this share, and its variance falls with it."""


class Variates(NamedTuple):
    """The standard normal variates of one step.

    Attributes:
        motions: for the Brownian motions.
        components: for the components.
        bridge: for a piece's number, gives those of the Brownian bridge to its end.
        uniforms: the uniforms of whole counts, which have no motions.
        spare: for a number that no piece has, gives one more normal, which nothing else uses.
        further: for a number, gives more like `components`, from which marks are drawn.
        word: gives 32 random bits that are the path's own.
    """

    motions: Float[Array, " motions"]
    components: Float[Array, " draws"]
    bridge: Callable[[Array], Float[Array, " motions"]]
    uniforms: StepUniforms | None = None
    spare: Callable[[Array], Scalar] | None = None
    further: Further | None = None
    word: Callable[[], UInt32[Array, ""]] | None = None


class Draws(eqx.Module):
    """Three independent streams, so that a driver or a stop leaves the Brownian paths unchanged.

    Attributes:
        jumps: which of the components' numbers decide a jump.
        merged: whether each step takes the noise of two together.
    """

    motions: Brownian
    components: Brownian | None
    bridge: Brownian
    jumps: tuple[bool, ...] = eqx.field(static=True)
    merged: Bool[Array, ""] | None
    uniforms: UniformStream | None = eqx.field(metadata={"recorded_as": "dice"})

    def __init__(self, key: PRNGKeyArray, sde: SDE, antithetic: bool = False) -> None:
        def stream(number: int, size: int) -> Brownian:
            return Brownian(jax.random.fold_in(key, number), size, antithetic)

        dynamics = sde.dynamics
        self.motions = Brownian(key, 0 if dynamics.whole else sde.noise_size, antithetic)
        self.components = stream(1, dynamics.draws) if dynamics.draws else None
        self.bridge = stream(2, self.motions.size)
        self.jumps = tuple(jump_draws(sde)[sde.noise_size :].tolist()) if dynamics.draws else ()
        self.merged = None
        self.uniforms = (
            UniformStream(jax.random.fold_in(key, 3), antithetic) if dynamics.whole else None
        )

    def merging(self, merged: Bool[Array, ""]) -> "Draws":
        return eqx.tree_at(lambda each: each.merged, self, merged, is_leaf=lambda x: x is None)

    @property
    def antithetic(self) -> bool:
        return self.motions.antithetic

    def at_start(self, paths: Paths) -> Float[Array, "draws paths"]:
        if self.components is None:
            return jnp.zeros((0, len(paths)))
        return self.components.of_paths(paths, jnp.int32(_START))

    def of_step(self, path: Number, step: Number) -> Variates:
        def normals(stream: Brownian | None, jumps: tuple[bool, ...] = ()) -> Array:
            if stream is None or not stream.size:
                return jnp.zeros(0)
            single = partial(stream.draw, path, step)
            double = partial(stream.merged, path, step, jumps)
            drawn = single() if self.merged is None else either(self.merged, double, single)
            return stored(drawn).astype(float)

        def further(number: Array) -> Array:
            assert self.components is not None
            single = partial(self.components.further, path, step, number)
            double = partial(self.components.further_merged, path, step, number)
            drawn = single() if self.merged is None else either(self.merged, double, single)
            return drawn.astype(float)

        return Variates(
            motions=normals(self.motions),
            components=normals(self.components, self.jumps),
            bridge=lambda piece: bridging(self.bridge, path, step, piece),
            uniforms=self.uniforms and StepUniforms(self.uniforms, path, step, self.merged),
            spare=lambda number: bridging(self._any_stream(), path, step, number)[0],
            further=further,
            word=lambda: self._any_stream().word(path, jnp.int32(_NO_STEP)),
        )

    def _any_stream(self) -> Brownian:
        return self.bridge if self.bridge.size or self.components is None else self.components


def jump_draws(sde: SDE) -> np.ndarray:
    """Which of a step's normals decide a jump, with the motions' first and then the components'."""
    own = [[not each.smooth] * each.draws(context) for context, each in sde.dynamics.components()]
    return np.array([False] * sde.noise_size + [flag for flags in own for flag in flags], bool)


def bridging(
    stream: Brownian, path: Number, step: Number, piece: Array
) -> Float[Array, " motions"]:
    """The normals that end one piece of a step. Each piece has its own key."""
    return stream.rekeyed(piece).draw(path, step).astype(float)


@jax.custom_jvp
def bridge_sd(length: Scalar, left: Scalar, step: Scalar) -> Scalar:
    """The sd of a Brownian motion after `length`, given where it is after `left`.

    A stop often lies exactly on the grid, where this root has an infinite derivative. Setting that
    to zero would lose the noise's share of the gradient in the stop's time. So under
    differentiation, the variance is kept above a small share of the step.
    """
    return altered_by_derivative(safe_sqrt(_bridge_variance(length, left)))


def _bridge_variance(length: Scalar, left: Scalar) -> Scalar:
    return jnp.where(left > 0, length * (left - length) / jnp.where(left > 0, left, 1), 0)


@bridge_sd.defjvp
def _bridge_sd_jvp(
    primals: tuple[Scalar, Scalar, Scalar], tangents: tuple[Scalar, Scalar, Scalar]
) -> tuple[Scalar, Scalar]:
    length, left, step = primals
    variance, change = jax.jvp(_bridge_variance, (length, left), tangents[:2])
    sd = jnp.sqrt(jnp.maximum(variance, _NEAREST_SHARE * step))
    return sd, change / (2 * sd)
