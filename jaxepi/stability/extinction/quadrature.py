"""The growth of one infected number, without sampling, where noise moves one other compartment.

With nobody infected, let that compartment follow dz = a(z) dt + b(z) dW while the rest stand still.
Its stationary density is proportional to exp(∫ 2a/b² dz)/b² (Karlin and Taylor, 1981, chapter 15),
and the exponent is the mean under it of the growth rate r(z) = J(z) − ½ Σₖ Bₖ(z)².

The integrals are over u = log(z/z*), on nodes that crowd around the equilibrium z*, so that one
grid serves every noise. A tail can be too heavy for the range of a float. Far out, each coefficient
is therefore continued as the power of z that it follows there.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.models.sde import SDE
from jaxepi.models.status import Status, first_problem
from jaxepi.models.structure.discontinuities import count_switches
from jaxepi.numerics.arrays import Scalar, derivative_of, epsilon, floats, frozen, nan_unless
from jaxepi.numerics.programs.compiling import jit_once, jit_summary
from jaxepi.numerics.roots import first_root
from jaxepi.stability.criteria.results import Margin, Threshold
from jaxepi.stability.search.newton import SCAN_RATIO

from .averaged import can_average
from .general import ExtinctionEstimator

_SPACING = 0.004
"""Far from z*, each node's u is this share larger than the last."""
_FARTHEST = 1e4
"""The last u. A tail that is not negligible by then is left to the simulation."""
_COMPUTED_SHARE = 0.2
"""The model is evaluated over this share of a float's exponents, so that z⁴ cannot overflow."""
_SCANNED_SCALES = 48
_ACCURACY = 1e-3
"""A result with a larger relative error is not used."""

ByNode = Float[Array, " nodes"]


class _AtNodes(NamedTuple):
    """The coefficients at each node. Two rows are without noise, and per unit of variance.

    Attributes:
        pull: 2az/b², whose integral over u is the exponent of the density.
        variance: b²/z², for the model's own noise.
    """

    pull: Float[Array, "2 nodes"]
    variance: ByNode
    rate: Float[Array, "2 nodes"]


class _Table(NamedTuple):
    """All that a mean needs, on one grid.

    Attributes:
        potential: what the log density has in proportion to 1/scale², and the rest of it.
        rate, rate_excess: the growth rate is `rate` times the exponential of `rate_excess`.
        ends: the two rows of `pull`, at the first node and at the last.
    """

    potential: Float[Array, "2 nodes"]
    rate: Float[Array, "2 nodes"]
    rate_excess: Float[Array, "2 nodes"]
    ends: Float[Array, "2 2"]

    def mean(self, scale: Scalar) -> tuple[Scalar, Scalar]:
        """The exponent, and a bound on what rounding and the ends of the grid leave out of it."""
        variance = jnp.maximum(scale**2, epsilon())
        logs = jax.nn.log_softmax(self.potential[0] / variance + self.potential[1])
        weights = jnp.exp(jnp.minimum(logs[None] + self.rate_excess, _computed_reach()))
        terms = self.rate[0] * weights[0] + scale**2 * self.rate[1] * weights[1]
        at_ends = jnp.abs(terms) + jnp.exp(logs) * jnp.abs(terms).sum()
        left_out = (at_ends[0] + at_ends[-1]) * len(terms)
        # By Feller's test, a path could otherwise reach zero or infinity, where this law ends.
        low, high = self.ends[0] / variance + self.ends[1]
        rounding = 100 * epsilon() * jnp.abs(terms).sum()
        return terms.sum(), jnp.where((low >= 1) & (high <= 1), left_out + rounding, jnp.inf)


