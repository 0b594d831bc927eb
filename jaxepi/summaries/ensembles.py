"""The summaries of `simulate` and `sweep`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.calibration.data.calendars import Calendar
from jaxepi.io.datasets import LabelledArrays

from .base import (
    ENTRIES,
    Findings,
    Named,
    Number,
    Numbers,
    Record,
    Summary,
    Tables,
    Times,
    table_of,
    time_labels,
    timeline,
)

if TYPE_CHECKING:
    from jaxepi.decisions.projection import OverDraws
    from jaxepi.simulation.ensemble.comparison import Comparison
    from jaxepi.simulation.ensemble.gradients import OutcomeGradient
    from jaxepi.simulation.ensemble.outcomes import Outcome
    from jaxepi.simulation.ensemble.summary import Ensemble
    from jaxepi.stationary.result import StationaryLaw


class OverDrawsSummary(Record):
    """The keys are the attributes of `OverDraws`."""

    draws: int
    mean: Numbers
    standard_error: Numbers
    interval: Numbers
    predictive_interval: Numbers | None = None
    chance_lowest: Numbers | None = None

    @classmethod
    def of(cls, found: "OverDraws") -> "OverDrawsSummary":
        return cls(**{key: x for key, x in vars(found).items() if x is not None})

    @classmethod
    def stacked(cls, points: Sequence["OverDraws"]) -> "OverDrawsSummary":
        """One record for all the `points` of a sweep, which are on a first axis."""
        keys = "mean", "standard_error", "interval", "predictive_interval"
        arrays = {key: np.array([getattr(each, key) for each in points]) for key in keys}
        return cls(draws=points[0].draws, **arrays)


class CourseSummary(Record):
    """The keys are the attributes of `Course`."""

    mean: Numbers
    standard_error: Numbers
    low: Numbers
    high: Numbers
    period: Number


class OutcomeSummary(Record):
    """One number each for an ensemble, and one for each point of a sweep."""

    mean: Numbers
    standard_error: Numbers
    sd: Numbers | None
    step_error: Numbers | None = None
    step_error_bound: Numbers | None = None
    censored: Numbers | None = None
    gradient: Named = {}
    gradient_error: Named = {}
    over_draws: OverDrawsSummary | None = None


class SumSummary(Record):
    """The moments and the quantiles of the paths' sums over some axes."""

    mean: Named
    sd: Named
    mean_error: Named
    sd_error: Named
    step_error: Named = {}
    quantiles: dict[float, Named]
    quantile_error: dict[float, Named]
    quantile_bound: dict[float, Named]


class SimulateSummary(Summary):
    """A state's arrays run over `time`, and then over groups if there are several.

    Attributes:
        axes: the labels of each axis that was kept. The groups are their product.
        sums: over all the axes as `total`, and over all but some as, say, `by_age`.
    """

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
    from_last_row: bool = False
    diverged: int
    went_negative: int
    added_by_clipping: OutcomeSummary | None = None
    outcomes: dict[str, OutcomeSummary]
    step: Number
    solver: str | None
    seed: int | None
    axes: dict[str, list[str]] | None = None
    sums: dict[str, SumSummary] = {}


class InterventionSummary(Record):
    """`difference` is from the baseline, which has none."""

    outcomes: dict[str, OutcomeSummary]
    difference: dict[str, OutcomeSummary] | None = None


class SweepSummary(Summary):
    """`interventions` and `series` come from `[[intervention]]`, and `points` from `[sweep]`.

    Attributes:
        series: plan → name → its course over `series_time`.
        uncertainties: what the bands of those hold, as in `Projection`.
    """

    points: Named = {}
    paths: int = 0
    diverged: list[int] = []
    outcomes: dict[str, OutcomeSummary] = {}
    final_mean: Named = {}
    final_mean_error: Named = {}
    final_step_error: Named = {}
    interventions: dict[str, InterventionSummary] = {}
    at_fitted_values: bool = False
    from_last_row: bool = False
    series_time: Times = []
    series: dict[str, dict[str, CourseSummary]] = {}
    uncertainties: list[str] = []


_MOMENTS = ("mean", "sd", "mean_error", "sd_error", "step_error")
_QUANTILES = ("quantiles", "quantile_error", "quantile_bound")


def of_outcome(outcome: "Outcome | OutcomeGradient") -> OutcomeSummary:
    fields = {name: getattr(outcome, name, None) for name in OutcomeSummary.model_fields}
    return OutcomeSummary.partial(**{name: x for name, x in fields.items() if x is not None})


def of_outcomes(outcomes: Mapping[str, "Outcome"]) -> dict[str, OutcomeSummary]:
    return {name: of_outcome(each) for name, each in outcomes.items()}


def marginals(found: "Ensemble | StationaryLaw") -> dict[str, object]:
    """The moments and the quantiles of the states, as the keys of a summary."""
    plain = found.labels.plain
    fields: dict[str, object] = {key: plain(getattr(found, key) or {}) for key in _MOMENTS}
    for key in filter(lambda key: hasattr(found, key), _QUANTILES):
        fields[key] = {level: plain(state) for level, state in getattr(found, key).items()}
    return fields


