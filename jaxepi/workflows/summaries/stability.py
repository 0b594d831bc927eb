"""The summaries of `threshold` and `explore`."""

from typing import Literal

from .base import Named, Number, Numbers, Record, Side, Summary
from .equilibria import ConditionSummary


class ElasticitySummary(Record):
    name: str
    elasticity: float
    standard_error: Number


class SearchEffort(Record):
    step: Number
    horizon: Number
    paths: int
    seed: int


class FluctuationSummary(Record):
    sd: Named | None
    covariance: Numbers | None
    reason: str | None
    frequency: Numbers | None = None
    spectrum: Named | None = None


class ThresholdSummary(Summary):
    """The factor `scale` on the noise at which the criterion changes its verdict.

    Attributes:
        probability: for a criterion on a probability, its value at the threshold.
            `probability_now` is its value at the scenario's noise.
        effort: for a threshold that was simulated.
        interval: after a fit, 95% limits of `scale` over the fit's draws.
        fluctuations: where the noise persists at the equilibrium.
        leaves_positive_states: set if the noise takes counts below zero, so that the verdict is
            about the equation and not about an epidemic.
        critical_noise: each noise intensity at the threshold, where the noise is in proportion to
            those.
        bracket: where a search that was interrupted, or did not converge, had placed `scale`.
    """

    criterion: str
    method: Literal["exact", "simulation"]
    convention: str
    about: str
    scale: Number
    stable: Side | None
    standard_error: Number
    reason: str | None
    exponent: Number
    exponent_error: Number
    gradient: dict[str, Numbers | None] | None
    gradient_error: dict[str, Numbers | None] | None
    elasticity: dict[str, Numbers | None] | None
    ranked: list[ElasticitySummary]
    conditions: list[ConditionSummary]
    probability: Number = None
    probability_error: Number = None
    probability_now: Number = None
    probability_now_error: Number = None
    effort: SearchEffort | None = None
    interval: tuple[float, float] | None = None
    probability_beyond: Number = None
    probability_beyond_error: Number = None
    fluctuations: FluctuationSummary | None = None
    leaves_positive_states: bool | None = None
    critical_noise: Named | None = None
    bracket: list[Number] | None = None


class CriticalSummary(Record):
    value: Numbers | None
    standard_error: Numbers | None
    stable: Side | None
    reason: str | None


class MomentSummary(Record):
    p: Numbers
    exponent: Numbers
    standard_error: Numbers
    reason: str | None


class DangerousSummary(Record):
    sigma: Named | None
    norm: Number
    standard_error: Number
    reason: str | None


class DesignSummary(Record):
    values: Named | None
    cost: Number
    margin: Number
    standard_error: Number
    reason: str | None


class MapSummary(Record):
    names: tuple[str, str]
    x: Numbers
    y: Numbers
    margin: Numbers
    margin_error: Numbers
    boundaries: list[Numbers]
    regions: list[str]


class ExploreSummary(Summary):
    """One key for each question that `[explore]` asks."""

    criterion: str
    convention: str
    critical: dict[str, CriticalSummary] = {}
    moments: MomentSummary | None = None
    dangerous: DangerousSummary | None = None
    design: DesignSummary | None = None
    map: MapSummary | None = None
