"""Cutting slabs into tasks, keeping the workers supplied, and putting results in their places."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import NamedTuple

import numpy as np

from jaxwave.media.status import Status
from jaxwave.sweeps.hosts.job import Arrays
from jaxwave.sweeps.hosts.workers import Workers
from jaxwave.sweeps.jobs.backends import Members
from jaxwave.sweeps.jobs.measuring import Measuring
from jaxwave.sweeps.points.grid import Grid
from jaxwave.sweeps.store.results import Results, Slab


class _Share:
    """The points of one slab that are in one group, the costliest first.

    The tasks are the same whatever has been computed already, so a resumed sweep repeats an
    undisturbed one to the last bit.
    """

    def __init__(self, grid: Grid, slab: Slab, rows: np.ndarray, job: Measuring) -> None:
        points = grid.points(slab.start + rows)
        if (costs := job.costs(points)) is not None:
            # A batch runs as long as its slowest member, so like goes with like.
            order = np.argsort(-costs, kind="stable")
            rows, points = rows[order], points[order]
        self.slab, self.job, self.rows, self.points = slab, job, rows, points
        self.missing = job.units_a_point * slab.waiting()[rows].astype(int)
        self.values: Arrays = {}

    def tasks(self) -> Iterator["_Task"]:
        each, size = self.job.units_a_point, self.job.units_a_task
        wanted, total = self.missing > 0, len(self.rows) * each
        for start in range(0, total, size):
            point, realization = np.divmod(np.arange(start, min(start + size, total)), each)
            if wanted[point].any():
                units = Members(self.points[point], realization)
                yield _Task(self, start, point, units, int(wanted[point].sum()))

    def receive(self, task: "_Task", values: Arrays) -> None:
        each = self.job.units_a_point
        if each == 1:
            self.slab.put(self.rows[task.points], values)
            return
        for name, new in values.items():
            if name not in self.values:
                self.values[name] = np.zeros((len(self.rows) * each, *new.shape[1:]), new.dtype)
            self.values[name][task.start : task.start + len(new)] = new
        touched, counts = np.unique(task.points, return_counts=True)
        self.missing[touched] -= counts
        if (whole := touched[self.missing[touched] == 0]).size:
            units = (whole[:, None] * each + np.arange(each)).ravel()
            members = {name: array[units] for name, array in self.values.items()}
            self.slab.put(self.rows[whole], self.job.finish(self.points[whole], members))


class _Task(NamedTuple):
    share: _Share
    start: int
    points: np.ndarray
    units: Members
    new: int


def compute(
    grid: Grid,
    jobs: list[Measuring | None],
    workers: Workers,
    results: Results,
    advance: Callable[[int], None],
) -> None:
    """Fill in what `results` lacks. However this ends, what was finished is kept."""
    tasks = _tasks(grid, jobs, results, advance)
    flying: dict[Future[Arrays], _Task] = {}

    def land(futures: Iterable[Future[Arrays]]) -> None:
        for future in futures:
            task = flying.pop(future)
            task.share.receive(task, future.result())
            results.changed(task.share.slab)
            advance(task.new)

    try:
        while True:
            for task in itertools.islice(tasks, max(0, workers.appetite() - len(flying))):
                flying[workers.submit(task.share.job, task.units)] = task
            if not flying:
                break
            land(wait(flying, results.save(), FIRST_COMPLETED).done)
    finally:
        # What ends after this may have been cut short.
        finished = [f for f in flying if f.done() and not f.cancelled() and not f.exception()]
        workers.cancel()
        # A write that was interrupted is repeated as it was, before the slab changes again.
        results.save(at_once=True)
        land(finished)
        results.save(at_once=True)


def _tasks(
    grid: Grid, jobs: list[Measuring | None], results: Results, advance: Callable[[int], None]
) -> Iterator[_Task]:
    for slab in results.slabs():
        waiting = slab.waiting()
        groups = grid.groups(slab.start + np.arange(len(waiting)))
        for group in np.flatnonzero(np.bincount(groups)):
            job, rows = jobs[group], np.flatnonzero(groups == group)
            if job is not None and (kept := int((~waiting[rows]).sum())):
                advance(kept * job.units_a_point)
            if not waiting[rows].any():
                continue
            if job is None:
                slab.put(rows, {"status": np.full(len(rows), Status.BAD_PARAMETER)})
                results.changed(slab)
            else:
                yield from _Share(grid, slab, rows, job).tasks()
