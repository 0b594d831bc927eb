"""Checking the rows of a submission against a hub's rules, before they are written."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.errors import InputError

from .tasks import Hub, Output, Task

if TYPE_CHECKING:
    import pandas as pd

OUTPUT_COLUMNS = ("output_type", "output_type_id", "value")
_ROUNDING = 1e-8
"""The chances of all the categories add up to 1 within this."""


def require_valid(hub: Hub, rows: "pd.DataFrame") -> None:
    """Refuse `rows` that the hub would, with the first rule that they break."""
    if fault := next(_faults(hub, rows), None):
        raise InputError(f"the submission breaks a rule of {hub.file}: {fault}.")


def _faults(hub: Hub, rows: Any) -> Iterator[str]:
    date_column = next(task.date_column for task in hub.tasks if task.date_column in rows)
    dates = rows[date_column].unique()
    if len(dates) != 1:
        yield f"one file has one {date_column}, and these rows have {', '.join(map(str, dates))}"
    ids = [name for name in rows if name not in OUTPUT_COLUMNS]
    if (twice := rows.duplicated([*ids, "output_type", "output_type_id"])).any():
        yield f"the row {rows[twice].iloc[0].tolist()} is there twice"
    left = np.ones(len(rows), bool)
    for task in hub.open_on(dates[0]):
        own = left & rows["output_type"].isin(list(task.outputs)).to_numpy()
        for name in ids:
            allowed = task.columns[name].allowed if name in task.columns else ()
            own &= (rows[name].isin(allowed) if allowed else rows[name].isna()).to_numpy()
        left &= ~own
        yield from _of_task(task, rows[own], ids)
    if left.any():
        yield f"no task takes the row {rows[left].iloc[0].tolist()}"


def _of_task(task: Task, rows: Any, ids: list[str]) -> Iterator[str]:
    required = {name: x.required for name, x in task.columns.items() if x.required}
    is_optional = any(x.allowed and not x.required for x in task.columns.values())
    if required and (len(rows) or not is_optional):
        present = set(rows[list(required)].itertuples(index=False, name=None))
        for values in itertools.product(*required.values()):
            if values not in present:
                yield f"it requires rows with {dict(zip(required, values, strict=True))}"
    for values, cell in rows.groupby(ids, dropna=False, sort=False):
        place = ", ".join(str(each) for each in values if each == each)
        kinds, names, numbers = (cell[name].to_numpy() for name in OUTPUT_COLUMNS)
        for kind, output in task.outputs.items():
            own = kinds == kind
            if output.is_required and not own.any():
                yield f"{place} lacks the output {kind}"
            if own.any() and (fault := _of_output(kind, output, names[own], numbers[own])):
                yield f"the output {kind} of {place} {fault}"


def _of_output(kind: str, output: Output, names: np.ndarray, numbers: np.ndarray) -> str | None:
    values = numbers.astype(float)
    if not ((values >= output.least) & (values <= output.most) & np.isfinite(values)).all():
        return f"has a value outside {output.least:g} to {output.most:g}"
    if output.whole and (values % 1).any():
        return "has a value that is not a whole number"
    if kind == "sample":
        least, most = output.samples
        if not least <= len(values) <= most:
            return f"has {len(values)} samples, and not {least} to {most}"
        longest = max(map(str, names), key=len)
        if len(longest) > output.sample_ids[1]:
            return f"has the name '{longest}', which is too long"
        return None
    if output.ids.allowed and not set(output.ids.required) <= set(names) <= set(output.ids.allowed):
        return f"does not have the ids {list(output.ids.required)}"
    if kind == "pmf" and abs(values.sum() - 1) > _ROUNDING:
        return f"adds up to {values.sum():g}"
    if kind in ("quantile", "cdf") and (np.diff(values[np.argsort(names)]) < 0).any():
        return "falls as its id rises"
    return None
