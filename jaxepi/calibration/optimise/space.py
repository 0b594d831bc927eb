"""The unconstrained scale on which parameters are optimised and sampled."""

from collections.abc import Collection, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxepi.errors import InputError
from jaxepi.models.selection import Selection, Values
from jaxepi.numerics.arrays import Scalar, floats
from jaxepi.numerics.programs.compiling import jit

Point = Float[Array, " unknowns"]
_Points = Float[Array | np.ndarray, "*batch unknowns"]


class Space(eqx.Module):
    """Each value's scale: logit between two bounds, log beside one, or else in units of its start.

    Without bounds or a prior, a value that starts above zero is kept so, and any other is free. The
    weights of a network are free too, and their unit is 1, since they start at random.

    Args:
        names: the values to estimate, whole or in part.
        values: all the problem's values, at the start.
        bounds: name → (low, high).
        supports: name → the range of its prior, which narrows its bounds.
        weights: the names of such weights.
    """

    selection: Selection
    low: Point
    high: Point
    unit: Point
    labels: tuple[str, ...] = eqx.field(static=True)
    weights: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        names: Sequence[str],
        values: Values,
        bounds: Mapping[str, Sequence[float]] | None = None,
        supports: Mapping[str, tuple[float, float]] | None = None,
        weights: Collection[str] = (),
    ) -> None:
        self.selection = Selection(names, values)
        self.labels = tuple(self.selection.labels(values))
        start = self.selection.known(values)
        is_weight = np.array(
            [whole in weights for whole, at, _ in self.selection.parts for _ in at], bool
        )
        self.weights = tuple(np.flatnonzero(is_weight).tolist()) or None
        entries = zip(
            self.labels,
            start,
            (start > 0) & ~is_weight,
            self.selection.spread(bounds or {}, None, "the bounds"),
            self.selection.spread(supports or {}, None, "the priors"),
            strict=True,
        )
        ranges = np.reshape([_range(*entry) for entry in entries], (-1, 2))
        self.low = floats(ranges[:, 0])
        self.high = floats(ranges[:, 1])
        self.unit = floats(np.where((start == 0) | is_weight, 1, np.abs(start)))

    def _sides(self) -> tuple[Array, Array, Array, Array]:
        """Which entries have a lower and an upper bound, and those bounds with 0 for none."""
        has_low = jnp.isfinite(self.low)
        has_high = jnp.isfinite(self.high)
        return has_low, has_high, jnp.where(has_low, self.low, 0), jnp.where(has_high, self.high, 0)

    @jit
    def natural(self, z: _Points) -> Float[Array, "*batch unknowns"]:
        """The parameters at points of the unconstrained scale."""
        has_low, has_high, low, high, unit, z = jnp.broadcast_arrays(*self._sides(), self.unit, z)
        # An overflow in a case that is not taken would still make the gradient NaN.
        distance = jnp.exp(jnp.where(has_low ^ has_high, jnp.where(has_low, z, -z), 0))
        one_sided = jnp.where(has_low, low + distance, high - distance)
        two_sided = low + (high - low) * jax.nn.sigmoid(z)
        otherwise = jnp.where(has_low | has_high, one_sided, unit * z)
        return jnp.where(has_low & has_high, two_sided, otherwise)

    @jit
    def free(self, x: _Points) -> Float[Array, "*batch unknowns"]:
        """The inverse of `natural`."""
        has_low, has_high, low, high, unit, x = jnp.broadcast_arrays(*self._sides(), self.unit, x)
        above_low = jnp.where(has_low, x - low, 1)
        below_high = jnp.where(has_high, high - x, 1)
        return jnp.where(has_low | has_high, jnp.log(above_low) - jnp.log(below_high), x / unit)

    def log_jacobian(self, z: Point) -> Scalar:
        """The log determinant of the derivative of `natural`, which acts on each entry alone."""
        _, slopes = jax.jvp(self.natural, (z,), (jnp.ones_like(z),))
        return jnp.log(slopes).sum()

    def start(self, values: Values) -> Float[np.ndarray, " unknowns"]:
        """The point at which the estimated entries are as in `values`."""
        return np.asarray(self.free(self.selection.known(values)), dtype=float)

    def values(self, base: Values, z: _Points) -> Values:
        """`base`, with the estimated entries as at `z`."""
        return self.selection.put(base, self.natural(z))


def _range(
    label: str,
    start: float,
    positive: bool,
    bounds: Sequence[float] | None,
    support: tuple[float, float] | None,
) -> tuple[float, float]:
    """Where one entry may go: within its bounds, and within the support of its prior."""
    if bounds is None:
        bounds = (0 if positive and support is None else -np.inf, np.inf)
    support = support or (-np.inf, np.inf)
    if np.shape(bounds) != (2,) or not bounds[0] < bounds[1]:
        raise InputError(f"the bounds of {label} are {bounds}. Give [low, high], with low < high.")
    low = max(bounds[0], support[0])
    high = min(bounds[1], support[1])
    if not low < start < high:
        raise InputError(
            f"{label} starts at {start:g}, which is not inside its bounds "
            f"[{low:g}, {high:g}]. Start it strictly inside them, or widen them."
        )
    return low, high
