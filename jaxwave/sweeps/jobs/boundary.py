"""Where propagation fails along one parameter, by bisecting a batch of points together."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxwave.errors import InputError
from jaxwave.media.fields import Spec, as_range
from jaxwave.media.paths import resolve
from jaxwave.media.status import Status
from jaxwave.observe import readout_of
from jaxwave.runs.family import Family
from jaxwave.sweeps.hosts.job import Arrays
from jaxwave.sweeps.jobs.backends import Backend, Members
from jaxwave.sweeps.jobs.measuring import Measuring
from jaxwave.sweeps.points.grid import Axis, Grid, require_apart, with_column

_USUAL_SHARE = 1e-3


class Boundary(NamedTuple):
    axis: Axis  # with the two ends as its values
    tolerance: float

    @classmethod
    def of(
        cls,
        grid: Grid,
        given: Mapping[str, tuple[float, float]],
        tolerance: float | None,
        floats: np.dtype,
    ) -> "Boundary":
        if not isinstance(given, Mapping) or len(given) != 1:
            raise InputError("boundary must give one parameter's ends, as in {'J': (0.02, 0.3)}.")
        if "propagates" not in readout_of(grid.model).meanings:
            raise InputError(f"{grid.model.title()} has no output `propagates` to search by.")
        ((name, ends),) = given.items()
        spec = resolve(grid.model, name).spec
        if cause := spec.discreteness:
            raise InputError(f"{name} {cause}, so it cannot be bisected. Sweep it.")
        low, high = as_range(name, ends, spec)
        axis = Axis.of(grid.model, name, [low, high])
        require_apart([*grid.axes, axis])
        tolerance = _USUAL_SHARE * (high - low) if tolerance is None else tolerance
        finest = float(f"{8 * np.finfo(floats).eps * max(-low, high):.1g}")
        return cls(
            axis, float(Spec(shape="scalar", at_least=finest).accept("tolerance", tolerance))
        )

    @property
    def halvings(self) -> int:
        return max(0, math.ceil(math.log2(np.ptp(self.axis.values) / self.tolerance)))

    def meanings(self) -> dict[str, str]:
        return {
            self.axis.name: "where propagation fails; NaN if both ends behave alike",
            "propagates_at": "the nearest value that propagates; NaN if neither end does",
            "fails_at": "the nearest value that does not; NaN if both ends propagate",
        }


class Bisecting(Measuring):
    """A unit is a whole point, at which runs follow one another."""

    def __init__(
        self, boundary: Boundary, family: Family, backend: Backend, points: int, size: int | None
    ) -> None:
        self.boundary = boundary
        super().__init__(family, backend, points, size)

    @property
    def units_a_point(self) -> int:
        return 1

    @property
    def units_a_task(self) -> int:
        return max(1, super().units_a_task // self.realizations)

    @property
    def resolution(self) -> float:
        return float(np.ptp(self.boundary.axis.values)) / 2**self.boundary.halvings

    def costs(self, points: np.ndarray) -> np.ndarray | None:
        return super().costs(with_column(points, self.boundary.axis.values.mean()))

    def compute(self, units: Members, cancelled: np.ndarray) -> Arrays:
        count, each = len(units.points), self.realizations
        # The latest value of each point that fails, and that propagates.
        sides, status = np.full((2, count), np.nan), np.zeros(count, np.int32)

        def trial(rows: np.ndarray, values: np.ndarray | float) -> None:
            if not len(rows) or cancelled[0]:
                return
            points = with_column(units.points[rows], values)
            members = Members(np.repeat(points, each, axis=0), np.tile(np.arange(each), len(rows)))
            outputs = self.finish(points, self.values(members, cancelled))
            sides[outputs["propagates"].astype(int), rows] = values
            status[rows] = outputs["status"]

        for end in self.boundary.axis.values:
            trial(np.flatnonzero(status == Status.OK), end)
        for _ in range(self.boundary.halvings):
            middles = sides.mean(axis=0)
            rows = np.flatnonzero((status == Status.OK) & np.isfinite(middles))
            trial(rows, middles[rows])
        # A run that failed is on neither side.
        sides[:, status != Status.OK] = np.nan
        found = zip(self.boundary.meanings(), [sides.mean(axis=0), *sides[::-1]], strict=True)
        return dict(found) | {"status": status}
