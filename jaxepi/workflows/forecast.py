"""`jaxepi forecast`: predictive quantiles past the data, and a backtest."""

import jax
import numpy as np

from jaxepi.calibration.filters.particle import ParticleFilter
from jaxepi.calibration.forecast import backtesting, forecasting
from jaxepi.equilibria.equation import stochastic_equation
from jaxepi.errors import InputError, located
from jaxepi.io.scenario import schema
from jaxepi.io.tables.series.cleaning import following
from jaxepi.summaries.base import Findings
from jaxepi.summaries.forecasts import backtest_table, of_backtest, of_forecast
from jaxepi.summaries.hub import HubLabels, hub_labels

from .context import Context
from .fit import check as check_fit
from .fit import fit_to, likelihood_name, particle_filter


def forecast_plan(context: Context) -> tuple[schema.Forecast, np.ndarray]:
    """The `[forecast]` table, and the times that it predicts."""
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
    _hub_labels(context, table, times)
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
    progress = context.progress("forecast")
    found = forecasting.forecast(
        fitted, times, key=key, quantiles=table.quantiles, process=process, progress=progress
    )
    findings = of_forecast(found, _hub_labels(context, table, times))
    summary, tables = findings.summary, findings.tables
    summary.seed = table.seed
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
        summary.backtest = of_backtest(scored)
        rows = backtest_table(scored, context.scenario.clock.calendar)
        return Findings(summary, tables | {"backtest": rows})

    return Findings(summary, tables, rest=with_backtest)


def _hub_labels(context: Context, table: schema.Forecast, times: np.ndarray) -> HubLabels:
    places = (each.where.get("location") for each in context.scenario.document.data_tables())
    return hub_labels(context.scenario.data, times, table, next(filter(None, places), None))
