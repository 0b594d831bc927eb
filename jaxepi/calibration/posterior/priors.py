"""Priors on a parameter or on its reciprocal: NumPyro distributions, or text as `normal(2, 1)`.

NumPyro is slow to import, so it is loaded only once a density is needed.
"""

import abc
import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxepi.errors import InputError
from jaxepi.numerics.arrays import Scalar, floats
from jaxepi.numerics.variates.families import FAMILIES, Interval, checked_numbers, split_text


@runtime_checkable
class Distribution(Protocol):
    """Stands for `numpyro.distributions.Distribution` in annotations, without importing it."""

    def log_prob(self, value: Array, /) -> ArrayLike: ...


PriorLike = str | Distribution
"""A prior: text such as `"normal(2, 1)"`, or a scalar, continuous NumPyro distribution.

Example:
    ```python
    prior: jaxepi.PriorLike = "normal(5, 1)"
    jaxepi.fit(
        model, initial, data, jaxepi.Poisson("I"),
        estimate=["recovery"], priors={"1/recovery": prior}, penalise=True, key=key,
    )
    ```
"""

_DIGEST_OFFSETS = np.geomspace(1e-9, 1e9, 1001)
"""Where a density is read to identify it: 4% apart, over any scale that a parameter may have."""


class AbstractPrior(eqx.Module):
    """A distribution of a parameter or, if `reciprocal`, of one over it."""

    reciprocal: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def distribution(self) -> Distribution: ...

    @abc.abstractmethod
    def distribution_support(self) -> Interval: ...

    @property
    def support(self) -> Interval:
        """The range of the parameter itself."""
        low, high = self.distribution_support()
        if not self.reciprocal:
            return low, high
        if high <= 0:
            return 1 / high if high < 0 else -np.inf, 1 / low
        # The reciprocals of a range around zero form two rays. The positive one is taken.
        return 1 / high, 1 / low if low > 0 else np.inf

    def log_density(self, x: Scalar) -> Scalar:
        """The log density of the parameter itself, at an `x` inside `support`."""
        log_prob = self.distribution().log_prob
        if self.reciprocal:
            return jnp.asarray(log_prob(1 / x)) - 2 * jnp.log(jnp.abs(x))
        return jnp.asarray(log_prob(x))


class Prior(AbstractPrior):
    """A prior that was given as text. Stored checkpoints know it by its name and its fields."""

    family: str = eqx.field(static=True)
    arguments: tuple[float, ...] = eqx.field(static=True)
    reciprocal: bool = eqx.field(static=True)

    def distribution(self) -> Distribution:
        from numpyro import distributions

        make = getattr(distributions, FAMILIES[self.family].numpyro_name)
        return make(*map(floats, self.arguments), validate_args=False)

    def distribution_support(self) -> Interval:
        low, high = FAMILIES[self.family].support or self.arguments
        return low, high


@dataclass(frozen=True)
class _Identified:
    """A distribution whose `repr`, which checkpoints go by, is a digest of its density.

    Its own pytree will not do. The order of the leaves changes from one process to the next, and
    a subclass loses any attribute that it has not declared.
    """

    digest: str
    distribution: Distribution = field(repr=False)


class DistributionPrior(AbstractPrior):
    """A prior that was given as a NumPyro distribution."""

    given: _Identified = eqx.field(static=True)
    ends: Interval = eqx.field(static=True)
    reciprocal: bool = eqx.field(static=True)

    def distribution(self) -> Distribution:
        return self.given.distribution

    def distribution_support(self) -> Interval:
        return self.ends


def parse_priors(priors: Mapping[str, PriorLike]) -> dict[str, AbstractPrior]:
    """Check priors, and list them by parameter. The key `1/name` puts one on the reciprocal."""
    parsed: dict[str, AbstractPrior] = {}
    for key, given in priors.items():
        name = re.sub(r"^\s*1\s*/\s*", "", key)
        if name in parsed:
            raise InputError(f"{name} has two priors. Give one prior, on it or on 1/{name}.")
        if isinstance(given, Distribution):
            parsed[name] = _from_distribution(key, given, reciprocal=name != key)
        else:
            parsed[name] = _from_text(key, str(given), reciprocal=name != key)
    return parsed


def _from_text(key: str, text: str, *, reciprocal: bool) -> Prior:
    what = f"the prior of {key}"
    if (call := split_text(what, text)) is None:
        raise InputError(
            f"{what} is '{text}'. Give one prior, such as normal(2, 1), or in Python a NumPyro "
            "distribution."
        )
    return Prior(family=call[0], arguments=checked_numbers(what, *call), reciprocal=reciprocal)


def _from_distribution(key: str, given: Distribution, *, reciprocal: bool) -> DistributionPrior:
    ends = _checked_support(key, given)
    densities = np.asarray(given.log_prob(floats(_points_within(ends))))
    if not np.isfinite(densities).any():
        raise InputError(f"the prior of {key} has no finite density. Check its arguments.")
    digest = hashlib.sha256(type(given).__name__.encode() + densities.tobytes()).hexdigest()
    return DistributionPrior(given=_Identified(digest, given), ends=ends, reciprocal=reciprocal)


def _checked_support(key: str, given: Distribution) -> Interval:
    """The ends of the support of a distribution that can be the prior of one number."""
    from numpyro import distributions

    if not isinstance(given, distributions.Distribution):
        raise InputError(
            f"the prior of {key} is {given!r:.80}. Give a NumPyro distribution with its arguments, "
            "such as numpyro.distributions.Normal(2, 1)."
        )
    subject = f"the prior of {key}, a {type(given).__name__},"
    if given.event_shape:
        raise InputError(f"{subject} is multivariate. Give a distribution of one number.")
    if given.batch_shape:
        raise InputError(
            f"{subject} is a batch of shape {given.batch_shape}. Give it single numbers as "
            "arguments. For priors that differ by entry, estimate name[0], name[1], … apart."
        )
    support = given.support
    if isinstance(given, distributions.Delta) or (support is not None and support.is_discrete):
        raise InputError(f"{subject} is discrete. A fit needs a continuous distribution.")
    bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    if not bounded and support is not distributions.constraints.real:
        raise InputError(
            f"{subject} has the support {support!r}. Give one whose support is an interval, a "
            "half-line or the real line."
        )
    low = float(getattr(support, "lower_bound", -np.inf))
    high = float(getattr(support, "upper_bound", np.inf))
    if not low < high:
        raise InputError(f"{subject} runs from {low:g} to {high:g}. Give the lower end first.")
    return low, high


def _points_within(ends: Interval) -> Float[np.ndarray, " points"]:
    """Points near each end of an interval and near zero, and all across it if it is finite."""
    low, high = ends
    anchors = [anchor for anchor in (low, 0.0, high) if np.isfinite(anchor)]
    pieces = [anchor + sign * _DIGEST_OFFSETS for anchor in anchors for sign in (-1, 1)]
    if np.isfinite(high - low):
        pieces.append(np.linspace(low, high, len(_DIGEST_OFFSETS)))
    points = np.concatenate(pieces).astype(jnp.result_type(float))
    return points[(low < points) & (points < high)]


def log_prior(priors: tuple[AbstractPrior | None, ...], x: Float[Array, " unknowns"]) -> Scalar:
    """The joint log density. A value without a prior is flat between its bounds."""
    terms = [prior.log_density(x[index]) for index, prior in enumerate(priors) if prior is not None]
    return sum(terms, floats(0))
