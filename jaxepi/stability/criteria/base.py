"""What a notion of stability must provide, and the threshold of one that gives only a margin."""

import abc
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxepi.models.base import AbstractModel
from jaxepi.models.flows import Initial
from jaxepi.models.status import Status, first_problem
from jaxepi.numerics.arrays import (
    Scalar,
    derivative_of,
    floats,
    frozen,
    named_floats,
    nan_unless,
    require_count,
    require_positive,
)
from jaxepi.numerics.loops import Progress
from jaxepi.numerics.programs.compiling import jit
from jaxepi.numerics.roots import first_root
from jaxepi.stability.sampling.replicates import (
    NUDGE,
    REPLICATES,
    Gradients,
    arrays_of,
    attach_with_biases,
    root_gradients,
)

from .results import Margin, Threshold

_FIRST_SCALE = 1e-3
_SCAN_RATIO = 1.5
_SCANNED_SCALES = 36
"""The scan for a user's criterion runs from a thousandth of the noise to about 1,500 times it."""


class AbstractCriterion(eqx.Module):
    """A notion of stability, and how hard to work on it.

    A new criterion gives its `name` and its `margin`. It then has a threshold, and works with
    every function that explores one.

    Attributes:
        tolerance: the relative standard error wanted of a simulated threshold. The search picks
            paths, horizon and step to meet it, and aims at six times this for the gradient.
        max_rounds: the budget. A round is eight independent groups of paths.

    Example:
        ```python
        class Quiet(jaxepi.AbstractCriterion):
            # The stationary sd of I stays below 5.
            name = "quiet"
            exact = True

            def margin(self, model, initial, *, scale, key, start):
                found = jaxepi.stationary_fluctuations(model.with_noise_scale(scale), initial)
                return jaxepi.Margin.of(found.sd["I"].sum() ** 2 - 25)


        jaxepi.stability_margin(model, Quiet())
        ```
    """

    name: eqx.AbstractClassVar[str]
    about: ClassVar[str | None] = None
    """The state whose stability it judges, if there is one."""
    noise_stabilises: ClassVar[bool] = False
    """Whether more noise is usually the safer side."""
    is_probability: ClassVar[bool] = False
    """Whether its margin is a probability less `level`, rather than an exponent."""
    tolerance: float = eqx.field(default=0.003, kw_only=True)
    max_rounds: int = eqx.field(default=300, kw_only=True, static=True)

    def __check_init__(self) -> None:
        require_positive("tolerance", self.tolerance)
        require_count("max_rounds", self.max_rounds)

    @property
    def exact(self) -> bool:
        """Whether its margin has no error. Searches over parameters then take more steps."""
        return False

    @property
    def level(self) -> float:
        """What its margin is measured from."""
        return 0.0

    def check(self, model: AbstractModel, initial: Initial | None = None) -> None:
        """Raise an `InputError` if this criterion cannot work on `model`."""

    @abc.abstractmethod
    def margin(
        self,
        model: AbstractModel,
        initial: Initial | None,
        *,
        scale: Scalar,
        key: PRNGKeyArray | None,
        start: Scalar,
    ) -> Margin:
        """A number that is negative while stable, as `Margin.of(value, standard_error)`.

        It must work under `jit` and `grad`, and be continuous in `scale` for one `key`. The
        arguments are those of `stability_margin`, and `model.with_noise_scale(scale)` applies
        the scale. Unless the criterion is `exact`, a threshold's gradient and its error come from
        the margin under several keys.
        """

    def threshold(
        self,
        model: AbstractModel,
        initial: Initial | None,
        *,
        key: PRNGKeyArray | None,
        start: Scalar,
        progress: Progress | None,
    ) -> Threshold:
        """Where the margin first changes sign. The arguments are those of `noise_threshold`."""
        return _threshold_of_margin((self, model, named_floats(initial or {}), start), key)


_Given = tuple[AbstractCriterion, AbstractModel, Initial, Scalar]
"""All that a threshold is differentiated in: the criterion, the model, its state and its start."""


def _margin(given: _Given, key: PRNGKeyArray | None, scale: Scalar) -> Margin:
    criterion, model, initial, start = given
    return criterion.margin(model, initial, scale=scale, key=key, start=start)


def _sampled_gradients(
    given: _Given, root: Scalar, error: Scalar, key: PRNGKeyArray
) -> Float[Array, "4 replicates values"]:
    """The root's gradient in the `given` arrays, and its biases, from a key for each replicate.

    A step or a horizon is the criterion's own affair, and shows only in the root's `error`.
    """

    def margin(varied: tuple[_Given, Scalar], key: PRNGKeyArray) -> Scalar:
        given, scale = varied
        return _margin(given, key, scale).value

    def at(scale: Scalar) -> Gradients:
        def sample(key: PRNGKeyArray) -> tuple[Array, Scalar]:
            gradient, slope = eqx.filter_grad(margin)((given, scale), key)
            return arrays_of(gradient), slope

        gradients, slopes = jax.lax.map(sample, jax.random.split(key, REPLICATES))
        return root_gradients(gradients, slopes, slopes.mean())

    here, nudged = jax.lax.map(at, root * floats([1, 1 + NUDGE]))
    none = jnp.zeros_like(here)
    return jnp.stack([here, none, none, error * (nudged - here) / (NUDGE * root)])


@jit
def _threshold_of_margin(given: _Given, key: PRNGKeyArray | None) -> Threshold:
    criterion = given[0]
    moving = partial(_margin, given, key)
    still = partial(_margin, frozen(given), key)
    noiseless = still(floats(0))
    rising = noiseless.value < 0
    root = first_root(
        lambda scale: jnp.where(rising, 1, -1) * still(scale).value,
        floats(0),
        lambda count: _FIRST_SCALE * _SCAN_RATIO**count,
        jnp.where(noiseless.status == Status.found, _SCANNED_SCALES, 0),
    )
    # Reverse mode alone passes through an ensemble, so the implicit derivative is written out.
    slope = jax.grad(lambda scale: still(scale).value)(root.value)
    both = jax.lax.map(moving, jnp.stack([root.value, floats(1)]))
    at_root, now = (jax.tree.map(lambda x, row=row: x[row], both) for row in (0, 1))
    status = first_problem(
        (noiseless.status != Status.found, noiseless.status),
        (at_root.status != Status.found, at_root.status),
        (~root.found, Status.where(rising, Status.always_stable, Status.never_stable)),
    )
    exists = status == Status.found
    error = nan_unless(exists, frozen(at_root.standard_error) / jnp.abs(slope))
    biases = None
    if key is None or criterion.exact:
        replicates = nan_unless(exists, root.value - derivative_of(at_root.replicates) / slope)
    else:
        gradients = _sampled_gradients(frozen(given), root.value, error, key)
        _, replicates, biases = attach_with_biases(root.value, gradients, given, exists)
    return Threshold(
        scale=replicates.mean(),
        standard_error=error,
        stable_below=rising,
        status=status,
        margin=now,
        replicates=replicates,
        searched=root.value,
        step=floats(0),
        horizon=floats(0),
        paths=jnp.int32(0),
        gradient_biases=biases,
    )
