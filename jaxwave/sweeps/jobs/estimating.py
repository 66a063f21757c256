"""Any job's results with their errors, from the same job done more finely."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxwave.runs.accuracy import finer_runs, with_errors
from jaxwave.runs.family import Family
from jaxwave.runs.identity.known import identified
from jaxwave.sweeps.hosts.job import Arrays
from jaxwave.sweeps.jobs.backends import Backend, Members
from jaxwave.sweeps.jobs.measuring import Measuring

JobMaker = Callable[[Family, Backend, int, int | None], Measuring]


class Estimating(Measuring):
    """Its units and tasks are those of the job as it was asked for."""

    def __init__(
        self, make: JobMaker, family: Family, backend: Backend, points: int, size: int | None
    ) -> None:
        families = [family]
        for fineness in finer_runs(family.model, family.settings):
            settings = identified(fineness.model(family.model), family.settings)
            families.append(dataclasses.replace(family, settings=settings, fineness=fineness))
        self.jobs = [make(each, backend, points, size) for each in families]
        super().__init__(family, backend, points, self.jobs[0].size)
        self.size, self.bytes = self.jobs[0].size, max(job.bytes for job in self.jobs)

    @property
    def units_a_point(self) -> int:
        return self.jobs[0].units_a_point

    @property
    def units_a_task(self) -> int:
        return self.jobs[0].units_a_task

    def costs(self, points: np.ndarray) -> np.ndarray | None:
        return self.jobs[0].costs(points)

    def compute(self, units: Members, cancelled: np.ndarray) -> Arrays:
        runs = [job.compute(units, cancelled) for job in self.jobs]
        if self.units_a_point == 1:
            return self._compared(runs)
        return {f"{k} {name}": x for k, run in enumerate(runs) for name, x in run.items()}

    def finish(self, points: np.ndarray, values: Arrays) -> Arrays:
        runs: list[Arrays] = [{} for _ in self.jobs]
        for key, value in values.items():
            number, _, name = key.partition(" ")
            runs[int(number)][name] = value
        return self._compared([j.finish(points, r) for j, r in zip(self.jobs, runs, strict=True)])

    def _compared(self, runs: list[Arrays]) -> Arrays:
        found = with_errors(runs, self.family.model.node_count(), self.jobs[0].resolution)
        return {name: np.asarray(value) for name, value in found.items()}
