"""What the steps of a command share."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from jaxepi.errors import InputError
from jaxepi.io.scenario import schema
from jaxepi.io.scenario.scenario import Scenario
from jaxepi.models.labels import Labels
from jaxepi.simulation.counts.names import is_whole

# The step `data` needs no JAX, so nothing that does is imported here before it is used.
if TYPE_CHECKING:
    import pandas as pd

    from jaxepi.calibration.forecast.backtesting import Origin
    from jaxepi.calibration.result import Fit, Fitted
    from jaxepi.io.scenario.problem import ScenarioProblem
    from jaxepi.models.dynamics import Dynamics
    from jaxepi.models.selection import Selection
    from jaxepi.numerics.loops import Progress
    from jaxepi.runtime.journal import Store
    from jaxepi.simulation.engine.underway import Underway
    from jaxepi.simulation.ensemble.summary import Ensemble


@dataclass
class Context:
    """The scenario, the options of `run`, and what earlier steps have found.

    Attributes:
        watcher: the `progress` of `run`.
        fitted: the fit, once there is one. Later steps then use its values.
        fits: whether the command makes a fit of its own.
        last_row, refit: for a unit of a panel, the time of the last row in any unit, and what fits
            them all again at an origin of a backtest.
        submitted: the rows that its forecast gives a hub.
        underway: the filtered state at the fitted values, once a step has asked for it.
    """

    scenario: Scenario
    checkpoint: "Store | None"
    watcher: Callable[[str, float], None] | None
    curves: bool
    fitted: "Fitted | None" = None
    fits: bool = False
    last_row: float | None = None
    refit: "Callable[[Origin, Fit | None], Fit] | None" = None
    submitted: "pd.DataFrame | None" = None
    underway: "Underway | None" = None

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
    def time_unit(self) -> str | None:
        """The unit of time, such as `"day"`, if the scenario says which it is."""
        table = self.scenario.document.time
        return table.unit if "unit" in table.model_fields_set else None

    @property
    def whole(self) -> bool:
        """Whether the scenario runs in whole counts."""
        return is_whole(self.simulation.solver)

    def step(self, purpose: str) -> float | None:
        """`time.step`, which `purpose` needs. Under `gillespie` it may be missing.

        Whatever takes steps asks for it, so this also refuses a `[walk]` in whole counts.
        """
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
        from jaxepi.models.dynamics import Dynamics

        problem = self.problem
        setup = problem.setup()
        return Dynamics(setup.model, setup.initial, problem.origin)

    @functools.cached_property
    def labels(self) -> Labels:
        """The labels for a command's tables, in which even groups without names have one."""
        return Labels(self.dynamics.reported, self.dynamics.axes or tuple(self.scenario.groups))

    def labelled(self, ensemble: "Ensemble") -> "Ensemble":
        """An ensemble with those labels, unless it has axes, of which it may keep only some."""
        return ensemble if self.dynamics.axes else self.labels.attached_to(ensemble)

    @property
    def state_size(self) -> int:
        """How many numbers a path reports at one time."""
        return len(self.labels.names) * self.scenario.saved_groups

    def selected(self, names: list[str]) -> "Selection":
        """The values with these `names`, which must exist and be free to vary."""
        from jaxepi.models.selection import Selection

        self.problem.require_variable(names)
        return Selection(names, self.problem.values)

    def progress(self, task: str) -> "Progress | None":
        watcher = self.watcher
        if watcher is None:
            return None
        watcher(task, 0.0)
        return lambda share: watcher(task, share)
