"""The summaries of `simulate` and `sweep`."""

from .base import Named, Numbers, Record, Summary, Times


class OverDrawsSummary(Record):
    """An outcome's mean over a fit's `draws`, and the `interval` that holds it at 95% of them."""

    draws: int
    mean: Numbers
    standard_error: Numbers
    interval: Numbers


class OutcomeSummary(Record):
    """One number each for an ensemble, and one for each point of a sweep."""

    mean: Numbers
    standard_error: Numbers
    sd: Numbers
    step_error: Numbers | None = None
    step_error_bound: Numbers | None = None
    censored: Numbers | None = None
    gradient: Named = {}
    gradient_error: Named = {}
    over_draws: OverDrawsSummary | None = None


class SimulateSummary(Summary):
    """A state's arrays run over `time`, and then over groups if there are several."""

    time: Numbers
    date: Times | None = None
    mean: Named
    sd: Named
    mean_error: Named
    sd_error: Named
    step_error: Named = {}
    quantiles: dict[float, Named]
    quantile_error: dict[float, Named]
    quantile_bound: dict[float, Named]
    paths: int
    at_fitted_values: bool = False
    diverged: int
    went_negative: int
    added_by_clipping: OutcomeSummary | None = None
    outcomes: dict[str, OutcomeSummary]
    step: float
    solver: str
    seed: int


class InterventionSummary(Record):
    """`difference` is from the baseline, which has none."""

    outcomes: dict[str, OutcomeSummary]
    difference: dict[str, OutcomeSummary] | None = None


class SweepSummary(Summary):
    """`interventions` comes from `[[intervention]]`, and the other keys from `[sweep]`."""

    points: Named = {}
    paths: int = 0
    diverged: list[int] = []
    outcomes: dict[str, OutcomeSummary] = {}
    final_mean: Named = {}
    final_mean_error: Named = {}
    final_step_error: Named = {}
    interventions: dict[str, InterventionSummary] = {}
