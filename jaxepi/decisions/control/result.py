"""What a search for the best plan found."""

from dataclasses import dataclass, field

import numpy as np

from jaxepi.calibration.data.series import Data
from jaxepi.decisions.courses import Course
from jaxepi.models.base import AbstractModel
from jaxepi.presenting import Drawn


@dataclass(frozen=True)
class Judged:
    """The mean of an outcome on fresh paths, at a quarter of the search's step.

    Attributes:
        mean: over the paths, and over any draws of a fit.
        standard_error: from sampling both.
        step_error: the estimated size of the bias that the shorter step still has.
        interval: holds the mean over the paths at 95% of a fit's draws, if there are any.
    """

    mean: np.ndarray
    standard_error: np.ndarray
    step_error: np.ndarray
    interval: np.ndarray | None


@dataclass(frozen=True)
class Limit(Judged):
    """An outcome that has a limit, or the sum of a value that has a budget.

    Attributes:
        most: that limit.
        price: by how much the objective would fall for each unit more of it. It is zero for a limit
            that does not bind.
        price_error: its standard error, from its scatter over the search's last steps.
    """

    most: np.ndarray
    price: np.ndarray
    price_error: np.ndarray


@dataclass(frozen=True, repr=False)
class Control(Drawn):
    """The best plan that was found, as it does on paths that the search never saw.

    Attributes:
        values: name → its best value. It is `None` if no plan was found that meets the limits.
        given: name → the value that it had.
        labels: name → what each of its entries is called.
        time_names: those of the names that are times.
        model: the model under the plan, with any policy that it has learnt.
        minimise: the name of the outcome.
        objective: its mean under the plan, with any `cost`.
        standard_error: of `objective`, from sampling.
        step_error: the estimated size of the step's bias in it.
        interval: holds it at 95% of a fit's draws, if there are any.
        baseline: the objective at the values that were given.
        change: the objective less the baseline's, on the same draws and the same noise.
        limits: each limited outcome under the plan, with the price of its limit.
        budgets: the same for each budget.
        converged: whether a last descent gained nothing more.
        starts: the objective after a short descent from each start, or NaN if that broke a limit.
        agreeing: how many of them ended about as low as the best. The others found other local
            optima, and a lower one than all of them may exist.
        reason: why there are no `values`. The other fields are then those of `nearest`.
        nearest: the values that came nearest to meeting the limits, if none did.
        uncertainties: what differs among the paths, of `"parameters"`, `"state"` and `"noise"`.
        times, series: as in `Projection`, for the `"baseline"` and the `"best"` plan.
        curves: the name of each curve that the plan changes → times, and at them its values under
            the baseline and under the plan, as times × groups.
        data: those of the fit, if there is one.
    """

    values: dict[str, np.ndarray] | None
    given: dict[str, np.ndarray]
    labels: dict[str, list[str]]
    time_names: list[str]
    model: AbstractModel
    minimise: str
    objective: float
    standard_error: float
    step_error: float
    interval: np.ndarray | None
    baseline: Judged
    change: Judged
    limits: dict[str, Limit]
    budgets: dict[str, Limit]
    converged: bool
    starts: list[float]
    agreeing: int
    reason: str | None
    nearest: dict[str, np.ndarray] | None
    uncertainties: list[str]
    curves: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]
    times: np.ndarray | None = None
    series: dict[str, dict[str, Course]] = field(default_factory=dict)
    data: Data | None = None
