"""Rows that share a time: refusing them with the right advice, or adding them up."""

import re

import numpy as np

from jaxepi.errors import InputError, note
from jaxepi.io.tables.grids import plain
from jaxepi.io.tables.times.window import time_label

from . import identifiers
from .rows import Rows, Track
from .selections import Selection
from .strata import Strata, coded, overlap_in, strata_of

_MOST_NAMED = 4
"""Columns in one message."""


_PUBLISHED = re.compile(r"as.?of|issue|version|vintage|(report|publi)\w*.?date", re.IGNORECASE)


def refuse_repeats(rows: Rows, selection: Selection, can_combine: bool = True) -> None:
    """Refuse two rows at one time, unless they are different ages of the series' group.

    Adding them up is advised only if the scenario's table `can_combine` rows.
    """
    track = rows.track
    by_age = [rows.table.index(selection.ages.column)] if selection.ages else []
    pair = _first_repeat(coded(track.times, *map(rows.texts, by_age)))
    if pair is None:
        return
    first, second = track.places[pair]
    problem = f"{first} and {second} have the same time, {time_label(track.times[pair[0]])}."
    strata = strata_of(rows)
    age_headings = [plain(rows.table.header[at]) for at in by_age]
    named = [name for name in strata.labels if name not in age_headings]
    if not named and not strata.identifiers:
        advice = (
            "No column says how they differ, so one may repeat or correct the other. Delete it."
        )
        if can_combine and _may_be_cases(rows, selection):
            advice += f" {identifiers.ADVICE}"
    elif not named:
        advice = f"They differ in '{strata.identifiers[0]}', which names each row. "
        has_counts = identifiers.is_called_count(selection.column) and track.bounds.max() > 1
        advice += identifiers.ADVICE if can_combine and not has_counts else "Keep one."
    else:
        advice = _about_choosing(strata, named, pair)
        advice += _about_adding(rows, selection, strata) if can_combine else ""
    raise InputError(f"{problem} {advice}")


def _first_repeat(codes: np.ndarray) -> list[int] | None:
    """The indices of the first two rows that have one code. Codes count up as they first occur."""
    repeats = np.flatnonzero(codes != np.arange(len(codes)))
    return [int(codes[repeats[0]]), int(repeats[0])] if len(repeats) else None


def _about_choosing(strata: Strata, named: list[str], pair: list[int]) -> str:
    named = sorted(named, key=lambda name: len(set(strata.labels[name][pair])), reverse=True)
    columns = ", ".join(f"'{name}'" for name in named[:_MOST_NAMED])
    key = named[0] if named[0].isidentifier() and named[0].isascii() else f'"{named[0]}"'
    example = f'where = {{ {key} = "{strata.labels[named[0]][pair[0]][:60]}" }}'
    advice = f"Rows at one time differ in {columns}. Choose among them, as in {example}."
    if _PUBLISHED.fullmatch(named[0]):
        advice += f' If they are publications of one value, set as_of = "{named[0]}".'
    return advice


def _about_adding(rows: Rows, selection: Selection, strata: Strata) -> str:
    """Advice on adding the rows up, which is offered only if no case seems to be counted twice."""
    is_numbered = strata.identifiers and not identifiers.is_called_count(selection.column)
    may_be_cases = is_numbered or _may_be_cases(rows, selection)
    if _describes_case(selection) or (may_be_cases and not strata.complete):
        return f" {identifiers.ADVICE}"
    if overlap := overlap_in(rows, strata):
        return f" Do not add them all up: {overlap.reason}."
    if not strata.separate:
        return " Some rows agree in all of these, so one may repeat or correct another."
    return ' If they are separate parts of one whole, add them up with combine = "sum".'


def _may_be_cases(rows: Rows, selection: Selection) -> bool:
    """Whether the observed column is one that a line list would have."""
    all_ones = bool((rows.track.bounds == 1).all())
    return _describes_case(selection) or _numbers_rows(rows, selection) or all_ones


def _describes_case(selection: Selection) -> bool:
    """Whether the observed column is named for a person's age or number."""
    column = selection.column
    return column.casefold() in ("age", "age_years") or identifiers.may_be_called_identifier(column)


def _numbers_rows(rows: Rows, selection: Selection) -> bool:
    if rows.column is None or len(rows.origins) < 2:
        return False
    return identifiers.are_identifiers(selection.column, rows.texts(rows.column).tolist())


