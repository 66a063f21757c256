"""Showing how far a sweep or a fit has come, on standard error."""

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Protocol

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

_SECONDS_BETWEEN_LINES, _SECONDS_BETWEEN_NEWS = 10, 4


class Advance(Protocol):
    def __call__(self, count: int, news: str = "") -> None:
        """So many more are finished. `news` is shown beside them, until there is other."""


@contextlib.contextmanager
def progress_bar(title: str, total: int, shown: bool, unit: str = "runs") -> Iterator[Advance]:
    """Yields a function that any thread may call."""
    console = Console(stderr=True)
    if not shown:
        yield lambda count, news="": None
    elif console.is_terminal:
        columns = (
            BarColumn(),
            MofNCompleteColumn(),
            TimeRemainingColumn(elapsed_when_finished=True),
            "{task.description}",
        )
        with Progress(title, *columns, console=console, redirect_stdout=False) as bar:
            task = bar.add_task("", total=total)
            yield lambda count, news="": bar.update(task, advance=count, description=news or None)
    else:
        yield _Log(title, total, unit, console).advance


class _Log:
    """A plain line now and then, for a batch job's log or a notebook."""

    def __init__(self, title: str, total: int, unit: str, console: Console) -> None:
        self.title, self.total, self.unit, self.file = title, total, unit, console.file
        self.done, self.news, self.lock = 0, "", threading.Lock()
        self.started = self.reported = time.monotonic()

    def advance(self, count: int, news: str = "") -> None:
        with self.lock:
            self.done, self.news, now = self.done + count, news or self.news, time.monotonic()
            pause = _SECONDS_BETWEEN_NEWS if news else _SECONDS_BETWEEN_LINES
            if (count and self.done == self.total) or now - self.reported >= pause:
                self.reported = now
                share = f"{self.done}/{self.total} {self.unit} in {now - self.started:.1f} s"
                line = ", ".join(filter(None, (share, self.news)))
                print(f"{self.title}: {line}", file=self.file, flush=True)
