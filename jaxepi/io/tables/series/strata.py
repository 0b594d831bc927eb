"""What tells apart the rows that share a time, and whether adding them would count twice."""

import re
from dataclasses import dataclass

import numpy as np

from jaxepi.io.tables.age_bands import bands_of, overlapping
from jaxepi.io.tables.grids import plain
from jaxepi.io.tables.numbers import MISSING, is_value, readings

from .identifiers import are_identifiers
from .rows import Rows
from .selections import is_total

_TIER_HEADING = re.compile(
    r"tier|level|granularity|resolution|ebene|niveau|(?:area|geo|geography|region|location).?type",
    re.IGNORECASE,
)
_MEASURE_HEADING = re.compile(
    r"variable|measure|metric|indicator|statistic|unit|target|series|source|version|vintage"
    r"|issue|as.?of",
    re.IGNORECASE,
)
_AGE_HEADING = re.compile(r"(?<![a-z])age|âge|alter|edad|idade|leeftijd", re.IGNORECASE)

_MOST_TIMES = 0.8
"""A total agrees with its parts at this share of the times, at least. The rest may be revisions."""

_NEARLY = 0.01
"""A total may exceed its parts by this share, for cases whose place or age is unknown."""

_MANY_PARTS = 3
_MANY_TIMES = 8
"""One place seldom outweighs so many others together, at so many times, unless it holds them."""


@dataclass(frozen=True)
class Strata:
    """The parts into which a series is split, such as regions or ages.

    Attributes:
        labels: for each column in which rows at one time differ, its text in each row.
        identifiers: the columns that differ too, but only name or number the rows.
        codes: a number for each row, which is the same for the rows of one part.
        separate: whether no part has two rows at one time.
        complete: whether, besides, each part has a row at each of several times.
    """

    labels: dict[str, np.ndarray]
    identifiers: list[str]
    codes: np.ndarray
    separate: bool
    complete: bool


@dataclass(frozen=True)
class Overlap:
    """A `reason` why a sum may count cases twice. If it is not `likely`, it is merely possible."""

    reason: str
    likely: bool = True


def coded(*columns: np.ndarray) -> np.ndarray:
    """A number from 0 for each row, which is the same for rows that agree in all `columns`."""
    numbers: dict[tuple[object, ...], int] = {}
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return np.array([numbers.setdefault(row, len(numbers)) for row in rows], int)


def strata_of(rows: Rows) -> Strata:
    """The parts of a series, from the columns in which its rows at one time differ.

    A column of words always counts. A column of numbers counts only if its values recur, and it
    tells apart rows that the other columns do not.
    """
    moments = coded(rows.track.times)
    worded: dict[str, np.ndarray] = {}
    numbered: dict[str, np.ndarray] = {}
    identifiers = []
    for at in rows.describing:
        heading = plain(rows.table.header[at])
        texts = rows.texts(at)
        if not heading or coded(moments, texts).max() == moments.max():
            continue
        kinds = [text for text in set(texts) if text.casefold() not in MISSING]
        if moments.max() and are_identifiers(heading, texts.tolist()):
            identifiers.append(heading)
        elif not all(map(readings if _AGE_HEADING.search(heading) else is_value, kinds)):
            worded[heading] = texts
        elif 2 * len(kinds) <= len(texts) or not moments.max():
            numbered[heading] = texts
    labels = dict(worded)
    codes = np.zeros(len(moments), int)
    for columns in (worded, numbered):
        for heading, texts in sorted(columns.items(), key=lambda each: len(set(each[1]))):
            if coded(moments, codes, texts).max() > coded(moments, codes).max():
                codes = coded(codes, texts)
                labels[heading] = texts
    separate = coded(moments, codes).max() == len(moments) - 1
    filled = len(moments) == (moments.max() + 1) * (codes.max() + 1)
    return Strata(
        labels=labels,
        identifiers=identifiers,
        codes=codes,
        separate=bool(separate),
        complete=bool(separate and filled and moments.max()),
    )


def overlap_in(rows: Rows, strata: Strata) -> Overlap | None:
    """The strongest sign that some of the `rows` at one time hold the cases of others."""
    signs = [
        sign
        for heading, texts in strata.labels.items()
        for sign in (_by_name(heading, texts), _by_size(heading, texts, rows))
        if sign
    ]
    return max(signs, key=lambda sign: sign.likely, default=None)


def _by_name(heading: str, texts: np.ndarray) -> Overlap | None:
    kinds = list(dict.fromkeys(texts))
    examples = f"'{kinds[0][:40]}' and '{kinds[1][:40]}'"
    totals = [kind for kind in kinds if is_total(kind)]
    if totals and len(totals) < len(kinds):
        return Overlap(f"'{totals[0][:40]}' in column '{heading}' looks like a total of the others")
    if _TIER_HEADING.search(heading):
        return Overlap(f"{examples} in column '{heading}' look like levels with the same cases")
    if _MEASURE_HEADING.fullmatch(heading):
        return Overlap(f"{examples} in column '{heading}' look like different measures or reports")
    if _AGE_HEADING.search(heading) and (pair := overlapping(kinds)):
        return Overlap(f"the ages '{pair[0]}' and '{pair[1]}' in column '{heading}' overlap")
    return None


def _is_an_age_band(heading: str, texts: np.ndarray, name: str) -> bool:
    """Whether `name` is an age band. The oldest band often outweighs the rest, yet is no total."""
    return bool(_AGE_HEADING.search(heading)) and name in bands_of(list(dict.fromkeys(texts)))


def _by_size(heading: str, texts: np.ndarray, rows: Rows) -> Overlap | None:
    """Compare the largest part with all the others, at each time when it has a value."""
    values = np.nan_to_num(rows.track.bounds[:, 0])
    moments = coded(rows.track.times)
    parts = coded(texts)
    sizes = np.bincount(parts, values)
    # Of two equal parts the first is named, as a total usually comes first.
    ranked = np.argsort(-sizes, kind="stable")
    largest, second = (np.bincount(moments, values * (parts == each)) for each in ranked[:2])
    others = np.bincount(moments, values) - largest
    used = (largest > 0) | (others > 0)
    if not used.any():
        return None
    name, runner_up = (texts[parts == each][0][:40] for each in ranked[:2])
    where = f"'{name}' in column '{heading}'"
    if (largest == second)[used].mean() >= _MOST_TIMES and largest.max() > 1:
        return Overlap(f"{where} has the same values as '{runner_up}'")
    if len(sizes) <= 2:
        return None
    if (abs(largest - others) <= _NEARLY * largest)[used].mean() >= _MOST_TIMES:
        return Overlap(f"{where} is the sum of the others")
    if not _is_an_age_band(heading, texts, name) and (largest >= others).all():
        likely = len(sizes) > _MANY_PARTS and used.sum() >= _MANY_TIMES
        return Overlap(f"{where} outweighs the others together, and may hold them", bool(likely))
    return None
