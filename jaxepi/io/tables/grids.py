"""A file as rows of cells, in each way that it could be split."""

import csv
import datetime
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass

from jaxepi.errors import InputError, unknown
from jaxepi.io import limits
from jaxepi.io.files import decodings

Cell = str | float | datetime.datetime
Row = tuple[int, list[Cell]]
"""A line number, and the cells on that line."""

_DELIMITERS = ("\t", ";", ",", "|", " ")
_FILLED_CELL = re.compile(rb"""\sr=["']([A-Z]{1,3})(\d{1,9})["'][^>]{0,200}(?<!/)>""")
_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
_ZIP_FILE = b"PK\x03\x04"

_SNIFFED_CHARACTERS = 2**20
_SNIFFED_LINES = 300
"""Enough of a file to get past any titles, and to see which delimiter cuts its lines alike."""

_CLEAR_AGREEMENT = 0.75
"""Delimiters that cut this share of the lines alike tie, as the rest may be titles and notes."""

_SPACE_HANDICAP = 4
"""Dates and titles are full of spaces, so these must lose to any other plausible delimiter."""


@dataclass(frozen=True)
class CellGrid:
    """Rows that are not empty. `delimiter` is `None` for a sheet of a workbook.

    `quoted` holds the numbers of the lines that begin with a quotation mark.
    """

    rows: list[Row]
    delimiter: str | None
    sheet: str | None = None
    quoted: frozenset[int] = frozenset()


def plain(cell: object) -> str:
    """A cell as text, with stray spaces gone."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        cell = cell.date()
    return " ".join(unicodedata.normalize("NFC", str(cell)).replace("\u200b", "").split())


def folded(cell: object) -> str:
    """A cell as text that compares equal in any letter case and spacing."""
    return plain(cell).casefold()


def grids(
    content: bytes, sheet: str | int | None = None, encoding: str | None = None
) -> Iterator[CellGrid]:
    """Each sheet of a workbook or, for text, each likely encoding and delimiter, best first."""
    if content.startswith((_ZIP_FILE, _COMPOUND_FILE)):
        yield from _sheets(content, sheet)
        return
    for text in decodings(content, encoding):
        if "\0" in text:
            raise InputError("it is not a table: it holds binary data. Save it as CSV or xlsx.")
        declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE)
        lines = enumerate(text.split("\n") if '"' in text else (), 1)
        quoted = frozenset(number for number, line in lines if line.startswith('"'))
        for delimiter in [declared[1]] if declared else _likely(text):
            rows = _split(text, delimiter, skip=1 if declared else 0)
            yield CellGrid(rows, delimiter, quoted=quoted)


def _likely(text: str) -> list[str]:
    """Delimiters by how many lines they cut alike. Ties go to those that numbers never hold."""
    head = text[:_SNIFFED_CHARACTERS].split("\n")[:_SNIFFED_LINES]
    lines = [re.sub(r'"[^"]*"', "", line) for line in head if line.strip()]

    def agreement(delimiter: str) -> float:
        counts = [line.count(delimiter) for line in lines if delimiter in line]
        share = max(map(counts.count, set(counts)), default=0) / max(len(lines), 1)
        if delimiter == " ":
            return share / _SPACE_HANDICAP
        return 1.0 if share > _CLEAR_AGREEMENT else share

    ranked = sorted(_DELIMITERS, key=lambda delimiter: -agreement(delimiter))
    # Cutting at tabs where there are none leaves a file of one column whole.
    return [delimiter for delimiter in ranked if agreement(delimiter) > 0 or delimiter == "\t"]


def _split(text: str, delimiter: str, skip: int) -> list[Row]:
    cells = text.count(delimiter) + text.count("\n")
    limits.require_within(
        "the number of cells", cells, limits.CELLS, "Keep only the rows and columns needed."
    )
    # A last line of its own shows whether a quotation mark was left open and swallowed the rest.
    lines = io.StringIO(text + "\n\x1e")
    source = (line.strip(" \t\n") + "\n" for line in lines) if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    try:
        for row in reader:
            if row and "\n\x1e" in row[-1]:
                raise csv.Error("a quotation mark is never closed")
            if reader.line_num > skip and any(cell.strip() for cell in row):
                rows.append((reader.line_num, list(row)))
    except csv.Error as error:
        line = rows[-1][0] + 1 if rows else 1
        raise InputError(
            f"line {line}: {error}. Check the quotation marks from there on."
        ) from error
    return rows


def _sheets(content: bytes, sheet: str | int | None) -> Iterator[CellGrid]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if not content.startswith(_COMPOUND_FILE):
            _require_modest(zipfile.ZipFile(io.BytesIO(content)))
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for name in _chosen(book.sheet_names, sheet):
            chosen = book.get_sheet_by_name(name, load_merged_cells=False)
            table = chosen.to_python(skip_empty_area=False)
            rows = [
                (number, [_cell(value) for value in row]) for number, row in enumerate(table, 1)
            ]
            filled = [(number, row) for number, row in rows if any(cell != "" for cell in row)]
            yield CellGrid(rows=filled, delimiter=None, sheet=name)
    except (CalamineError, zipfile.BadZipFile, RuntimeError, NotImplementedError) as error:
        raise InputError(
            f"it cannot be read as a workbook ({error}). Save it as xlsx or CSV."
        ) from error


def _chosen(names: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return names
    matching = [name for name in names if folded(name) == folded(sheet)]
    if not matching and isinstance(sheet, int) and 1 <= sheet <= len(names):
        return [names[sheet - 1]]
    if not matching:
        raise unknown("sheet", sheet, names)
    return matching[:1]


def _require_modest(archive: zipfile.ZipFile) -> None:
    """A sheet is read as a full rectangle, so one far-off cell can ask for any amount of memory."""
    remedy = "Copy the rows and columns needed to a new file."
    size = sum(item.file_size for item in archive.infolist())
    limits.require_within("the unpacked size in bytes", size, limits.UNPACKED_BYTES, remedy)
    for item in archive.infolist():
        if "worksheets/" in item.filename:
            rows = 0
            letters = b"A"
            for match in _FILLED_CELL.finditer(archive.read(item)):
                rows = max(rows, int(match[2]))
                letters = max(letters, match[1], key=lambda name: (len(name), name))
            cells = rows * _column_number(letters)
            limits.require_within("the number of cells", cells, limits.CELLS, remedy)


def _column_number(letters: bytes) -> int:
    """A is 1, Z is 26 and AA is 27."""
    digits = [letter - ord("A") + 1 for letter in reversed(letters)]
    return sum(digit * 26**place for place, digit in enumerate(digits))


def _cell(value: object) -> Cell:
    if isinstance(value, datetime.datetime):
        return value
    if isinstance(value, datetime.date):
        return datetime.datetime.combine(value, datetime.time())
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return str(value)
