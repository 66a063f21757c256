"""How a change at one place delays a wave downstream: a cheap stand-in for the Jacobian.

A front's arrival time T obeys `c sqrt(grad T . D grad T) - div(D grad T) = 1`. About a run's own T,
a delay is therefore carried along the rays and diffuses across them. How much delay a parameter
makes at each place, by its value and by its slope, follows from three exact tangents.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, special
from scipy.sparse.linalg import splu

from jaxwave.infer.maps.modes import Field
from jaxwave.media.grid import exchange_rates
from jaxwave.media.sheet import Sheet
from jaxwave.media.tensors import conduction

# So many sources are solved for at once.
_BATCH = 64


def probes(shape: tuple[int, int]) -> np.ndarray:
    """[3, rows, columns]: a flat pattern, and ramps along y and x."""
    return np.array([np.ones(shape), *np.indices(shape) / max(shape)])


class Delays:
    """For one run, from the first firing of each of its cells: NaN where there is none."""

    def __init__(self, sheet: Sheet, times: np.ndarray) -> None:
        self.grid, self.fired = sheet.coupling(), ~np.isnan(times)
        self._operator = _operator(sheet, np.nan_to_num(times), self.fired)
        self._factors = splu(self._operator.tocsc(), permc_spec="MMD_AT_PLUS_A")

    def of_modes(
        self, field: Field, count: int, tangents: np.ndarray, reading: sparse.csr_array
    ) -> np.ndarray:
        """[places, modes], from the cells' exact delays under the `probes`."""
        terms, waves, found = self._terms(field.shape, tangents), field.waves[:count], []
        if (places := reading.shape[0]) < len(waves):
            for k in range(0, places, _BATCH):
                weights = self._factors.solve(reading[k : k + _BATCH].toarray().T, "T")
                weights = weights.T.reshape(-1, self.grid.rows, self.grid.columns)
                every = sum(up @ (weights * gain) @ along.T for gain, up, along in terms)
                found.append(np.asarray(every)[:, *waves.T])
            return np.vstack(found)
        for k in range(0, len(waves), _BATCH):
            rows, columns = waves[k : k + _BATCH].T
            sources = sum(
                gain * up[rows, :, None] * along[columns, None] for gain, up, along in terms
            )
            found.append(reading @ self._factors.solve(np.reshape(sources, (len(rows), -1)).T))
        return np.hstack(found)

    def _terms(self, shape: tuple[int, int], tangents: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        """For a value and its two slopes: their gain in each cell, and the modes along y and x."""
        grid = self.grid
        sources = self._operator @ np.where(self.fired, tangents, 0.0).T
        flat, *ramps = sources.T.reshape(-1, grid.rows, grid.columns)
        up = _Axis.of(shape[0], grid.rows, grid.joins_rows, max(shape))
        along = _Axis.of(shape[1], grid.columns, grid.joins_columns, max(shape))
        gains = ramps[0] - flat * up.ramp[:, None], ramps[1] - flat * along.ramp
        # They are small differences, and rough where the front meets a wall or another front.
        by_y, by_x = (ndimage.gaussian_filter(gain, max(flat.shape) / 16) for gain in gains)
        return [
            (flat, up.modes, along.modes),
            (by_y, up.slopes, along.modes),
            (by_x, up.modes, along.slopes),
        ]


class _Axis(NamedTuple):
    """Along one axis of the mesh: a ramp, a map's modes, and their slopes over the ramp's."""

    ramp: np.ndarray
    modes: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(cls, entries: int, cells: int, joined: bool, longest: int) -> "_Axis":
        centres, places = ((np.arange(count) + 0.5) / count for count in (entries, cells))
        modes = (np.sqrt(1 + bool(k)) * np.cos(np.pi * k * centres) for k in range(entries))
        given = np.arange(entries) / longest, *modes
        meshed = np.array([np.interp(places, centres, pattern) for pattern in given])
        padded = np.pad(meshed, [(0, 0), (1, 1)], "wrap" if joined else "edge")
        rises = padded[:, 2:] - padded[:, :-2]
        return cls(meshed[0], meshed[1:], rises[1:] / np.where(rises[0], rises[0], np.inf))


def _operator(sheet: Sheet, times: np.ndarray, fired: np.ndarray) -> sparse.csr_array:
    grid, own = sheet.coupling(), np.arange(len(times))
    beside = np.stack([grid.beside(own.reshape(grid.rows, -1), w).ravel() for w in grid.ways], 1)
    rates = np.asarray(exchange_rates(grid, conduction(sheet._diffusions()[0], sheet.tissue()))[0])
    rates = rates * (fired[:, None] & fired[beside]) / float(sheet.spacing()) ** 2
    lags = times[beside] - times[:, None]
    # The square of the slowness, which is small where waves start or meet.
    square = np.sum(rates * lags**2, axis=1) / 2
    usual = np.median(square[square > 0]) if (square > 0).any() else 1.0
    drift = lags / np.sqrt(usual * np.maximum(square, usual / 100))[:, None]
    # Scharfetter and Gummel's weights, which stay stable however strong the drift is.
    weights = rates / special.exprel(np.clip(drift, -30, 30))
    # A cell that fires before all its neighbours owes them nothing.
    starts = ~((lags < 0) & (rates > 0)).any(axis=1)
    weights[starts] = 0.0
    links = sparse.csr_array(
        (weights.ravel(), (own.repeat(len(grid.ways)), beside.ravel())), (len(own),) * 2
    )
    return (sparse.diags_array(weights.sum(axis=1) + starts) - links).tocsr()
