"""The points of a global sensitivity analysis: Saltelli's design, from SciPy's Sobol' sequences."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxepi.errors import InputError
from jaxepi.numerics.variates.families import checked_numbers, split_text

REPLICATES = 16
"""The design is so many sequences, each scrambled on its own. Their spread gives the errors."""


@runtime_checkable
class HasQuantiles(Protocol):
    """A distribution of SciPy's, such as `scipy.stats.lognorm(0.2)`."""

    def ppf(self, q: ArrayLike, /) -> ArrayLike: ...


Range = Sequence[float] | str | HasQuantiles
"""(low, high) for a uniform distribution, text such as `"gamma(4, 2)"`, or one of SciPy's."""
_Quantiles = Callable[[np.ndarray], ArrayLike]


def saltelli_design(
    ranges: Mapping[str, Range], samples: int, generator: np.random.Generator, key: str
) -> Float[np.ndarray, "samples kinds names"]:
    """For each sample, the points A and B, and then for each name A with that name's value from B.

    The `samples` are rounded up, so that each replicate has a power of two of them.
    """
    from scipy.stats import qmc

    count = len(ranges)
    power = max(int(np.ceil(np.log2(samples / REPLICATES))), 1)
    shares = np.vstack(
        [qmc.Sobol(2 * count, rng=generator).random_base2(power) for _ in range(REPLICATES)]
    )
    # A share of exactly zero would be an infinite value.
    shares = shares.reshape(-1, 2, count) + 2.0**-31
    columns = [
        _quantiles(each, f"{key}.{name}")(shares[..., at])
        for at, (name, each) in enumerate(ranges.items())
    ]
    pairs = np.stack(columns, axis=-1)  # pyright: ignore[reportCallIssue, reportArgumentType]
    mixed = np.where(np.eye(count, dtype=bool), pairs[:, 1:], pairs[:, :1])
    return np.concatenate([pairs, mixed], axis=1)


def _quantiles(given: Range, key: str) -> _Quantiles:
    if isinstance(given, HasQuantiles):
        return given.ppf
    if isinstance(given, str) and (call := split_text(key, given)):
        return _of_family(call[0], *checked_numbers(key, *call)).ppf
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = np.nan
    if isinstance(given, str) or not -np.inf < low < high < np.inf:
        raise InputError(
            f"{key} is {given!r:.60}. Give [low, high] with the lower first, or a distribution such"
            ' as "log-normal(0, 0.2)".'
        )
    return lambda shares: low + (high - low) * shares


def _of_family(name: str, first: float, second: float = 1.0) -> HasQuantiles:
    from scipy import stats

    return {
        "normal": lambda: stats.norm(first, second),
        "half-normal": lambda: stats.halfnorm(scale=first),
        "log-normal": lambda: stats.lognorm(second, scale=np.exp(first)),
        "exponential": lambda: stats.expon(scale=1 / first),
        "gamma": lambda: stats.gamma(first, scale=1 / second),
        "beta": lambda: stats.beta(first, second),
        "uniform": lambda: stats.uniform(first, second - first),
    }[name]()
