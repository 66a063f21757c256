"""What passes between a sweep's task and its kernels, around the XLA program that calls them.

The program carries only a ticket, so it is compiled once for all devices and tasks. An error cannot
pass through it, and waits here.
"""

import contextlib
import itertools
import threading
from collections.abc import Iterator, Sequence

import numpy as np

from jaxwave.engine.opencl import launching
from jaxwave.engine.opencl.devices import Device
from jaxwave.engine.opencl.kernels import Kernel
from jaxwave.limits import cache_folder

_open: dict[int, "Assignment"] = {}
# The digests of the builds that have agreed with XLA. The cache folder has an empty file for each.
_trusted: set[str] = set()
_lock = threading.Lock()


class Assignment:
    """A build that has never been checked is not run, except in a `trial`."""

    def __init__(self, ticket: int, device: Device, cancelled: np.ndarray) -> None:
        self.ticket, self.device, self.cancelled = ticket, device, cancelled
        self._on_trial = False
        self.unchecked: set[str] = set()
        self._error: Exception | None = None

    @contextlib.contextmanager
    def trial(self) -> Iterator[None]:
        self._on_trial = True
        try:
            yield
        finally:
            self._on_trial = False
            self.unchecked.clear()

    def still_unchecked(self) -> bool:
        """Another thread may have seen to it."""
        return not all(map(_is_trusted, self.unchecked))

    def trust(self) -> None:
        """Remember that the builds that were `unchecked` have passed."""
        _trusted.update(self.unchecked)
        with contextlib.suppress(OSError):
            (cache_folder() / "opencl").mkdir(mode=0o700, parents=True, exist_ok=True)
            for digest in self.unchecked:
                (cache_folder() / "opencl" / digest).touch()

    def raise_any_error(self) -> None:
        error, self._error = self._error, None
        if error is not None:
            raise error

    def _run(
        self, kernel: Kernel, tables: Sequence[np.ndarray], results: Sequence[np.ndarray]
    ) -> None:
        try:
            if not _is_trusted(digest := launching.build(kernel, self.device).digest):
                self.unchecked.add(digest)
            if self._error is None and (self._on_trial or not self.unchecked):
                launching.run(kernel, self.device, tables, results, lambda: self.cancelled[0])
            else:
                # A batch that is too large need not wait for the check to be told so.
                launching.laid_out(kernel, self.device, tables, results)
        except Exception as error:
            self._error = self._error or error


@contextlib.contextmanager
def assigned(device: Device, cancelled: np.ndarray) -> Iterator[Assignment]:
    """Runs with its ticket take this device, and stop once `cancelled[0]` is set."""
    with _lock:
        ticket = next(number for number in itertools.count(1) if number not in _open)
        _open[ticket] = Assignment(ticket, device, cancelled)
    try:
        yield _open[ticket]
    finally:
        del _open[ticket]


def carry_out(kernel: Kernel, tables: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> None:
    """`launching.run`, where the ticket says. What is not run keeps its blanks."""
    for result, output in zip(results, kernel.scheme.outputs.values(), strict=True):
        result[...] = output.blank
    ticket = int(tables[kernel.scheme.program.names["TICKET"]].flat[0])
    if (assignment := _open.get(ticket)) is not None:
        assignment._run(kernel, tables, results)


def _is_trusted(digest: str) -> bool:
    with contextlib.suppress(OSError):
        if digest not in _trusted and (cache_folder() / "opencl" / digest).exists():
            _trusted.add(digest)
    return digest in _trusted
