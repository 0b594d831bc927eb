"""Time averages along independent paths, and whether they have settled.

Values along one path are correlated, but the averages of different paths are not. Each estimate
is a mean of such averages, so their spread gives its error whatever the autocorrelation.

A path is cut into four quarters. The first is the burn-in, and the others are averaged. Only sums
over paths are kept, so memory grows with neither their number nor their length.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxepi.numerics.arrays import epsilon

QUARTERS = 4
Paths = Float[np.ndarray, "entries paths times"]
"""An entry is one name in one group. The times are the start, and then the four quarters."""
Entries = Float[np.ndarray, " entries"]

BINS = 60
_TAIL = 0.0005
"""The share of the law that lies beyond each end of the density's bins."""
_PROBED_LEVELS = 33
_NEIGHBOURS = (-0.3, -0.1, 0.0, 0.1, 0.3)
"""The distribution function is measured at these offsets, in log odds, from each wanted level."""
_VANISHED = 1e-9
"""An entry below this share of its earlier size has decayed to zero."""
_FALSE_ALARMS = 1e-3
"""How often chance alone may pass for a difference, in any of the tests made together."""
_MOST_BETWEEN_PATHS = 0.1
"""The share of the variance that may lie between the paths' averages.

That share is 2τ/T for a correlation time τ, so the burn-in of T/3 then lasts at least 7τ.
"""


class Statistics(NamedTuple):
    """A value for each statistic of the law: its estimate, or an error of that."""

    mean: Entries
    sd: Entries
    quantiles: Float[np.ndarray, "levels entries"]
    density: Float[np.ndarray, "bins entries"]


class RunningMean:
    """The mean over paths of some values, with its standard error."""

    def __init__(self) -> None:
        self.count = 0
        self.mean: np.ndarray = np.zeros(())
        self._squares = np.zeros(())

    def add(self, values: Float[np.ndarray, "*shape paths"]) -> None:
        """Merge more paths, by the update of Chan, Golub and LeVeque."""
        added = values.shape[-1]
        gap = values.mean(axis=-1) - self.mean
        share = added / (self.count + added)
        self._squares = self._squares + added * values.var(axis=-1) + self.count * share * gap**2
        self.mean = self.mean + share * gap
        self.count += added

    @property
    def variance(self) -> np.ndarray:
        return self._squares / (self.count - 1)

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(self.variance / self.count)


@dataclass(frozen=True)
class Landmarks:
    """Values from a first batch of paths, against which all batches are measured.

    Attributes:
        probes: where the distribution function is measured, in order.
        edges: of the density's bins.
        size: the largest mean size that each entry had, the start included.
    """

    levels: tuple[float, ...]
    centre: Entries
    quartiles: Float[np.ndarray, "3 entries"]
    probes: Float[np.ndarray, "entries probes"]
    edges: Float[np.ndarray, "entries edges"]
    size: Entries

    @classmethod
    def of(cls, paths: Paths, levels: tuple[float, ...], whole: bool = False) -> "Landmarks":
        values = _after_burn_in(paths).reshape(len(paths), -1)
        near = special.expit(np.add.outer(special.logit(np.array(levels)), _NEIGHBOURS))
        probed = np.append(np.linspace(0, 1, _PROBED_LEVELS), near)
        probes = np.quantile(values, probed, axis=1, method="inverted_cdf").T
        # A probe just below each one catches an atom, such as a value of a switching driver.
        probes = np.sort(np.hstack([probes, np.nextafter(probes, -np.inf)]), axis=1)
        low, *quartiles, high = np.quantile(values, [_TAIL, 0.25, 0.5, 0.75, 1 - _TAIL], axis=1)
        edges = np.linspace(np.nextafter(low, -np.inf), high, BINS + 1, axis=1)
        if whole:
            # Each bin of a count holds equally many whole numbers.
            lowest = np.floor(low)[:, None] - 0.5
            widths = np.ceil((np.ceil(high)[:, None] + 0.5 - lowest) / BINS)
            counts = (values == values.round()).all(axis=1, keepdims=True)
            edges = np.where(counts, lowest + widths * np.arange(BINS + 1), edges)
        return cls(
            levels=levels,
            centre=values.mean(axis=1),
            quartiles=np.array(quartiles),
            probes=probes,
            edges=edges,
            size=np.abs(paths).mean(axis=1).max(axis=1),
        )


