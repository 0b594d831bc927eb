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
from jaxtyping import Array, Complex64, DTypeLike, Float, Float32, Integer, PRNGKeyArray, UInt32

from ..numerics.accelerator import map_few
from ..numerics.compiling import jit_summary

Bits = UInt32[Array, "..."]
Packed = Complex64[Array, "pairs paths"]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key0: Bits, key1: Bits, a: Bits, b: Bits) -> tuple[Bits, Bits]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), bit for bit JAX's own generator.

    JAX's is a loop on the CPU. Unrolled, it fuses with the transform into one vector kernel.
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


def box_muller(a: Bits, b: Bits) -> tuple[Float32[Array, "..."], Float32[Array, "..."]]:
    """Two independent normals from two words. The radius reaches √(62 ln 2) = 6.56."""
    single = np.float32
    # Setting the last bit in integers keeps the logarithm finite, whatever XLA folds together.
    uniform = ((a >> np.uint32(1)) | np.uint32(1)).astype(jnp.int32).astype(single)
    radius = jnp.sqrt(single(-2) * jnp.log(uniform * single(2.0**-31)))
    half = jax.lax.bitcast_convert_type(b, jnp.int32).astype(single) * single(math.pi * 2.0**-32)
    # XLA calls the C library for sin and cos one number at a time; a series stays vectorised.
    square = half * half
    sine = half * _series(square, 1)
    cosine = _series(square, 0)
    return radius * (cosine * cosine - sine * sine), radius * (single(2) * sine * cosine)


def _series(square: Array, odd: int) -> Array:
    """cos x, or sin x / x, from x²: to float32 rounding for |x| ≤ π/2."""
    terms = [np.float32((-1) ** n / math.factorial(2 * n + odd)) for n in range(7 - odd)]
    total = terms[-1] * square + terms[-2]
    for term in reversed(terms[:-2]):
        total = total * square + term
    return total


@jit_summary
def _keys(key: PRNGKeyArray, pairs: int) -> UInt32[Array, "2 pairs 1"]:
    return jax.random.bits(key, (pairs, 2), jnp.uint32).T[:, :, None]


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

    def draw(self, paths: Integer[Array, " paths"], step: Integer[Array, ""]) -> Packed:
        """Both outputs of each call to the generator, as one complex array.

        As two arrays, XLA would run the generator once for each. A loop should carry this into
        the step that uses it, or the generator is copied into every consumer.
        """
        counter = (paths >> 1 if self.antithetic else paths).astype(jnp.uint32)[None]
        first, second = box_muller(
            *threefry(self.keys[0], self.keys[1], counter, step.astype(jnp.uint32))
        )
        if self.antithetic:
            sign = (1 - 2 * (paths & 1)).astype(jnp.float32)[None]
            first, second = sign * first, sign * second
        return jax.lax.complex(first, second)

    def merged(
        self, paths: Integer[Array, " paths"], step: Integer[Array, ""], jumps: Sequence[bool] = ()
    ) -> Packed:
        """As `draw`, for the same noise at twice the step. `jumps` is as in `segment`."""
        pairs = map_few(
            lambda half: self.draw(paths, 2 * step + half), jnp.arange(2, dtype=step.dtype)
        )
        normals = jnp.concatenate([pairs.real, pairs.imag], axis=1)
        marked = np.pad(np.array(jumps, bool), (0, normals.shape[1] - len(jumps)))
        return jax.lax.complex(*jnp.split(_two_by_two(normals, marked)[0], 2))

    def unpack(self, packed: Packed, dtype: DTypeLike = float) -> Float[Array, "noises paths"]:
        return jnp.concatenate([packed.real, packed.imag])[: self.size].astype(dtype)

    def segment(
        self,
        paths: Integer[Array, " paths"],
        first: Integer[Array, ""],
        steps: int,
        jumps: np.ndarray | None = None,
    ) -> tuple[Float[Array, "steps noises paths"], Float[Array, "pairs noises paths"]]:
        """The normals of `steps` steps from `first` on, and of the same noise at twice the step.

        `jumps` marks the components that decide a jump, rather than drive a Brownian motion.
        """
        indices = first + jnp.arange(steps, dtype=first.dtype)
        # A loop keeps XLA from copying the generator into each of its consumers.
        normals = jax.vmap(self.unpack)(map_few(lambda index: self.draw(paths, index), indices))
        return normals, _two_by_two(normals, jumps)


def _two_by_two(
    normals: Float[Array, "steps noises paths"], jumps: np.ndarray | None
) -> Float[Array, "pairs noises paths"]:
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
