"""The stationary law, as it is handed to the user."""

from dataclasses import dataclass, field

import numpy as np

from jaxepi.models.labels import Labels
from jaxepi.models.status import Status
from jaxepi.presenting import Drawn


@dataclass(frozen=True, kw_only=True, repr=False)
class StationaryLaw(Drawn):
    """The marginal laws that paths settle to. They are NaN unless `status` is `Status.found`.

    An error joins the standard error from sampling, which allows for autocorrelation, with the
    estimated biases of the step and of the burn-in.

    Attributes:
        mean: compartment → one for each group.
        sd: shaped as `mean`.
        quantiles: level → state.
        density: bins × groups: the mean density in each of a row of equal bins, which hold 99.9%
            of the law. It is NaN for what stays at one value.
        bin_centres: shaped as `density`.
        mean_error: the error of `mean`.
        sd_error: the error of `sd`.
        quantile_error: the error of `quantiles`.
        density_error: the error of `density`.
        step_error: the part of `mean_error` that is put down to the step.
        status: `Status[status]` says why there is no law.
        period: the model's, if it has one. The law is then that at a random time of the cycle.
        step: the step that was taken. It is shortened where needed to fit the period.
        horizon: the length of each path.
        burn_in: how much of that was left out of the averages.
        paths: how many such paths there were.
        died_out: how many of them ended with the infected at, or all but at, zero.
        diverged: how many of them became infinite or NaN.
        conditioned: whether this is the quasi-stationary law, of the paths that have not died out.
            Each of `paths` is then a population of 512.
        extinction_rate: the rate at which paths leave that law. Its inverse is their mean time to
            extinction. Its error is from sampling alone.
        extinction_rate_error: the error of `extinction_rate`.
        labels: the model's order of compartments, and the names of its groups.
    """

    mean: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]
    quantiles: dict[float, dict[str, np.ndarray]]
    density: dict[str, np.ndarray]
    bin_centres: dict[str, np.ndarray]
    mean_error: dict[str, np.ndarray]
    sd_error: dict[str, np.ndarray]
    quantile_error: dict[float, dict[str, np.ndarray]]
    density_error: dict[str, np.ndarray]
    step_error: dict[str, np.ndarray]
    status: Status
    period: float | None
    step: float
    horizon: float
    burn_in: float
    paths: int
    died_out: int
    diverged: int
    conditioned: bool = False
    extinction_rate: float | None = None
    extinction_rate_error: float | None = None
    labels: Labels = field(default_factory=Labels)

    @property
    def found(self) -> bool:
        """Whether `status` is `Status.found`."""
        return bool(self.status == Status.found)
