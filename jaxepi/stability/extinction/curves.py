"""The margin and the threshold of a formula that gives the exponent at any scale of the noise."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxepi.models.status import Status, first_problem
from jaxepi.numerics.arrays import Scalar, derivative_of, floats, frozen, nan_unless
from jaxepi.numerics.programs.compiling import jit_summary
from jaxepi.numerics.roots import first_root
from jaxepi.stability.criteria.results import Margin, Threshold
from jaxepi.stability.search.newton import SCAN_RATIO

from .general import ExtinctionEstimator

_SCANNED_SCALES = 48
_ACCURACY = 1e-3
"""A result with a larger relative error is not used."""


def scales_of(general: ExtinctionEstimator) -> dict[str, Scalar]:
    """The fields of `AbstractExponentCurve` that come from the estimator."""
    return frozen({name: getattr(general, name) for name in ("lowest", "first", "last", "unit")})


class AbstractExponentCurve(eqx.Module):
    """A result that it cannot resolve is `Status.not_converged`.

    Attributes:
        holds: the model is of the right kind.
        lowest, first, last, unit: as in `ExtinctionEstimator`.
    """

    holds: Bool[Array, ""]
    lowest: Scalar
    first: Scalar
    last: Scalar
    unit: Scalar

    @abc.abstractmethod
    def exponent(self, scale: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """The exponent, the same by a coarser rule, and the error of the first."""

    def value(self, scale: Scalar) -> Scalar:
        return self.exponent(scale)[0]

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
        scales = jnp.clip(still.first * rungs, still.lowest, still.last).at[-1].set(still.last)
        # Without noise, the other scales are not finite.
        scales = scales.at[0].set(still.lowest)
        values, _, errors = jax.lax.map(still.exponent, scales)
        stable = values[0] < 0
        changed = (values < 0) != stable
        before = jnp.cumsum(changed) == 0
        above = jnp.argmax(changed)
        root = first_root(
            lambda scale: jnp.where(stable, 1, -1) * still.value(scale),
            scales[above - 1],
            lambda _: scales[above],
            changed.any().astype(int),
        )
        slope = jax.grad(lambda scale: still.value(scale))(root.value)
        fine, coarse, error = self.exponent(root.value)
        error = (error + frozen(jnp.abs(fine))) / jnp.abs(slope)
        clear = jnp.where(before, jnp.abs(values) > errors, True).all()
        resolved = clear & (~changed.any() | (error <= _ACCURACY * root.value))
        status = first_problem(
            (~self.holds, Status.not_converged),
            ((searchable != Status.found) & jnp.isfinite(errors[0]), searchable),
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
