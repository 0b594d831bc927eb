"""Observed counts that cannot exceed a number of trials, such as reports among true cases."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array

from jaxepi.numerics.arrays import Scalar, epsilon, floats, require_nonnegative, require_positive

from .base import AbstractObservation, OfSnapshot, Snapshot, number_or_function

_ROUNDING_UNITS = 64
"""A mean such as 1.0 × trials may pass the trials by a few units of rounding."""


class _AbstractBounded(AbstractObservation):
    """Counts with an upper limit.

    Attributes:
        trials: the most that a count can be: a number, or a function of a `Snapshot`.
    """

    counts: ClassVar[bool] = True
    trials: Array | OfSnapshot = eqx.field(converter=number_or_function)

    def __check_init__(self) -> None:
        if not callable(self.trials):
            require_nonnegative("trials", self.trials)

    @abc.abstractmethod
    def _log_order(self, y: Scalar, failures: Scalar, chance: Scalar, snapshot: Snapshot) -> Scalar:
        """The log probability of one order of successes and failures, for 0 < `chance` < 1."""

    @abc.abstractmethod
    def _inflation(self, trials: Scalar, snapshot: Snapshot) -> Scalar:
        """The variance over the binomial one."""

    def _trials(self, snapshot: Snapshot) -> Scalar:
        """The trials at this row. They are summed over the groups if the mean is."""
        value = floats(self.trials(snapshot) if callable(self.trials) else self.trials)
        return self._summed("trials", value)

    def _chance(self, snapshot: Snapshot) -> Scalar:
        trials = self._trials(snapshot)
        return self.expected(snapshot) / jnp.where(trials > 0, trials, 1)

    def log_density(self, y: Scalar, snapshot: Snapshot) -> Scalar:
        trials = self._trials(snapshot)
        chance = self._chance(snapshot)
        slack = _ROUNDING_UNITS * epsilon()
        never = (chance < jnp.finfo(chance.dtype).tiny ** 0.5) | (trials <= 0)
        always = chance > 1 - slack
        within = y <= trials * (1 + slack)
        failures = jnp.where(within & (y < trials), trials - y, 0)
        orders = gammaln(y + failures + 1) - gammaln(y + 1) - gammaln(failures + 1)
        mass = orders + self._log_order(
            y, failures, jnp.where(never | always, 0.5, chance), snapshot
        )
        certain = jnp.where(never, y == 0, (failures < 0.5) & (chance < 1 + slack))
        mass = jnp.where(never | always, jnp.where(certain, 0, -jnp.inf), mass)
        return jnp.where(within | never, mass, -jnp.inf)

    def gaussian(self, y: Scalar, snapshot: Snapshot) -> tuple[Scalar, Scalar, Scalar]:
        trials = jnp.maximum(self._trials(snapshot), 0)
        chance = jnp.clip(self._chance(snapshot), 0, 1)
        variance = trials * chance * (1 - chance) * self._inflation(trials, snapshot)
        # With this floor, a count that is certain has a density of 1.
        return y - self.expected(snapshot), variance + 1 / (2 * np.pi), floats(0)


def _whole_trials(mean: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The trials as whole numbers, and the chance of each."""
    chance = np.clip(mean / np.where(trials > 0, trials, 1), 0, 1)
    return np.clip(np.round(trials), 0, 1e18).astype(np.int64), chance


class Binomial(_AbstractBounded):
    """Successes among `trials`, each with the chance `mean`/`trials`.

    `trials` is a number, or a function of a `Snapshot`. A mean above it is impossible.

    Example:
        ```python
        jaxepi.Binomial(jaxepi.Total("onset"), trials=jaxepi.Total("onset"), reporting=0.6)
        ```
    """

    def _log_order(self, y: Scalar, failures: Scalar, chance: Scalar, snapshot: Snapshot) -> Scalar:
        return y * jnp.log(chance) + failures * jnp.log1p(-chance)

    def _inflation(self, trials: Scalar, snapshot: Snapshot) -> Scalar:
        return floats(1)

    def spread(self, snapshot: Snapshot) -> Scalar:
        return self._trials(snapshot)

    def sample(
        self, generator: np.random.Generator, mean: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        return generator.binomial(*_whole_trials(mean, spread))


class BetaBinomial(_AbstractBounded):
    """As `Binomial`, with a chance that varies from row to row about p = `mean`/`trials`.

    That chance is Beta(p·size, (1 − p)·size), so a large `size` gives the binomial.

    Attributes:
        size: above zero. The smaller it is, the more the chance varies.
    """

    size: Array | OfSnapshot = eqx.field(converter=number_or_function)

    def __check_init__(self) -> None:
        if not callable(self.size):
            require_positive("size", self.size)

    def _log_order(self, y: Scalar, failures: Scalar, chance: Scalar, snapshot: Snapshot) -> Scalar:
        size = self._value("size", self.size, snapshot)

        def rising(start: Scalar, count: Scalar) -> Scalar:
            return gammaln(start + count) - gammaln(start)

        both = rising(chance * size, y) + rising((1 - chance) * size, failures)
        return both - rising(size, y + failures)

    def _inflation(self, trials: Scalar, snapshot: Snapshot) -> Scalar:
        size = self._value("size", self.size, snapshot)
        return (size + trials) / (size + 1)

    def spread(self, snapshot: Snapshot) -> Array:
        return jnp.stack([self._trials(snapshot), self._value("size", self.size, snapshot)])

    def sample(
        self,
        generator: np.random.Generator,
        mean: np.ndarray,
        spread: np.ndarray,
        size: np.ndarray | float = np.inf,
    ) -> np.ndarray:
        trials, chance = _whole_trials(mean, spread)
        varies = (chance > 0) & (chance < 1) & np.isfinite(size)
        shapes = np.where(varies, [chance * size, (1 - chance) * size], 1)
        return generator.binomial(trials, np.where(varies, generator.beta(*shapes), chance))
