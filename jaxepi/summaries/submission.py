"""The rows of a hub's submission, from a forecast's sample paths.

A hub's `tasks.json` says which outputs it takes, and at which levels. It does not define FluSight's
categories of change or its peaks, so those are known here by the names of their targets.
"""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.calibration.data.revisions import shares_by_row
from jaxepi.calibration.data.series import Data
from jaxepi.errors import ComputationError, InputError, note
from jaxepi.io.datasets import LabelledArrays
from jaxepi.io.hubs.tasks import END_DATES, Hub, Output, Task
from jaxepi.io.hubs.validation import OUTPUT_COLUMNS
from jaxepi.io.scenario.clock import Clock

from .hub import HubLabels, as_taken

if TYPE_CHECKING:
    import pandas as pd

    from jaxepi.calibration.forecast.forecasting import Forecast

Row = dict[str, object]

_CATEGORIES = ("large_decrease", "decrease", "stable", "increase", "large_increase")
_RATES = {0: (0.3, 1.7), 1: (0.5, 3.0), 2: (0.7, 4.0), 3: (1.0, 5.0)}
"""FluSight's definition since 2024/25. For each horizon, the change per 100,000 people below which
a rate is stable, and from which a change is large. It is counted from the week at horizon −1."""
_STABLE_COUNT = 10
"""A smaller change in the count is stable, whatever the rate."""
_WEEK = np.timedelta64(7, "D")
_MODEL_ID = re.compile(r"\w+-\w+", re.ASCII)
_DEFAULT_MODEL = "jaxepi-model"


