"""Showing how far a sweep or a fit has come, on standard error."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

_SECONDS_BETWEEN_LINES = 10


@contextlib.contextmanager
def progress_bar(
    title: str, total: int, shown: bool, unit: str = "runs"
) -> Iterator[Callable[[int], None]]:
    """Yields a function that any thread may call with the number of runs just finished."""
    console = Console(stderr=True)
    if not shown:
        yield lambda count: None
    elif console.is_terminal:
        columns = (
            BarColumn(),
            MofNCompleteColumn(),
            TimeRemainingColumn(elapsed_when_finished=True),
        )
        with Progress(title, *columns, console=console, redirect_stdout=False) as bar:
            task = bar.add_task(title, total=total)
            yield lambda count: bar.advance(task, count)
    else:
        yield _Log(title, total, unit, console).advance


class _Log:
    """A plain line now and then, for a batch job's log or a notebook."""

    def __init__(self, title: str, total: int, unit: str, console: Console) -> None:
        self.title, self.total, self.unit, self.file = title, total, unit, console.file
        self.done, self.lock = 0, threading.Lock()
        self.started = self.reported = time.monotonic()

    def advance(self, count: int) -> None:
        with self.lock:
            self.done, now = self.done + count, time.monotonic()
            if self.done == self.total or now - self.reported >= _SECONDS_BETWEEN_LINES:
                self.reported = now
                share = f"{self.done}/{self.total} {self.unit}"
                print(
                    f"{self.title}: {share} in {now - self.started:.1f} s",
                    file=self.file,
                    flush=True,
                )
