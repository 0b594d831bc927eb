"""Weighted samples of a fitted model at each row, and their quantiles with errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_BLOCKS = 8
"""The parameter draws fall into so many independent blocks, which a jackknife leaves out."""


@dataclass(frozen=True)
class PredictiveSamples:
    """Weighted samples at each row, given the rows up to it. Arrays are samples × rows.

    Attributes:
        observed: column → new observations.
        expected: column → their means.
        independent: the effective number of parameter draws behind the samples.
        one_step: column → new observations, given the rows before alone.
        reproduction: Rₜ, for every fourth sample.
        smoothed: the same, given later rows too.
    """

    weights: np.ndarray
    observed: dict[str, np.ndarray]
    expected: dict[str, np.ndarray]
    independent: float
    one_step: dict[str, np.ndarray]
    reproduction: np.ndarray
    smoothed: np.ndarray

    def quantiles(self, samples: np.ndarray, levels: Sequence[float]) -> np.ndarray:
        """Levels × rows. Samples that are not finite are left out."""
        weights = self.weights[:: len(self.weights) // len(samples)]
        weights = np.where(np.isfinite(samples), weights[:, None], 0)
        empty = ~weights.any(axis=0)
        found = np.quantile(
            np.nan_to_num(samples), levels, axis=0, weights=weights + empty, method="inverted_cdf"
        )
        return np.where(empty, np.nan, found)

    def without_each_block(self, samples: np.ndarray, levels: Sequence[float]) -> np.ndarray:
        """The `quantiles` with each block of parameter draws left out in turn, on a first axis."""
        block = (np.arange(len(samples)) * _BLOCKS // len(samples))[:, None]
        return np.array(
            [self.quantiles(np.where(block == n, np.nan, samples), levels) for n in range(_BLOCKS)]
        )


def jackknife_error(without_each: np.ndarray) -> np.ndarray:
    """The standard error of an estimate, from its values without each independent block."""
    return np.sqrt((len(without_each) - 1) * np.var(without_each, axis=0))
