"""Where a sheet's wavefronts end, read from each cell's rises and falls.

A tip is where a front meets its own back, so the wave passes on one side of it and not the other.
Its path therefore lies between a cell that had an excursion and a neighbour that had none then.
"""

from typing import NamedTuple, Self

import numpy as np

from jaxwave.media.grid import PORTS, SIDES
from jaxwave.media.sheet import Sheet
from jaxwave.media.tensors import conduction

# A path goes on to a point within so many cells, and so many usual excursions.
_REACH, _PAUSE = 4.0, 3.0
# A path lasts over this share of a usual excursion. A wave that dies along its length has none.
_BRIEFEST = 0.1


class _Excursions(NamedTuple):
    """Above the level, in order of cell and then of time. One that has not ended falls at inf."""

    cells: np.ndarray
    rises: np.ndarray
    falls: np.ndarray
    # Longer than the run.
    span: float

    @classmethod
    def of(cls, rises: np.ndarray, falls: np.ndarray, end: float) -> Self:
        # A cell that starts above the level falls first.
        early = ~np.isnan(falls[:, :1]) & ~(rises[:, :1] <= falls[:, :1])
        blank = np.full(early.shape, np.nan)
        rises = np.where(early, np.hstack([np.zeros_like(blank), rises]), np.hstack([rises, blank]))
        cells, turns = np.nonzero(~np.isnan(rises))
        ends = np.nan_to_num(np.hstack([falls, blank])[cells, turns], nan=np.inf)
        return cls(cells, rises[cells, turns], ends, 2 * end)

    def during(self, own: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """For each of the excursions `own`, one of that cell which overlaps it, or -1."""
        order = self.cells * self.span + self.rises
        last = np.searchsorted(order, cells * self.span + self.falls[own]) - 1
        overlaps = (self.cells[last] == cells) & (self.falls[last] > self.rises[own])
        return np.where(overlaps, last, -1)


def tip_paths(sheet: Sheet, rises: np.ndarray, falls: np.ndarray) -> dict[str, np.ndarray]:
    """The columns `tip`, `time`, `x` and `y`, from lists of crossings [nodes, room]."""
    found = _Excursions.of(rises, falls, float(sheet.end_time()))
    whole = np.flatnonzero((found.rises > 0) & (found.falls < np.inf))
    lengths, middles = found.falls - found.rises, (found.falls + found.rises) / 2
    grid, tensor = sheet.coupling(), conduction(sheet._diffusions()[0], sheet.tissue())
    # Each cell's number, and -1 for an obstacle or a scar.
    numbers = np.arange(sheet.node_count()).reshape(sheet.rows, sheet.columns)
    numbers = np.where(np.asarray(tensor.xx + tensor.yy) > 0, numbers, -1)
    neighbours = [grid.beside(numbers + 1, way, "constant").ravel() - 1 for way in PORTS[:SIDES]]
    points = []
    for k, (up, right) in enumerate(PORTS[:SIDES]):
        ahead = neighbours[k][found.cells[whole]]
        own = whole[(ahead >= 0) & (found.during(whole, ahead) < 0)]
        behind = found.during(own, neighbours[k ^ 1][found.cells[own]])
        # Towards the path, the square of an excursion's length falls evenly to 0.
        fades = (behind >= 0) & (lengths[behind] > lengths[own]) & (lengths[behind] < np.inf)
        own, behind = own[fades], behind[fades]
        share = np.minimum(lengths[own] ** 2 / (lengths[behind] ** 2 - lengths[own] ** 2), 1)
        row, column = np.divmod(found.cells[own], sheet.columns)
        time = middles[own] + share * (middles[own] - middles[behind])
        points.append([time, column + 0.5 + share * right, row + 0.5 + share * up])
    time, x, y = (each := np.hstack(points))[:, np.argsort(each[0])]
    laps = np.where([grid.joins_columns, grid.joins_rows], [sheet.columns, sheet.rows], np.inf)
    usual = np.median(lengths[whole]) if len(whole) else 0.0
    tips = _joined(time, np.column_stack([x, y]), laps, _PAUSE * usual)
    # A path has the number of its first point.
    kept = np.flatnonzero(np.isin(tips, tips[time - time[tips] > _BRIEFEST * usual]))
    kept, spacing = kept[np.argsort(tips[kept], kind="stable")], float(sheet.spacing())
    return {
        "tip": np.unique(tips[kept], return_inverse=True)[1],
        "time": time[kept],
        "x": spacing * (x[kept] % sheet.columns),
        "y": spacing * (y[kept] % sheet.rows),
    }


def _joined(times: np.ndarray, places: np.ndarray, laps: np.ndarray, pause: float) -> np.ndarray:
    """A path's number for each point: it continues the nearest path that is still going."""
    tips, heads = np.arange(len(times)), np.zeros(0, int)
    for k, (time, place) in enumerate(zip(times, places, strict=True)):
        heads = heads[times[heads] >= time - pause]
        apart = np.abs(places[heads] - place)
        distances = np.hypot(*np.minimum(apart, laps - apart).T)
        if distances.min(initial=np.inf) <= _REACH:
            nearest = distances.argmin()
            tips[k], heads[nearest] = tips[heads[nearest]], k
        else:
            heads = np.append(heads, k)
    return tips
