"""How a model's state turns into data: a mean, and a distribution around it."""

import abc
from collections.abc import Callable, Mapping
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, gammaln
from jaxtyping import Array

from jaxepi.calibration.data.revisions import as_completeness
from jaxepi.errors import InputError, unknown
from jaxepi.models.delays.kernels import AbstractKernel
from jaxepi.models.flows import State
from jaxepi.numerics.arrays import (
    Numbers,
    Scalar,
    floats,
    optional_floats,
    require_nonnegative,
    require_positive,
)

_GAPS = ("missing", "accumulate")


class Snapshot:
    """A model at the time `t` of one row. Index it by name, or ask for a flow's total.

    A name that the model does not have is one of the `columns` of that row, such as the number
    tested. `days` is the share of the row's period on each day of the week, if a weekday effect
    needs it, and `complete` the share of the row that is reported so far, if that is below 1.

    Example:
        ```python
        jaxepi.Poisson(lambda snapshot: snapshot["I"] + 0.5 * snapshot.total("recovery"))
        ```
    """

    def __init__(
        self,
        t: Scalar,
        state: State,
        totals: Mapping[str, Array],
        days: Array | None = None,
        columns: Mapping[str, Array] | None = None,
        complete: Array | None = None,
    ) -> None:
        self.t = t
        self.state = state
        self.days = days
        self.columns = {} if columns is None else columns
        self.complete = complete
        self._totals = totals

    def __getitem__(self, name: str) -> Array:
        if name in self.state:
            return self.state[name]
        if name not in self.columns:
            raise unknown("compartment in an observation", name, [*self.state, *self.columns])
        return self.columns[name]

    def total(self, flow: str) -> Array:
        """What passed through `flow` in this row's period, noise included, after any delay."""
        return self._totals[flow]


class Total(eqx.Module):
    """Incidence as a mean: what passed through `flow` since the previous row.

    Attributes:
        flow: the name of a flow, or of an event.

    Example:
        ```python
        jaxepi.Poisson(jaxepi.Total("infection"))
        ```
    """

    flow: str = eqx.field(static=True)

    def __call__(self, snapshot: Snapshot) -> Array:
        return snapshot.total(self.flow)


OfSnapshot = Callable[[Snapshot], Numbers]
"""A function of what the model shows at a row of data."""


def number_or_function(value: Numbers | OfSnapshot) -> Array | OfSnapshot:
    return value if callable(value) else floats(value)


