"""Showing how far a sweep has come, on standard error."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

_SECONDS_BETWEEN_LINES = 10


@contextlib.contextmanager
def progress_bar(title: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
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
        yield _Log(title, total, console).advance


class _Log:
    """A plain line now and then, for a batch job's log or a notebook."""

    def __init__(self, title: str, total: int, console: Console) -> None:
        self.title, self.total, self.file = title, total, console.file
        self.done, self.lock = 0, threading.Lock()
        self.started = self.reported = time.monotonic()

    def advance(self, count: int) -> None:
        with self.lock:
            self.done, now = self.done + count, time.monotonic()
            if self.done == self.total or now - self.reported >= _SECONDS_BETWEEN_LINES:
                self.reported = now
                line = f"{self.title}: {self.done}/{self.total} runs in {now - self.started:.1f} s"
                print(line, file=self.file, flush=True)
