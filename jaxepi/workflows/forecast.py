"""`jaxepi forecast`: predictive quantiles past the data, and a backtest."""

import jax
import numpy as np
import xarray as xr

from ..calibration import backtesting, forecasting
from ..calibration.data import Data
from ..calibration.particle import ParticleFilter
from ..errors import InputError, located
from ..io.scenario import schema
from ..io.tables.cleaning import following
from ..models.sde import stochastic_equation
from ..numerics.levels import HUB_LEVELS, LEVELS
from .context import Context, Findings, Tables
from .fit import check as check_fit
from .fit import fit_to, likelihood_name, particle_filter
from .hub import HubLabels, hub_labels
from .summaries.calibration import BacktestSummary, ForecastSummary, HorizonSummary

Bands = dict[str, dict[float, np.ndarray]]
"""Column → level → one value per time."""


def forecast_plan(context: Context) -> tuple[schema.Forecast, np.ndarray]:
    """The table and the times ahead, once it is known that a forecast can follow a fit."""
    scenario = context.scenario
    table = scenario.document.forecast
    if table is None:
        raise InputError("there is no [forecast] table. Add one, with a horizon.")
    data = scenario.data
    months = following(scenario.series, table.horizon * scenario.clock.seconds)
    with located("forecast"):
        horizon = table.horizon if months is None else scenario.clock.time(months, "a month")
        times = forecasting.future_times(data, horizon)
        scenario.require_covariates(float(times[-1]))
    return table, times


def check(context: Context) -> None:
    table, times = forecast_plan(context)
    _process(context)
    hub_labels(context.scenario, table, times)
    if _has_backtest(context, table, times):
        check_fit(context)


def _has_backtest(context: Context, table: schema.Forecast, times: np.ndarray) -> bool:
    if not table.backtest:
        return False
    with located("forecast"):
        data = context.scenario.data
        return bool(
            backtesting.first_held_out(data, len(times), table.backtest, table.backtest_every)
        )


def _process(context: Context) -> ParticleFilter | None:
    """The filter that carries whatever is random in the model into the future.

    A Kalman filter hands its state to paths of the model by itself.
    """
    if likelihood_name(context) == "kalman":
        return None
    setup = context.problem.setup()
    random = context.whole or stochastic_equation(setup.model, setup.initial).random
    return particle_filter(context) if random else None


def forecast(context: Context) -> Findings:
    table, times = forecast_plan(context)
    fitted = context.fitted
    assert fitted is not None
    key = jax.random.key(table.seed)
    process = _process(context)
    levels = sorted({*table.quantiles, *HUB_LEVELS})
    progress = context.progress("forecast")
    found = forecasting.forecast(
        fitted, times, key=key, quantiles=levels, process=process, progress=progress
    )
    summary = ForecastSummary(
        time=context.scenario.clock.labels(found.times),
        seed=table.seed,
        quantiles=_at_levels(found.quantiles, table.quantiles),
        quantile_error=_at_levels(found.errors, table.quantiles),
    )
    tables = _tables(
        context, found, fitted.data, levels, hub_labels(context.scenario, table, times)
    )
    if not _has_backtest(context, table, times):
        return Findings(summary, tables)

    def with_backtest() -> Findings:
        with located("forecast"):
            scored = backtesting.backtest(
                lambda data, earlier: fit_to(context, data, earlier),
                fitted.data,
                times,
                table.backtest,
                key=key,
                every=table.backtest_every,
                warm=True,
                process=process,
                checkpoint=context.checkpoint,
                progress=context.progress("backtest"),
            )
        summary.backtest = _scores(scored)
        return Findings(summary, tables | {"backtest": _backtest_table(context, scored)})

    return Findings(summary, tables, rest=with_backtest)


def _at_levels(bands: Bands, levels: list[float]) -> Bands:
    return {name: {level: each[level] for level in levels} for name, each in bands.items()}


def _tables(
    context: Context,
    found: forecasting.Forecast,
    data: Data,
    levels: list[float],
    hub: HubLabels,
) -> Tables:
    def stacked(bands: Bands) -> tuple[tuple[str, ...], np.ndarray]:
        values = np.array([list(each.values()) for each in bands.values()])
        return ("column", "level", "time"), values

    names = list(found.quantiles)
    quantiles = xr.Dataset(
        {"quantiles": stacked(found.quantiles), "quantile_error": stacked(found.errors)},
        context.timeline(found.times) | {"column": names, "level": levels},
        {
            "origin": context.scenario.clock.labels(data.times[-1:])[0],
            "location": hub.location,
            "reference_date": hub.reference_date,
        },
    )
    labels = xr.Dataset(
        {"horizon": ("time", hub.horizons), "target": ("column", hub.targets)},
        context.timeline(found.times) | {"column": names},
    )
    history = xr.Dataset(
        {"observed": (("time", "column"), np.column_stack([data.series[name] for name in names]))},
        context.timeline(data.times) | {"column": names},
    )
    return {"quantiles": quantiles, "history": history, "hub": labels}


def _scores(scored: backtesting.Backtest) -> BacktestSummary:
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


def _at_horizon(scored: backtesting.Backtest, column: str, horizon: int) -> HorizonSummary:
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


def _backtest_table(context: Context, scored: backtesting.Backtest) -> xr.Dataset:
    rows = {
        "origin": scored.origin,
        "time": scored.time,
        "column": scored.column,
        "observed": scored.observed,
        "score": scored.score,
        "baseline_score": scored.baseline,
        "horizon": scored.horizon,
    }
    if context.scenario.clock.epoch is not None:
        rows["date"] = context.scenario.clock.instants(scored.time)
    rows |= {f"inside_{round(100 * level)}": inside for level, inside in scored.covered.items()}
    table = xr.Dataset({name: ("row", x) for name, x in rows.items()}, {"level": list(LEVELS)})
    table["quantiles"] = ("level", "row"), np.array([scored.quantiles[level] for level in LEVELS])
    return table
