"""The names of months and weekdays. Those of other languages come from CLDR, through Babel."""

import functools
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping

from jaxepi.errors import InputError

_ENGLISH = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_ENGLISH_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")

_USUAL_LANGUAGES = [
    "fr",
    "de",
    "de_AT",
    "es",
    "pt",
    "it",
    "nl",
    "ca",
    "da",
    "no",
    "sv",
    "fi",
    "is",
    "et",
    "lv",
    "lt",
    "pl",
    "cs",
    "sk",
    "sl",
    "hr",
    "hu",
    "ro",
    "bg",
    "ru",
    "uk",
    "el",
    "tr",
    "id",
]
"""These are tried first, since loading all of CLDR's languages takes seconds."""

_SHORTEST = 3
"""A name may be cut short, down to this many letters."""

_GERMAN_MARCH = {"mrz": 3}
"""Windows and Excel write this, and CLDR does not have it."""


def without_accents(text: str) -> str:
    """`text` in lower case and bare letters, so that février and FEVRIER are equal."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold().replace("ı", "i"))
    return "".join(each for each in letters if not unicodedata.category(each).startswith("M"))


@functools.lru_cache(maxsize=1024)
def is_month(word: str) -> bool:
    """Whether some language has a month of that name."""
    return bool(_english(word)) or any(
        _number(word, _months(language)) for tier in _tiers() for language in tier
    )


@functools.lru_cache(maxsize=1024)
def is_weekday(word: str) -> bool:
    """Whether one of the usual languages has a day of the week of that name."""
    return word.startswith(_ENGLISH_DAYS) or any(word in _days(each) for each in _USUAL_LANGUAGES)


def month_numbers(words: Collection[str]) -> dict[str, int]:
    """The month, from 1 to 12, that each of the `words` of one column names.

    They are read together, as one word may be two months: listopad is November in Polish, and
    October in Croatian.
    """
    english = {word: _english(word) for word in words}
    if all(english.values()):
        return english
    for tier in _tiers():
        meanings = [{word: _number(word, _months(each)) for word in words} for each in tier]
        complete = [each for each in meanings if all(each.values())]
        if complete:
            return _agreed(complete)
    if len(words) == 1:
        return {}
    # A spreadsheet rewrites only those dates that it understands, which mixes languages.
    return {word: number for each in words for word, number in month_numbers([each]).items()}


def _agreed(meanings: list[dict[str, int]]) -> dict[str, int]:
    for word in sorted(meanings[0]):
        numbers = sorted({each[word] for each in meanings})
        if len(numbers) > 1:
            raise InputError(
                f"'{word}' is month {numbers[0]} in one language and month {numbers[1]} in another,"
                " and no other row shows which is meant. Write the dates as YYYY-MM-DD."
            )
    return meanings[0]


def _english(word: str) -> int:
    return _number(word, {name: number for number, name in enumerate(_ENGLISH, 1)})


def _number(word: str, months: Mapping[str, int]) -> int:
    """The one of the `months` that is called `word` or begins with it, or else 0."""
    if word in months:
        return months[word]
    begun = {number for name, number in months.items() if name.startswith(word)}
    return begun.pop() if len(begun) == 1 and len(word) >= _SHORTEST else 0


def _tiers() -> Iterator[list[str]]:
    from babel.localedata import locale_identifiers

    yield _USUAL_LANGUAGES
    yield sorted(name for name in locale_identifiers() if re.fullmatch("[a-z]{2}(_Latn)?", name))


@functools.cache
def _months(language: str) -> dict[str, int]:
    from babel import Locale

    return _names(Locale.parse(language).months) | (_GERMAN_MARCH if language == "de" else {})


@functools.cache
def _days(language: str) -> dict[str, int]:
    from babel import Locale

    return _names(Locale.parse(language).days)


def _names(forms: Mapping[str, Mapping[str, Mapping[int, str]]]) -> dict[str, int]:
    """Name → number, in full and abbreviated, within a date and standing alone."""
    return {
        without_accents(name).rstrip("."): number
        for context in ("format", "stand-alone")
        for width in ("wide", "abbreviated")
        for number, name in forms[context][width].items()
    }
