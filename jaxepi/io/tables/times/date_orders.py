"""Dates that can be read in two ways. Other cells of the column settle it, or else a key must."""

from collections.abc import Callable, Iterable, Sequence

from jaxepi.errors import InputError
from jaxepi.io.tables.grids import Cell

from .spellings import NUMERIC, WEEK, date_text


def is_day_first(
    texts: Sequence[str], given: str | None, place: Callable[[int], str], others: Iterable[Cell]
) -> bool:
    """Whether 01/02 is 1 February, by the key dates as `given`, the `texts`, or the `others`."""
    if given:
        return given != "month-first"
    matches = [(i, m) for i, m in enumerate(map(NUMERIC.fullmatch, texts)) if m and len(m[1]) < 4]
    by_day = next((i for i, m in matches if int(m[1]) > 12), None)
    by_month = next((i for i, m in matches if int(m[3]) > 12), None)
    if by_day is not None and by_month is not None:
        raise InputError(
            f"{place(by_day)} has the day first ('{texts[by_day]}'), and {place(by_month)} the"
            f" month ('{texts[by_month]}'). Write them alike, best as YYYY-MM-DD."
        )
    # Nobody who writes dates with full stops puts the month first.
    ambiguous = next((i for i, m in matches if int(m[1]) != int(m[3]) and m[2] != "."), None)
    if by_day is None and by_month is None and ambiguous is not None:
        elsewhere = filter(None, (NUMERIC.fullmatch(date_text(cell)) for cell in set(others)))
        pairs = [(int(m[1]), int(m[3])) for m in elsewhere if len(m[1]) < 4]
        shown = {first > 12 for first, second in pairs if max(first, second) > 12}
        if len(shown) == 1:
            return shown.pop()
        raise InputError(
            f"{place(ambiguous)}: '{texts[ambiguous]}' is ambiguous, and no other row shows whether"
            ' the day or the month comes first. Set dates = "day-first" or dates = "month-first".'
        )
    return by_month is None


def week_system(texts: Sequence[str], given: str | None, place: Callable[[int], str]) -> str | None:
    """The key weeks as `given`, or as the `texts` show it. `None` if 2020-03 is a month."""
    matches = [(i, m) for i, m in enumerate(map(WEEK.fullmatch, texts)) if m and not m[0].isdigit()]
    if given or not matches:
        return given
    if any(m[2] for _, m in matches):
        return "mmwr" if any(m[2] == "ew" for _, m in matches) else "iso"
    if max(int(m[3]) for _, m in matches) == 12 and len({m[1] for _, m in matches}) > 1:
        return None
    index = matches[0][0]
    raise InputError(
        f"{place(index)}: '{texts[index]}' is ambiguous. For weeks, set weeks = \"iso\" or "
        'weeks = "mmwr"; for months, dates = "%Y-%m".'
    )
