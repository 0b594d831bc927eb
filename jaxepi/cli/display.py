"""Tables on standard output, and warnings on standard error."""

import sys
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from jaxepi.io.results import Step


def _printable(text: str) -> str:
    """Control characters in a user's names must not reach the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def warn(message: str) -> None:
    print(f"warning: {_printable(message)}", file=sys.stderr)


def table(header: list[str], rows: list[list[str]]) -> None:
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for title in header:
        drawn.add_column(Text(_printable(title)), overflow="fold")
    for row in rows:
        drawn.add_row(*(Text(_printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 120).print(drawn, "")


def show(name: str, step: "Step", rest: bool = False) -> None:
    """Print a step's section. With `rest`, print only what was added since it was first shown."""
    from jaxepi.report.sections import section_of

    section = section_of(name, step, rest)
    Console().print(
        Text(section.title, style="bold"), Text(_printable(section.answer) + "\n"), sep="\n"
    )
    for each in section.tables:
        table(each.header, each.rows)
