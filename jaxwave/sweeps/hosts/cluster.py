"""A sweep's tasks on a Dask cluster, whose scheduler places them and replaces any that are lost."""

import contextlib
import functools
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from jaxwave.errors import InputError
from jaxwave.media.model import Model
from jaxwave.sweeps.hosts.job import Arrays, Job, Units
from jaxwave.sweeps.hosts.workers import QUEUED, Answer, Workers
from jaxwave.sweeps.user_code import packages_of

if TYPE_CHECKING:
    from distributed import Client

_LOOPBACK = "127.0.0.1"
_SECONDS_BETWEEN_COUNTS, _SECONDS_TO_CONNECT = 5, 15


def _distributed() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise InputError(
            'A cluster needs Dask: pip install ".[cluster]" in a clone of jaxwave.'
        ) from None
    return distributed


class Cluster(Workers):
    def __init__(self, client: "Client", model: Model) -> None:
        if not isinstance(client, _distributed().Client):
            raise InputError(f"client must be a dask.distributed.Client, not {client!r:.60}.")
        self.client, self.executor = client, client.get_executor(pure=False)
        # Only now is it known that cloudpickle is there.
        from jaxwave.sweeps.hosts.packing import packed

        self.pack = functools.partial(packed, packages=packages_of(model))
        self.parcels: dict[Job, object] = {}
        self.threads, self.counted = 1, -np.inf

    def ask(self, function: Callable[..., Answer], *arguments: object) -> Answer:
        if not self.client.nthreads():
            print("Waiting for a worker to join the cluster.", file=sys.stderr)
        parcel = self.pack(functools.partial(function, *arguments))
        return self.executor.submit(_call, parcel).result()

    def machines(self) -> int:
        return max(1, len(self.client.nthreads()))

    def start(self, jobs: Sequence[Job]) -> None:
        # Dask can make a task's result again if its worker dies, but not what was scattered.
        self.parcels = {job: self.client.submit(bytes, self.pack(job), pure=False) for job in jobs}

    def appetite(self) -> int:
        if time.monotonic() - self.counted > _SECONDS_BETWEEN_COUNTS:
            self.threads, self.counted = sum(self.client.nthreads().values()), time.monotonic()
        return QUEUED * max(1, self.threads)

    def submit(self, job: Job, units: Units) -> Future[Arrays]:
        return self.executor.submit(_run_batch, self.parcels[job], *units)

    def cancel(self) -> None:
        self.executor.shutdown(wait=False)

    def close(self) -> None:
        self.parcels.clear()


# The same objects for each of a sweep's tasks, so that a worker compiles once.
_unpacked = functools.lru_cache(maxsize=64)(pickle.loads)


def _call(parcel: bytes) -> object:
    return _unpacked(parcel)()


def _run_batch(parcel: bytes, *units: np.ndarray) -> Arrays:
    return _unpacked(parcel).run(units, np.zeros(1, np.int32))


@contextlib.contextmanager
def joined(address: str) -> Iterator["Client"]:
    try:
        client = _distributed().Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


@contextlib.contextmanager
def local_cluster(workers: int) -> Iterator["Client"]:
    """A client of new single-threaded processes, which listen on the loopback address only."""
    distributed = _distributed()
    with (
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=_LOOPBACK,
            scheduler_port=0,
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            worker_dashboard_address=None,
            memory_limit=None,
            # Otherwise the first worker would take most of a shared GPU's memory.
            env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client