class AbstractObservation(eqx.Module):
    """One column of data.

    A new distribution implements the four abstract methods, from `expected` and its own fields.
    Those that are arrays can be estimated.

    Attributes:
        counts: whether the data must be whole numbers of zero or more.
        mean: a compartment, a `Total`, or any function of a `Snapshot`.
        column: which series it describes. Needed only if there are several.
        group: the index of the group that is observed, or those of several that are summed, such
            as `Axes.groups` gives. By default all are summed.
        reporting: a factor on the mean.
        delay: a kernel of the time from a flow to its report. It acts on each total. Unless it
            has a history, the flow is taken to have run at its first rate before the start.
        weekday: seven factors on the mean, Monday first, which are scaled to a mean of 1. A
            period of several days gets the mean of theirs.
        gaps: with `"accumulate"`, a total covers all the time since this column's previous
            value. With `"missing"` it covers the time since the previous row, as it does by
            default, but without a warning where gaps are regular.
        complete: the shares of the newest rows that are reported so far, newest first, which are
            factors on their means. With `"estimate"`, they come from the data's publications.

    Example:
        ```python
        jaxepi.Poisson(jaxepi.Total("infection"), reporting=0.3, delay=jaxepi.GammaDelay(2, 4.0))
        ```
    """

    counts: ClassVar[bool] = False
    normal_errors: ClassVar[bool] = False
    """Whether `gaussian` is exact, from which follows the chance of an interval."""
    mean: str | OfSnapshot
    column: str | None = eqx.field(default=None, static=True, kw_only=True)
    group: int | tuple[int, ...] | None = eqx.field(default=None, static=True, kw_only=True)
    reporting: Array = eqx.field(default=1.0, converter=floats, kw_only=True)
    delay: AbstractKernel | None = eqx.field(default=None, kw_only=True)
    weekday: Array | None = eqx.field(default=None, converter=optional_floats, kw_only=True)
    gaps: str | None = eqx.field(default=None, static=True, kw_only=True)
    complete: tuple[float, ...] | str | None = eqx.field(
        default=None, converter=as_completeness, static=True, kw_only=True
    )

    def __check_init__(self) -> None:
        if self.gaps not in (None, *_GAPS):
            raise unknown("treatment of gaps", self.gaps, _GAPS)
        if not isinstance(self.delay, AbstractKernel | None):
            raise InputError("delay must be a kernel, such as jaxepi.GammaDelay(3, mean=9).")
        if self.weekday is not None:
            if self.weekday.shape != (7,):
                raise InputError(
                    f"weekday has shape {self.weekday.shape}. Give seven factors, Monday first."
                )
            require_nonnegative("weekday", self.weekday)
            require_positive("the sum of weekday", self.weekday.sum())

    def expected(self, snapshot: Snapshot) -> Scalar:
        """`mean` at this row, for its group or all of them, times its other factors."""
        value = snapshot[self.mean] if isinstance(self.mean, str) else self.mean(snapshot)
        value = floats(value) * self.reporting
        if self.weekday is not None and snapshot.days is not None:
            value = value * (self.weekday * snapshot.days).sum() / self.weekday.mean()
        if snapshot.complete is not None:
            value = value * snapshot.complete
        return self._summed("mean", value)

    def _summed(self, what: str, value: Array) -> Scalar:
        """`value` added up over the groups that are observed."""
        if isinstance(self.group, tuple) and value.ndim == 1 and max(self.group) < len(value):
            return value[np.array(self.group)].sum()
        return value.sum() if self.group is None and value.ndim < 2 else self._one(what, value)

    def _one(self, what: str, value: Array) -> Scalar:
        if value.size == 1 and not self.group:
            return value.reshape(())
        if value.ndim == 0:
            return value
        if (
            not isinstance(self.group, int | np.integer)
            or value.ndim != 1
            or not 0 <= self.group < len(value)
        ):
            raise InputError(
                f"the {what} of an observation has shape {value.shape}, and its group is "
                f"{self.group}. Choose a group that exists, or sum over them."
            )
        return value[self.group]

    def _value(self, what: str, value: Array | OfSnapshot, snapshot: Snapshot) -> Scalar:
        return self._one(what, floats(value(snapshot) if callable(value) else value))

    def problem(self, value: float) -> str | None:
        """What is wrong with an observed value, if anything."""
        if self.counts and value < 0:
            return (
                "is not a count. Correct it or leave it empty; if a running total was revised "
                'downwards, set data.revisions to "missing", "zero" or "backfill"'
            )
        if self.counts and value != np.round(value):
            return "is not a count. Correct it, leave it empty, or use the normal distribution"
        return None if np.isfinite(value) else "is not finite. Correct it, or leave it empty"

    @abc.abstractmethod
    def log_density(self, y: Scalar, snapshot: Snapshot) -> Scalar:
        """The log-likelihood of `y`. Where `y` is impossible it is −∞, with a finite gradient."""

    @abc.abstractmethod
    def spread(self, snapshot: Snapshot) -> Array:
        """The distribution's second parameter, or a vector of several for `sample` to take."""

    @abc.abstractmethod
    def sample(
        self, generator: np.random.Generator, mean: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        """New observations, for finite means and spreads."""

    @abc.abstractmethod
    def gaussian(self, y: Scalar, snapshot: Snapshot) -> tuple[Scalar, Scalar, Scalar]:
        """For a Kalman filter: the residual, its variance, and the log Jacobian of its scale."""


class _AbstractCounts(AbstractObservation):
    counts: ClassVar[bool] = True

    @abc.abstractmethod
    def _log_mass(self, y: Scalar, mean: Scalar, snapshot: Snapshot) -> Scalar: ...

    @abc.abstractmethod
    def _variance(self, mean: Scalar, snapshot: Snapshot) -> Scalar: ...

    def log_density(self, y: Scalar, snapshot: Snapshot) -> Scalar:
        mean = self.expected(snapshot)
        empty = mean < 1e3 * jnp.finfo(mean.dtype).tiny ** 0.5
        mass = self._log_mass(y, jnp.where(empty, 1, mean), snapshot)
        return jnp.where(empty, jnp.where(y == 0, 0, -jnp.inf), mass)

    def gaussian(self, y: Scalar, snapshot: Snapshot) -> tuple[Scalar, Scalar, Scalar]:
        mean = self.expected(snapshot)
        # With this floor, a count that is certain to be 0 has a density of 1.
        return y - mean, self._variance(jnp.maximum(mean, 0), snapshot) + 1 / (2 * np.pi), floats(0)


def _poisson(generator: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """Past the range of NumPy's sampler, the noise is too small to matter."""
    return np.where(mean < 1e15, generator.poisson(np.clip(mean, 0, 1e15)), mean)


class Poisson(_AbstractCounts):
    """Counts whose variance is their mean."""

    def _log_mass(self, y: Scalar, mean: Scalar, snapshot: Snapshot) -> Scalar:
        return y * jnp.log(mean) - mean - gammaln(y + 1)

    def _variance(self, mean: Scalar, snapshot: Snapshot) -> Scalar:
        return mean

    def spread(self, snapshot: Snapshot) -> Scalar:
        return floats(0)

    def sample(
        self, generator: np.random.Generator, mean: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        return _poisson(generator, mean)


class NegativeBinomial(_AbstractCounts):
    """Counts with variance m + m²/size. `size` is a number, or a function of a `Snapshot`.

    Attributes:
        size: above zero. The larger it is, the nearer the counts are to Poisson's.
    """

    size: Array | OfSnapshot = eqx.field(converter=number_or_function)

    def __check_init__(self) -> None:
        if not callable(self.size):
            require_positive("size", self.size)

    def _log_mass(self, y: Scalar, mean: Scalar, snapshot: Snapshot) -> Scalar:
        size = self.spread(snapshot)
        ways = -betaln(size, y + 1) - jnp.log(size + y)
        return ways - size * jnp.log1p(mean / size) + y * jnp.log(mean / (mean + size))

    def _variance(self, mean: Scalar, snapshot: Snapshot) -> Scalar:
        return mean + mean**2 / self.spread(snapshot)

    def spread(self, snapshot: Snapshot) -> Scalar:
        return self._value("size", self.size, snapshot)

    def sample(
        self, generator: np.random.Generator, mean: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        size = np.maximum(spread, 1e-12)
        return _poisson(generator, mean * generator.gamma(size, 1 / size))


class _AbstractGaussian(AbstractObservation):
    """Normal errors on some scale.

    Attributes:
        sd: the standard deviation of the errors: a number, or a function of a `Snapshot`.
    """

    normal_errors: ClassVar[bool] = True
    sd: Array | OfSnapshot = eqx.field(converter=number_or_function)

    def __check_init__(self) -> None:
        if not callable(self.sd):
            require_positive("sd", self.sd)

    def _possible(self, snapshot: Snapshot) -> Array:
        return self.spread(snapshot) > 0

    def log_density(self, y: Scalar, snapshot: Snapshot) -> Scalar:
        residual, variance, jacobian = self.gaussian(y, snapshot)
        possible = self._possible(snapshot) & (variance > jnp.finfo(variance.dtype).tiny ** 0.25)
        variance = jnp.where(possible, variance, 1)
        density = jacobian - (residual**2 / variance + jnp.log(2 * np.pi * variance)) / 2
        return jnp.where(possible, density, -jnp.inf)

    def spread(self, snapshot: Snapshot) -> Scalar:
        return self._value("sd", self.sd, snapshot)


class Normal(_AbstractGaussian):
    """Normal errors. `sd` is a number, or a function of a `Snapshot`.

    Example:
        ```python
        jaxepi.Normal("I", sd=lambda snapshot: 1 + 0.1 * snapshot["I"].sum())
        ```
    """

    def gaussian(self, y: Scalar, snapshot: Snapshot) -> tuple[Scalar, Scalar, Scalar]:
        return y - self.expected(snapshot), self.spread(snapshot) ** 2, floats(0)

    def sample(
        self, generator: np.random.Generator, mean: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        return mean + spread * generator.normal(size=mean.shape)


class LogNormal(_AbstractGaussian):
    """log y is normal, with mean log m and the given `sd`."""

    def problem(self, value: float) -> str | None:
        if value <= 0:
            return "is not above zero. Leave it empty, or use another distribution"
        return super().problem(value)

    def _possible(self, snapshot: Snapshot) -> Array:
        return super()._possible(snapshot) & (self.expected(snapshot) > 0)

    def gaussian(self, y: Scalar, snapshot: Snapshot) -> tuple[Scalar, Scalar, Scalar]:
        mean = self.expected(snapshot)
        mean = jnp.maximum(mean, jnp.finfo(mean.dtype).tiny ** 0.5)
        return jnp.log(y / mean), self.spread(snapshot) ** 2, -jnp.log(y)

    def sample(
        self, generator: np.random.Generator, mean: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        return np.maximum(mean, 0) * np.exp(spread * generator.normal(size=mean.shape))
