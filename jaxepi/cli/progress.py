"""Progress on standard error: a bar on a terminal, and in a log a line every few seconds."""

import math
import sys
import threading
import time
from collections import deque

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

_LOG_SECONDS = 8.0
_BAR_SECONDS = 0.5
_FIRST_SHARE = 0.03
"""Until this much is done, a new task's pace is mostly that of compiling."""
_RECENT_SECONDS = 60
"""The time left follows the pace over about this long, since compiling makes the start slow."""


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class TaskClock:
    """How long one task has taken, and how long the rest of it will. Times are in seconds."""

    def __init__(self, name: str, now: float) -> None:
        self.name = name
        self.share = 0.0
        self.bracket: tuple[float, float] | None = None
        self._began = now
        self._marks: deque[tuple[float, float]] = deque()

    def advance(self, share: float, now: float) -> None:
        if share < self.share:
            self._marks.clear()
        if share > self.share:
            self._marks.append((now, share))
        self.share = share
        self.bracket = getattr(share, "bracket", None)
        while len(self._marks) > 2 and now - self._marks[1][0] > _RECENT_SECONDS:
            self._marks.popleft()

    def times(self, now: float) -> str:
        taken = f"{_duration(now - self._began)} so far"
        if not self._marks or (self.share < _FIRST_SHARE and now - self._began < _RECENT_SECONDS):
            return f"{taken}, time left not known yet"
        then, done = self._marks[0] if len(self._marks) > 1 else (self._began, 0.0)
        left = (now - then) / (self.share - done) * max(1 - self.share, 0)
        return f"{taken}, about {_duration(max(left, 1))} left"


class ProgressDisplay:
    """The bar or the log. A thread redraws it, even while a task compiles or takes a long step."""

    def __init__(self) -> None:
        self._on_terminal = sys.stderr.isatty()
        self._bar = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            TaskProgressColumn(),
            TextColumn("{task.fields[times]}"),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            auto_refresh=False,
        )
        self._line = self._bar.add_task("starting", total=1, times="")
        self._task: TaskClock | None = None
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_moving, daemon=True)
        self._thread.start()

    def update(self, task: str, share: float) -> None:
        with self._lock:
            if self._task is None or self._task.name != task:
                self._task = TaskClock(task, time.monotonic())
            self._task.advance(share, time.monotonic())

    def _keep_moving(self) -> None:
        while not self._closed.wait(_BAR_SECONDS if self._on_terminal else _LOG_SECONDS):
            with self._lock:
                if self._task is not None:
                    self._draw(self._task)

    def _draw(self, task: TaskClock) -> None:
        times = task.times(time.monotonic())
        if task.bracket is not None and task.bracket != (0, math.inf):
            low, high = task.bracket
            times += (
                f"; between {low:.4g} and {high:.4g}" if high < math.inf else f"; above {low:.4g}"
            )
        if not self._on_terminal:
            print(f"{task.name}: {task.share:.0%}, {times}", file=sys.stderr, flush=True)
            return
        share = min(task.share, 0.999)
        self._bar.update(self._line, description=task.name, completed=share, times=times)
        self._bar.start()
        self._bar.refresh()

    def clear(self) -> None:
        """Take it away until the next update, so that something else can be printed."""
        with self._lock:
            self._task = None
            if self._on_terminal:
                self._bar.stop()

    def close(self) -> None:
        self.clear()
        self._closed.set()
        self._thread.join()
