"""`jaxepi forecast`: predictive quantiles past the data, and a backtest."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxepi.calibration.filters.particle import ParticleFilter
from jaxepi.calibration.forecast import backtesting, forecasting
from jaxepi.calibration.result import Fit
from jaxepi.equilibria.equation import stochastic_equation
from jaxepi.errors import InputError, located, unknown
from jaxepi.io.datasets import LabelledArrays, as_dataset
from jaxepi.io.hubs.tasks import Hub
from jaxepi.io.hubs.validation import require_valid
from jaxepi.io.scenario import schema
from jaxepi.io.scenario.document import require_keys
from jaxepi.io.tables.series.cleaning import following
from jaxepi.summaries.base import Findings
from jaxepi.summaries.forecasts import backtest_table, of_backtest, of_forecast
from jaxepi.summaries.hub import PLAIN_FILE, HubLabels, hub_labels, hubverse
from jaxepi.summaries.submission import Entry, file_name, submission_table

from .context import Context
from .fit import check as check_fit
from .fit import check_method, fit_to, likelihood_name, particle_filter


def forecast_plan(context: Context) -> tuple[schema.Forecast, np.ndarray]:
    """The `[forecast]` table, and the times that it predicts."""
    scenario = context.scenario
    table = scenario.document.forecast
    if table is None:
        raise InputError("there is no [forecast] table. Add one, with a horizon.")
    data = scenario.data
    # A unit whose newest rows are missing is forecast up to the same date as the others.
    span = table.horizon + (0 if context.last_row is None else context.last_row - data.times[-1])
    months = following(scenario.series, span * scenario.clock.seconds)
    with located("forecast"):
        horizon = span if months is None else scenario.clock.time(months, "a month")
        times = forecasting.future_times(data, horizon)
        scenario.require_covariates(float(times[-1]))
    return table, times


def check(context: Context) -> None:
    table, times = forecast_plan(context)
    _process(context)
    if entry := _entry(context, table, times):
        with located("forecast"):
            entry.check()
            file_name(entry.labels.reference_date, table.model_id)
            context.scenario.require_covariates(float(entry.times_needed()[-1]))
    if _origins(context, table, times):
        # A panel has checked each unit's names and data together.
        (check_method if context.refit else check_fit)(context)


def _origins(
    context: Context, table: schema.Forecast, times: np.ndarray
) -> dict[int, backtesting.Origin]:
    if not table.backtest:
        return {}
    with located("forecast"):
        data = context.scenario.data
        return backtesting.origins_of(data, len(times), table.backtest, table.backtest_every)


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
    entry = _entry(context, table, times)
    found = forecasting.forecast(
        fitted,
        times if entry is None else entry.times_needed(),
        key=key,
        quantiles=table.quantiles,
        process=process,
        progress=context.progress("forecast"),
    )
    findings = of_forecast(found.first(len(times)), _hub_labels(context, table, times))
    summary, tables = findings.summary, findings.tables
    summary.seed = table.seed
    if entry is not None:
        with located("forecast"):
            context.submitted = entry.frame(found)
    # A panel submits the rows of all its units together.
    if entry is not None and context.refit is None:
        summary.submission, tables["submission"] = submission([context], [findings])
    origins = _origins(context, table, times)
    if not origins:
        return Findings(summary, tables)

    def refit(origin: backtesting.Origin, earlier: Fit | None) -> Fit:
        return fit_to(context, origin.known(fitted.data), earlier)

    def with_backtest() -> Findings:
        with located("forecast"):
            scored = backtesting.backtest_at(
                origins,
                context.refit or refit,
                fitted.data,
                times,
                key,
                process,
                context.checkpoint,
                context.progress("backtest"),
            )
        summary.backtest = of_backtest(scored)
        rows = backtest_table(scored, context.scenario.clock.calendar)
        return Findings(summary, tables | {"backtest": rows})

    return Findings(summary, tables, rest=with_backtest)


def submission(
    contexts: Sequence[Context], found: Sequence[Findings]
) -> tuple[str, LabelledArrays]:
    """The name and the rows of one file for all these forecasts, which meets any hub's rules."""
    import pandas as pd

    table, times = forecast_plan(contexts[0])
    if (entry := _entry(contexts[0], table, times)) is None:
        parts = [[as_dataset(x.tables[title]) for title in ("quantiles", "hub")] for x in found]
        return PLAIN_FILE, submission_table(pd.concat([hubverse(*x) for x in parts]), PLAIN_FILE)
    rows = pd.concat([each.submitted for each in contexts if each.submitted is not None])
    with located("forecast"):
        require_valid(entry.hub, rows)
    name = file_name(entry.labels.reference_date, table.model_id)
    return name, submission_table(rows, name)


def _hub_labels(context: Context, table: schema.Forecast, times: np.ndarray) -> HubLabels:
    places = (each.where.get("location") for each in context.scenario.document.data_tables())
    place = next(filter(None, places), None)
    return hub_labels(context.scenario.data, times, table, place, context.last_row)


def _entry(context: Context, table: schema.Forecast, times: np.ndarray) -> Entry | None:
    """What the scenario submits to its `hub`, if it names one."""
    labels = _hub_labels(context, table, times)
    if table.hub is None:
        require_keys(table, "forecast", "a forecast without hub", (), ("model_id", "population"))
        return None
    with located("forecast.hub"):
        hub = Hub.read(context.scenario.files.read(table.hub), table.hub)
    return Entry(hub, labels, context.scenario.data, times, _population(context, table))


def _population(context: Context, table: schema.Forecast) -> float | None:
    """The parameter that `population` names or, by default, `N` if there is one."""
    values = context.problem.values
    if table.population is not None and table.population not in values:
        raise unknown("parameter in forecast.population:", table.population, values)
    people = values.get(table.population or "N")
    # A model in shares of the population has an N of 1.
    return None if people is None or np.sum(people) <= 1 else float(np.sum(people))
