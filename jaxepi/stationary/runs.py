"""Batches of long paths at one horizon and step, and what became of them."""

import dataclasses
import math
import warnings
from dataclasses import dataclass

import diffrax
import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxepi.errors import AccuracyWarning
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.stage_names import whole_names
from jaxepi.models.status import Status
from jaxepi.numerics.arrays import epsilon
from jaxepi.simulation.counts.names import is_whole
from jaxepi.simulation.ensemble.simulate import simulate
from jaxepi.simulation.schemes.diffusion import treatment

from .averages import QUARTERS, Landmarks, Paths, TimeAverages

_SAMPLES = (255, 63)
"""The saved times in a quarter, for small and for large models. Both counts are odd, so that when
the quarter lasts 2ᵏ cycles, they fall on as many evenly spaced phases."""
_FIRST_STRIDE = 32
"""Steps between saved times, at first. With fewer, saving would cost more than stepping."""
BATCH_VALUES = 2**22
"""The saved values that a batch aims to hold: 32 MB."""
_SMALLEST_BATCH = 16
_LARGEST_BATCH = 256
_FEWEST_PATHS = 64
"""The spread of this many averages gives their error to within a tenth."""
_EXTINCT = 1e-20
"""The infected have died out once they are below this share of their peak."""
_REVIVED = 1e-10
"""Infection that comes back above this share of its peak had not died out after all."""
_LARGEST_VALUE = 1e70
"""The error of a variance takes fourth powers, which overflow soon after this."""


@dataclass(frozen=True)
class Sampling:
    """When a path is saved: `samples` times in each quarter, `stride` steps apart.

    Attributes:
        cycles: how many periods a quarter lasts, if the model has a period.
    """

    step: float
    stride: int
    samples: int
    cycles: int | None

    @classmethod
    def first(
        cls, step: float, horizon: float | None, period: float | None, values: int
    ) -> "Sampling":
        """Steps of at most `step` over at least `horizon`, saving so many `values` each time."""
        many, few = _SAMPLES
        samples = many if _SMALLEST_BATCH * QUARTERS * many * values <= BATCH_VALUES else few
        stride = _FIRST_STRIDE
        if horizon is not None:
            stride = math.ceil(horizon / (QUARTERS * samples * step))
        if period is None:
            return cls(step=step, stride=stride, samples=samples, cycles=None)
        cycles = 2 ** max(0, math.ceil(math.log2(stride * samples * step / period)))
        spacing = cycles * period / samples
        stride = math.ceil(spacing / step)
        return cls(step=spacing / stride, stride=stride, samples=samples, cycles=cycles)

    @property
    def steps(self) -> int:
        return QUARTERS * self.samples * self.stride

    @property
    def horizon(self) -> float:
        return self.steps * self.step

    def lengthened(self, factor: int) -> "Sampling":
        cycles = self.cycles and factor * self.cycles
        return dataclasses.replace(self, stride=factor * self.stride, cycles=cycles)

    def coarser(self) -> "Sampling":
        """Twice the step. The horizon doubles with it, so the compiled program serves again."""
        return dataclasses.replace(self, step=2 * self.step, cycles=self.cycles and 2 * self.cycles)

    def finer(self) -> "Sampling":
        return dataclasses.replace(self, step=self.step / 2, stride=2 * self.stride)


@dataclass(frozen=True)
class Simulation:
    """What all the runs of one model share. If it is `exact`, the step has no bias."""

    dynamics: Dynamics
    period: float | None
    solver: str | diffrax.AbstractSolver
    negative: str | None
    levels: tuple[float, ...]
    exact: bool

    @property
    def entries(self) -> int:
        return len(self.dynamics.reported) * self.dynamics.groups

    def by_name(self, entries: np.ndarray) -> dict[str, np.ndarray]:
        """The last axis of `entries`, split into the groups of each reported name."""
        names = self.dynamics.reported
        return dict(zip(names, np.split(entries, len(names), axis=-1), strict=True))


