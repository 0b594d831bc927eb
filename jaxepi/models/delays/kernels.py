"""Delay kernels, and the error bound that sets the order of their filters.

A kernel f with time scale T (its length, or its mean) becomes the smallest filter whose transfer
function is within `tolerance × mass` of f's at every frequency up to `bandwidth / T`.
"""

import abc
import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxepi.errors import InputError
from jaxepi.numerics.arrays import Numbers, floats, is_traced, require_nonnegative, require_positive

from .filters import (
    Filter,
    beta_jacobi,
    legendre_coefficients,
    legendre_generator,
    piecewise_quadrature,
)
from .history import History

MAX_ORDER = 96
"""The most states of one filter in one group. Its cost per step grows with their square."""
_FREQUENCIES = 65
"""How many frequencies a filter is checked at. Its error is smooth, and largest at the top."""

_Density = tuple[tuple[float, ...], tuple[float, ...]]
"""Lags in [0, 1] and the density at them, as tuples so that filters can be cached."""


def _numbers(values: Numbers) -> tuple[float, ...]:
    return tuple(float(value) for value in np.ravel(values))


class AbstractKernel(eqx.Module):
    """A distribution of delays. Lengths, means and masses may differ by group.

    Attributes:
        mass: the integral of the kernel.
        history: what was delayed before the start. By default it was constant.
        tolerance: the bound on the error of the filter's transfer function, per unit mass.
        bandwidth: the bound holds up to this many radians per length (or mean) of the kernel.
    """

    mass: Array = eqx.field(default=1.0, converter=floats, kw_only=True)
    history: History | None = eqx.field(default=None, kw_only=True)
    tolerance: float = eqx.field(default=1e-4, static=True, kw_only=True)
    bandwidth: float = eqx.field(default=10.0, static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_nonnegative("mass", self.mass)
        require_positive("tolerance", self.tolerance)
        require_positive("bandwidth", self.bandwidth)
        if self.history is not None and not is_traced(self.memory):
            self.history.require_cover(float(jnp.max(self.memory)))

    @property
    @abc.abstractmethod
    def time_scale(self) -> Array:
        """The length of the kernel, or its mean if it has no end."""

    @property
    def memory(self) -> Array:
        """How far back the kernel reaches, leaving out at most `tolerance` of its mass."""
        return self.time_scale

    @property
    def exact(self) -> bool:
        """Whether its filter is the kernel itself, at every frequency."""
        return False

    @abc.abstractmethod
    def unit_filter(self, groups: int) -> Filter:
        """The filter for unit mass and a unit time scale."""

    def filter(self, groups: int, shortest: Array | None = None) -> Filter:
        """The filter of this kernel, with its own time scale and mass.

        Args:
            shortest: a time scale below which the filter gets no faster, and so no stiffer. A share
                of the input then passes at once, such that the mean delay stays right.
        """
        unit = self.unit_filter(groups)
        scale = jnp.broadcast_to(self.time_scale, (groups,))
        mass = self.mass
        at_once = None
        if shortest is not None:
            slowed = jnp.where(scale < shortest, shortest, scale)
            at_once = mass * (1 - scale / slowed)
            mass = mass - at_once
            scale = slowed
        a = unit.a / scale[:, None, None]
        return Filter(a=a, c=unit.c * jnp.atleast_2d(mass), rest=unit.rest, at_once=at_once)


class AbstractWindow(AbstractKernel):
    """A kernel on [0, length].

    A path reads it from its stored past. An analysis projects that past on Legendre polynomials.
    """

    length: eqx.AbstractVar[Array]

    def __check_init__(self) -> None:
        require_positive("length", self.length)

    @property
    def time_scale(self) -> Array:
        return self.length

    @abc.abstractmethod
    def unit_density(self) -> _Density | None:
        """The kernel stretched to unit length, or `None` for all mass at 1."""

    @property
    def spread(self) -> bool:
        """Whether it has a density, rather than all its mass at one lag."""
        return self.unit_density() is not None

    def quadrature(self, taps: int) -> tuple[np.ndarray, np.ndarray]:
        """About so many lags, as shares of the length, and the share of the mass at each."""
        if (density := self.unit_density()) is None:
            return np.ones(1), np.ones(1)
        lags, values = map(np.array, density)
        points, weights = piecewise_quadrature(lags, values, _per_piece(taps, lags))
        return points[weights > 0], weights[weights > 0]

    def staircase(self, taps: int) -> tuple[np.ndarray, np.ndarray]:
        """The unit density as steps: at most about so many edges, and the levels between them.

        Each sloping piece climbs at its Gauss points, by their weights. That keeps the moments.
        """
        if (density := self.unit_density()) is None:
            return np.ones(2), np.ones(1)
        lags, values = map(np.array, density)
        nodes = _per_piece(taps, lags)
        points, weights = piecewise_quadrature(lags, np.ones(len(lags)), nodes)
        slopes = np.repeat(np.diff(values) / np.diff(lags), nodes)
        edges = np.concatenate([lags[:1], points, lags[-1:]])
        climbs = np.concatenate([values[:1], slopes * weights, -values[-1:]])
        return edges[climbs != 0], np.maximum(np.cumsum(climbs[climbs != 0])[:-1], 0)

    def unit_filter(self, groups: int) -> Filter:
        c = _window_output(self.unit_density(), self.tolerance, self.bandwidth)
        order = len(c)
        return Filter(
            a=floats(np.broadcast_to(legendre_generator(order), (groups, order, order))),
            c=floats(np.broadcast_to(c[:, None], (order, groups))),
            rest=jnp.zeros((order, groups)).at[0].set(1),
        )


class FixedDelay(AbstractWindow):
    """A single delay: the value `length` ago, times `mass`.

    Attributes:
        length: a time: one number, or one for each group.
    """

    length: Array = eqx.field(converter=floats)

    def unit_density(self) -> None:
        return None


class UniformDelay(AbstractWindow):
    """The average over the last `length` of time, times `mass`.

    Attributes:
        length: a time: one number, or one for each group.
    """

    length: Array = eqx.field(converter=floats)

    def unit_density(self) -> _Density:
        return (0.0, 1.0), (1.0, 1.0)


class TabulatedDelay(AbstractWindow):
    """A density that is linear between the `weights` at `lags`, and zero outside them.

    The weights are rescaled to integrate to `mass`. `length` is the last lag unless given:
    another value stretches the whole table. The other arguments are those of every kernel.

    Attributes:
        lags: increasing times of zero or more.
        weights: the density at each, up to a factor.
        length: the time to which the last lag is stretched.
    """

    lags: tuple[float, ...] = eqx.field(static=True)
    weights: tuple[float, ...] = eqx.field(static=True)
    length: Array

    def __init__(
        self,
        lags: Numbers,
        weights: Numbers,
        length: Numbers | None = None,
        *,
        mass: Numbers = 1.0,
        history: History | None = None,
        tolerance: float = 1e-4,
        bandwidth: float = 10.0,
    ) -> None:
        self.lags = _numbers(lags)
        self.weights = _numbers(weights)
        if len(self.lags) != len(self.weights) or len(self.lags) < 2:
            raise InputError("a tabulated kernel needs at least two lags, each with a weight.")
        require_nonnegative("a lag of the kernel", self.lags)
        require_nonnegative("a weight of the kernel", self.weights)
        if (np.diff(self.lags) <= 0).any():
            raise InputError("the lags of a kernel must increase. Sort them, and give each once.")
        if not any(self.weights):
            raise InputError("all weights of the kernel are zero. Give at least one above zero.")
        self.length = floats(self.lags[-1] if length is None else length)
        self.mass = floats(mass)
        self.history = history
        self.tolerance = tolerance
        self.bandwidth = bandwidth

    def unit_density(self) -> _Density:
        lags = np.array(self.lags) / self.lags[-1]
        return _numbers(lags), _numbers(np.array(self.weights) / np.trapezoid(self.weights, lags))


class GammaDelay(AbstractKernel):
    """A gamma density of any `shape`, with the given `mean`.

    The whole part of the shape is an exact chain of stages, and the rest a mixture of
    exponentials. The shape sets the number of states, so it is fixed, and has no gradient.

    Attributes:
        shape: above zero. The larger it is, the less the delays vary.
        mean: a time: one number, or one for each group.
    """

    shape: tuple[float, ...] = eqx.field(static=True, converter=_numbers)
    mean: Array = eqx.field(converter=floats)

    def __check_init__(self) -> None:
        require_positive("shape", self.shape)
        require_positive("mean", self.mean)
        if max(self.shape) > MAX_ORDER:
            raise InputError(
                f"shape is {max(self.shape):g}, above the limit of {MAX_ORDER}. "
                "So narrow a kernel is better given as a fixed or a tabulated one."
            )

    @property
    def time_scale(self) -> Array:
        return self.mean

    @property
    def exact(self) -> bool:
        return all(shape.is_integer() for shape in self.shape)

    @property
    def memory(self) -> Array:
        from scipy.special import gammainccinv

        shape = np.array(self.shape)
        return self.mean * floats(gammainccinv(shape, self.tolerance) / shape)

    def unit_filter(self, groups: int) -> Filter:
        shapes = np.broadcast_to(self.shape, (groups,))
        stages = np.ceil(shapes).astype(int) - 1
        nodes = max(_gamma_nodes(shape, self.tolerance, self.bandwidth) for shape in self.shape)
        order = nodes + stages.max()
        a = np.zeros((groups, order, order))
        c = np.zeros((order, groups))
        rest = np.zeros((order, groups))
        # The mixture's states come first, and the first of them feeds the chain.
        chain = np.arange(nodes, order)
        for group, (shape, count) in enumerate(zip(shapes, stages, strict=True)):
            a[group, :nodes, :nodes] = -np.linalg.inv(beta_jacobi(shape - count, nodes))
            a[group, chain, chain] = -1
            a[group, chain, np.where(chain == nodes, 0, chain - 1)] = 1
            a[group] *= shape
            c[nodes + count - 1 if count else 0, group] = 1
        rest[0] = rest[chain] = 1
        return Filter(a=floats(a), c=floats(c), rest=floats(rest))


def _per_piece(taps: int, lags: np.ndarray) -> int:
    return max(-(-taps // (len(lags) - 1)), 2)


def _least_order(error: Callable[[int], float], tolerance: float, bandwidth: float) -> int:
    for order in range(1, MAX_ORDER + 1):
        if error(order) <= tolerance:
            return order
    raise InputError(
        f"a delay needs more than {MAX_ORDER} states to meet the tolerance {tolerance:g} over the "
        f"bandwidth {bandwidth:g}. Raise its tolerance or lower its bandwidth."
    )


@functools.lru_cache(maxsize=256)
def _window_output(density: _Density | None, tolerance: float, bandwidth: float) -> np.ndarray:
    """The output weights of the smallest Legendre filter that meets the tolerance."""
    frequencies = 1j * np.linspace(0, bandwidth, _FREQUENCIES)
    if density is None:
        c = np.ones(MAX_ORDER)
        exact = np.exp(-frequencies)
    else:
        lags, values = map(np.array, density)
        c = legendre_coefficients(lags, values, MAX_ORDER)
        # Quadrature needs about a node for each radian that the widest piece turns through.
        nodes = 8 + int(bandwidth * np.diff(lags).max())
        points, weights = piecewise_quadrature(lags, values, nodes)
        exact = np.exp(-np.outer(frequencies, points)) @ weights

    def error(order: int) -> float:
        a = legendre_generator(order)
        response = np.linalg.solve(frequencies[:, None, None] * np.eye(order) - a, -a[:, 0])
        return float(np.abs(response @ c[:order] - exact).max())

    return c[: _least_order(error, tolerance, bandwidth)]


@functools.lru_cache(maxsize=256)
def _gamma_nodes(shape: float, tolerance: float, bandwidth: float) -> int:
    """The fewest exponentials in the mixture that meet the tolerance."""
    stages = int(np.ceil(shape)) - 1
    z = 1j * np.linspace(0, bandwidth, _FREQUENCIES) / shape

    def error(nodes: int) -> float:
        matrices = np.eye(nodes) + z[:, None, None] * beta_jacobi(shape - stages, nodes)
        mixture = np.linalg.inv(matrices)[:, 0, 0]
        return float(np.abs(mixture / (1 + z) ** stages - (1 + z) ** -shape).max())

    return _least_order(error, tolerance, bandwidth)
