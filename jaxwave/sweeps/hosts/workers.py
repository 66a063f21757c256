"""Who computes a sweep's tasks: by default, threads of this process."""

import abc
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxwave.limits import memory_budget, usable_cores
from jaxwave.sweeps.jobs.backends import Members
from jaxwave.sweeps.jobs.measuring import Measuring

# Tasks handed out for each thread, so that none idles while results are written.
QUEUED = 3


class Workers(abc.ABC):
    @abc.abstractmethod
    def ask(self, function: Callable, *arguments: Any) -> Any:
        """The result of a call where the tasks will run."""

    def machines(self) -> int:
        return 1

    @abc.abstractmethod
    def start(self, jobs: list[Measuring]) -> None: ...

    @abc.abstractmethod
    def appetite(self) -> int:
        """How many tasks should be under way."""

    @abc.abstractmethod
    def submit(self, job: Measuring, units: Members) -> Future: ...

    @abc.abstractmethod
    def cancel(self, futures: Iterable[Future]) -> None:
        """Without waiting for them."""

    @abc.abstractmethod
    def close(self) -> None: ...


class Threads(Workers):
    """One for each accelerator, or for each core."""

    def __init__(self) -> None:
        self.cancelled, self.count = np.zeros(1, np.int32), 1
        self.pool = ThreadPoolExecutor(1)

    def ask(self, function: Callable, *arguments: Any) -> Any:
        return function(*arguments)

    def start(self, jobs: list[Measuring]) -> None:
        backend, cores = jobs[0].backend, usable_cores()
        self.count = backend.hardware.count
        if backend.hardware.platform == "cpu":
            # A spare thread keeps the cores busy while another waits for XLA to read its batch.
            wanted = cores + (cores > 1) if backend.name == "native" else max(cores, self.count)
            self.count = min(wanted, max(1, memory_budget() // max(job.bytes for job in jobs)))
        self.pool = ThreadPoolExecutor(self.count, thread_name_prefix="jaxwave")

    def appetite(self) -> int:
        return QUEUED * self.count

    def submit(self, job: Measuring, units: Members) -> Future:
        return self.pool.submit(job.run, units, self.cancelled)

    def cancel(self, futures: Iterable[Future]) -> None:
        self.cancelled[0] = 1
        self.pool.shutdown(wait=False, cancel_futures=True)

    def close(self) -> None:
        self.pool.shutdown()
