"""A periodic function in polynomial pieces, on a mesh that can span twelve orders of magnitude."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import brentq

DEGREE = 7
_FEWEST_PIECES = 12
# A piece is wider than another by at most this share of the distance between them.
_GRADING = 0.9

# A piece is held by its values at its left end and at the Radau points, the last being its right
# end. Radau's damping keeps long pieces accurate where the equation is stiff.
_RADAU = np.sort(legendre.legroots(np.r_[np.zeros(DEGREE - 1), -1.0, 1.0]).real)
NODES = np.r_[0.0, (_RADAU[:-1] + 1) / 2, 1.0]
POINTS = NODES[1:]
TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, DEGREE))
QUADRATURE = np.linalg.inv(legendre.legvander(2 * POINTS - 1, DEGREE - 1))[0]
_TO_SLOPE = 2 * legendre.legder(TO_LEGENDRE)


def value_weights(fraction: np.ndarray) -> np.ndarray:
    return legendre.legvander(2 * fraction - 1, DEGREE) @ TO_LEGENDRE


def slope_weights(fraction: np.ndarray) -> np.ndarray:
    return legendre.legvander(2 * fraction - 1, DEGREE - 1) @ _TO_SLOPE


DIFFERENTIATION = slope_weights(POINTS)


class Places(NamedTuple):
    """Pieces are numbered on through later and earlier periods."""

    piece: np.ndarray
    fraction: np.ndarray

    def nodes(self) -> np.ndarray:
        """The numbers of the values that hold each piece, likewise unwrapped."""
        return DEGREE * self.piece[..., None] + np.arange(-1, DEGREE)


class Mesh:
    def __init__(self, widths: np.ndarray) -> None:
        self.widths, self.count, self.period = widths, len(widths), float(widths.sum())
        # Sums of the coarse parts are exact, so a short distance keeps its digits anywhere.
        quantum = 2.0 ** (np.ceil(np.log2(self.period)) - 40)
        coarse = np.round(widths / quantum) * quantum
        self._sums = [np.r_[0.0, np.cumsum(part)] for part in (coarse, widths - coarse)]
        self.edges = self._sums[0] + self._sums[1]

    def distance(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """From the left end of one piece to that of another."""
        (lap, start), (last_lap, stop) = np.divmod(start, self.count), np.divmod(stop, self.count)
        coarse, fine = (s[stop] - s[start] + (last_lap - lap) * s[-1] for s in self._sums)
        return coarse + fine

    def locate(self, piece: np.ndarray, offset: np.ndarray) -> Places:
        """The places that lie `offset` beyond the left ends of some pieces."""
        lap, time = np.divmod(self.edges[piece] + offset, self.edges[-1])
        found = np.searchsorted(self.edges, time, "right") - 1 + self.count * lap.astype(int)
        inside = offset - self.distance(piece, found)
        return Places(found, inside / self.widths[found % self.count])

    def points(self, shift: float = 0.0) -> Places:
        """The collocation points, [pieces, DEGREE], a time `shift` later."""
        return self.locate(np.arange(self.count)[:, None], np.outer(self.widths, POINTS) + shift)


class Orbit:
    def __init__(self, mesh: Mesh, values: np.ndarray) -> None:
        """`values` is [pieces, DEGREE, variables], at the collocation points."""
        self.mesh, self.values = mesh, values
        self.pieces = np.concatenate([np.roll(values[:, -1:], 1, axis=0), values], axis=1)

    @classmethod
    def fitted(cls, curve: Callable, period: float, tolerance: float) -> "Orbit":
        """The orbit through `curve`, a function of time, on a mesh that suits it."""
        mesh = Mesh(np.full(8 * _FEWEST_PIECES, period / (8 * _FEWEST_PIECES)))
        for _ in range(6):
            times = mesh.edges[:-1, None] + np.outer(mesh.widths, POINTS)
            orbit = cls(mesh, curve(times))
            mesh = orbit.better_mesh(tolerance)[0]
        return orbit

    def at(self, places: Places) -> np.ndarray:
        held = self.pieces[places.piece % self.mesh.count]
        return np.einsum("...n,...nv->...v", value_weights(places.fraction), held)

    def slope_at(self, places: Places) -> np.ndarray:
        piece = places.piece % self.mesh.count
        rise = np.einsum("...n,...nv->...v", slope_weights(places.fraction), self.pieces[piece])
        return rise / self.mesh.widths[piece, None]

    @functools.cached_property
    def rises(self) -> np.ndarray:
        """Width times slope, at the collocation points."""
        return DIFFERENTIATION @ (self.pieces - self.pieces[:, :1])

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """Each variable's range, or more where that is lost in rounding."""
        ranges = np.ptp(self.values, axis=(0, 1))
        floor = 1e-6 * np.abs(self.values).max(axis=(0, 1)) + 1e-9 * ranges.max() + 1e-300
        return np.maximum(ranges, floor)

    def swept(self, other: "Orbit") -> float:
        """The integral of this first variable against the other's second, on the same mesh."""
        return float(np.sum(QUADRATURE * self.values[..., 0] * other.rises[..., 1]))

    def firing(self, threshold: float) -> tuple[int, float]:
        """The piece and offset of the steepest rise through `threshold`, or else of any."""
        level = self.pieces[..., 0] - threshold
        steepness = np.diff(level) / np.outer(self.mesh.widths, np.diff(NODES))
        crosses = (level[:, :-1] < 0) & (level[:, 1:] >= 0)
        best = np.argmax(np.where(crosses | ~crosses.any(), steepness, -np.inf))
        piece, node = divmod(int(best), DEGREE)

        def height(fraction: float) -> float:
            return float(value_weights(np.array([fraction]))[0] @ level[piece])

        low, high = NODES[node : node + 2]
        fraction = brentq(height, low, high, xtol=1e-14) if height(low) * height(high) < 0 else high
        return piece, fraction * self.mesh.widths[piece]

    def divided(self, parts: np.ndarray) -> "Orbit":
        """The same function, with each piece cut into some equal parts."""
        piece = np.repeat(np.arange(self.mesh.count), parts)
        within = np.arange(len(piece)) - (np.cumsum(parts) - parts)[piece]
        places = Places(piece[:, None], (within[:, None] + POINTS) / parts[piece, None])
        return Orbit(Mesh((self.mesh.widths / parts)[piece]), self.at(places))

    def errors(self) -> np.ndarray:
        """For each piece, its last Legendre term as a share of the variable's range."""
        terms = np.abs(TO_LEGENDRE[-2:] @ self.pieces / self.sizes).max(axis=2)
        # The last term can vanish by chance, and the one before it then tells.
        return np.maximum(terms[:, 1], 0.3 * terms[:, 0] ** (DEGREE / (DEGREE - 1)))

    def better_mesh(self, tolerance: float) -> tuple[Mesh, Places]:
        """A mesh whose errors are near `tolerance`, and where its points lie on this one."""
        mesh, numbers = self.mesh, np.arange(self.mesh.count)
        factors = (tolerance / np.maximum(self.errors(), 1e-300)) ** (1 / DEGREE)
        wanted = np.minimum(mesh.widths * np.clip(factors, 0.2, 3), mesh.period / _FEWEST_PIECES)
        ahead = mesh.distance(numbers[:, None], numbers[:, None] + numbers)
        behind = mesh.distance(numbers[:, None] - numbers, numbers[:, None])
        left = np.minimum(
            (wanted[(numbers[:, None] + numbers) % mesh.count] + _GRADING * ahead).min(axis=1),
            (wanted[numbers[:, None] - numbers - 1] + _GRADING * behind).min(axis=1),
        )
        # The wanted width runs linearly between the ends of each old piece.
        growth = np.log(np.roll(left, -1) / left)
        growth = np.where(np.abs(growth) < 1e-6, 1e-6, growth)
        counts = np.r_[0.0, np.cumsum(mesh.widths / left * growth / np.expm1(growth))]
        marks = np.linspace(0, counts[-1], int(np.ceil(counts[-1])), endpoint=False)
        piece = np.searchsorted(counts, marks, "right") - 1
        share = (marks - counts[piece]) / np.diff(counts)[piece]
        offset = mesh.widths[piece] * np.expm1(growth[piece] * share) / np.expm1(growth[piece])
        widths = mesh.distance(piece, np.r_[piece[1:], mesh.count]) + np.diff(offset, append=0.0)
        return Mesh(widths), mesh.locate(piece[:, None], offset[:, None] + np.outer(widths, POINTS))
