"""A series with a row at every time that it should have one, and warnings about the gaps."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxepi.calibration.data.calendars import DAY
from jaxepi.calibration.data.periods import cycle
from jaxepi.errors import note
from jaxepi.io.tables.times.periods import require_fitting, whole_periods
from jaxepi.io.tables.times.spacing import (
    ENOUGH_TIMES,
    WEEK,
    Scale,
    Spacing,
    days_of,
    spacing_by,
    spacing_of,
    whole_days,
)
from jaxepi.io.tables.times.window import time_label

from .base import Rules
from .repeats import latest_totals
from .rows import ABSENT, Reading, Track
from .selections import Selection

_USUALLY = 0.8
"""The share of weeks, or of values, that must keep a pattern. The rest may be holidays."""

_LIKE_LENGTHS = 0.15
"""Months differ in length by less than this share."""

_ZERO = 'If an absent row means that there were no cases, set absent = "zero" in [data].'


def spacing_for(track: Track, reading: Reading, selection: Selection, rules: Rules) -> Spacing:
    """How far apart the rows of one series are meant to be."""
    own = _preferably_inside(track.times, rules)
    if rules.counts_cases:
        spacing = _spacing_of_cases(reading, rules)
    elif reading.period:
        spacing = spacing_by(reading.period, reading.span[0])
    elif len(own) >= ENOUGH_TIMES and spacing_of(own).is_long:
        spacing = spacing_of(own)
    else:
        others = _preferably_inside(reading.span, rules)
        times = np.union1d(own, _at_clock_of(own, others)) if rules.fills_zeros else own
        spacing = spacing_of(times if len(times) else others)
        # A few days with cases may well share a weekday, or a day of the month.
        by_chance = rules.fills_zeros and spacing.is_long and len(times) < ENOUGH_TIMES
        own_period = "month" if spacing.seconds is None else "week"
        if by_chance and rules.every not in (None, own_period):
            spacing = spacing_by("day", times[0] if len(times) else others[0])
        if rules.fills_zeros and rules.every is None:
            _note_doubtful(spacing, times)
    if rules.every:
        require_fitting(spacing, selection, rules.every)
    return spacing


def _preferably_inside(times: np.ndarray, rules: Rules) -> np.ndarray:
    inside = times[rules.window.holds(times)]
    return inside if len(inside) > 1 else times


def _at_clock_of(own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The `others`, at the time of day of the `own` times if that is always the same."""
    if own.dtype.kind != "M":
        return others
    clocks = np.unique(own - days_of(own))
    is_hourly = len(np.unique(days_of(others))) < len(others) and len(own) < 2
    return others if len(clocks) > 1 or is_hourly else days_of(others) + clocks.sum()


def _spacing_of_cases(reading: Reading, rules: Rules) -> Spacing:
    times = reading.span
    if times.dtype.kind != "M":
        return Spacing(Scale(None), origin=0, step=1)
    if reading.period:
        return spacing_by(reading.period, times[0])
    spacing = spacing_of(times)
    if len(times) < ENOUGH_TIMES or rules.every == "day" or not spacing.is_long:
        return spacing_by("day", times[0])
    period = "month" if spacing.seconds is None else "week"
    note(f"All the cases are dated on one day of the {period}, so they are counted by {period}.")
    return spacing_by(period, times[0])


def _note_doubtful(spacing: Spacing, times: np.ndarray) -> None:
    if spacing.scale.unit is None:
        doubtful = spacing.step != 1
    elif spacing.is_long:
        doubtful = len(times) < ENOUGH_TIMES
    else:
        gaps = np.diff(times).astype(int)
        doubtful = len(times) >= ENOUGH_TIMES and np.mean(gaps == WEEK) > 1 / 2
    if doubtful:
        remedy = " The key every sets the period." if spacing.scale.unit else ""
        note(f"The rows are taken to be {spacing} apart, with zeros where one is absent.{remedy}")


