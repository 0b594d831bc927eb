"""From rows as they were read to series at shared times, in order."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxepi.calibration.data.calendars import DAY
from jaxepi.errors import InputError, note
from jaxepi.io.tables.times import clock_times
from jaxepi.io.tables.times.periods import by_period, with_reported_weeks
from jaxepi.io.tables.times.spacing import Scale, spacing_by, whole_days, with_gaps_filled
from jaxepi.io.tables.times.window import time_label

from . import absences, repeats
from .base import Rules, Series
from .rows import ABSENT, Reading, Rows, Track
from .running_totals import new_counts
from .selections import Selection

_MONTH_SECONDS = DAY * 365.25 / 12

_MONTH_SLACK = 0.05
"""Months differ in length, so a span that falls short of a row by this share still reaches it."""

_MOST_FOLLOWING = 100_000
"""More rows than any forecast takes. It keeps an absurd horizon from filling the memory."""


def cleaned(reading: Reading, selections: Sequence[Selection], rules: Rules) -> Series:
    """The series of a `reading`: added up, with gaps marked, differenced, and cut to the window."""
    _check_span(reading, rules)
    rows = reading.rows
    sums = rules.combine is not None or any(each.ages for each in selections)
    if rules.every is None:
        rows = clock_times.without_time_of_day(rows, rules, sums)
    wholes = {each.name: _one_at_a_time(rows[each.name], each, rules) for each in selections}
    if rules.every is None:
        tracks = _by_row(wholes, reading, selections, rules)
    else:
        tracks = _by_period(wholes, reading, selections, rules)
    _note_beyond_file(next(iter(tracks.values())).times, reading, rules)
    return _as_series(tracks)


def _check_span(reading: Reading, rules: Rules) -> None:
    span = reading.span
    window = rules.window
    if not len(span):
        raise InputError("no row lies between data.from and data.to. Check them.")
    window.require_like(span)
    if rules.every and span.dtype.kind != "M":
        raise InputError(
            f'every = "{rules.every}" needs dates, and the times are numbers. Give dates, or remove'
            " that key."
        )
    too_late = window.first is not None and window.first > span[-1]
    too_early = window.last is not None and window.last < span[0]
    if too_late or too_early or not (rules.fills_zeros or window.holds(span).any()):
        raise _no_rows(span)


def _no_rows(span: np.ndarray) -> InputError:
    return InputError(
        "no row lies between data.from and data.to. The file runs from"
        f" {time_label(span[0])} to {time_label(span[-1])}."
    )


def _one_at_a_time(rows: Rows, selection: Selection, rules: Rules) -> Track:
    """One value for each time. Running totals keep the rows outside the window."""
    if not selection.cumulative:
        rows = rows.take(rules.window.holds(rows.track.times))
    track = rows.track
    if rules.counts_cases:
        times, starts, counts = np.unique(track.times, return_index=True, return_counts=True)
        return Track(times, np.column_stack([counts, counts]).astype(float), track.places[starts])
    repeats.check_not_identifiers(rows, selection)
    _note_negative(track, selection)
    if rules.combine is None:
        repeats.refuse_repeats(rows, selection)
    if rules.every and len(track.times):
        rows = clock_times.by_day(rows, selection, bool(rules.combine or selection.ages))
    return repeats.added_up(rows, selection, rules.absent)


def _note_negative(track: Track, selection: Selection) -> None:
    """Point out a negative count among the rows, before a sum can hide a code such as -999."""
    negative = np.flatnonzero(track.bounds[:, 0] < 0)
    if len(negative) and (selection.counts is not False or selection.events):
        first = int(negative[0])
        note(
            f"'{selection.name}' has {len(negative)} negative value(s), the first"
            f" {track.bounds[first, 0]:g} at {track.places[first]}"
            f" ({time_label(track.times[first])}). A count cannot be negative. Correct it or, if it"
            " marks a missing value, list it under the key missing."
        )


def _by_row(
    wholes: Mapping[str, Track], reading: Reading, selections: Sequence[Selection], rules: Rules
) -> dict[str, Track]:
    """The series at the times of their rows."""
    tracks = dict(wholes)
    for each in selections if rules.fills_zeros or rules.counts_cases else ():
        spacing = absences.spacing_for(wholes[each.name], reading, each, rules)
        tracks[each.name] = absences.at_every_step(wholes[each.name], reading, spacing, each, rules)
    everywhere = np.unique(np.concatenate([track.times for track in tracks.values()]))
    inside = rules.window.holds(everywhere)
    if not inside.any():
        if rules.window.holds(reading.span).any():
            raise InputError("no row belongs to any series. Check the keys where, ages and group.")
        raise _no_rows(reading.span)
    # The row before the window gives the first difference. No other row outside it counts in
    # deciding whether the series is regular.
    used = inside | (np.append(inside[1:], False) & any(each.cumulative for each in selections))
    times = with_gaps_filled(everywhere[used], sparse=rules.absent == "missing")
    tracks = {name: track.on(times) for name, track in tracks.items()}
    absences.note_gaps(tracks, selections, rules)
    shown = rules.window.holds(times)
    for each in (each for each in selections if each.cumulative):
        totals = tracks[each.name]
        whole = wholes[each.name]
        earlier = whole.bounds[whole.known & (whole.times < times[shown][0])]
        if each.accumulates and len(earlier) and not shown[0]:
            totals.bounds[0] = earlier[-1]
        tracks[each.name] = new_counts(totals, whole, each, rules.revisions, shown)
    return {name: track.take(shown) for name, track in tracks.items()}


def _by_period(
    wholes: Mapping[str, Track], reading: Reading, selections: Sequence[Selection], rules: Rules
) -> dict[str, Track]:
    """The series added up into days, weeks or months."""
    if not rules.counts_cases:
        rules = with_reported_weeks(list(wholes.values()), selections, rules)
    steps = {}
    tracks = {}
    for each in selections:
        whole = wholes[each.name]
        spacing = absences.spacing_for(whole, reading, each, rules)
        steps[each.name] = absences.at_every_step(whole, reading, spacing, each, rules)
        if not len(steps[each.name].times):
            raise _no_rows(whole.times if len(whole.times) else reading.span)
        tracks[each.name] = by_period(steps[each.name], whole, spacing, each, rules)
    absences.note_gaps(steps, selections, rules)
    ends = np.unique(np.concatenate([track.times for track in tracks.values()]))
    times = spacing_by(rules.every or "day", ends[0]).between(ends[0], ends[-1])
    last_step = max(track.times[-1] for track in steps.values())
    if rules.counts_cases and rules.window.last is None and reading.span[-1] < last_step:
        note(
            f"The last case is on {time_label(reading.span[-1])}, before its {rules.every} ends on"
            f" {time_label(times[-1])}. If the list stops short of that day, the last count is too"
            " low: end data.to with the period before. If the list is complete, set data.to ="
            f" {time_label(times[-1])}."
        )
    return {name: track.on(times) for name, track in tracks.items()}


def _note_beyond_file(times: np.ndarray, reading: Reading, rules: Rules) -> None:
    if rules.absent != "zero" or rules.counts_cases:
        return
    span = whole_days(reading.span) if reading.span.dtype.kind == "M" else reading.span[[0, -1]]
    early = rules.window.first is not None and times[0] < span[0]
    late = rules.window.last is not None and times[-1] > span[1]
    is_monthly = reading.period == "month" or Scale.of(reading.span).unit == "M"
    # With every, a month is dated by its last day, which may lie after the file's last date.
    if early or (late and not (rules.every and is_monthly)):
        note(
            f"The file runs from {time_label(reading.span[0])} to {time_label(reading.span[-1])}."
            " The times beyond it that from and to take in count as zeros too."
        )


def _as_series(tracks: Mapping[str, Track]) -> Series:
    first, *others = tracks.values()
    places = first.places
    for track in others:
        places = np.where(places == ABSENT, track.places, places)
    upper = {
        name: np.where(track.bounds[:, 1] > track.bounds[:, 0], track.bounds[:, 1], np.nan)
        for name, track in tracks.items()
    }
    return Series(
        times=first.times,
        values={name: track.bounds[:, 0].copy() for name, track in tracks.items()},
        rows=places,
        upper={name: most for name, most in upper.items() if not np.isnan(most).all()},
    )


def following(series: Series, seconds: float) -> np.ndarray | None:
    """For a dated series by calendar month, the dates of its next rows within about `seconds`."""
    scale = Scale.of(series.times)
    if scale.unit != "M" or len(series.times) < 2:
        return None
    months = scale.numbers(series.times)
    gap = np.median(np.diff(months))
    count = int(min(seconds / (gap * _MONTH_SECONDS) + _MONTH_SLACK, _MOST_FOLLOWING))
    return scale.times(months[-1] + gap * np.arange(1, count + 1)) if count else None
