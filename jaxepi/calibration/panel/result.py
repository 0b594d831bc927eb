"""What the fit of a panel found."""

from dataclasses import dataclass, field

import numpy as np

from jaxepi.calibration.posterior.base import Posterior
from jaxepi.calibration.result import Fit
from jaxepi.presenting import Tabulated


@dataclass(frozen=True)
class Pooled:
    """How a pooled value varies among the units. Each interval has 95% limits on a last axis.

    Attributes:
        mean: the value at the units' mean. For a positive value, that is their geometric mean.
        spread: their standard deviation on the unconstrained scale, such as that of a logarithm.
    """

    mean: np.ndarray
    mean_interval: np.ndarray
    spread: np.ndarray
    spread_interval: np.ndarray


@dataclass(frozen=True, repr=False)
class PanelFit(Tabulated):
    """The fit of each unit, and of what the units have in common.

    Attributes:
        units: name → its `Fit`, which can be checked and forecast as any other.
        failed: name → why it did not converge, or has no fit.
        estimate: name → its value, for those that are shared.
        interval: their 95% limits, on a last axis of two.
        pooled: name → its mean and its spread.
        converged: whether the common values and some of the units did. It is `None` if nothing was
            estimated.
        profiles: as in `Fit`, for the shared values.
        posterior: the draws of the shared values, and of `NAME.mean` and `NAME.spread`.

    Example:
        ```python
        towns = {"north": data, "south": data}
        panel = jaxepi.fit_panel(
            model, initial, towns, jaxepi.Poisson("I"),
            estimate=["recovery"], shared=["recovery"], key=key,
        )
        print(panel.estimate["recovery"], panel.units["north"].log_likelihood)
        ```
    """

    units: dict[str, Fit]
    failed: dict[str, str]
    converged: bool | None
    estimate: dict[str, np.ndarray] = field(default_factory=dict)
    interval: dict[str, np.ndarray] = field(default_factory=dict)
    pooled: dict[str, Pooled] = field(default_factory=dict)
    profiles: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    posterior: Posterior | None = None

    @property
    def log_likelihood(self) -> float:
        """The sum over the `units`."""
        return sum(each.log_likelihood for each in self.units.values())

    @property
    def log_likelihood_error(self) -> float:
        """Its Monte Carlo standard error."""
        return float(np.linalg.norm([each.log_likelihood_error for each in self.units.values()]))
