"""Polynomials whose coefficients are derived in decimal arithmetic when first traced.

Throughout the package, a function named `_exact_*` is the decimal original of such a polynomial.
"""

import math
from collections.abc import Callable, Sequence
from decimal import Context, Decimal, localcontext
from functools import cache

from jax import Array

from .floats import by_precision

DIGITS = Context(prec=60)
Exact = Callable[[Decimal], Decimal]


def horner(x: Array, coefficients: Sequence[float]) -> Array:
    """The polynomial with these coefficients, the constant first."""
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


@cache
def _interpolate(function: Exact, low: float, high: float, terms: int) -> tuple[float, ...]:
    """The interpolant at Chebyshev's nodes, which is within a small factor of the best fit."""
    # The nodes are nudged off the middle, where many of the functions are 0/0.
    angles = [math.pi * (i + 0.5) / terms + 1e-6 for i in range(terms)]
    with localcontext(DIGITS):
        nodes = [Decimal((low + high + (high - low) * math.cos(a)) / 2) for a in angles]
        values = [function(node) for node in nodes]
        # Newton's divided differences, and then his nested form multiplied out.
        for order in range(1, terms):
            for i in reversed(range(order, terms)):
                values[i] = (values[i] - values[i - 1]) / (nodes[i] - nodes[i - order])
        for order in reversed(range(terms - 1)):
            for i in range(order, terms - 1):
                values[i] -= nodes[order] * values[i + 1]
    return tuple(map(float, values))


def fitted(function: Exact, x: Array, low: float, high: float, terms: tuple[int, int]) -> Array:
    """A polynomial in x for the function on [low, high], with `terms` for float32 and float64."""
    return horner(x, _interpolate(function, low, high, by_precision(x, *terms)))


@cache
def pieces(constant: Callable[[], Decimal], bits: int, count: int) -> tuple[float, ...]:
    """Positive floats that sum to the constant. All but the last have at most `bits` bits."""
    found = []
    with localcontext(DIGITS):
        rest = constant()
        for _ in range(count - 1):
            fraction, exponent = math.frexp(rest)
            found.append(math.ldexp(math.floor(fraction * 2**bits), exponent - bits))
            rest -= Decimal(found[-1])
    return (*found, float(rest))
