"""The growth of one infected number, without sampling, where noise moves one other number.

With nobody infected, let that compartment follow dz = a(z) dt + b(z) dW while the rest stand still.
Its stationary density is proportional to exp(∫ 2a/b² dz)/b² (Karlin and Taylor, 1981, chapter 15),
and the exponent is the mean under it of the growth rate r(z) = J(z) − ½ Σₖ Bₖ(z)².

The integrals are over u = log(z/z*), on nodes that crowd around the equilibrium z*, so that one
grid serves every noise. A tail can be too heavy for the range of a float. Far out, each coefficient
is therefore continued as the power of z that it follows there.

Noise may also move individuals between two compartments whose total stands still, as between S and
the I of a resident strain. Their ratio then takes the place of z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxepi.models.sde import SDE
from jaxepi.models.structure.discontinuities import count_switches
from jaxepi.numerics.arrays import Scalar, epsilon, floats, frozen
from jaxepi.numerics.programs.compiling import jit_once

from .averaged import can_average
from .curves import AbstractExponentCurve, scales_of
from .general import ExtinctionEstimator
from .premises import with_change

_SPACING = 0.004
"""Far from z*, each node's u is this share larger than the last."""
_FARTHEST = 1e4
"""The last u. A tail that is not negligible by then is left to the simulation."""
_COMPUTED_SHARE = 0.2
"""The model is evaluated over this share of a float's exponents, so that z⁴ cannot overflow."""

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


class Quadrature(AbstractExponentCurve):
    """The exponent on two grids.

    Attributes:
        coarse: has every second node of `fine`, and continues its coefficients from half as far.
    """

    fine: _Table
    coarse: _Table

    def exponent(self, scale: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        fine, left_out = self.fine.mean(scale)
        coarse, _ = self.coarse.mean(scale)
        return fine, coarse, frozen(jnp.abs(coarse - fine) + left_out)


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
    rising, falling = _moved_entries(still, rest)
    logs = floats(np.clip(nodes, -reach, reach))[:, None]
    own, other = (jnp.where(each, point, 0).sum() for each in (rising, falling))
    # For one compartment alone, `other` is zero, and `own` is simply multiplied.
    shrinking = jnp.where(falling.any(), (own + other) / (own * jnp.exp(logs) + other), 1)
    line = jnp.where(rising[None], jnp.exp(logs) * shrinking * own, rest[None])
    line = jnp.where(falling[None], shrinking * other, line)
    coefficients, amplitudes = jax.vmap(
        lambda x: _coefficients(sde, x, rising, falling), out_axes=-1
    )(line)
    # Noise that vanishes somewhere on the way would cut the line in two.
    never_vanishes = ((amplitudes > 0).all(axis=1) | (amplitudes < 0).all(axis=1)).any()
    is_count = sde.dynamics.mask(sde.dynamics.layout.nonnegative)
    positive = rising.any() & jnp.where(rising | falling, is_count & (rest > 0), True).all()
    halved = jax.tree.map(lambda values: values[..., ::2], coefficients)
    return Quadrature(
        fine=_table(coefficients, nodes, _SPACING, reach),
        coarse=_table(halved, nodes[::2], 2 * _SPACING, reach / 2),
        holds=positive & never_vanishes & _others_stand_still(still, frozen(line), rising, falling),
        **scales_of(general),
    )


def _moved_entries(sde: SDE, x: Array) -> tuple[Array, Array]:
    """Marks the entry that noise moves most, and any other that it moves."""
    pushes = jnp.abs(sde.diffusion(0.0, x)).sum(axis=1)
    entries = jnp.arange(len(x))
    rising = entries == jnp.argmax(pushes)
    others = jnp.where(rising, 0, pushes)
    return rising, (entries == jnp.argmax(others)) & (others > 0)


def _coefficients(sde: SDE, x: Array, rising: Array, falling: Array) -> tuple[_AtNodes, Array]:
    """The coefficients at one state, and the amplitude of each Brownian motion on log z there."""
    infected = sde.dynamics.mask(sde.dynamics.model.infected)
    (row,) = np.flatnonzero(infected)

    def motion(x: Array) -> tuple[Array, Array]:
        noiseless = sde.dynamics.field(x)
        if sde.dynamics.model.convention == "ito":
            return jnp.stack([noiseless, jnp.zeros_like(noiseless)]), sde.diffusion(0.0, x)
        correction = sde.dynamics.pack(sde.ito_correction(0.0, sde.dynamics.unpack(x)))
        return jnp.stack([noiseless, correction]), sde.diffusion(0.0, x)

    (drifts, diffusion), (slopes, gains) = jax.jvp(motion, (x,), (floats(infected),))

    def relative(rows: Array, entry: Array) -> Array:
        """The row of this entry over the entry itself, or zero if none is marked."""
        index = jnp.argmax(entry)
        return jnp.where(entry.any(), rows[index], 0) / jnp.where(entry.any(), x[index], 1)

    below = relative(diffusion, falling)
    amplitudes = relative(diffusion, rising) - below
    variance = jnp.sum(amplitudes**2)
    # By Itô's formula, noise in the denominator of a ratio adds to its drift.
    drift = relative(drifts.T, rising) - relative(drifts.T, falling)
    drift = drift.at[1].add(-jnp.sum(below * amplitudes))
    rate = slopes[:, row].at[1].add(-jnp.sum(gains[row] ** 2) / 2)
    return _AtNodes(2 * drift / variance, variance, rate), amplitudes


def _others_stand_still(sde: SDE, line: Array, rising: Array, falling: Array) -> Bool[Array, ""]:
    """Whether the other entries, and the total of a pair, stay put all along the line.

    They must do so under other parameters too. A rate of zero could be all that keeps them there,
    and the gradient in it would then be wrong.
    """

    def motion(sde: SDE) -> Array:
        return jax.vmap(lambda x: jnp.column_stack([sde.dynamics.field(x), sde.diffusion(0.0, x)]))(
            line
        )

    both = jnp.stack(with_change(motion, sde))
    moved = rising | falling
    of_pair = jnp.where(moved[None, None, :, None], both, 0)
    leaks = jnp.abs(of_pair.sum(axis=2)).max() > 100 * epsilon() * jnp.abs(of_pair).max()
    middle = line[len(line) // 2]
    pull = jnp.diagonal(jax.jacfwd(sde.dynamics.field)(middle))
    infected = sde.dynamics.mask(sde.dynamics.model.infected)
    held = (pull < 0) | ((pull == 0) & (middle == 0)) | infected
    return (moved | ((both == 0).all(axis=(0, 1, 3)) & held)).all() & ~(falling.any() & leaks)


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
