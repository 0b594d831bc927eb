"""The report and the hub file, for results that were computed in Python."""

import dataclasses
import datetime
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxepi.calibration.data.series import Data
from jaxepi.calibration.forecast.forecasting import Forecast
from jaxepi.calibration.result import Fit
from jaxepi.errors import InputError
from jaxepi.io.datasets import Datasets
from jaxepi.io.files import read_bytes
from jaxepi.io.hubs.tasks import Hub
from jaxepi.io.hubs.validation import require_valid
from jaxepi.io.results import Step, environment
from jaxepi.io.scenario import schema
from jaxepi.io.scenario.document import checked
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial
from jaxepi.models.model_problem import as_problem
from jaxepi.models.problem import AbstractProblem, stated
from jaxepi.summaries.arviz import GROUPS, posterior_tables
from jaxepi.summaries.calibration import of_fit
from jaxepi.summaries.forecasts import of_forecast
from jaxepi.summaries.hub import HubLabels, hub_labels, hubverse
from jaxepi.summaries.submission import Entry

from .outputs import staged, write_tables_and_figures
from .page import Page
from .sections import step_name
from .sections.section import TextTable
from .views.findings import bands_of, findings_of
from .views.text import has_values, section_for

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def save_report(
    results: Mapping[str, object],
    folder: str | Path,
    model: AbstractModel | AbstractProblem | None = None,
    initial: Initial | None = None,
    *,
    title: str = "Report",
) -> list[Path]:
    """Write `report.html`, with figures and CSV tables beside it, as `jaxepi run` does.

    Args:
        results: a section's heading → a result, such as an `Ensemble`, a `Threshold` or a `Fit`.
        folder: where to write. It is made if need be, and other files in it are left alone.
        model: if given, the report opens with its diagram and its values.
        initial: its initial state.
        title: of the page.

    Returns:
        The paths of the files. Each but the page is named after its heading.

    Example:
        ```python
        ensemble = jaxepi.simulate(model, initial, [0, 10, 20, 30], **quick)
        results = {"R0": jaxepi.reproduction_number(model), "One month": ensemble}
        jaxepi.save_report(results, "results", model, initial)
        ```
    """
    if not isinstance(results, Mapping) or not all(map(has_values, results.values())):
        raise InputError("give a dict from each heading to one result, outside jit and vmap.")
    sections = {}
    drawn = []
    with staged(folder) as (staging, moved):
        for heading, result in results.items():
            stem = re.sub(r"\W+", "-", heading.lower()).strip("-")
            stem = f"{stem}-{len(sections) + 1}" if stem in sections or not stem else stem
            sections[stem] = dataclasses.replace(section_for(result), title=heading)
            pictures = write_tables_and_figures(_steps(result), staging, f"{stem}-")
            drawn += [dataclasses.replace(each, step=stem) for each in pictures]
        values = as_problem(model, initial, varied=None).values if model else {}
        page = Page(
            title=title,
            sections=sections,
            pictures=drawn,
            environment=environment(computed=True),
            dynamics=model and Dynamics(*stated(model, initial)),
            values=TextTable.by_name(["value", ""], values),
        )
        (staging / "report.html").write_text(page.html(), encoding="utf-8")
    return moved


def _steps(result: object) -> dict[str, Step]:
    """The step of a command that would have found `result`, with the tables that are drawn."""
    is_forecast = isinstance(result, Forecast)
    found = of_forecast(result, _labels(result, {}, None)) if is_forecast else findings_of(result)
    if found is None:
        return {}
    tables = found.tables | ({"bands": bands_of(result)} if isinstance(result, Fit) else {})
    return {step_name(found.summary): Step(found.summary.to_json([]), Datasets(tables))}


def hub_table(
    forecast: Forecast | Mapping[str, Forecast],
    *,
    target: str | Mapping[str, str] | None = None,
    location: str | None = None,
    reference_date: str | datetime.date | float | None = None,
    hub: str | Path | None = None,
    population: float | Mapping[str, float] | None = None,
) -> "pd.DataFrame":
    """A forecast as the rows that a forecast hub takes: by default, quantiles at its 23 levels.

    Args:
        forecast: what `forecast` returned, or location → that.
        target: the hub's name for the column, or column → name. By default, the column's own.
        location: the hub's code for the place.
        reference_date: from which horizons count. By default it is that of the last row, or for
            FluSight a week later.
        hub: its `tasks.json`. The table then has all the outputs that the hub takes, and has been
            checked against its rules. A peak needs a forecast up to the end of the season.
        population: of the place, or location → that. FluSight's categories of change need it.

    Returns:
        The table. `to_csv(path, index=False)` makes the hub's file of it.

    Example:
        ```python
        ahead = jaxepi.forecast(fitted, 10, key=key, process=process)
        jaxepi.hub_table(ahead, target="inc hosp", location="06")
        ```
    """
    import pandas as pd

    places = forecast if isinstance(forecast, Mapping) else {location: forecast}
    newest = max(_data_of(each).times[-1] for each in places.values())
    rules = None if hub is None else Hub.read(read_bytes(Path(hub)), Path(hub).name)
    frames = []
    for place, found in places.items():
        keys = {"target": target, "location": place, "reference_date": reference_date}
        labels = _labels(found, keys | {"hub": rules and rules.file}, float(newest))
        if rules is None:
            tables = of_forecast(found, labels).tables
            frames.append(hubverse(tables["quantiles"].to_dataset(), tables["hub"].to_dataset()))
            continue
        people = population.get(str(place)) if isinstance(population, Mapping) else population
        entry = Entry(rules, labels, _data_of(found), found.times, people)
        entry.check()
        frames.append(entry.frame(found))
    rows = frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)
    if rules is not None:
        require_valid(rules, rows)
        rows["value"] = np.array([int(x) if x % 1 == 0 else x for x in rows["value"]], object)
    return rows


def _data_of(forecast: Forecast) -> Data:
    if forecast.data is None or forecast.for_hubs is None:
        raise InputError("this forecast has no data. Give one that jaxepi.forecast returned.")
    return forecast.data


def _labels(forecast: Forecast, keys: Mapping[str, object], newest: float | None) -> HubLabels:
    given = {"horizon": 1.0} | {key: value for key, value in keys.items() if value is not None}
    table = checked(schema.Forecast, given, ("forecast",))
    return hub_labels(_data_of(forecast), forecast.times, table, None, newest)


def inference_data(fit: Fit, *, key: PRNGKeyArray) -> "xr.DataTree":
    """A posterior as ArviZ takes it, with what its LOO and its predictive checks need.

    Args:
        fit: one that was made with a `sampler`.
        key: for the predictions.

    Returns:
        The groups `posterior`, `sample_stats`, `log_likelihood`, `posterior_predictive` and
        `observed_data`. Under a filter, a row's likelihood and its prediction are given the rows
        before it.

    Example:
        ```python
        if fitted.posterior is not None:
            jaxepi.inference_data(fitted, key=key)["log_likelihood"]
        ```
    """
    import xarray as xr

    if fit.posterior is None:
        raise InputError("this fit has no posterior. Fit with a sampler, such as jaxepi.NUTS().")
    tables = of_fit(fit).tables | posterior_tables(fit, key, None)
    return xr.DataTree.from_dict({x: tables[x].to_dataset() for x in GROUPS if x in tables})
