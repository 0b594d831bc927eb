"""What the steps of a command share, and what each hands back."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..io.datasets import LabelledArrays
from ..io.scenario import schema
from ..io.scenario.scenario import Scenario
from ..simulation.counts.names import is_whole
from .summaries.base import Named, Summary

# The step `data` needs no JAX, so nothing that does is imported here before it is used.
if TYPE_CHECKING:
    import xarray as xr

    from ..calibration.result import Fitted
    from ..io.scenario.problem import ScenarioProblem
    from ..models.dynamics import Dynamics
    from ..numerics.journal import Store
    from ..numerics.loops import Progress

Tables = dict[str, "xr.Dataset | LabelledArrays"]
STATE = ("time", "compartment", "group")
"""The dimensions of a state over time, in a table."""


@dataclass(frozen=True)
class Findings:
    """A step's summary, its arrays as labelled data sets, and why it failed if it did.

    Attributes:
        rest: completes findings that are worth showing and saving before that is done.
    """

    summary: Summary
    tables: Tables = field(default_factory=dict)
    failure: str | None = None
    rest: Callable[[], "Findings"] | None = None


@dataclass
class Context:
    """What the steps share.

    Attributes:
        fitted: is set once there is a fit, and later steps then use its values.
        fits: whether the command makes a fit of its own.
    """

    scenario: Scenario
    checkpoint: "Store | None"
    watcher: Callable[[str, float], None] | None
    curves: bool
    fitted: "Fitted | None" = None
    fits: bool = False

    @property
    def fit_is_pending(self) -> bool:
        """Whether the estimated values are still those from which the fit will start."""
        return self.fits and self.fitted is None

    @property
    def problem(self) -> "ScenarioProblem":
        problem = self.scenario.problem
        return problem if self.fitted is None else problem.updated(self.fitted.problem.values)

    @property
    def simulation(self) -> schema.Simulate:
        """The `[simulate]` table, or its defaults."""
        return self.scenario.document.simulate or schema.Simulate()

    @property
    def whole(self) -> bool:
        """Whether the scenario runs in whole counts."""
        return is_whole(self.simulation.solver)

    def step(self, purpose: str) -> float | None:
        """`time.step`, which `gillespie` needs for some models alone."""
        for name in self.scenario.document.walk:
            self.require_diffusion(f"walk.{name}", 'State it as a driver with kind = "walk"')
        if self.simulation.solver == "gillespie":
            return self.scenario.document.time.step
        return self.scenario.step(purpose)

    def require_diffusion(self, what: str, otherwise: str) -> None:
        if self.whole:
            raise InputError(
                f'{what} needs a diffusion, and simulate.solver is "{self.simulation.solver}", '
                f'which has whole counts. {otherwise}, or set that solver to "euler".'
            )

    @property
    def dynamics(self) -> "Dynamics":
        from ..models.dynamics import Dynamics

        problem = self.problem
        setup = problem.setup()
        return Dynamics(setup.model, setup.initial, problem.origin)

    @functools.cached_property
    def reported(self) -> tuple[str, ...]:
        """The names in a simulated state: the compartments, and then the drivers."""
        return self.dynamics.reported

    def progress(self, task: str) -> "Progress | None":
        watcher = self.watcher
        if watcher is None:
            return None
        watcher(task, 0.0)
        return lambda share: watcher(task, share)

    def names_in(self, state: Mapping[str, ArrayLike]) -> list[str]:
        """A state's names in the model's order, which JAX loses when it sorts a dict."""
        return [name for name in self.reported if name in state]

    def state(self, state: Mapping[str, ArrayLike]) -> Named:
        """A state for JSON: in the model's order, with no group axis for one group."""
        arrays = {name: np.asarray(state[name]) for name in self.names_in(state)}
        return {name: x[..., 0] if x.shape[-1] == 1 else x for name, x in arrays.items()}

    def states(self, by_level: Mapping[float, Mapping[str, ArrayLike]]) -> dict[float, Named]:
        return {level: self.state(state) for level, state in by_level.items()}

    def stacked(self, state: Mapping[str, ArrayLike]) -> np.ndarray:
        """A state as one array, whose last axes are compartments and groups."""
        arrays = np.broadcast_arrays(*(state[name] for name in self.names_in(state)))
        return np.stack(arrays, axis=-2)

    def coordinates(
        self, state: Mapping[str, ArrayLike], times: ArrayLike | None = None
    ) -> dict[str, object]:
        """The labels of `stacked(state)`."""
        labels = {"compartment": self.names_in(state), "group": self.scenario.groups}
        return {**labels, **({} if times is None else self.timeline(times))}

    def timeline(self, times: ArrayLike) -> dict[str, object]:
        clock = self.scenario.clock
        dates = {} if clock.epoch is None else {"date": ("time", clock.instants(times))}
        return {"time": np.asarray(times, dtype=float), **dates}
