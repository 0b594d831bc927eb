"""Adding rows up into days, weeks or months, each dated by its last day."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxepi.calibration.data.calendars import DAY
from jaxepi.errors import InputError, note
from jaxepi.io.tables.series.base import Rules
from jaxepi.io.tables.series.repeats import accumulated
from jaxepi.io.tables.series.rows import Track
from jaxepi.io.tables.series.running_totals import new_counts
from jaxepi.io.tables.series.selections import Selection

from .spacing import MONTH, SECOND, WEEK, Spacing, days_of
from .window import time_label

_LAST_DAYS = {"iso": np.datetime64("1970-01-04", "s"), "mmwr": np.datetime64("1970-01-03", "s")}
"""A Sunday and a Saturday."""


def with_reported_weeks(
    tracks: Sequence[Track], selections: Sequence[Selection], rules: Rules
) -> Rules:
    """The `rules` with weeks that end on the last day with a report, if no Sunday has one.

    Where Monday's value holds the weekend, only a week from Saturday to Friday has a known sum.
    """
    if rules.every != "week" or rules.weeks or not all(each.accumulates for each in selections):
        return rules
    days = days_of(np.concatenate([track.times[track.known] for track in tracks]))
    days = days[rules.window.holds(days)]
    until_sunday = (_LAST_DAYS["iso"] - days).astype(int) % WEEK
    if not len(days) or until_sunday.min() == 0:
        return rules
    end = days[until_sunday.argmin()]
    note(
        f"No value is dated on a Sunday, so each week ends on a {end.item():%A}, the last day that"
        " has values. Only so are the sums of values that accumulate known."
    )
    return dataclasses.replace(rules, week_end=end)


def whole_periods(times: np.ndarray, spacing: Spacing, rules: Rules) -> np.ndarray:
    """The `times`, which have this `spacing`, and the rest of their first and last periods."""
    firsts, lasts = _periods(times[[0, -1]], spacing, rules)
    return spacing.between(firsts[0], lasts[-1] + (DAY - 1) * SECOND)


def _periods(times: np.ndarray, spacing: Spacing, rules: Rules) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last day of the period that each of the `times` lies in."""
    days = days_of(times)
    if rules.every == "day":
        return days, days
    if rules.every == "month":
        months = times.astype("datetime64[M]")
        return days_of(months), days_of(months + MONTH) - DAY * SECOND
    on_saturdays = spacing.is_long and not (days[0] - _LAST_DAYS["mmwr"]).astype(int) % WEEK
    system = rules.weeks or ("mmwr" if on_saturdays else "iso")
    an_end = _LAST_DAYS[system] if rules.week_end is None else rules.week_end
    lasts = days + (an_end - days).astype(int) % WEEK * SECOND
    return lasts - 6 * DAY * SECOND, lasts


def require_fitting(spacing: Spacing, selection: Selection, every: str) -> None:
    """Refuse rows that do not each lie within one period."""
    if spacing.scale.unit == "M":
        fits = every == "month" and spacing.step == 1
    else:
        fits = DAY % spacing.step == 0 or (every == "week" and spacing.step == WEEK)
    if not fits:
        raise InputError(
            f"the rows of '{selection.name}' are {spacing} apart, so they do not add up into whole"
            f" {every}s. Remove the key every."
        )


def by_period(
    track: Track, whole: Track, spacing: Spacing, selection: Selection, rules: Rules
) -> Track:
    """One value for each period. One that is known in part is missing, and never a low sum.

    The `track` has a row at every time of its `spacing`. `whole` is all that the file has of the
    series, for the revisions of running totals.
    """
    full = track.on(whole_periods(track.times, spacing, rules))
    ends, starts = np.unique(_periods(full.times, spacing, rules)[1], return_index=True)
    lasts = np.append(starts[1:], len(full.times)) - 1
    given = np.isin(full.times, track.times) & rules.window.holds(full.times)
    complete = np.logical_and.reduceat(given, starts)
    touched = np.logical_or.reduceat(given, starts)
    closed = full.known[lasts]
    if selection.cumulative:
        totals = Track(ends, full.bounds[lasts], full.places[lasts])
        sums = new_counts(totals, whole, selection, rules.revisions, complete).bounds
    elif selection.accumulates:
        sums = accumulated(full.bounds, starts, closed)
    else:
        sums = np.add.reduceat(full.bounds, starts)
    if selection.accumulates:
        # A first value is taken to cover one period, so it must follow one that was closed.
        can_begin = complete & ~np.isnan(sums[:, 0]) & np.append(True, closed[:-1])
        sums[~np.logical_or.accumulate(can_begin)] = np.nan
    places = full.places[lasts] if len(ends) == len(full.times) else f"the {rules.every}'s sum"
    periods = Track(ends, sums, np.full(len(ends), places, object))

    if not complete.any():
        raise InputError(
            f"the rows of '{selection.name}', from {time_label(track.times[0])} to"
            f" {time_label(track.times[-1])}, cover no whole {rules.every}. Widen from and to, or"
            " remove the key every."
        )
    cut = touched & ~complete
    lost = np.add.reduceat(np.where(given, np.nan_to_num(full.bounds[:, 0]), 0), starts)[cut].sum()
    _note_cut(ends[cut], 0 if selection.cumulative else lost, rules)
    partly_known = complete & ~periods.known & np.logical_or.reduceat(full.known, starts)
    # The first of a cumulative series is always missing.
    partly_known[0] &= not selection.cumulative
    _note_unknown(ends[partly_known], selection, rules)
    _note_meaning(full.times, ends, spacing, selection, rules)
    return periods.take(complete)


def _note_cut(ends: np.ndarray, lost: float, rules: Rules) -> None:
    if len(ends):
        dates = " and ".join(map(time_label, ends))
        size = f" The values there add up to {lost:,.10g}." if lost else ""
        note(
            f"Left out the incomplete {rules.every}(s) ending {dates}: the file, or from and to,"
            f" cover only a part.{size}"
        )


def _note_unknown(ends: np.ndarray, selection: Selection, rules: Rules) -> None:
    if not len(ends):
        return
    which = f"{len(ends)} {rules.every}(s) of '{selection.name}'"
    first = f"the first ending {time_label(ends[0])}"
    if selection.accumulates:
        note(
            f"{which} are blank, {first}: a sum needs a value on the last day, and on the last day"
            f" of an earlier {rules.every}. Their counts are part of the next sum that follows"
            " another. Without the key every, no value is lost."
        )
    else:
        note(f"{which} are incomplete, and so count as missing, {first}.")


def _note_meaning(
    times: np.ndarray, ends: np.ndarray, spacing: Spacing, selection: Selection, rules: Rules
) -> None:
    if len(ends) < len(times) and selection.events is False:
        note(
            f"'{selection.name}' is added up by {rules.every}, yet its mean has no total(…). A sum"
            " of prevalences counts a person once in every row. For a prevalence, remove the key"
            " every."
        )
    if spacing.seconds == WEEK and days_of(times[0]) != ends[0]:
        note(
            f"The rows are a week apart already. Each is taken for the week that it lies in, so"
            f" {time_label(times[0])} becomes {time_label(ends[0])}. If a row's date is the last"
            " day of its week, remove the key every."
        )
