"""A map fit's derivatives: the exact gradient, and a stand-in for the normal equations."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from jaxwave.errors import InputError
from jaxwave.infer.forward.prediction import Predictor
from jaxwave.infer.maps.delays import Delays, probes
from jaxwave.infer.maps.modes import Field, Modes
from jaxwave.infer.maps.smoothness import Linear
from jaxwave.infer.planar.corners import corners
from jaxwave.infer.search.objective import Objective
from jaxwave.infer.search.origins import weighed
from jaxwave.infer.search.passes import SheetPolisher
from jaxwave.infer.search.points import Point, errors
from jaxwave.limits import require_memory
from jaxwave.media.sheet import Sheet


class Tangent(NamedTuple):
    # [runs, cells]: their first firings, and the change of those.
    first: np.ndarray
    cells: np.ndarray
    # The change of each predicted value.
    values: np.ndarray


class MapSlopes:
    def __init__(self, polisher: SheetPolisher, modes: Modes) -> None:
        self.polisher, self.modes = polisher, modes
        require_memory(
            32.0 * modes.size * (np.bincount(polisher.run).max() + 2 * modes.size),
            f"A fit of {modes.size:,} modes to {len(polisher.run):,} arrivals",
            "Use coarser maps, or fewer pixels.",
        )

    def point(self, objective: Objective, amplitudes: np.ndarray) -> Point:
        x = self.modes.values(amplitudes)[0]
        return Point(x, self.polisher.values(objective, x), np.zeros((0, len(x))), x)

    def gradient(self, objective: Objective, amplitudes: np.ndarray, point: Point) -> np.ndarray:
        """Half that of the weighted squared residuals, from an adjoint of each run."""
        rows = objective.weights**2 * np.nan_to_num(errors(objective, point))
        found = _pulled(self.polisher.shortened(objective, point.x), point.x, rows)
        for field in self.modes.fields:
            if not np.isfinite(found[field.entries]).all():
                raise InputError(
                    f"The arrivals have no finite derivative in {field.name}. Look in the model "
                    "for a root or a logarithm of 0, also in the unused branch of a `where`."
                )
        return self.modes.pulled(np.asarray(found) * self.modes.values(amplitudes)[1])

    def tangent(
        self, objective: Objective, amplitudes: np.ndarray, patterns: np.ndarray
    ) -> Tangent:
        """`patterns` has the change of each unknown, in its field's units."""
        x, slopes = self.modes.values(amplitudes)
        predictor = self.polisher.shortened(objective, x)
        (_, first), (values, cells) = _pushed(predictor, x, slopes * patterns)
        return Tangent(np.asarray(first), np.nan_to_num(cells), np.nan_to_num(values))

    def probed(
        self, objective: Objective, amplitudes: np.ndarray, field: Field
    ) -> Iterator[Tangent]:
        """Under the flat pattern, and for a map then under the ramps."""
        for probe in probes(field.shape)[: None if field.is_map else 1]:
            patterns = np.zeros(len(self.modes.unknowns.start))
            patterns[field.entries] = probe.ravel()
            yield self.tangent(objective, amplitudes, patterns)

    def linearised(
        self, objective: Objective, amplitudes: np.ndarray, point: Point, count: int
    ) -> Linear:
        """In the smoothest `count` modes of each map. The columns of numbers are exact."""
        fields, active = self.modes.fields, self.modes.smoothest(count)
        tangents = [list(self.probed(objective, amplitudes, field)) for field in fields]
        misses = errors(objective, point)
        weights = objective.weights * ~np.isnan(misses)
        normal, pull, total = np.zeros((active.sum(),) * 2), np.zeros(active.sum()), 0.0
        assert objective.clocks is not None
        for run, first in enumerate(tangents[0][0].first):
            rows = np.flatnonzero(self.polisher.run == run)
            sheet = self._sheet(point.x, run)
            delays, reading = Delays(sheet, first), self._reading(sheet, rows)
            columns = [
                delays.of_modes(field, count, np.array([each.cells[run] for each in own]), reading)
                if field.is_map
                else own[0].values[rows, None]
                for field, own in zip(fields, tangents, strict=True)
            ]
            slopes = weighed(np.hstack(columns), weights[rows], objective.clocks[rows])
            target = slopes @ amplitudes[active] - weights[rows] * np.nan_to_num(misses[rows])
            normal, pull = normal + slopes.T @ slopes, pull + target @ slopes
            total += target @ target
        origins = len(np.unique(objective.clocks[weights > 0]))
        return Linear(normal, pull, total, int(np.count_nonzero(weights)) - origins, active)

    def _sheet(self, x: np.ndarray, run: int) -> Sheet:
        part = self.polisher.part
        sheet = self.polisher.predictor.fitted(part, x).at(part.points[run])  # type: ignore[arg-type]
        assert isinstance(sheet, Sheet)
        return sheet

    def _reading(self, sheet: Sheet, rows: np.ndarray) -> sparse.csr_array:
        """From the cells to the places of these rows."""
        places = np.asarray(self.polisher.part.place)[self.polisher.predictor.order][rows]
        nodes, weights = corners(sheet, places / float(sheet.spacing()))
        entries = weights.ravel(), (np.arange(len(rows)).repeat(4), nodes.ravel())
        return sparse.csr_array(entries, (len(rows), sheet.node_count()))


@jax.jit
def _pushed(predictor: Predictor, x: Array, move: Array) -> tuple[tuple[Array, Array], ...]:
    return jax.jvp(predictor.with_first_firings, (x,), (move,))


@jax.jit
def _pulled(predictor: Predictor, x: Array, rows: Array) -> Array:
    return jax.vjp(lambda x: predictor(x)[0], x)[1](rows)[0]
