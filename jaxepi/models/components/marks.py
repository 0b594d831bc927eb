"""The distributions of a jump's random size: how each is drawn, and how a mean over it is taken.

A mean is a trapezoidal sum over a normal variate z. Each family maps z smoothly onto its own range,
about as its quantiles do, and its density corrects the weights. The sum then converges
geometrically, also where the function is singular at an end of the range, as log(1 − mark) is.
The nodes are plain arithmetic in the parameters, so they have gradients and run in a kernel.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.errors import InputError
from jaxepi.numerics.arrays import epsilon, floats, is_traced
from jaxepi.numerics.variates import samplers
from jaxepi.numerics.variates.families import FAMILIES, checked_numbers, split_text, wrong_arguments

ByNode = Float[Array, " nodes"]
Drawing = Callable[[int], Array]
"""Gives independent normal variates, for each number below `MOST_NORMALS`."""

MOST_NORMALS = 2 * samplers.GAMMA_UNIFORMS
_SPACING = 0.5
"""In the middle, between values of z. Smooth functions are then integrated to about 1e-6."""
_STRETCH = 4
"""Beyond about this z, the spacing grows in proportion to z."""
_STEPS = 11
"""So many spacings reach z = 7.4, beyond which lies a chance of 1e-13."""
_FINE_STEPS = 14
_FINE_STEPS_IN_LONG_TAIL = 18
"""A finer grid also reaches further, to z = 11 or 19, as a higher moment needs."""
_FINE = 4


class Nodes(NamedTuple):
    """Marks in rising order, with weights that add to 1."""

    marks: ByNode
    weights: ByNode


class _Grid(NamedTuple):
    """Values of z, with log dz, and the logarithm of Φ(z) with its derivative."""

    z: np.ndarray
    log_width: np.ndarray
    log_below: np.ndarray
    log_below_slope: np.ndarray

    def mirrored(self) -> "_Grid":
        """The same at −z, for a grid that is symmetric."""
        return _Grid(*(each[::-1] for each in self))


@functools.cache
def _grid(fineness: int, fine_steps_up: int = _FINE_STEPS) -> _Grid:
    down, up = (_FINE_STEPS, fine_steps_up) if fineness >= _FINE else (_STEPS, _STEPS)
    even = np.arange(-down * fineness, up * fineness + 1) * _SPACING / fineness
    z = _STRETCH * np.sinh(even / _STRETCH)
    below = np.array([math.erfc(-each / 2**0.5) / 2 for each in z])
    density = np.exp(-(z**2) / 2) / (2 * np.pi) ** 0.5
    return _Grid(z, np.log(np.cosh(even / _STRETCH)), np.log(below), density / below)


def _nodes(marks: ByNode, log_weights: ByNode) -> Nodes:
    weights = jnp.exp(log_weights - jax.lax.stop_gradient(log_weights.max()))
    return Nodes(marks, weights / weights.sum())


def _normal_nodes(fineness: int) -> Nodes:
    grid = _grid(fineness)
    weights = np.exp(grid.log_width - grid.z**2 / 2)
    return Nodes(floats(grid.z), floats(weights / weights.sum()))


def _like_log_gamma(shape: Array, grid: _Grid) -> tuple[ByNode, ByNode]:
    """About the quantile of log(G/shape) at each z, for a gamma variate G, and its slope in z.

    G(a) is G(a + 1)·U^(1/a), and the root of G(a + 1) is nearly normal.
    """
    z, _, log_below, log_below_slope = map(floats, grid)
    root = jnp.sqrt(shape + 1)
    value = jnp.log1p(1 / shape) + 2 * jnp.arcsinh(z / (2 * root)) + log_below / shape
    return value, jax.lax.rsqrt(shape + 1 + z**2 / 4) + log_below_slope / shape


def _gamma_nodes(shape: Array, fineness: int) -> Nodes:
    """For the rate 1."""
    grid = _grid(fineness, _FINE_STEPS_IN_LONG_TAIL)
    logs, slopes = _like_log_gamma(shape, grid)
    log_density = shape * (logs - jnp.expm1(logs))
    marks = jnp.maximum(shape * jnp.exp(logs), jnp.finfo(logs.dtype).tiny ** 0.5)
    return _nodes(marks, log_density + jnp.log(slopes) + floats(grid.log_width))


def _beta_nodes(a: Array, b: Array, fineness: int) -> Nodes:
    """The logit of a beta variate is the difference between the logs of two gamma variates."""
    grid = _grid(fineness)
    first, second = _like_log_gamma(a, grid), _like_log_gamma(b, grid.mirrored())
    logits = jnp.log(a / b) + first[0] - second[0]
    log_density = -a * jax.nn.softplus(-logits) - b * jax.nn.softplus(logits)
    widths = jnp.log(first[1] + second[1]) + floats(grid.log_width)
    return _nodes(_inside(jax.nn.sigmoid(logits)), log_density + widths)


def _inside(share: Array) -> Array:
    """Rounding must not take a share to 0 or 1, where a jump could empty a compartment."""
    return jnp.clip(share, epsilon(), 1 - epsilon())


def _draw_log_gamma(shape: Array, normal: Drawing, first: int = 0) -> Array:
    tails = [samplers.tail_of(normal(first + each)) for each in range(samplers.GAMMA_UNIFORMS)]
    return jnp.log(shape) + samplers.gamma(tails, jnp.broadcast_to(shape, tails[0].shape))[1]


class AbstractMark(eqx.Module):
    """A distribution whose fields are the arguments of its `family`, in the same order."""

    family: eqx.AbstractClassVar[str]
    density: ClassVar[int] = 1
    """How many times as many nodes it takes as a normal mark."""

    def __check_init__(self) -> None:
        arguments = [getattr(self, field.name) for field in dataclasses.fields(self)]
        if any(each.size != 1 or each.ndim for each in arguments):
            raise InputError(
                "mark has a list as an argument. Give single numbers, and multiply the mark by a"
                " value for each group where it is used."
            )
        if not is_traced(arguments):
            checked_numbers("mark", self.family, [str(float(each)) for each in arguments])

    @abc.abstractmethod
    def draw(self, normal: Drawing) -> Array:
        """One mark for each entry of the normals. It is smooth in the parameters."""

    @abc.abstractmethod
    def nodes(self, fineness: int) -> Nodes: ...

    def typical(self) -> Float[Array, " 3"]:
        """A low, a middling and a high mark, about a standard deviation apart."""
        return self.nodes(1).marks[self.density * (_STEPS + np.array([-2, 0, 2]))]


class NormalMark(AbstractMark):
    family: ClassVar[str] = "normal"
    mean: Array = eqx.field(converter=floats)
    sd: Array = eqx.field(converter=floats)

    def draw(self, normal: Drawing) -> Array:
        return self.mean + self.sd * normal(0)

    def nodes(self, fineness: int) -> Nodes:
        z, weights = _normal_nodes(fineness)
        return Nodes(self.mean + self.sd * z, weights)


class LogNormalMark(AbstractMark):
    family: ClassVar[str] = "log-normal"
    log_mean: Array = eqx.field(converter=floats)
    log_sd: Array = eqx.field(converter=floats)

    def draw(self, normal: Drawing) -> Array:
        return jnp.exp(self.log_mean + self.log_sd * normal(0))

    def nodes(self, fineness: int) -> Nodes:
        z, weights = _normal_nodes(fineness)
        return Nodes(jnp.exp(self.log_mean + self.log_sd * z), weights)


class HalfNormalMark(AbstractMark):
    family: ClassVar[str] = "half-normal"
    sd: Array = eqx.field(converter=floats)

    def draw(self, normal: Drawing) -> Array:
        return self.sd * jnp.abs(normal(0))

    def nodes(self, fineness: int) -> Nodes:
        halved_squares, weights = _gamma_nodes(floats(0.5), fineness)
        return Nodes(self.sd * jnp.sqrt(2 * halved_squares), weights)


class ExponentialMark(AbstractMark):
    family: ClassVar[str] = "exponential"
    rate: Array = eqx.field(converter=floats)

    def draw(self, normal: Drawing) -> Array:
        return (normal(0) ** 2 + normal(1) ** 2) / (2 * self.rate)

    def nodes(self, fineness: int) -> Nodes:
        marks, weights = _gamma_nodes(floats(1), fineness)
        return Nodes(marks / self.rate, weights)


class GammaMark(AbstractMark):
    family: ClassVar[str] = "gamma"
    shape: Array = eqx.field(converter=floats)
    rate: Array = eqx.field(converter=floats)

    def draw(self, normal: Drawing) -> Array:
        return jnp.exp(_draw_log_gamma(self.shape, normal)) / self.rate

    def nodes(self, fineness: int) -> Nodes:
        marks, weights = _gamma_nodes(self.shape, fineness)
        return Nodes(marks / self.rate, weights)


class BetaMark(AbstractMark):
    family: ClassVar[str] = "beta"
    density: ClassVar[int] = 2
    a: Array = eqx.field(converter=floats)
    b: Array = eqx.field(converter=floats)

    def draw(self, normal: Drawing) -> Array:
        second = _draw_log_gamma(self.b, normal, samplers.GAMMA_UNIFORMS)
        return _inside(jax.nn.sigmoid(_draw_log_gamma(self.a, normal) - second))

    def nodes(self, fineness: int) -> Nodes:
        return _beta_nodes(self.a, self.b, self.density * fineness)


class UniformMark(AbstractMark):
    family: ClassVar[str] = "uniform"
    low: Array = eqx.field(converter=floats)
    high: Array = eqx.field(converter=floats)

    def draw(self, normal: Drawing) -> Array:
        return self.low + (self.high - self.low) * _inside(jax.scipy.special.ndtr(normal(0)))

    def nodes(self, fineness: int) -> Nodes:
        shares = floats(np.exp(_grid(fineness).log_below))
        marks = self.low + (self.high - self.low) * _inside(shares)
        return Nodes(marks, _normal_nodes(fineness).weights)


MARKS: dict[str, type[AbstractMark]] = {
    kind.family: kind
    for kind in (
        *(NormalMark, LogNormalMark, HalfNormalMark),
        *(ExponentialMark, GammaMark, BetaMark, UniformMark),
    )
}
_NUMPYRO_ARGUMENTS = {
    "normal": ("loc", "scale"),
    "log-normal": ("loc", "scale"),
    "half-normal": ("scale",),
    "exponential": ("rate",),
    "gamma": ("concentration", "rate"),
    "beta": ("concentration1", "concentration0"),
    "uniform": ("low", "high"),
}


def parse_mark(text: str) -> tuple[Callable[..., AbstractMark], dict[str, str]]:
    """The class that `text` names, and the text of each of its arguments by field."""
    if (call := split_text("mark", text)) is None:
        raise InputError(f"mark is '{text}'. Give one distribution, such as normal(0, 0.5).")
    family, arguments = call
    fields = [field.name for field in dataclasses.fields(MARKS[family])]
    if len(arguments) != len(fields) or not all(arguments):
        raise wrong_arguments("mark", family)
    return MARKS[family], dict(zip(fields, arguments, strict=True))


def as_mark(given: object) -> AbstractMark | None:
    """A mark from text, or from a NumPyro distribution, whose arguments may be traced."""
    if given is None or isinstance(given, AbstractMark):
        return given
    if isinstance(given, str):
        kind, arguments = parse_mark(given)
        family = next(name for name, each in MARKS.items() if each is kind)
        return kind(*checked_numbers("mark", family, list(arguments.values())))
    for name, family in FAMILIES.items():
        if type(given).__name__ == family.numpyro_name and hasattr(given, "log_prob"):
            return MARKS[name](*(getattr(given, each) for each in _NUMPYRO_ARGUMENTS[name]))
    raise InputError(
        f"mark is {given!r:.60}. Give text such as 'normal(0, 0.5)', or a NumPyro distribution, of"
        f" one of these families: {', '.join(FAMILIES)}."
    )
