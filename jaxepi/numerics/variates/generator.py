"""Random bits from a key and a counter, and normal variates from those bits."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, UInt32

from jaxepi.numerics.accelerator import paths_in_kernel
from jaxepi.numerics.kernels.elementary.logarithms import log_of_normal

Bits = UInt32[Array, "..."]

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
