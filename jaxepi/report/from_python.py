"""The report and the hub file, for results that were computed in Python."""

import dataclasses
import datetime
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from jaxepi.calibration.forecast.forecasting import Forecast
from jaxepi.calibration.result import Fit
from jaxepi.errors import InputError
from jaxepi.io.datasets import Datasets
from jaxepi.io.results import Step, environment
from jaxepi.io.scenario import schema
from jaxepi.io.scenario.document import checked
from jaxepi.models.base import AbstractModel
from jaxepi.models.dynamics import Dynamics
from jaxepi.models.flows import Initial
from jaxepi.models.model_problem import as_problem
from jaxepi.models.problem import AbstractProblem, stated
from jaxepi.summaries.base import Findings
from jaxepi.summaries.forecasts import of_forecast
from jaxepi.summaries.hub import hub_labels

from .outputs import staged, write_tables_and_figures
from .page import Page
from .sections import step_name
from .sections.section import TextTable
from .spreadsheets import hubverse
from .views.findings import bands_of, findings_of
from .views.text import has_values, section_for

if TYPE_CHECKING:
    import pandas as pd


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
    found = _for_hub(result, {}) if isinstance(result, Forecast) else findings_of(result)
    if found is None:
        return {}
    tables = found.tables | ({"bands": bands_of(result)} if isinstance(result, Fit) else {})
    return {step_name(found.summary): Step(found.summary.to_json([]), Datasets(tables))}


def hub_table(
    forecast: Forecast,
    *,
    target: str | Mapping[str, str] | None = None,
    location: str | None = None,
    reference_date: str | datetime.date | float | None = None,
) -> "pd.DataFrame":
    """A forecast as the rows that a forecast hub takes, at its 23 levels.

    Args:
        forecast: what `forecast` returned.
        target: the hub's name for the column, or column → name. By default, the column's own.
        location: the hub's code for the place.
        reference_date: from which horizons count. By default it is that of the last row, or for
            FluSight a week later.

    Returns:
        The table. `to_csv(path, index=False)` makes the hub's file of it.

    Example:
        ```python
        ahead = jaxepi.forecast(fitted, 10, key=key, process=process)
        jaxepi.hub_table(ahead, target="inc hosp", location="06")
        ```
    """
    keys = {"target": target, "location": location, "reference_date": reference_date}
    tables = _for_hub(forecast, keys).tables
    return hubverse(tables["quantiles"].to_dataset(), tables["hub"].to_dataset())


def _for_hub(forecast: Forecast, keys: Mapping[str, object]) -> Findings:
    if forecast.data is None or forecast.for_hubs is None:
        raise InputError("this forecast has no data. Give one that jaxepi.forecast returned.")
    given = {"horizon": 1.0} | {key: value for key, value in keys.items() if value is not None}
    table = checked(schema.Forecast, given, ("forecast",))
    return of_forecast(forecast, hub_labels(forecast.data, forecast.times, table))
