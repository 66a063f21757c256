"""Who computes a sweep's tasks: by default, threads of this process."""

import abc
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from jaxwave.limits import memory_budget, usable_cores
from jaxwave.sweeps.hosts.devices import OPENCL_THREADS
from jaxwave.sweeps.hosts.job import Arrays, Job, Units

# Tasks handed out for each thread, so that none idles while results are written.
QUEUED = 3

Answer = TypeVar("Answer")


class Workers(abc.ABC):
    @abc.abstractmethod
    def ask(self, function: Callable[..., Answer], *arguments: object) -> Answer:
        """The result of a call where the tasks will run."""

    def machines(self) -> int:
        return 1

    @abc.abstractmethod
    def start(self, jobs: Sequence[Job]) -> None: ...

    @abc.abstractmethod
    def appetite(self) -> int:
        """How many tasks should be under way."""

    @abc.abstractmethod
    def submit(self, job: Job, units: Units) -> Future[Arrays]: ...

    @abc.abstractmethod
    def cancel(self) -> None:
        """Drop the tasks that are under way, without waiting for them."""

    @abc.abstractmethod
    def close(self) -> None: ...


class Threads(Workers):
    """One for each accelerator, or for each core."""

    def __init__(self) -> None:
        self.cancelled, self.count = np.zeros(1, np.int32), 1
        self.pool = ThreadPoolExecutor(1)

    def ask(self, function: Callable[..., Answer], *arguments: object) -> Answer:
        return function(*arguments)

    def start(self, jobs: Sequence[Job]) -> None:
        hardware, cores = jobs[0].hardware, usable_cores()
        self.count = hardware.count * (OPENCL_THREADS if hardware.platform == "opencl" else 1)
        if hardware.platform == "cpu":
            # A spare thread keeps the cores busy while another pauses.
            wanted = cores + (cores > 1) if jobs[0].pauses else max(cores, self.count)
            self.count = min(wanted, max(1, memory_budget() // max(job.bytes for job in jobs)))
        self.pool = ThreadPoolExecutor(self.count, thread_name_prefix="jaxwave")

    def appetite(self) -> int:
        return QUEUED * self.count

    def submit(self, job: Job, units: Units) -> Future[Arrays]:
        return self.pool.submit(job.run, units, self.cancelled)

    def cancel(self) -> None:
        self.cancelled[0] = 1
        self.pool.shutdown(wait=False, cancel_futures=True)

    def close(self) -> None:
        self.pool.shutdown()
