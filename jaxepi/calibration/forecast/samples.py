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
        return self._quantiles(samples, levels, np.ones((1, len(samples)), bool))[0]

    def without_each_block(self, samples: np.ndarray, levels: Sequence[float]) -> np.ndarray:
        """The `quantiles` with each block of parameter draws left out in turn, on a first axis."""
        block = np.arange(len(samples)) * _BLOCKS // len(samples)
        return self._quantiles(samples, levels, block != np.arange(_BLOCKS)[:, None])

    def _quantiles(
        self, samples: np.ndarray, levels: Sequence[float], subsets: np.ndarray
    ) -> np.ndarray:
        """The least sample at or above each level, for each subset. One sort serves them all."""
        weights = subsets * self.weights[:: len(self.weights) // len(samples)]
        found = np.full((len(subsets), len(levels), samples.shape[1]), np.nan)
        # At level 0, the least sample that has any weight.
        least = np.maximum(levels, np.finfo(float).tiny)
        for row, values in enumerate(samples.T):
            order = np.argsort(values)
            order = order[np.isfinite(values[order])]
            for subset, upto in enumerate(np.cumsum(weights[:, order], axis=1)):
                if len(upto) and upto[-1] > 0:
                    found[subset, :, row] = values[order[np.searchsorted(upto / upto[-1], least)]]
        return found

    def paths(self, generator: np.random.Generator) -> dict[str, np.ndarray]:
        """The `observed` samples with equal weights, shuffled so that any part is a fair one."""
        count = len(self.weights)
        upto = np.cumsum(self.weights)
        spots = (np.arange(count) + generator.uniform()) / count * upto[-1]
        chosen = generator.permutation(np.searchsorted(upto, spots).clip(max=count - 1))
        return {name: samples[chosen] for name, samples in self.observed.items()}


def jackknife_error(without_each: np.ndarray) -> np.ndarray:
    """The standard error of an estimate, from its values without each independent block."""
    return np.sqrt((len(without_each) - 1) * np.var(without_each, axis=0))