def marginals_table(
    found: "Ensemble | StationaryLaw", leading: tuple[str, ...], coordinates: Mapping[str, object]
) -> LabelledArrays:
    """The `marginals` as a table, whose arrays have these `leading` dimensions."""
    labels = found.labels
    moments = {key: state for key in _MOMENTS if (state := getattr(found, key))}
    table = table_of(labels, moments, leading, {**coordinates, "level": list(found.quantiles)})
    quantiles = {
        key: (
            ("level", *leading, *ENTRIES),
            [labels.stacked(by_level[at]) for at in found.quantiles],
        )
        for key in _QUANTILES
        if (by_level := getattr(found, key, None))
    }
    return table._replace(variables={**table.variables, **quantiles})


def _sums(found: "Ensemble") -> dict[str, "Ensemble"]:
    """Each of its sums over some axes, by its title."""
    names = getattr(found.labels.groups, "names", ())
    return {
        "_".join(("by", *remaining)) if remaining else "total": found.sum(*{*names} - {*remaining})
        for remaining in found.sums or ()
    }


def of_ensemble(
    found: "Ensemble", times: np.ndarray, calendar: Calendar | None = None, **more: object
) -> Findings[SimulateSummary]:
    """`times` are the ensemble's own in full precision, and `more` are further fields."""
    if calendar is not None:
        more["date"] = time_labels(times, calendar)
    if found.added is not None:
        more["added_by_clipping"] = of_outcome(found.added)
    sums = _sums(found)
    if found.sums is not None:
        axes: Any = found.labels.groups
        more["axes"] = dict(zip(axes.names, map(list, axes.labels), strict=True))
        more["sums"] = {title: marginals(each) for title, each in sums.items()}
    summary = SimulateSummary.partial(
        time=times,
        paths=found.count,
        diverged=int(found.diverged),
        went_negative=int(found.went_negative),
        outcomes=of_outcomes(found.outcomes),
        **marginals(found),
        **more,
    )
    axis = timeline(times, calendar)
    tables: Tables = {"ensemble": marginals_table(found, ("time",), axis)}
    tables |= {title: marginals_table(each, ("time",), axis) for title, each in sums.items()}
    by_path = {name: np.asarray(each.values) for name, each in found.outcomes.items()}
    kept = {name: values for name, values in by_path.items() if values.ndim == 1}
    if kept:
        values = ("path", "outcome"), np.column_stack(list(kept.values()))
        tables["outcomes"] = LabelledArrays({"value": values}, {"outcome": list(kept)})
    if found.paths is not None:
        tables["paths"] = table_of(found.labels, {"value": found.paths}, ("path", "time"), axis)
    return Findings(summary, tables)


def of_sweep(
    found: "Ensemble", points: Named, axis: Mapping[str, object]
) -> Findings[SweepSummary]:
    """`points` has the values that were swept, and `axis` the coordinates of the saved times."""
    finals = {
        f"final_{key}": found.labels.plain(
            {name: x[:, -1] for name, x in (getattr(found, key) or {}).items()}
        )
        for key in ("mean", "mean_error", "step_error")
    }
    summary = SweepSummary.partial(
        points=points,
        paths=found.count,
        diverged=np.asarray(found.diverged).tolist(),
        outcomes=of_outcomes(found.outcomes),
        **finals,
    )
    labels = [
        name if x.ndim == 1 else f"{name}[{at}]"
        for name, x in points.items()
        for at in range(x[0].size)
    ]
    values = np.hstack([x.reshape(len(x), -1) for x in points.values()])
    columns = {"value": (("point", "parameter"), values), "diverged": ("point", summary.diverged)}
    scalars = {name: each for name, each in found.outcomes.items() if np.ndim(each.mean) == 1}
    for key in ("mean", "standard_error", "step_error") if scalars else ():
        rows = [np.full(len(values), getattr(each, key), dtype=float) for each in scalars.values()]
        columns[key] = ("point", "outcome"), np.column_stack(rows)
    by_point = LabelledArrays(columns, {"parameter": labels, "outcome": list(scalars)})
    states = marginals_table(found, ("point", "time"), axis)
    return Findings(summary, {"points": by_point, "states": states})


def of_comparison(found: "Comparison") -> Findings[SweepSummary]:
    variants = {
        name: InterventionSummary(outcomes=of_outcomes(each))
        for name, each in found.outcomes.items()
    }
    for name, each in found.differences.items():
        variants[name].difference = of_outcomes(each)
    summary = SweepSummary(interventions=variants)
    baseline = next(iter(found.outcomes.values()))
    names = [name for name, each in baseline.items() if not np.ndim(each.mean)]
    if not names:
        return Findings(summary)
    changes = {plan: {name: own[name] for name in names} for plan, own in found.differences.items()}
    keys = {"difference": "mean", "standard_error": "standard_error", "step_error": "step_error"}
    columns = {
        title: (("intervention", "outcome"), by_variant(changes, key))
        for title, key in keys.items()
    }
    labels = {"intervention": list(changes), "outcome": names}
    return Findings(summary, {"interventions": LabelledArrays(columns, labels)})


def by_variant(variants: Mapping[str, Mapping[str, "Outcome"]], key: str) -> np.ndarray:
    """One field of each outcome, with a row for each variant. One that is missing is NaN."""
    return np.array([[getattr(x, key) for x in row.values()] for row in variants.values()], float)
