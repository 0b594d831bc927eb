"""What a forecast hub takes, as its `tasks.json` states it in the hubverse's schema."""

import json
from dataclasses import dataclass
from typing import Any

from jaxepi.errors import InputError, unknown
from jaxepi.io.scenario.units import LOST_ZERO, same_code

Id = str | int | float
END_DATES = ("target_end_date", "target_date")
"""What hubs call the date that a row predicts."""


@dataclass(frozen=True)
class Choices:
    """The values that a column may have, and those of them that a submission must have."""

    allowed: tuple[Id, ...]
    required: tuple[Id, ...]

    @classmethod
    def of(cls, stated: dict[str, Any] | None) -> "Choices":
        required, optional = ((stated or {}).get(key) or [] for key in ("required", "optional"))
        required, optional = ([x for x in each if x != "NA"] for each in (required, optional))
        return cls((*required, *optional), tuple(required))


@dataclass(frozen=True)
class Output:
    """One type of output, such as quantiles.

    Attributes:
        ids: its levels, categories or dates.
        whole: whether its values must be whole numbers.
        samples: the least and the most that each task may have.
        sample_ids: the type of a sample's name, and its greatest length.
        together: the columns within which samples of one name are one path.
    """

    ids: Choices
    is_required: bool
    whole: bool
    least: float
    most: float
    samples: tuple[int, int]
    sample_ids: tuple[str, int]
    together: tuple[str, ...] | None

    @classmethod
    def of(cls, stated: dict[str, Any]) -> "Output":
        value = stated["value"]
        keys = stated.get("output_type_id_params", {})
        ids = Choices.of(stated.get("output_type_id"))
        together = keys.get("compound_taskid_set")
        return cls(
            ids=ids,
            # Before version 4 of the schema, an output was required if any of its ids was.
            is_required=stated.get("is_required", keys.get("is_required", bool(ids.required))),
            whole=value["type"] == "integer",
            least=value.get("minimum", -float("inf")),
            most=value.get("maximum", float("inf")),
            samples=(keys.get("min_samples_per_task", 1), keys.get("max_samples_per_task", 100)),
            sample_ids=(keys.get("type", "character"), keys.get("max_length", 100)),
            together=together and tuple(together),
        )


@dataclass(frozen=True)
class Task:
    """The rules for some targets. A column without choices, as a peak's horizon, stays empty."""

    columns: dict[str, Choices]
    outputs: dict[str, Output]
    date_column: str

    def takes(self, column: str, value: object) -> bool:
        return column not in self.columns or value in self.columns[column].allowed


@dataclass(frozen=True)
class Hub:
    """The tasks of all of a hub's rounds. `file` names its `tasks.json` in messages."""

    file: str
    tasks: tuple[Task, ...]

    @classmethod
    def read(cls, content: bytes, file: str) -> "Hub":
        try:
            rounds = json.loads(content)["rounds"]
            tasks = [_task(task, each) for each in rounds for task in each["model_tasks"]]
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            raise InputError(
                f"{file} is not a hub's tasks.json: {cause}. Give the file of that name from the"
                " hub's folder hub-config."
            ) from error
        return cls(file, tuple(tasks))

    def open_on(self, date: Id) -> list[Task]:
        """The tasks of the round with this reference `date`."""
        tasks = [task for task in self.tasks if task.takes(task.date_column, date)]
        if not tasks:
            dates = sorted({str(x) for t in self.tasks for x in t.columns[t.date_column].allowed})
            nearest = [x for x in dates if x < str(date)][-1:] + [
                x for x in dates if x > str(date)
            ][:1]
            raise InputError(
                f"{self.file} has no round with the reference date {date}. The nearest that it has:"
                f" {' and '.join(nearest)}. End the data a week before such a date, or set"
                " forecast.reference_date."
            )
        return tasks

    def task_for(self, target: str, date: Id) -> Task | None:
        return next((task for task in self.open_on(date) if task.takes("target", target)), None)

    def require_task(self, target: str, date: Id, location: str) -> Task:
        """The task for this `target`, which must be open on that `date` for that `location`."""
        task = self.task_for(target, date)
        if task is None:
            targets = (x for each in self.open_on(date) for x in each.columns["target"].allowed)
            raise unknown(f"forecast.target for {self.file}:", target, map(str, targets))
        if task.takes("location", location):
            return task
        known = list(map(str, task.columns["location"].allowed))
        if other := same_code(location, known):
            raise InputError(
                f"{self.file} has the location '{other}', not '{location}'. {LOST_ZERO}"
            )
        if not location:
            raise InputError(f"{self.file} needs a location. Set forecast.location.")
        error = unknown(f"location for {self.file}:", location, known)
        raise InputError(f"{error} In a panel, list the others in panel.units.")


def _task(stated: dict[str, Any], round: dict[str, Any]) -> Task:
    columns = {name: Choices.of(each) for name, each in stated["task_ids"].items()}
    dated = (name for name in ("reference_date", "origin_date", "forecast_date") if name in columns)
    date_column = round["round_id"] if round["round_id_from_variable"] else next(dated, None)
    if date_column not in columns:
        raise KeyError("a column of reference dates")
    outputs = {kind: Output.of(each) for kind, each in stated["output_type"].items()}
    return Task(columns, outputs, str(date_column))