def _after_burn_in(paths: Paths) -> Paths:
    return paths[..., 1 + paths.shape[-1] // QUARTERS :]


def _shares_up_to(
    points: Float[np.ndarray, "entries points"], paths: Paths
) -> Float[np.ndarray, "points entries paths"]:
    """The share of its time that each path spends at or below each point."""
    counts = [
        [np.searchsorted(path, own, side="right") for path in np.sort(entry)]
        for own, entry in zip(points, paths, strict=True)
    ]
    return np.moveaxis(np.array(counts), -1, 0) / paths.shape[-1]


def significant(difference: np.ndarray, error: np.ndarray, paths: int) -> np.ndarray:
    """Which differences chance cannot explain, by Student's t with Bonferroni's correction."""
    critical = -special.stdtrit(paths - 1, _FALSE_ALARMS / (2 * difference.size))
    return np.abs(difference) > critical * error


class TimeAverages:
    """What is kept of all the paths of one horizon and step.

    A path may stand for a population, with so many values `together` at each of its times.
    """

    def __init__(self, landmarks: Landmarks, together: int = 1) -> None:
        self.landmarks = landmarks
        self._together = together
        self._features = RunningMean()
        self._drift = RunningMean()
        self._distribution = RunningMean()
        self._bins = RunningMean()
        self._phases = RunningMean()

    @property
    def count(self) -> int:
        return self._features.count

    def add(self, paths: Paths) -> None:
        kept = _after_burn_in(paths)
        quarters = np.split(kept, QUARTERS - 1, axis=-1)
        features = [self._features_of(quarter) for quarter in quarters]
        self._features.add(np.mean(features, axis=0))
        self._drift.add(features[-1] - features[0])
        self._distribution.add(_shares_up_to(self.landmarks.probes, kept))
        self._bins.add(np.diff(_shares_up_to(self.landmarks.edges, kept), axis=0))
        by_time = np.mean(quarters, axis=0).reshape(*paths.shape[:2], -1, self._together)
        self._phases.add(by_time.mean(axis=-1).swapaxes(1, 2))

    def _features_of(self, paths: Paths) -> Float[np.ndarray, "4 entries paths"]:
        """The first two moments, and two measures of place and width that suit heavy tails."""
        offset = paths - self.landmarks.centre[:, None, None]
        lower, median, upper = self.landmarks.quartiles[..., None, None]
        features = offset, offset**2, paths <= median, (lower < paths) & (paths <= upper)
        return np.array([feature.mean(axis=-1) for feature in features])

    @property
    def mean(self) -> Entries:
        return self.landmarks.centre + self._features.mean[0]

    @property
    def sd(self) -> Entries:
        first, second = self._features.mean[:2]
        return np.sqrt(np.maximum(second - first**2, 0))

    @property
    def resolution(self) -> Entries:
        """Below this, a change in an entry is rounding or the last of a decay."""
        return np.maximum(np.sqrt(epsilon()) * np.abs(self.mean), _VANISHED * self.landmarks.size)

    @property
    def varies(self) -> Bool[np.ndarray, " entries"]:
        return self.sd > self.resolution

    def estimate(self) -> Statistics:
        return Statistics(
            mean=self.mean,
            sd=self.sd,
            quantiles=self._quantiles(shift=0),
            density=self._per_width(self._bins.mean),
        )

    def sampling_error(self) -> Statistics:
        return Statistics(
            mean=self._features.error[0],
            sd=self._as_sd(self._features.error[1]),
            quantiles=(self._quantiles(shift=1) - self._quantiles(shift=-1)) / 2,
            density=self._per_width(self._bins.error),
        )

    def burn_in_bias(self) -> Statistics:
        """What is left of the start shows in the earliest of the averaged quarters."""
        mean, second = np.abs(self._drift.mean[:2]) / (QUARTERS - 1)
        return Statistics(mean=mean, sd=self._as_sd(second), quantiles=mean, density=np.zeros(()))

    def phase_bias(self, cycles: int) -> Statistics:
        """The bias from seeing a cycle at a finite number of phases. Only its jumps matter.

        Args:
            cycles: how many periods a quarter lasts.
        """
        phases = self._phases.mean.shape[-1]
        cycle = self._phases.mean[:, np.argsort(np.arange(phases) * cycles % phases)]
        bias = np.abs(cycle - np.roll(cycle, 1, axis=1)).max(axis=1) / (2 * phases)
        return Statistics(mean=bias, sd=bias, quantiles=bias, density=np.zeros(()))

    def settled(self) -> bool:
        """Whether the paths have stopped drifting, and each has seen the whole law."""
        return not (self.varies & (self._drifting() | self._apart())).any()

    def _drifting(self) -> Bool[np.ndarray, " entries"]:
        # Any drift counts, however small: a slow transient moves little, but has far to go.
        drift = self._drift
        two_samples = np.full_like(self.sd, 2 / (self._together * self._phases.mean.shape[-1]))
        rounding = [self.resolution, self.resolution * self.sd, two_samples, two_samples]
        real = significant(drift.mean, drift.error, self.count) & (np.abs(drift.mean) > rounding)
        return real.sum(axis=0) > 0

    def _apart(self) -> Bool[np.ndarray, " entries"]:
        between, _, between_shares, _ = self._features.variance * self._together
        share = self._features.mean[2]
        by_value = between > _MOST_BETWEEN_PATHS * self.sd**2
        by_rank = between_shares > _MOST_BETWEEN_PATHS * share * (1 - share) + epsilon()
        return by_value | by_rank

    def _as_sd(self, change_in_variance: Entries) -> Entries:
        return np.sqrt(self.sd**2 + change_in_variance) - self.sd

    def _per_width(self, shares: np.ndarray) -> np.ndarray:
        widths = np.diff(self.landmarks.edges).T
        # An entry that stays at one value has no density.
        return shares / np.where(self.varies & (widths > self.resolution / BINS), widths, np.nan)

    def _quantiles(self, shift: int) -> Float[np.ndarray, "levels entries"]:
        """The inverse of the distribution function, once that is lowered by `shift` errors."""
        distribution = self._distribution.mean - shift * self._distribution.error
        rising = np.maximum.accumulate(distribution, axis=0).T
        pairs = zip(rising, self.landmarks.probes, strict=True)
        return np.array([np.interp(self.landmarks.levels, *pair) for pair in pairs]).T
