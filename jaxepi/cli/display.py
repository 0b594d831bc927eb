"""Tables on standard output; progress and warnings on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from ..io.results import Result

_QUIET_SECONDS = 10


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


def show(result: "Result") -> None:
    from ..report.sections import sections

    for section in sections(result).values():
        Console().print(
            Text(section.title, style="bold"), Text(_printable(section.answer) + "\n"), sep="\n"
        )
        for each in section.tables:
            table(each.header, each.rows)


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str, float], None]]:
    """A bar on a terminal. In a log, a line now and then."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def log(task: str, share: float) -> None:
            nonlocal last
            if time.monotonic() - last > _QUIET_SECONDS:
                print(f"{task}: {share:.0%}", file=sys.stderr, flush=True)
                last = time.monotonic()

        yield log
        return
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        line = bar.add_task("starting", total=1)
        yield lambda task, share: bar.update(line, description=task, completed=min(share, 0.999))
