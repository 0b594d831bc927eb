"""Columns that number the rows, as a line list has, rather than count anything."""

import re
from collections.abc import Sequence

ADVICE = (
    'If each row is one case, set combine = "count" in [data] and column = "count" in [[observe]].'
)

_HEADING = re.compile(
    r"(?:.*[ ._-])?(?:id|uid|uuid|identifier)(?:[ ._-].*)?"
    r"|(?:case|patient|person|record|subject|sample|object|row)[ ._-]?id"
    r"|(?:case|patient|record|serial|row)[ ._-]?(?:no\.?|nr\.?|#)",
    re.IGNORECASE,
)
_CASE_HEADING = re.compile(
    r"(?:case|patient|person|record|subject|serial)(?:[ ._-]?num(?:ber)?)?|no\.?|nr\.?|#|index",
    re.IGNORECASE,
)
"""These usually number the rows, but may count cases."""

_COUNT_HEADING = re.compile(
    r"n|freq|(?:new[ _.]|case[ _.])?counts?|(?:new[ _.]|number.of.)?(?:cases|deaths)", re.IGNORECASE
)
_CODE = re.compile(r"[^\W\d_]+[-_ /]?\d+")

_FEWEST_NUMBERED = 4
"""Fewer counts than this often run 1, 2, 3 by chance."""

_FEWEST_RISING = 6
"""Counts that share their times seldom rise from each row to the next so often."""


def is_called_identifier(heading: str) -> bool:
    """Whether a `heading` is such as id, case_ID or PatientId."""
    return bool(_HEADING.fullmatch(heading.strip()))


def may_be_called_identifier(heading: str) -> bool:
    """Whether a `heading` is such as id, or less surely so, as patient or case_number is."""
    return is_called_identifier(heading) or bool(_CASE_HEADING.fullmatch(heading.strip()))


def is_called_count(heading: str) -> bool:
    """Whether a `heading` is such as n, count or new_cases."""
    return bool(_COUNT_HEADING.fullmatch(heading.strip()))


def are_identifiers(heading: str, texts: Sequence[str]) -> bool:
    """Whether a column has a name, a code or a running number for each row."""
    if len(set(texts)) < len(texts):
        return False
    if may_be_called_identifier(heading):
        return True
    if len(texts) < _FEWEST_NUMBERED or is_called_count(heading):
        return False
    if all(text.isdecimal() for text in texts):
        numbers = list(map(float, texts))
        is_run = max(numbers) - min(numbers) == len(numbers) - 1
        return is_run or (len(numbers) >= _FEWEST_RISING and numbers == sorted(numbers))
    return all(map(_CODE.fullmatch, texts))