def check_not_identifiers(rows: Rows, selection: Selection) -> None:
    """Refuse to take the numbers of a line list's cases for counts, or warn if that is unsure."""
    is_called = identifiers.is_called_identifier(selection.column)
    has_repeats = len(np.unique(rows.track.times)) < len(rows.track.times)
    if not (is_called or has_repeats) or not _numbers_rows(rows, selection):
        return
    if not _describes_case(selection) and strata_of(rows).complete:
        return
    problem = f"'{selection.column}' has a different number in each row, as if it named the rows."
    if is_called and has_repeats:
        raise InputError(f"column {problem} {identifiers.ADVICE}")
    note(f"Column {problem} {identifiers.ADVICE}")


def added_up(rows: Rows, selection: Selection, absent: str | None) -> Track:
    """One value for each time, in order. A sum with a missing part is missing."""
    rows = rows.take(np.argsort(rows.track.times, kind="stable"))
    track = rows.track
    times, starts, sizes = np.unique(track.times, return_index=True, return_counts=True)
    if len(times) == len(track.times):
        return track
    strata = strata_of(rows)
    if doubt := _double_counting(rows, strata):
        note(f"The sums of '{selection.name}' may count cases twice: {doubt}")
    sums = np.add.reduceat(track.bounds, starts)
    uneven = sizes.min() < sizes.max()
    if absent == "zero" and selection.cumulative and (uneven or strata.separate):
        sums = _with_totals_held(rows, strata, times)
    elif absent != "zero" and uneven:
        note(
            f"The sums of '{selection.name}' have from {sizes.min()} to {sizes.max()} rows, the"
            f" fewest at {time_label(times[sizes.argmin()])}. An absent row adds nothing, so a sum"
            " is too low if such a row went unreported. If it means that there were no new cases,"
            ' set absent = "zero" in [data].'
        )
    spoilt = np.isnan(sums[:, 0]) & np.logical_or.reduceat(track.known, starts)
    if selection.accumulates and not selection.cumulative:
        sums = accumulated(track.bounds, starts, closed=~np.isnan(sums[:, 0]))
    elif spoilt.any():
        note(
            f"{spoilt.sum()} sum(s) of '{selection.name}' are missing because one of their rows is,"
            f" the first at {time_label(times[spoilt][0])}."
        )
    return Track(times, sums, track.places[starts])


def accumulated(bounds: np.ndarray, starts: np.ndarray, closed: np.ndarray) -> np.ndarray:
    """The sum of the known `bounds` in each run of rows, where runs begin at the `starts`.

    A run that is not `closed` gets NaN, and its rows are added to the next run that is.
    """
    amounts = np.add.reduceat(np.where(np.isnan(bounds), 0, bounds), starts)
    sums = np.full(amounts.shape, np.nan)
    ends = np.flatnonzero(closed)
    if len(ends):
        sums[ends] = np.add.reduceat(amounts[: ends[-1] + 1], np.append(0, ends[:-1] + 1))
    return sums


def _double_counting(rows: Rows, strata: Strata) -> str | None:
    """Why the sums may count cases twice, with a remedy, if there is a reason to think so."""
    overlap = overlap_in(rows, strata)
    if overlap and overlap.likely:
        return f"{overlap.reason}. Choose rows with the key where."
    if strata.separate or strata.identifiers:
        return None

    def places(pair: list[int]) -> str:
        return " and ".join(rows.table.place(rows.origins[at]) for at in pair)

    track = rows.track
    columns = map(rows.texts, rows.describing)
    if pair := _first_repeat(coded(track.times, track.bounds[:, 0], *columns)):
        return f"{places(pair)} are alike. Delete one if it is a copy."
    if strata.labels and (pair := _first_repeat(coded(track.times, strata.codes))):
        return (
            f"{places(pair)} agree in their time and in {', '.join(map(repr, strata.labels))}."
            " Delete one if the other corrects it."
        )
    return None


def _with_totals_held(rows: Rows, strata: Strata, times: np.ndarray) -> np.ndarray:
    """The sum of running totals, where a part without a row keeps the total that it had."""
    if not strata.separate:
        raise InputError(
            "some times have fewer rows than others, and no column says which running total is"
            " absent. Add a column that names each row's place or group."
        )
    sums = np.zeros((len(times), 2))
    for code in range(strata.codes.max() + 1):
        sums += latest_totals(rows.track.take(strata.codes == code), times)
    return sums


def latest_totals(totals: Track, times: np.ndarray) -> np.ndarray:
    """At each of the `times`, the bounds of the latest of the `totals`, or 0 before the first."""
    latest = np.searchsorted(totals.times, times, side="right")
    return np.vstack([np.zeros((1, 2)), totals.bounds])[latest]
