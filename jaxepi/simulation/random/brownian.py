"""Counter-based normal variates: a pure function of (key, path, step, component).

A path therefore does not depend on the block size, the number of devices or the size of the
ensemble, and a backward pass can draw its noise again.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32, Integer, PRNGKeyArray, UInt32

from jaxepi.numerics.accelerator import map_few, paths_in_kernel
from jaxepi.numerics.loops import apart
from jaxepi.numerics.programs.compiling import jit_summary
from jaxepi.numerics.variates.generator import box_muller, threefry

Number = Integer[Array, ""]
"""The number of a path, or of a step."""
Drawn = Float32[Array, " noises"]

_FURTHER = 2**28
"""The keys of further normals start here, far from those of a step's pieces."""


@jit_summary
def _keys(key: PRNGKeyArray, pairs: int) -> UInt32[Array, "2 pairs 1"]:
    # The last axis serves nothing here, but the keys of stored checkpoints depend on the shape.
    return jax.random.bits(key, (pairs, 2), jnp.uint32).T[..., None]


class Brownian(eqx.Module):
    """The normals of `size` Brownian motions. They are float32 in either precision.

    With `antithetic`, path 2i + 1 mirrors path 2i.
    """

    keys: UInt32[Array, "2 pairs 1"]
    size: int = eqx.field(static=True)
    antithetic: bool = eqx.field(static=True)

    def __init__(self, key: PRNGKeyArray, size: int, antithetic: bool = False) -> None:
        self.keys = _keys(key, (size + 1) // 2)
        self.size = size
        self.antithetic = antithetic

    def word(self, path: Number, step: Number) -> UInt32[Array, ""]:
        """Random bits. Unlike a normal's last ones, they are the same on every engine and CPU."""
        first, second = self.keys[:, 0, 0]
        return threefry(first, second, path.astype(jnp.uint32), step.astype(jnp.uint32))[0]

    def draw(self, path: Number, step: Number) -> Drawn:
        counter = (path >> 1 if self.antithetic else path).astype(jnp.uint32)

        def generate(step: Number) -> tuple[Array, Array]:
            first, second = self.keys[..., 0]
            return box_muller(*threefry(first, second, counter, step.astype(jnp.uint32)))

        normals = jnp.concatenate(apart(generate, step))[: self.size]
        return (1 - 2 * (path & 1)).astype(jnp.float32) * normals if self.antithetic else normals

    def of_paths(
        self, paths: Integer[Array, " paths"], step: Number
    ) -> Float[Array, "noises paths"]:
        return jax.vmap(self.draw, (0, None), -1)(paths, step).astype(float)

    def rekeyed(self, number: Array) -> "Brownian":
        """An independent stream for each `number`."""
        return eqx.tree_at(lambda each: each.keys, self, self.keys + number.astype(jnp.uint32))

    def further(self, path: Number, step: Number, number: Array) -> Drawn:
        """More normals for the same step, as the marks of its jumps need."""
        return self.rekeyed(_FURTHER + number).draw(path, step)

    def further_merged(self, path: Number, step: Number, number: Array) -> Drawn:
        """The same at twice the step. Each comes from the half in which its jump lies."""
        first, second = jnp.abs(self._several(path, 2 * step, 2))
        halves = self.rekeyed(_FURTHER + number)._several(path, 2 * step, 2)
        return jnp.where(first > second, *halves)

    def merged(self, path: Number, step: Number, jumps: Sequence[bool] = ()) -> Drawn:
        """As `draw`, for the same noise at twice the step. `jumps` is as in `segment`."""
        return _two_by_two(self._several(path, 2 * step, 2), np.array(jumps, bool))[0]

    def segment(
        self, path: Number, first: Number, steps: int, jumps: np.ndarray | None = None
    ) -> tuple[Float[Array, "steps noises"], Float[Array, "pairs noises"]]:
        """The normals of `steps` steps from `first` on, and of the same noise at twice the step.

        `jumps` marks the components that decide a jump, rather than drive a Brownian motion.
        """
        normals = self._several(path, first, steps).astype(float)
        return normals, _two_by_two(normals, jumps)

    def _several(self, path: Number, first: Number, steps: int) -> Float32[Array, "steps noises"]:
        indices = first + jnp.arange(steps, dtype=first.dtype)
        return map_few(lambda index: self.draw(path, index), indices)


def _two_by_two(
    normals: Float[Array, "steps noises"], jumps: np.ndarray | None
) -> Float[Array, "pairs noises"]:
    merged = (normals[0::2] + normals[1::2]) * 0.5**0.5
    if jumps is None or not jumps.any():
        return merged
    return merged.at[:, jumps].set(_more_extreme(normals[:, jumps]))


def _more_extreme(normals: Float[Array, "steps ..."]) -> Float[Array, "pairs ..."]:
    """One normal for each two steps, which is far out where either of theirs is.

    A rare jump then happens at twice the step when it happens in either half, which their mean
    would not bring about. The larger size has the squared distribution function, so this is normal.
    """
    first = normals[0::2]
    second = normals[1::2]
    larger = jnp.where(jnp.abs(first) > jnp.abs(second), first, second)

    def as_normal(larger: Array) -> Array:
        beyond = 2 * jax.scipy.special.ndtr(-jnp.abs(larger))
        return -jnp.sign(larger) * jax.scipy.special.ndtri(beyond * (2 - beyond) / 2)

    if not paths_in_kernel():
        return as_normal(larger)
    # These functions are long, so a kernel holds them only once.
    return jax.lax.map(as_normal, larger.ravel()).reshape(larger.shape)
