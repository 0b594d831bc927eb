"""Ages and age bands, as files and scenarios spell them."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .grids import folded

OLDEST = 130
"""A greater number is a year, a count or a code for an unknown age."""

_PREFIX = re.compile(r"^(?:(?:ages?|aged) ?_?|x)(?=[\d\[(<>])|^[ay]_?(?=\d+[-+]|lt|ge)")
_UNIT = re.compile(r" ?(?:years?(?: old)?|yrs?|y|ans|jahre|años|anos)\b")
_SINGLE = re.compile(r"[\[(]?(\d+)([.,]\d+)?")
_FRACTION = re.compile(r"x?\d+[.,]\d+")
"""A person may be 2.5 years old, but no band begins there."""
_WHOLE_FLOAT = re.compile(r"\d+\.(?:0*|\d+e[-+]\d\d)")
"""A whole number as programs write floats: 5.0, or 5.000000e+00."""
_INFANT = re.compile(r"(\d+) ?(month|week|day)s?")
_PER_YEAR = {"month": 12, "week": 52, "day": 365}
_RANGE = re.compile(r"([\[(]?)(\d+) ?(?:-|–|—|to|à|bis|,|_to_|_) ?a?(\d+|inf)([\])]?)")
_UNDER = re.compile(r"(<=|≤|<|under |lt) ?(\d+)")
_OVER = re.compile(r"(>=|≥|ge|>|over ) ?(\d+)")
_AND_OVER = re.compile(r"[\[(]?(\d+)(?: ?\+|[ _]?plus| ?(?:and|or) (?:over|older|above|more))")


class Band(NamedTuple):
    """The ages from `low` up to, but not including, `high`."""

    low: float
    high: float

    def holds(self, other: "Band") -> bool:
        return self.low <= other.low and other.high <= self.high

    def meets(self, other: "Band") -> bool:
        return self.low < other.high and other.low < self.high


def _text(label: object) -> str:
    text = folded(label)
    return f"{float(text):.15g}" if _WHOLE_FLOAT.fullmatch(text) else text


def band_of(label: object) -> Band | None:
    """The band that a `label` such as 30, 0-4, 75+, <5 or [20,25) names, if it names one."""
    text = _UNIT.sub("", _PREFIX.sub("", _text(label)))
    if match := _SINGLE.fullmatch(text):
        return Band(float(match[1]), float(match[1]) + 1)
    if match := _INFANT.fullmatch(text):
        years = float(match[1]) // _PER_YEAR[match[2]]
        return Band(years, years + 1)
    if match := _RANGE.fullmatch(text):
        # R's cut writes [20,25) or (20,25] for the five years from one birthday to another.
        between_birthdays = match[1] == "(" or match[4] == ")"
        return Band(float(match[2]), float(match[3]) + (not between_birthdays))
    if match := _UNDER.fullmatch(text):
        return Band(0, float(match[2]) + (match[1] in ("<=", "≤")))
    if match := _OVER.fullmatch(text):
        return Band(float(match[2]) + (match[1] in (">", "over ")), math.inf)
    match = _AND_OVER.fullmatch(text)
    return Band(float(match[1]), math.inf) if match else None


def bands_of(labels: Iterable[str]) -> dict[str, Band]:
    """The band of each of the `labels` of one column that names an age.

    Where each band ends with the number that begins another, as in 0-5 and 5-10, that age is
    taken to belong to the later one.
    """
    found = {label: band_of(label) for label in dict.fromkeys(labels)}
    bands = {
        label: band for label, band in found.items() if band and band.low < min(band.high, OLDEST)
    }
    lows = {band.low for band in bands.values()}
    wide = {label: band for label, band in bands.items() if band.high > band.low + 1}
    unmet = {label: band for label, band in wide.items() if band.high not in lows}
    inner = [band for band in unmet.values() if band.high <= max(lows) + 1]
    if not inner or not all(band.high - 1 in lows for band in inner):
        return bands
    return bands | {label: Band(band.low, band.high - 1) for label, band in unmet.items()}


def of_all_ages(bands: dict[str, Band]) -> list[str]:
    """The labels such as 00+ or 0-99 that stand for the whole of the other `bands` together."""
    return [
        label
        for label, band in bands.items()
        if band.low == 0 and len(bands) > 2 and all(map(band.holds, bands.values()))
    ]


def overlapping(labels: Iterable[str], allowed: int = 0) -> tuple[str, str] | None:
    """Two of the `labels` whose bands differ, and share more than the `allowed` years."""
    ordered = sorted((band, label) for label, band in bands_of(labels).items())
    for (band, label), (later, other) in itertools.pairwise(ordered):
        if band != later and later.low + allowed < band.high:
            return label, other
    return None


def are_bands(labels: Sequence[str]) -> bool:
    """Whether all are bands of age. Bare numbers, such as those of doses, do not count."""
    return len(bands_of(labels)) == len(labels) and not all(map(str.isdecimal, labels))


def lower_edges(labels: Sequence[object]) -> np.ndarray | None:
    """The age at which each label's band begins, if there are labels and all are ages or bands."""
    bands = [None if _FRACTION.fullmatch(_text(each)) else band_of(each) for each in labels]
    return np.array([band.low for band in bands if band], float) if bands and all(bands) else None
