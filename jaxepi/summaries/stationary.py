"""The summary of `stationary`."""

from typing import TYPE_CHECKING

from .base import Findings, Named, Number, Numbers, Record, Summary, Tables, table_of
from .ensembles import marginals, marginals_table

if TYPE_CHECKING:
    from jaxepi.stationary.result import StationaryLaw


class DensitySummary(Record):
    """Each array runs over the bins, whose centres are `x`, and then over any groups."""

    x: Numbers
    density: Numbers
    error: Numbers


class LinearNoiseSummary(Record):
    """The linear noise approximation, or the reason why there is none."""

    mean: Named | None
    sd: Named | None
    reason: str | None


class StationaryEffort(Record):
    step: float
    horizon: float
    burn_in: float
    paths: int
    solver: str | None
    seed: int | None


class StationarySummary(Summary):
    """The states are all `None`, with a `reason`, where there is no law.

    Attributes:
        period: if there is one, the law is over the whole cycle.
        died_out: how many of the paths in `effort` did, as for `diverged`.
        conditioned: it is the quasi-stationary law, which paths leave at `extinction_rate`.
    """

    mean: Named | None
    sd: Named | None
    mean_error: Named | None
    sd_error: Named | None
    step_error: Named | None
    quantiles: dict[float, Named] | None
    quantile_error: dict[float, Named] | None
    density: dict[str, DensitySummary] | None
    linear_noise: LinearNoiseSummary | None
    reason: str | None
    period: Number
    died_out: int
    diverged: int
    conditioned: bool = False
    extinction_rate: Number = None
    extinction_rate_error: Number = None
    effort: StationaryEffort


def of_law(law: "StationaryLaw", **effort: object) -> Findings[StationarySummary]:
    """`effort` gives those keys of `StationaryEffort` that `law` does not hold."""
    from jaxepi.models.status import reason_for

    labels = law.labels
    summary = StationarySummary.copying(
        law,
        reason=reason_for(law.status),
        effort=StationaryEffort.copying(law, **effort),
        density=None,
        **(marginals(law) if law.found else dict.fromkeys(marginals(law))),
    )
    bins = {"x": law.bin_centres, "density": law.density, "error": law.density_error}
    if law.found:
        plain = {key: labels.plain(state) for key, state in bins.items()}
        summary.density = {
            name: DensitySummary(**{key: plain[key][name] for key in bins}) for name in plain["x"]
        }
    tables: Tables = {
        "law": marginals_table(law, (), {}),
        "density": table_of(labels, bins, ("bin",)),
    }
    return Findings(summary, tables)
