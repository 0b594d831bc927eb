"""Tables on standard output; progress and warnings on standard error."""

import sys
import time
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from ..io.results import Step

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


def show(name: str, step: "Step") -> None:
    from ..report.sections import section_of

    section = section_of(name, step)
    Console().print(
        Text(section.title, style="bold"), Text(_printable(section.answer) + "\n"), sep="\n"
    )
    for each in section.tables:
        table(each.header, each.rows)


class ProgressDisplay:
    """A bar on a terminal. In a log, a line now and then."""

    def __init__(self) -> None:
        self._last_logged = time.monotonic()
        self._on_terminal = sys.stderr.isatty()
        self._bar = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._line = self._bar.add_task("starting", total=1)

    def update(self, task: str, share: float) -> None:
        if self._on_terminal:
            self._bar.update(self._line, description=task, completed=min(share, 0.999))
            self._bar.start()
        elif time.monotonic() - self._last_logged > _QUIET_SECONDS:
            print(f"{task}: {share:.0%}", file=sys.stderr, flush=True)
            self._last_logged = time.monotonic()

    def clear(self) -> None:
        """Take the bar away until the next update, so that something else can be printed."""
        if self._on_terminal:
            self._bar.stop()
