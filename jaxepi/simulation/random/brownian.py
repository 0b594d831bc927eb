"""Counter-based normal variates: a pure function of (key, path, step, component).

A path therefore does not depend on the block size, the number of devices or the size of the
ensemble, and a backward pass can draw its noise again.
"""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32, Integer, PRNGKeyArray, UInt32

from jaxepi.numerics.accelerator import map_few, paths_in_kernel
from jaxepi.numerics.kernels.elementary.logarithms import log_of_normal
from jaxepi.numerics.loops import apart
from jaxepi.numerics.programs.compiling import jit_summary

Bits = UInt32[Array, "..."]
Number = Integer[Array, ""]
"""The number of a path, or of a step."""
Drawn = Float32[Array, " noises"]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key0: Bits, key1: Bits, a: Bits, b: Bits) -> tuple[Bits, Bits]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), bit for bit JAX's own generator.

    JAX's is a primitive of its own, which is a loop on the CPU.
    """
    keys = (key0, key1, key0 ^ key1 ^ _PARITY)
    a = a + key0
    b = b + key1
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = a ^ ((b << np.uint32(turn)) | (b >> np.uint32(32 - turn)))
        a = a + keys[group % 3]
        b = b + (keys[(group + 1) % 3] + np.uint32(group))
    return a, b


def log_of_uniform(x: Float32[Array, "..."]) -> Float32[Array, "..."]:
    """log x for x above zero, for which a kernel can leave out the special cases."""
    return log_of_normal(x) if paths_in_kernel() else jnp.log(x)


def box_muller(a: Bits, b: Bits) -> tuple[Float32[Array, "..."], Float32[Array, "..."]]:
    """Two independent normals from two words. The radius reaches √(62 ln 2) = 6.56."""
    single = np.float32
    # Setting the last bit in integers keeps the logarithm finite, whatever XLA folds together.
    uniform = ((a >> np.uint32(1)) | np.uint32(1)).astype(jnp.int32).astype(single)
    radius = jnp.sqrt(single(-2) * log_of_uniform(uniform * single(2.0**-31)))
    half = jax.lax.bitcast_convert_type(b, jnp.int32).astype(single) * single(math.pi * 2.0**-32)
    # Half the angle needs no reduction, so short series do for its sine and cosine.
    square = half * half
    sine = half * _series(square, 1)
    cosine = _series(square, 0)
    return radius * (cosine * cosine - sine * sine), radius * (single(2) * sine * cosine)


def _series(square: Array, odd: int) -> Array:
    """cos x, or sin x / x, from x²: to float32 rounding for |x| ≤ π/2."""
    terms = [(-1) ** n / math.factorial(2 * n + odd) for n in range(7 - odd)]
    return polynomial(square, terms)


def polynomial(x: Array, coefficients: Sequence[float | Array]) -> Array:
    """By Horner's rule, from at least two coefficients with the constant first."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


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
    beyond = 2 * jax.scipy.special.ndtr(-jnp.abs(larger))
    return -jnp.sign(larger) * jax.scipy.special.ndtri(beyond * (2 - beyond) / 2)