class Run:
    """Paths with one sampling, which are added a batch at a time.

    Attributes:
        count: the number of paths so far. `diverged`, `went_negative` and `extinct` count among
            them.
        warnings: those of the latest batch. They matter only if this run gives the answer.
        members: how many are simulated for each path.
        together: how many of those are saved at each time.
    """

    members = 1

    def __init__(
        self,
        simulation: Simulation,
        sampling: Sampling,
        key: PRNGKeyArray,
        landmarks: Landmarks | None = None,
    ) -> None:
        self.simulation = simulation
        self.sampling = sampling
        self.count = 0
        self.diverged = 0
        self.went_negative = 0
        self.extinct = 0
        self.warnings: list[str] = []
        self._key = key
        self.batch, fewest, self.together = self._sizes()
        self._averages = None if landmarks is None else TimeAverages(landmarks, self.together)
        self._extinct_halfway = 0
        self._revived = 0
        self._paths_differ = False
        while self.count < fewest and not self.diverged:
            self.add_batch()

    def _sizes(self) -> tuple[int, int, int]:
        """The paths in a batch, the fewest in all, and `together`."""
        fitting = BATCH_VALUES // (QUARTERS * self.sampling.samples * self.simulation.entries)
        return min(max(fitting, _SMALLEST_BATCH), _LARGEST_BATCH), _FEWEST_PATHS, 1

    @property
    def averages(self) -> TimeAverages:
        assert self._averages is not None
        return self._averages

    @property
    def steps(self) -> int:
        """Those taken so far, summed over the paths."""
        return self.count * self.members * self.sampling.steps

    @property
    def batch_steps(self) -> int:
        return self.batch * self.members * self.sampling.steps

    def add_batch(self) -> None:
        paths = self._simulate()
        self.count += self.batch
        self.diverged += int((~(np.abs(paths) < _LARGEST_VALUE)).any(axis=(0, 2)).sum())
        if self.diverged:
            return
        if self._averages is None:
            landmarks = Landmarks.of(
                paths, self.simulation.levels, is_whole(self.simulation.solver)
            )
            self._averages = TimeAverages(landmarks, self.together)
        self._averages.add(paths)
        spread = np.ptp(paths, axis=1)
        self._paths_differ |= bool((spread > 100 * epsilon() * np.abs(paths[:, 0])).any())
        dynamics = self.simulation.dynamics
        infected = np.isin(dynamics.reported, whole_names(dynamics.model.infected))
        if infected.any():
            rows = np.repeat(infected, dynamics.groups)
            # A deficit that is carried stands for nobody.
            signed = treatment(dynamics, self.simulation.negative) == "keep"
            present = np.abs(paths[rows]) if signed else np.maximum(paths[rows], 0)
            self._count_extinctions(present.sum(axis=0))

    def _simulate(self) -> Paths:
        simulation = self.simulation
        dynamics = simulation.dynamics
        sampling = self.sampling
        elapsed = np.linspace(0, sampling.horizon, QUARTERS * sampling.samples + 1)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            ensemble = simulate(
                dynamics.model,
                dynamics.initial,
                float(dynamics.origin) + elapsed,
                paths=self.batch,
                step=sampling.step,
                key=jax.random.fold_in(self._key, self.count),
                solver=simulation.solver,
                negative=simulation.negative,
                quantiles=(),
                keep_paths=True,
                step_error=False,
            )
        self.warnings = [str(each.message) for each in caught if each.category is AccuracyWarning]
        self.went_negative += int(ensemble.went_negative)
        assert ensemble.paths is not None
        by_name = [np.asarray(ensemble.paths[name], dtype=float) for name in dynamics.reported]
        return np.concatenate([np.moveaxis(each, -1, 0) for each in by_name])

    def _count_extinctions(self, infected: Float[np.ndarray, "paths times"]) -> None:
        peak = np.maximum.accumulate(infected, axis=1)
        gone = infected <= _EXTINCT * peak
        # Before the first case, there is nothing to have died out.
        was_gone = np.logical_or.accumulate(gone & (peak > 0), axis=1)
        self._revived += int((was_gone & (infected > _REVIVED * peak)).any(axis=1).sum())
        self._extinct_halfway += int(gone[:, gone.shape[1] // 2].sum())
        self.extinct += int(gone[:, -1].sum())

    @property
    def dies_out(self) -> bool:
        """Where infection is imported, paths come back from zero as often as they reach it."""
        return self.extinct > 2 * self._revived

    def status(self) -> Status:
        if self.diverged:
            return Status.diverged
        if self.dies_out:
            return Status.died_out if self.extinct == self.count else Status.partly_died_out
        if not self._paths_differ:
            return Status.not_random
        return Status.found if self.averages.settled() else Status.unsettled

    def conclusive(self) -> bool:
        """Whether a longer horizon would leave `status` as it is."""
        if self.diverged:
            return True
        if self.dies_out:
            return self.extinct in (self.count, self._extinct_halfway)
        return self._paths_differ and self.averages.settled()