class Quadrature(eqx.Module):
    """The exponent at any noise. A result that it cannot resolve is `Status.not_converged`.

    Attributes:
        coarse: has every second node of `fine`, and continues its coefficients from half as far.
        holds: the model is of the right kind.
        first, last, unit: as in `AbstractEstimator`.
    """

    fine: _Table
    coarse: _Table
    holds: Bool[Array, ""]
    first: Scalar
    last: Scalar
    unit: Scalar

    def exponent(self, scale: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """The exponent on the fine and on the coarse grid, and the error of the first."""
        fine, left_out = self.fine.mean(scale)
        coarse, _ = self.coarse.mean(scale)
        return fine, coarse, frozen(jnp.abs(coarse - fine) + left_out)

    @jit_summary
    def margin(self, scale: Scalar) -> Margin:
        value, _, error = self.exponent(scale)
        resolved = error <= _ACCURACY * jnp.maximum(jnp.abs(value), self.unit)
        status = first_problem((~(resolved & self.holds), Status.not_converged))
        return Margin(value, error, status, value[None])

    @jit_summary
    def threshold(self, searchable: Status) -> Threshold:
        """The first root. Its margin, at the model's own noise, has a status of its own."""
        still = frozen(self)
        rungs = floats(np.append(0, SCAN_RATIO ** np.arange(_SCANNED_SCALES - 1)))
        scales = jnp.minimum(still.first * rungs, still.last).at[-1].set(still.last)
        values, _, errors = jax.lax.map(still.exponent, scales)
        stable = values[0] < 0
        changed = (values < 0) != stable
        before = jnp.cumsum(changed) == 0
        above = jnp.argmax(changed)
        root = first_root(
            lambda scale: jnp.where(stable, 1, -1) * still.fine.mean(scale)[0],
            scales[above - 1],
            lambda _: scales[above],
            changed.any().astype(int),
        )
        slope = jax.grad(lambda scale: still.fine.mean(scale)[0])(root.value)
        fine, coarse, error = self.exponent(root.value)
        error = (error + frozen(jnp.abs(fine))) / jnp.abs(slope)
        clear = jnp.where(before, jnp.abs(values) > errors, True).all()
        resolved = clear & (~changed.any() | (error <= _ACCURACY * root.value))
        status = first_problem(
            (~self.holds, Status.not_converged),
            (searchable != Status.found, searchable),
            (~resolved, Status.not_converged),
            (~changed.any(), Status.where(stable, Status.always_stable, Status.never_stable)),
        )
        exists = status == Status.found
        scale = nan_unless(exists, root.value - derivative_of(fine) / slope)
        return Threshold(
            scale=scale,
            standard_error=nan_unless(exists, error),
            stable_below=stable,
            status=status,
            margin=self.margin(floats(1)),
            replicates=scale[None],
            searched=jnp.where(exists, root.value, still.last),
            step=floats(0),
            horizon=floats(0),
            paths=jnp.int32(0),
            gradient_biases=(derivative_of(coarse - fine) / slope)[None, None],
        )


def suits_quadrature(general: ExtinctionEstimator) -> bool:
    """Whether one infected number and the rest follow one smooth equation at all times."""
    dynamics = general.process.dynamics
    if not can_average(general) or general.infected_count > 1:
        return False
    return not (dynamics.draws or dynamics.depends_on_time() or count_switches(dynamics).in_state)


def _computed_reach() -> float:
    return _COMPUTED_SHARE * float(np.log(jnp.finfo(jnp.result_type(float)).max))


def _nodes() -> np.ndarray:
    """Values of u, with 0 in the middle, and an even number on each side of it."""
    crowding = epsilon() ** 0.4
    count = 2 * int(np.arcsinh(_FARTHEST / crowding) / _SPACING / 2)
    return crowding * np.sinh(_SPACING * np.arange(-count, count + 1))


@jit_once
def quadrature_of(general: ExtinctionEstimator) -> Quadrature:
    """The tables for a model that `suits_quadrature`."""
    sde = general.process.sde
    point = general.point
    nodes = _nodes()
    reach = _computed_reach()
    still, rest = frozen((sde, point))
    is_moved = jnp.arange(len(point)) == jnp.argmax(jnp.abs(still.diffusion(0.0, rest)).sum(axis=1))
    factors = jnp.exp(floats(np.clip(nodes, -reach, reach)))
    line = jnp.where(is_moved[None], factors[:, None] * point[None], rest[None])
    coefficients, amplitudes = jax.vmap(lambda x: _coefficients(sde, x, is_moved), out_axes=-1)(
        line
    )
    # Noise that vanishes somewhere on the way would cut the line in two.
    never_vanishes = ((amplitudes > 0).all(axis=1) | (amplitudes < 0).all(axis=1)).any()
    is_count = sde.dynamics.mask(sde.dynamics.layout.nonnegative)
    positive = (is_moved & is_count & (rest > 0)).any()
    halved = jax.tree.map(lambda values: values[..., ::2], coefficients)
    return Quadrature(
        fine=_table(coefficients, nodes, _SPACING, reach),
        coarse=_table(halved, nodes[::2], 2 * _SPACING, reach / 2),
        holds=positive & never_vanishes & _others_stand_still(still, frozen(line), is_moved),
        first=frozen(general.first),
        last=frozen(general.last),
        unit=frozen(general.unit),
    )


def _coefficients(sde: SDE, x: Array, is_moved: Array) -> tuple[_AtNodes, Array]:
    """The coefficients at one state, and the amplitude of each Brownian motion there."""
    infected = sde.dynamics.mask(sde.dynamics.model.infected)
    (row,) = np.flatnonzero(infected)

    def motion(x: Array) -> tuple[Array, Array]:
        noiseless = sde.dynamics.field(x)
        if sde.dynamics.model.convention == "ito":
            return jnp.stack([noiseless, jnp.zeros_like(noiseless)]), sde.diffusion(0.0, x)
        correction = sde.dynamics.pack(sde.ito_correction(0.0, sde.dynamics.unpack(x)))
        return jnp.stack([noiseless, correction]), sde.diffusion(0.0, x)

    (drifts, diffusion), (slopes, gains) = jax.jvp(motion, (x,), (floats(infected),))
    moved = jnp.argmax(is_moved)
    amplitudes = diffusion[moved] / x[moved]
    variance = jnp.sum(amplitudes**2)
    rate = slopes[:, row].at[1].add(-jnp.sum(gains[row] ** 2) / 2)
    return _AtNodes(2 * drifts[:, moved] / x[moved] / variance, variance, rate), amplitudes


def _others_stand_still(sde: SDE, line: Array, is_moved: Array) -> Bool[Array, ""]:
    """Whether the other entries stay put all along the line, also under other parameters.

    A rate of zero could be all that keeps them there, and the gradient in it would then be wrong.
    """
    arrays, rest = eqx.partition(sde, eqx.is_inexact_array)
    generator = np.random.default_rng(0)
    change = jax.tree.map(lambda x: floats(generator.uniform(1, 2, x.shape)), arrays)

    def motion(arrays: SDE) -> Array:
        varied = eqx.combine(arrays, rest)
        return jax.vmap(
            lambda x: jnp.column_stack([varied.dynamics.field(x), varied.diffusion(0.0, x)])
        )(line)

    moves = jnp.stack(jax.jvp(motion, (arrays,), (change,))) != 0
    infected = sde.dynamics.mask(sde.dynamics.model.infected)
    pulled_back = jnp.diagonal(jax.jacfwd(sde.dynamics.field)(line[len(line) // 2])) < 0
    return (is_moved | (~moves.any(axis=(0, 1, 3)) & (pulled_back | infected))).all()


def _table(coefficients: _AtNodes, nodes: np.ndarray, spacing: float, reach: float) -> _Table:
    def continued(values: Array) -> tuple[Array, Array]:
        return _as_powers(values, nodes, reach)

    pull, pull_excess = continued(coefficients.pull)
    pull = pull * jnp.exp(jnp.minimum(pull_excess, reach / 4))
    variance, variance_excess = continued(coefficients.variance[None])
    stretch = np.hypot(nodes, epsilon() ** 0.4)
    potential = _integral_from_middle(pull * floats(spacing * stretch)[None])
    density = floats(np.log(stretch) - nodes) - jnp.log(variance[0]) - variance_excess[0]
    rate, rate_excess = continued(coefficients.rate)
    return _Table(potential.at[1].add(density), rate, rate_excess, ends=pull[:, [0, -1]])


def _as_powers(
    values: Float[Array, "rows nodes"], nodes: np.ndarray, reach: float
) -> tuple[Float[Array, "rows nodes"], Float[Array, "rows nodes"]]:
    """`values`, held constant beyond `reach`, and the log of the factor that continues them."""
    low, high = np.flatnonzero(np.abs(nodes) <= reach)[[0, -1]]
    inner = np.flatnonzero(np.abs(nodes) <= 0.9 * reach)[[0, -1]]
    outer = np.array([low, high])
    usable = (values[:, outer] != 0) & (values[:, inner] != 0)
    far, near = (jnp.log(jnp.abs(jnp.where(usable, values[:, at], 1))) for at in (outer, inner))
    powers = (far - near) / floats(nodes[outer] - nodes[inner])[None]
    held = np.clip(np.arange(len(nodes)), low, high)
    by_node = jnp.where((nodes < 0)[None], powers[:, :1], powers[:, 1:])
    return values[:, held], by_node * floats(nodes - nodes[held])[None]


def _integral_from_middle(values: Float[Array, "rows nodes"]) -> Float[Array, "rows nodes"]:
    """Running integrals of order 4, taken outwards, since the values at the ends can be vast."""
    padded = jnp.pad(values, ((0, 0), (1, 1)), mode="edge")
    pieces = (13 * (padded[:, 1:-2] + padded[:, 2:-1]) - padded[:, :-3] - padded[:, 3:]) / 24
    left, right = jnp.split(pieces, 2, axis=1)
    outwards = [
        -jax.lax.cumsum(left, 1, reverse=True),
        jnp.zeros((len(left), 1)),
        jnp.cumsum(right, 1),
    ]
    return jnp.concatenate(outwards, axis=1)
