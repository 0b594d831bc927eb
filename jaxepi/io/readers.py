"""A scenario's tolerant readers of files, for a model that is written in Python."""

import datetime
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxepi.calibration.data.series import Data
from jaxepi.models.axes import Axes
from jaxepi.numerics.linalg.sparse import SparseMatrix

from .files import Files
from .scenario import schema
from .scenario.clock import Clock
from .scenario.document import checked
from .scenario.keys.columns import selections_of
from .scenario.keys.data import in_model_time, read_series, with_cases_counted
from .scenario.keys.model import Model
from .scenario.kinds.parameters_by_axis import PlacingReader


def read_data(
    path: str | Path,
    columns: str | Sequence[str | Mapping[str, object]],
    *,
    start: float | str | datetime.date = 0.0,
    unit: str = "day",
    **keys: object,
) -> Data:
    """Observed series from a CSV file or a spreadsheet, read as a scenario's `[data]` is.

    Args:
        path: the file.
        columns: those to read. In place of a name, a dict can have the keys of `[[observe]]` that
            choose values: `column`, `name`, `where` and `ages`.
        start: the time of the initial state. If the rows have dates, it must be a date too.
        unit: in which dates are counted from `start`.
        keys: any of the keys of `[data]`, such as `time="date"` or `every="week"`. Write `from`,
            which Python reserves, as `from_`.

    Returns:
        The data, as `fit` takes them.

    Example:
        ```python
        jaxepi.read_data("boarding-school.csv", "boys_in_bed", time="day", start="1978-01-21")
        ```
    """
    path = Path(path)
    clock = Clock.of(checked(schema.Time, {"start": start, "unit": unit}, ("time",)))
    given = {name.removesuffix("_"): value for name, value in keys.items()}
    table = checked(schema.Data, given | {"file": path.name}, ("data",))
    listed = [columns] if isinstance(columns, str) else columns
    stated = [{"column": each} if isinstance(each, str) else dict(each) for each in listed]
    observed = with_cases_counted(table, [checked(schema.Observe, x, ("columns",)) for x in stated])
    selections = selections_of(observed, table.cumulative, None, {})
    return in_model_time(
        read_series(table, selections, Files(path.parent), clock), path.name, clock
    )


def read_values(
    path: str | Path,
    groups: Sequence[str | int] | None = None,
    *,
    population: Mapping[str, object] | None = None,
    **keys: object,
) -> np.ndarray | SparseMatrix:
    """A vector or a matrix by group from a file, read as one in a scenario's `[parameters]` is.

    Args:
        path: the file.
        groups: their names, or their `Axes`. Labels in the file are matched to these, and ages are
            put into them.
        population: for a contact matrix in other age bands, the keys of the population's own file,
            with `file` among them. That is relative to the matrix's folder.
        keys: any of the keys of a parameter from a file, such as `column`, `ages` or `reciprocal`.

    Returns:
        The numbers, in the order of `groups`, with a dimension for each axis that the file has.
        With the key `pairs` they are a `SparseMatrix`.

    Example:
        ```python
        from pathlib import Path

        Path("people.csv").write_text("age,people\\n0-19,300\\n20-64,500\\n65+,200\\n")
        jaxepi.read_values("people.csv", ["0-19", "20+"], column="people", ages="age")
        ```
    """
    path = Path(path)
    given: dict[str, dict[str, object]] = {"values": keys | {"file": path.name}}
    if population is not None:
        given["values"]["population"] = "population"
        given["population"] = dict(population)
    if isinstance(groups, Axes):
        model = Model(axes={name: [*groups.labels[at]] for at, name in enumerate(groups.names)})
    else:
        model = Model.model_construct(groups=None if groups is None else list(groups))
    found = PlacingReader(given, model, Files(path.parent)).placed("values")
    return found.values if found.pairs is None else found.pairs
