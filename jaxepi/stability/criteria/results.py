"""What a criterion finds: a margin at one noise, and the threshold at which that changes sign."""

import dataclasses
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxepi.models.status import Status, first_problem
from jaxepi.numerics.arrays import Numbers, Scalar, floats, frozen, nan_unless
from jaxepi.presenting import Described, Tabulated

Found = TypeVar("Found", "Margin", "Threshold")


class Margin(Described, eqx.Module):
    """How far a model is from the edge of a criterion. It is negative while stable.

    Attributes:
        value: lim (1/t) log E|x|ᵖ for moments; lim (1/t) log|x| for `AlmostSure` and
            `Extinction`; the probability less its level for `Escape`. NaN unless found.
        standard_error: from sampling, the step and the horizon. Zero for an exact value.
        status: whether it was found. `Status[status]` says why not.
        replicates: copies of `value` whose gradients come from independent paths, so that their
            spread gives the error of its gradient.
        residents: for an invader, the other infected compartments that persist at this noise.

    Example:
        ```python
        jaxepi.Margin.of(-0.2, standard_error=0.01)
        ```
    """

    value: Scalar
    standard_error: Scalar
    status: Status
    replicates: Float[Array, " replicates"]
    residents: tuple[str, ...] | None = eqx.field(default=None, static=True)

    @classmethod
    def of(cls, value: Numbers, standard_error: Numbers = 0.0) -> "Margin":
        """The margin of a criterion of your own. A `value` of NaN says that there is none."""
        value = floats(value).reshape(())
        status = first_problem((jnp.isnan(value), Status.undefined))
        error = nan_unless(status == Status.found, frozen(floats(standard_error).reshape(())))
        return cls(value, error, status, value[None])


class Threshold(Tabulated, eqx.Module):
    """The noise at which a criterion changes its verdict, or the reason why there is none.

    Attributes:
        scale: the factor on all the model's noise at the first such change, going up from no
            noise. It is differentiable, and NaN unless `status` is `Status.found`.
        standard_error: of `scale`, from sampling, the step and the horizon. Zero if exact.
        stable_below: whether the stable side is the one with less noise.
        status: whether it was found. `Status[status]` says why not.
        margin: at the model's own noise.
        replicates: as in `Margin`, for `scale`.
        searched: the scale at which a simulated search ended.
        step: the time step that the search settled on. It is zero for an exact threshold.
        horizon: likewise, the length of each path.
        paths: likewise, their number.
        probability: for `Escape`, the share of fresh paths that escaped at `scale`, without
            smoothing.
        probability_error: its standard error.
        gradient_biases: zeros. The gradients of each row are independent samples of what one cause
            adds to the gradient of `scale`: the step, the horizon, and the error of `scale` itself.
        bracket: for a simulated search, two scales between which the threshold lies, even if the
            search did not converge. The second is infinite if no change of verdict has been seen.
        residents: as in `Margin`, at `scale`.
    """

    scale: Scalar
    standard_error: Scalar
    stable_below: Bool[Array, ""]
    status: Status
    margin: Margin
    replicates: Float[Array, " replicates"]
    searched: Scalar
    step: Scalar
    horizon: Scalar
    paths: Int[Array, ""]
    probability: Scalar | None = None
    probability_error: Scalar | None = None
    gradient_biases: Float[Array, "kinds samples"] | None = None
    bracket: Float[Array, " 2"] | None = None
    residents: tuple[str, ...] | None = eqx.field(default=None, static=True)

    @property
    def found(self) -> Bool[Array, ""]:
        """Whether `status` is `Status.found`."""
        return jnp.asarray(self.status == Status.found)

    @property
    def exponent(self) -> Scalar:
        """The growth exponent at the model's own noise. `Escape` has none."""
        return self.margin.value if self.probability is None else floats(jnp.nan)


def in_form_of(simulated: Found, exact: Found) -> Found:
    """An `exact` result with the shapes of a `simulated` one, so that a trace can choose either."""
    replicates = jnp.broadcast_to(exact.replicates, simulated.replicates.shape)
    if isinstance(exact, Margin) or isinstance(simulated, Margin):
        return dataclasses.replace(exact, replicates=replicates)
    assert simulated.gradient_biases is not None and exact.gradient_biases is not None
    return dataclasses.replace(
        exact,
        replicates=replicates,
        margin=in_form_of(simulated.margin, exact.margin),
        gradient_biases=jnp.zeros_like(simulated.gradient_biases)
        .at[0]
        .set(exact.gradient_biases[0]),
        bracket=jnp.full(2, frozen(exact.scale)),
    )
