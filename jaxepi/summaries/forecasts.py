"""The summary of a forecast, and of its backtest."""

from typing import TYPE_CHECKING

import numpy as np

from jaxepi.calibration.data.calendars import Calendar
from jaxepi.io.datasets import LabelledArrays
from jaxepi.numerics.quantile_levels import LEVELS

from .base import Findings, Number, Numbers, Record, Summary, Tables, Times, time_labels, timeline
from .data import by_column
from .hub import HubLabels

if TYPE_CHECKING:
    from jaxepi.calibration.forecast.backtesting import Backtest
    from jaxepi.calibration.forecast.forecasting import Forecast

Bands = dict[str, dict[float, np.ndarray]]
"""Column → level → one value per time."""
_STORED_PATHS = 1000


class HorizonSummary(Record):
    """The scores of one column, `horizon` rows ahead."""

    horizon: int
    weighted_interval_score: Number
    score_error: Number
    baseline_score: Number
    relative_score: Number
    relative_score_error: Number
    coverage: dict[float, Number]


class BacktestSummary(Record):
    """Scores are by column, and their errors are Monte Carlo standard errors.

    Attributes:
        coverage: a band's nominal coverage → the share of held-out values inside it.
        baseline_score: of a forecast of no change.
        relative_score: the model's score over the baseline's. Below 1, the model is better.
    """

    weighted_interval_score: dict[str, Number]
    coverage: dict[float, Number]
    forecasts: int
    score_error: dict[str, Number] = {}
    baseline_score: dict[str, Number] = {}
    relative_score: dict[str, Number] = {}
    relative_score_error: dict[str, Number] = {}
    by_horizon: dict[str, list[HorizonSummary]] = {}


class ForecastSummary(Summary):
    """Quantiles and their errors are by column, then by level, then by time.

    Attributes:
        submission: the name of the file for a hub whose rules were given.
    """

    time: Times
    seed: int | None
    quantiles: dict[str, dict[float, Numbers]]
    quantile_error: dict[str, dict[float, Numbers]]
    submission: str | None = None
    backtest: BacktestSummary | None = None


def of_forecast(found: "Forecast", hub: HubLabels | None = None) -> Findings[ForecastSummary]:
    """Given a `hub`'s labels, the table of quantiles also has the levels that hubs take."""
    data = found.data
    calendar = data and data.calendar
    names = list(found.quantiles)
    summary = ForecastSummary.partial(
        time=time_labels(found.times, calendar),
        quantiles=found.quantiles,
        quantile_error=found.errors,
    )
    quantiles, errors = (found.quantiles, found.errors) if hub is None else found.with_hub_levels()

    def stacked(bands: Bands) -> tuple[tuple[str, ...], np.ndarray]:
        return ("column", "level", "time"), np.array([list(x.values()) for x in bands.values()])

    axes = timeline(found.times, calendar) | {"column": names}
    table = LabelledArrays(
        {"quantiles": stacked(quantiles), "quantile_error": stacked(errors)},
        axes | {"level": list(quantiles[names[0]])},
    )
    tables: Tables = {"quantiles": table}
    if found.samples:
        paths = np.array([each[:_STORED_PATHS] for each in found.samples.values()])
        tables["samples"] = LabelledArrays({"value": (("column", "path", "time"), paths)}, axes)
    if data is not None:
        observed = {"observed": by_column({name: data.series[name] for name in names})}
        tables["history"] = LabelledArrays(
            observed, timeline(data.times, calendar) | {"column": names}
        )
    if data is not None and hub is not None:
        origin = time_labels(data.times[-1:], calendar)[0]
        place = {"origin": origin, "location": hub.location, "reference_date": hub.reference_date}
        tables["quantiles"] = table._replace(attributes=place)
        labels = {"horizon": ("time", hub.horizons), "target": ("column", hub.targets)}
        tables["hub"] = LabelledArrays(labels, axes)
    return Findings(summary, tables)


def of_backtest(scored: "Backtest") -> BacktestSummary:
    skills = {str(name): scored.skill(name) for name in np.unique(scored.column)}
    return BacktestSummary(
        weighted_interval_score={name: skill.score for name, skill in skills.items()},
        coverage={level: inside.mean() for level, inside in scored.covered.items()},
        forecasts=len(scored.score),
        score_error={name: skill.score_error for name, skill in skills.items()},
        baseline_score={name: skill.baseline for name, skill in skills.items()},
        relative_score={name: skill.relative for name, skill in skills.items()},
        relative_score_error={name: skill.relative_error for name, skill in skills.items()},
        by_horizon={
            name: [
                _at_horizon(scored, name, int(horizon))
                for horizon in np.unique(scored.horizon[scored.column == name])
            ]
            for name in skills
        },
    )


def _at_horizon(scored: "Backtest", column: str, horizon: int) -> HorizonSummary:
    skill = scored.skill(column, horizon)
    chosen = (scored.column == column) & (scored.horizon == horizon)
    return HorizonSummary(
        horizon=horizon,
        weighted_interval_score=skill.score,
        score_error=skill.score_error,
        baseline_score=skill.baseline,
        relative_score=skill.relative,
        relative_score_error=skill.relative_error,
        coverage={level: inside[chosen].mean() for level, inside in scored.covered.items()},
    )


def backtest_table(
    scored: "Backtest", calendar: Calendar | None = None, levels: tuple[float, ...] = LEVELS
) -> LabelledArrays:
    rows = {
        name: getattr(scored, name) for name in ("origin", "time", "column", "observed", "score")
    }
    rows |= {"baseline_score": scored.baseline, "horizon": scored.horizon}
    if calendar is not None:
        rows["date"] = calendar.dates(scored.time)
    rows |= {f"inside_{round(100 * level)}": inside for level, inside in scored.covered.items()}
    quantiles = ("level", "row"), np.array([scored.quantiles[level] for level in levels])
    columns = {name: ("row", x) for name, x in rows.items()} | {"quantiles": quantiles}
    return LabelledArrays(columns, {"level": list(levels)})
