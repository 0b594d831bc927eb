"""The files of observations: which series comes from which, and all of them on one clock."""

import dataclasses
import re
import warnings
from collections.abc import Sequence

import numpy as np

from jaxepi.calibration.data.beside import key_beside
from jaxepi.calibration.data.series import Data as Observed
from jaxepi.errors import InputError, UnknownName, located, note, unknown
from jaxepi.io.files import Files
from jaxepi.io.tables.grids import folded, plain
from jaxepi.io.tables.series.base import Series
from jaxepi.io.tables.series.selections import Selection
from jaxepi.io.tables.table import find_table

from .clock import Clock
from .keys.columns import Observe, selections_of, series_names
from .keys.data import Data, in_model_time, read_series, with_cases_counted
from .schema import Document


@dataclasses.dataclass(frozen=True)
class Source:
    """One file, its series, and the names of those that accumulate over their gaps."""

    file: str
    series: Series
    accumulating: tuple[str, ...]


def with_files(document: Document, files: Files) -> list[Observe]:
    """The `[[observe]]` tables. If there are several files, each then says which it reads."""
    tables = document.data_tables()
    found = []
    for index, observe in enumerate(document.observe):
        with located(f"observe.{index}"):
            table = _file_of(observe, tables, files)
        named = (
            observe.model_copy(update={"file": table.file})
            if len(tables) > 1 and table
            else observe
        )
        found += with_cases_counted(table, [named])
    return found


def _file_of(observe: Observe, tables: Sequence[Data], files: Files) -> Data | None:
    by_name = {str(table.file): table for table in tables}
    if len(by_name) < len(tables):
        raise InputError("[data] names a file twice. Read each once, with a table for each column.")
    if observe.file is not None:
        if observe.file not in by_name:
            raise unknown("file of [data]:", observe.file, by_name)
        return by_name[observe.file]
    if len(tables) < 2:
        return next(iter(tables), None)
    having = [table for table in tables if _has_column(table, observe.column, files)]
    if len(having) != 1:
        raise InputError(
            f"{'several' if having else 'none'} of the files in [data] have the column"
            f" '{observe.column}'. Say which, as in file = \"{(having or tables)[0].file}\"."
        )
    return having[0]


def _has_column(table: Data, column: str, files: Files) -> bool:
    with located(str(table.file)):
        try:
            find_table(files.read(str(table.file)), table.file_layout(), [column]).index(column)
        except UnknownName:
            return False
    return True


def headings(table: Data, files: Files) -> list[str]:
    """The names of the columns of a long table of counts. Any other kind has none to offer."""
    if table.layout == "wide" or table.combine == "count" or table.time is None:
        return []
    times = [table.time] if isinstance(table.time, str) else table.time
    with located("data.file"):
        content = files.read(table.file)
    with located(table.file):
        return list(
            filter(None, map(plain, find_table(content, table.file_layout(), times).header))
        )


def read_sources(
    document: Document, files: Files, clock: Clock, beside: Sequence[str] = ()
) -> list[Source]:
    """Each file of `[data]` that some table reads, with the columns `beside` its observed ones."""
    tables = document.data_tables()
    observed = document.each_observed()
    if not tables or not observed:
        raise InputError(
            "there are no data to read. Add [data], and an [[observe]] table for each column."
        )
    names = series_names(observed)
    sources = []
    for table in tables:
        own = [
            (name, x)
            for name, x in zip(names, observed, strict=True)
            if x.file in (None, table.file)
        ]
        if not own:
            raise InputError(
                f"no [[observe]] table reads {table.file}. Add one, or remove that file."
            )
        # Several files may share one list of running totals.
        elsewhere = {x.column for x in observed} - {x.column for _, x in own}
        elsewhere |= _named_in_expressions(document) - {x.column for _, x in own}
        cumulative = [name for name in table.cumulative if name not in elsewhere]
        selections = selections_of(
            [x.model_copy(update={"name": name}) if len(tables) > 1 else x for name, x in own],
            cumulative,
            document.model,
            document.define,
        )
        series = read_series(table, selections, files, clock)
        if others := _selections_beside(table, selections, beside, files):
            series = _with_beside(series, table, others, files, clock)
        accumulating = tuple(each.name for each in selections if each.accumulates)
        sources.append(Source(str(table.file), series, accumulating))
    if len({source.series.dated for source in sources}) > 1:
        raise InputError("some files in [data] have dates, and others numbers. Give all the same.")
    return sources


def _named_in_expressions(document: Document) -> set[str]:
    formulas = [(x.mean, x.trials, x.size, x.sd) for x in document.observe]
    return set(re.findall(r"\w+", f"{formulas} {list(document.define.values())}"))


def _selections_beside(
    table: Data, selections: Sequence[Selection], names: Sequence[str], files: Files
) -> list[Selection]:
    """For each series, the same rows of each column that expressions call by one of the `names`."""
    spelt = {folded(x).replace(" ", "_"): x for x in headings(table, files)} if names else {}
    columns = {name: spelt[name.casefold()] for name in names if name.casefold() in spelt}
    if columns and (table.every or table.combine or any(each.ages for each in selections)):
        note(
            f"{', '.join(columns)} is added up over the same rows as the values that it goes with."
        )
    return [
        dataclasses.replace(
            each,
            name=key_beside(name, each.name),
            column=column,
            cumulative=folded(column) in map(folded, table.cumulative),
            counts=None,
        )
        for each in selections
        for name, column in columns.items()
    ]


def _with_beside(
    series: Series, table: Data, others: Sequence[Selection], files: Files, clock: Clock
) -> Series:
    # What is said of observed values, such as that they never fall, does not hold for these.
    with warnings.catch_warnings(action="ignore"):
        read = read_series(table, others, files, clock)
    places = np.searchsorted(read.times, series.times).clip(max=len(read.times) - 1)
    shared = read.times[places] == series.times
    beside = {}
    for name, values in read.values.items():
        exact = np.isnan(read.upper[name][places]) if name in read.upper else True
        beside[name] = np.where(shared & exact, values[places], np.nan)
    return dataclasses.replace(series, beside=beside)


def as_one_series(sources: Sequence[Source]) -> Series:
    """All the series at all the times, with NaN where a file has no row."""
    if len(sources) == 1:
        return sources[0].series
    times, firsts = np.unique(np.concatenate([x.series.times for x in sources]), return_index=True)

    def everywhere(part: str) -> dict[str, np.ndarray]:
        found = {}
        for source in sources:
            for name, values in getattr(source.series, part).items():
                found[name] = np.full(len(times), np.nan)
                found[name][np.searchsorted(times, source.series.times)] = values
        return found

    rows = np.concatenate([source.series.rows for source in sources])[firsts]
    return Series(times, everywhere("values"), rows, everywhere("upper"))


def on_the_clock(sources: Sequence[Source], clock: Clock) -> Observed:
    """The observations in model time."""
    parts = [in_model_time(source.series, source.file, clock) for source in sources]
    accumulating = [name for source in sources for name in source.accumulating]
    return parts[0] if len(parts) == 1 else Observed.joined(*parts, accumulating=accumulating)
