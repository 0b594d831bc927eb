"""The forecast that a model has to beat: no change, with the spread of past changes."""

from collections.abc import Sequence

import numpy as np

_GRID = 4096
"""Changes are rounded to this many levels on each side of zero, unless they are small counts."""


def flat_forecast(history: np.ndarray, steps: int, levels: Sequence[float]) -> np.ndarray:
    """Quantiles of the value that comes `steps` values after the last of `history`.

    It is a random walk whose steps are the past changes, each taken up or down with equal chance.
    Their sum comes from a convolution, so it has no Monte Carlo error. A series that has never
    been negative stays so.
    """
    changes = np.abs(np.diff(history))
    if not changes.any():
        return np.full(len(levels), history[-1])
    whole = (changes % 1 == 0).all() and changes.max() <= _GRID
    unit = 1.0 if whole else changes.max() / _GRID
    sizes = np.round(changes / unit).astype(int)
    reach = sizes.max()
    chances = np.bincount(reach + np.append(sizes, -sizes)) / (2 * len(sizes))
    length = 2 * reach * steps + 1
    below = np.cumsum(np.fft.irfft(np.fft.rfft(chances, length) ** steps, length))
    # Where a level falls between two possible sums, it takes their middle.
    sides = [np.searchsorted(below, np.array(levels) + nudge) for nudge in (-1e-9, 1e-9)]
    quantiles = history[-1] + unit * (np.mean(sides, axis=0) - reach * steps)
    return np.maximum(quantiles, 0) if (history >= 0).all() else quantiles