def at_every_step(
    track: Track, reading: Reading, spacing: Spacing, selection: Selection, rules: Rules
) -> Track:
    """With a row at each time of the `spacing`. An absent one is zero or missing, by the `rules`.

    Zeros fill the window, and where that is open they reach to the ends of the file. Running
    totals keep one row before the window, for their first difference.
    """
    window = rules.window
    extent = reading.span if rules.fills_zeros or not len(track.times) else track.times
    earliest, latest = extent[[0, -1]]
    if spacing.is_long or spacing.seconds == DAY:
        # The file's other rows may be stamped earlier or later in the day.
        earliest, latest = whole_days(extent)
    first = earliest if window.first is None else window.first
    last = latest if window.last is None else window.last
    if not rules.fills_zeros:
        first = max(first, earliest)
        last = min(last, latest)
    times = spacing.between(first, last, before=int(selection.cumulative and first > earliest))
    if rules.counts_cases and rules.every and len(times):
        times = whole_periods(times, spacing, rules)
        times = times[window.holds(times)]
    placed = track.on(times)
    if not rules.fills_zeros or (selection.accumulates and not rules.counts_cases):
        return placed
    absent = placed.places == ABSENT
    placed.bounds[absent] = latest_totals(track, times[absent]) if selection.cumulative else 0
    if selection.cumulative:
        placed.bounds[times < earliest] = np.nan
    return placed


def note_gaps(tracks: Mapping[str, Track], selections: Sequence[Selection], rules: Rules) -> None:
    """Say where rows are absent or regularly blank, and which key says what that means."""
    groups: dict[str, list[str]] = {}
    for selection in selections:
        track = tracks[selection.name]
        track = track.take(rules.window.holds(track.times))
        if not selection.accumulates and (message := _about_gaps(track, selection, rules)):
            groups.setdefault(message, []).append(selection.name)
    for message, names in groups.items():
        listed = ", ".join(f"'{name}'" for name in names)
        everyone = len(names) == len(selections) and message.startswith("is regular")
        note(f"The series {message}" if everyone else f"The series {listed} {message}")


def _about_gaps(track: Track, selection: Selection, rules: Rules) -> str | None:
    """What to say of a series, after its name."""
    absent = (track.places == ABSENT) & ~track.known
    may_accumulate = selection.gaps is None and selection.events is not False
    advice = []
    if may_accumulate and _has_regular_gaps(track):
        advice.append(
            "The gaps recur regularly, and each value is taken to cover its own row alone. If it"
            ' covers all the time since the previous value, set gaps = "accumulate" in its'
            " [[observe]] table."
        )
    if absent.any():
        advice += [_ZERO] * (rules.absent is None)
        first = time_label(track.times[absent][0])
        count = f"{absent.sum()} absent row(s), the first at {first}"
        return " ".join([f"is regular but for {count}. They count as missing.", *advice])
    if advice:
        blank = np.count_nonzero(~track.known)
        return f"is blank in {blank} of {len(absent)} rows, which count as missing. {advice[0]}"
    if rules.absent is None and selection.events is not False and _is_sparse(track.times):
        return (
            f"has only {len(absent)} rows from {time_label(track.times[0])} to"
            f" {time_label(track.times[-1])}, unevenly spaced, so a count is taken to cover all the"
            f" time since the previous row. {_ZERO}"
        )
    return None


def _is_sparse(times: np.ndarray) -> bool:
    """Whether whole days, or whole numbers, are so uneven that no absent row was filled in."""
    scale = Scale.of(times)
    gaps = np.diff(scale.numbers(times)) / (DAY if scale.unit == "s" else 1)
    return len(gaps) > 1 and not (gaps % 1).any() and bool(gaps.max() >= 2 * gaps.min())


def _has_regular_gaps(track: Track) -> bool:
    """Whether rows without a value recur, as weekends do, or as a weekly column has in days."""
    known = track.known
    positions = np.flatnonzero(known)
    gaps = np.diff(positions)
    if not (gaps > 1).any():
        return False
    if track.times.dtype.kind == "M" and (np.diff(track.times).astype(int) == DAY).all():
        inner = slice(positions[0], positions[-1] + 1)
        # Day 0 was a Thursday, and Monday is to be weekday 0.
        weekdays = (track.times[inner].astype("datetime64[D]").astype(int) + 3) % 7
        rows = np.bincount(weekdays, minlength=7)
        blanks = np.bincount(weekdays, ~known[inner], minlength=7)
        rare = blanks >= _USUALLY * np.maximum(rows, 1)
        only_weekends = rare[5:].all() and not blanks[:5].any()
        reported = (rows > 0) & (2 * blanks < rows)
        if only_weekends or ((rare & (rows > 1)).any() and reported.any()):
            return True
    if np.count_nonzero(gaps > 1) + (positions[0] > 0) < 2:
        return False
    usual = np.median(gaps)
    if usual > 1 and np.mean(abs(gaps - usual) <= _LIKE_LENGTHS * usual) >= _USUALLY:
        return True
    length = cycle(positions.astype(float))
    return length is not None and bool(np.mean(gaps > 1) >= _USUALLY / length)