@dataclass(frozen=True)
class Entry:
    """What one location submits to a `hub`.

    Attributes:
        times: those that the `labels` have horizons for.
        population: its people, if they are known.
    """

    hub: Hub
    labels: HubLabels
    data: Data
    times: np.ndarray
    population: float | None

    @property
    def _clock(self) -> Clock:
        return Clock.of_data(self.data)

    def check(self) -> None:
        """Refuse a target, a date or a location that the hub does not take."""
        for target in self.labels.targets:
            task = self.hub.require_task(target, self.labels.reference_date, self.labels.location)
            horizons = {cell.get("horizon") for _, cell in self._cells(task, target)}
            required = task.columns["horizon"].required if "horizon" in task.columns else ()
            if not horizons or set(required) - horizons:
                allowed = task.columns["horizon"].allowed if "horizon" in task.columns else ()
                raise InputError(
                    f"{self.hub.file} takes '{target}' at the horizons {list(required or allowed)}"
                    f" from {self.labels.reference_date}, which the forecast does not give. Check"
                    " forecast.horizon and forecast.reference_date."
                )

    def times_needed(self) -> np.ndarray:
        """Its times, and the weeks after them up to the end of a season whose peak is asked for."""
        ends = [weeks[-1] for x in self.labels.targets if (weeks := self._season(x)) is not None]
        last = self._clock.instants(self.times)[-1] if ends else None
        if last is None or max(ends) <= last:
            return self.times
        later = np.arange(last + _WEEK, max(ends) + _WEEK, _WEEK)
        return np.append(self.times, self._clock.time(later, "a week of the season"))

    def frame(self, found: "Forecast") -> "pd.DataFrame":
        """Every output that the hub takes and that `found` can give, under all its columns."""
        import pandas as pd

        rows = []
        for (column, paths), target in zip(found.samples.items(), self.labels.targets, strict=True):
            paths = paths[np.isfinite(paths[:, : len(self.times)]).all(axis=1)]
            task = self.hub.require_task(target, self.labels.reference_date, self.labels.location)
            if not len(paths):
                raise ComputationError(f"no path of the forecast of '{column}' is finite.")
            paths = as_taken(target, paths)
            bands = found.with_hub_levels()[0].get(column, {})
            for at, cell in self._cells(task, target):
                known = {level: as_taken(target, values[at]) for level, values in bands.items()}
                rows += self._outputs(task, cell, paths[:, at], known)
            shares = shares_by_row(found.complete.get(column), column, self.data)
            past = np.broadcast_to(self.data.series[column] / shares, (len(paths), len(shares)))
            course = np.append(self.data.times, found.times), np.hstack([past, paths])
            rows += self._changes(target, *course)
            rows += self._peaks(target, *course)
        every = dict.fromkeys(itertools.chain(*(task.columns for task in self.hub.tasks)))
        frame = pd.DataFrame(rows, columns=[*every, *OUTPUT_COLUMNS], dtype=object)
        return frame.astype({"value": float})

    def _cell(self, task: Task, target: str, **given: object) -> Row | None:
        """The columns that name one prediction, unless the task does not take them."""
        known = {task.date_column: self.labels.reference_date, "target": target}
        known |= {"location": self.labels.location, **given}
        cell = {}
        for name, choices in task.columns.items():
            if name not in known and len(choices.allowed) > 1:
                raise InputError(
                    f"{self.hub.file} has the column '{name}', which a forecast cannot fill. Remove"
                    " forecast.hub, and add that column to the plain hub file."
                )
            cell[name] = known.get(name, *choices.allowed[:1]) if choices.allowed else None
        return cell if all(x is None or task.takes(k, x) for k, x in cell.items()) else None

    def _cells(self, task: Task, target: str) -> Iterator[tuple[int, Row]]:
        """Each row of the forecast that the task takes, by its index."""
        dates = self._clock.labels(self.times)
        for at in np.flatnonzero(~np.isnan(self.labels.horizons)).tolist():
            given = {"horizon": int(self.labels.horizons[at])} | dict.fromkeys(END_DATES, dates[at])
            if cell := self._cell(task, target, **given):
                yield at, cell

    def _outputs(
        self, task: Task, cell: Row, values: np.ndarray, known: Mapping[float, np.ndarray]
    ) -> Iterator[Row]:
        """One cell's rows from these sampled `values`. Quantiles that are `known` stay as shown."""
        for kind, output in task.outputs.items():
            ids = list(output.ids.allowed)
            within = values.clip(output.least, output.most)
            if kind == "quantile" and set(ids) <= set(known):
                numbers = np.array([known[float(x)] for x in ids]).clip(output.least, output.most)
            elif kind == "quantile":
                numbers = np.quantile(within, np.array(ids, float), method="inverted_cdf")
            elif kind == "sample":
                ids = self._sample_names(output, str(cell.get("target")))
                numbers = np.resize(within, len(ids))
            elif kind in ("mean", "median"):
                ids, numbers = [None], np.array([getattr(np, kind)(within)])
            elif kind == "cdf" and not any(isinstance(each, str) for each in ids):
                numbers = np.array([np.mean(values <= each) for each in ids])
            else:
                continue
            yield from _listed(cell, kind, ids, numbers.round() if output.whole else numbers)

    def _sample_names(self, output: Output, target: str) -> list[str | int]:
        """Samples of one name are one path, over whatever the hub wants them to span."""
        count = output.samples[1]
        together = output.together or ("location", "target")
        places = {"location": self.labels.location, "target": target}
        number = 0
        for name in (name for name in places if name in together):
            columns = (task.columns[name] for task in self.hub.tasks if name in task.columns)
            known = sorted({str(each) for column in columns for each in column.allowed})
            number = number * len(known) + (known.index(places[name]) if known else 0)
        numbers = range(number * count + 1, (number + 1) * count + 1)
        return list(numbers) if output.sample_ids[0] == "integer" else [f"s{x}" for x in numbers]

    def _related(self, target: str, pattern: str) -> tuple[Task, str] | None:
        """Any open task whose target is named by this `pattern` after a weekly `target`."""
        if not target.startswith("wk inc ") or self._clock.epoch is None:
            return None
        name = pattern.format(target.removeprefix("wk inc "))
        task = self.hub.task_for(name, self.labels.reference_date)
        return (task, name) if task and "target" in task.columns else None

    def _changes(self, target: str, times: np.ndarray, paths: np.ndarray) -> Iterator[Row]:
        if (related := self._related(target, "wk {} rate change")) is None:
            return
        task, name = related
        if self.population is None:
            note(f"'{name}' needs the population, so it is left out. Set forecast.population.")
            return
        reference = np.datetime64(str(self.labels.reference_date))
        before = (self._clock.instants(times) < reference) & ~np.isnan(paths[0])
        baseline = paths[:, np.flatnonzero(before)[-1]].round()
        for at, cell in self._cells(task, name):
            if cell["horizon"] in _RATES and "pmf" in task.outputs:
                change = paths[:, len(self.data.times) + at] - baseline
                rates = np.abs(change) / self.population * 1e5
                sizes = np.digitize(rates, _RATES[int(self.labels.horizons[at])])
                steps = np.where(np.abs(change) < _STABLE_COUNT, 0, np.sign(change) * sizes)
                chances = _chances((steps + 2).astype(int), len(_CATEGORIES))
                yield from _listed(cell, "pmf", _CATEGORIES, chances)

    def _listed_weeks(self, target: str) -> np.ndarray | None:
        related = self._related(target, "peak week inc {}")
        if related is None or "pmf" not in related[0].outputs:
            return None
        return np.sort(np.array(related[0].outputs["pmf"].ids.allowed, "datetime64[D]"))

    def _season(self, target: str) -> np.ndarray | None:
        """The weeks in which a peak counts. The hub lists one season's, and others are like it."""
        if (weeks := self._listed_weeks(target)) is None:
            return None
        late = np.datetime64(str(self.labels.reference_date)) - weeks[len(weeks) // 2]
        years = round(float(late / np.timedelta64(1, "D")) / 365.25)
        return weeks + round(years * 365.25 / 7) * _WEEK

    def _peaks(self, target: str, times: np.ndarray, paths: np.ndarray) -> Iterator[Row]:
        weeks, listed = self._season(target), self._listed_weeks(target)
        if weeks is None or listed is None:
            return
        dates = self._clock.instants(times).astype("datetime64[D]")
        if dates[-1] < weeks[-1]:
            note(f"The forecast ends before the season does, on {weeks[-1]}, so it has no peak.")
            return
        inside = np.isin(dates, weeks)
        counts = np.nan_to_num(paths[:, inside], nan=-1.0).round()
        if (related := self._related(target, "peak inc {}")) and (cell := self._cell(*related)):
            yield from self._outputs(related[0], cell, counts.max(axis=1), {})
        related = self._related(target, "peak week inc {}")
        if weeks[0] != listed[0]:
            note(
                f"{self.hub.file} lists the peak weeks of another season, from {listed[0]}, so the"
                " week of the peak is left out. Use the hub's file for this season."
            )
        elif related and (cell := self._cell(*related)):
            peaks = np.searchsorted(weeks, dates[inside])[counts.argmax(axis=1)]
            yield from _listed(cell, "pmf", weeks.astype(str).tolist(), _chances(peaks, len(weeks)))


def _chances(categories: np.ndarray, count: int) -> np.ndarray:
    """Each category's share. One more path is shared out, since a chance of zero is a certainty."""
    return (np.bincount(categories, minlength=count) + 1 / count) / (len(categories) + 1)


def _listed(cell: Row, kind: str, ids: Sequence[object], values: np.ndarray) -> Iterator[Row]:
    for name, value in zip(ids, values.tolist(), strict=True):
        yield cell | dict(zip(OUTPUT_COLUMNS, (kind, name, value), strict=True))


def file_name(reference_date: object, model_id: str | None) -> str:
    """As hubs want it: the round, the team and the model."""
    if model_id is not None and not _MODEL_ID.fullmatch(model_id):
        raise InputError(
            f"forecast.model_id is '{model_id}'. Give the team and the model as the hub knows them,"
            ' joined by one hyphen, as in "myteam-sir".'
        )
    return f"{reference_date}-{model_id or _DEFAULT_MODEL}.csv"


def submission_table(frame: "pd.DataFrame", file: str) -> LabelledArrays:
    """The rows as a table of a result, in which all but the values are text."""
    labels = frame.drop(columns="value").astype(object)
    columns: dict[str, object] = {
        str(name): ("row", labels[name].where(labels[name].notna(), "NA").to_numpy(str))
        for name in labels
    }
    columns["value"] = "row", frame["value"].to_numpy(float)
    return LabelledArrays(columns, {}, {"file": file})
