"""The normal equations of a large fit, and its Gauss-Newton step within bounds."""

import abc
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

# From right sides to solutions, as a vector or as columns.
Solver = Callable[[np.ndarray], np.ndarray]

# A band, or a column, counts as full if it takes this share of the matrix's size.
_FULL = 0.3
# A step is sought in at most so many factorisations, until its gain is known to this share.
_BARRIERS, _GAP = 30, 1e-3


class Normal(abc.ABC):
    """The Jacobian's transpose times the Jacobian."""

    diagonal: np.ndarray

    @abc.abstractmethod
    def __matmul__(self, moves: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def solver(self, ridge: np.ndarray, free: np.ndarray, tolerance: float) -> Solver:
        """With `ridge` on the diagonal, and 0 for the entries that are not `free`."""

    def typical(self, scales: np.ndarray) -> float:
        """A usual entry of the diagonal. A node that nearly misses its turn gives a vast one."""
        entries = self.diagonal * scales**2
        return float(np.median(entries[entries > 1e-12 * entries.max()])) if entries.any() else 1.0

    def step(
        self, slope: np.ndarray, ridge: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        """About the move within limits that minimises `2 slope.move + move.(self + ridge) move`."""
        held = ((lower >= 0) & (slope >= 0)) | ((upper <= 0) & (slope <= 0))
        move = self._clipped(slope, ridge, lower, upper, held, np.zeros_like(slope), 2)
        # Clipping turns the move, and a part of it may then be better than the whole.
        bend = move @ (self @ move + ridge * move)
        return move * np.clip(-(slope @ move) / max(bend, 1e-300), 0, 1)

    def _clipped(
        self,
        slope: np.ndarray,
        ridge: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        held: np.ndarray,
        move: np.ndarray,
        rounds: int,
    ) -> np.ndarray:
        """`_holding`, again and again, with the entries that pass a limit held on it."""
        for _ in range(rounds):
            wanted = self._holding(slope, ridge, held, move)
            move = np.clip(wanted, lower, upper)
            if np.array_equal(move, wanted):
                break
            held = held | (move != wanted)
        return move

    def _holding(
        self, slope: np.ndarray, ridge: np.ndarray, held: np.ndarray, move: np.ndarray
    ) -> np.ndarray:
        """The best move whose `held` entries are those of `move`."""
        move = np.where(held, move, 0.0)
        return move - self.solver(ridge, ~held, 0.03)(slope + self @ move if move.any() else slope)


class Stored(Normal):
    """Factorised as a band, with a border of the unknowns that meet most others."""

    def __init__(self, matrix: np.ndarray | sparse.csr_array) -> None:
        self.matrix, self.diagonal, size = matrix, matrix.diagonal(), matrix.shape[0]
        self._inner, self._band = np.zeros(0, int), np.zeros((1, 0))
        if not isinstance(matrix, np.ndarray):
            inner = np.flatnonzero(np.diff(matrix.indptr) < _FULL * size)
            if len(inner):
                inner = inner[reverse_cuthill_mckee(matrix[inner][:, inner], symmetric_mode=True)]
            below = sparse.tril(matrix[inner][:, inner])
            if (width := (below.row - below.col).max(initial=0)) < _FULL * size:
                self._inner, self._band = inner, np.zeros((width + 1, len(inner)), order="F")
                self._band[below.row - below.col, below.col] = below.data
        self._border = np.setdiff1d(np.arange(size), self._inner)
        rows = matrix if isinstance(matrix, np.ndarray) else matrix[self._border].toarray()
        self._edge = rows[:, self._inner].T
        self._corner = rows[:, self._border] if len(self._inner) else rows

    def __matmul__(self, moves: np.ndarray) -> np.ndarray:
        return self.matrix @ moves

    def dense(self) -> np.ndarray:
        return self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.toarray()

    def solver(self, ridge: np.ndarray, free: np.ndarray, tolerance: float) -> Solver:
        inner, border = self._inner, self._border
        # Rounding must not leave a pivot negative. A held entry has a row of its own.
        ridge = np.where(free, ridge + 1e-13 * self.diagonal, 1.0)
        edge = self._edge * free[inner, None] * free[border]
        corner = self._corner * free[border, None]
        corner *= free[border]
        corner[np.diag_indices(len(border))] += ridge[border]
        along, beyond = self._along_band(ridge[inner], free[inner]), edge
        if edge.size:
            beyond = along(edge)
            corner -= edge.T @ beyond
        factors = linalg.cho_factor(corner.T, overwrite_a=True, check_finite=False)

        def solved(sides: np.ndarray) -> np.ndarray:
            found = (sides.T * free).T
            first = along(found[inner])
            last = linalg.cho_solve(factors, found[border] - edge.T @ first, check_finite=False)
            found[inner], found[border] = first - beyond @ last, last
            return found

        return solved

    def step(
        self, slope: np.ndarray, ridge: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        """By an interior-point method. Active sets go round, since the unknowns are correlated."""

        def change(move: np.ndarray) -> float:
            return float(move @ (2 * slope + self @ move + ridge * move))

        if not (free := lower < upper).any():
            return lower
        wanted = self._holding(slope, ridge, ~free, lower)
        if np.array_equal(np.clip(wanted, lower, upper), wanted):
            return wanted
        width, signs = np.where(free, upper - lower, 1.0), np.array([[1.0], [-1.0]])
        move = np.where(free, np.clip(0.0, lower + 0.1 * width, upper - 0.1 * width), lower)
        gaps = np.where(free, [move - lower, upper - move], 1.0)
        forces = free * np.abs(width * (slope + self @ move)).mean() / gaps
        for _ in range(_BARRIERS):
            solve = self.solver(ridge + (forces / gaps).sum(axis=0), free, 0.0)
            rest, aim = slope + self @ move + ridge * move, np.zeros_like(gaps)
            # Mehrotra's predictor and corrector.
            for corrector in (False, True):
                shift = solve((signs * aim / gaps).sum(axis=0) - rest)
                pushes = free * ((aim - forces * signs * shift) / gaps - forces)
                falls = np.append(-signs * shift / gaps, -pushes / np.where(free, forces, 1.0))
                share = 1 / max(1.0, falls.max() / 0.99)
                left = np.sum((gaps + share * signs * shift) * (forces + share * pushes))
                if not corrector:
                    now = np.sum(gaps * forces)
                    aim = (left / now) ** 3 * now / (2 * free.sum()) - signs * shift * pushes
            move, gaps = move + share * shift, gaps + share * signs * shift
            forces = forces + share * pushes
            if left <= _GAP * abs(change(move)):
                break
        # An entry that is pressed against a limit ends exactly on it.
        low, high = (gaps < 0.02 * width) & (forces * width > 10 * left / free.sum())
        ends = np.where(low, lower, np.where(high, upper, move))
        ends = self._clipped(slope, ridge, lower, upper, low | high | ~free, ends, 5)
        best = ends if change(ends) <= change(move) + 0.05 * abs(change(move)) else move
        return best if change(best) < 0 or not free.all() else 0 * best

    def _along_band(self, ridge: np.ndarray, free: np.ndarray) -> Solver:
        if not len(free):
            return lambda sides: sides
        width = len(self._band)
        band = self._band * (sliding_window_view(np.pad(free, (0, width - 1)), width).T & free)
        band[0] += ridge
        factor = linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
        return lambda sides: linalg.cho_solve_banded((factor, True), sides, check_finite=False)


class Applied(Normal):
    """Known only by its products, so that equations are solved by conjugate gradients."""

    def __init__(self, product: Solver, diagonal: np.ndarray) -> None:
        self._product, self.diagonal = product, diagonal

    def __matmul__(self, moves: np.ndarray) -> np.ndarray:
        return self._product(moves)

    def solver(self, ridge: np.ndarray, free: np.ndarray, tolerance: float) -> Solver:
        # An entry on which next to nothing depends must not be blown up.
        floor = 1e-3 * np.median(self.diagonal[self.diagonal > 0]) if self.diagonal.any() else 1.0
        inverse = (free / (self.diagonal + ridge + floor))[:, None]
        most = round(100 * np.log10(1 / tolerance))

        def solved(sides: np.ndarray) -> np.ndarray:
            left = sides.reshape(len(sides), -1) * free[:, None]
            found, direction = np.zeros_like(left), inverse * left
            size = first = (left * direction).sum(axis=0)
            for _ in range(most):
                if not (going := size > tolerance**2 * first).any():
                    break
                image = (self @ direction + ridge[:, None] * direction) * free[:, None]
                length = going * size / np.where(going, (direction * image).sum(axis=0), 1.0)
                found, left = found + length * direction, left - length * image
                size, before = (inverse * left**2).sum(axis=0), size
                direction = inverse * left + going * size / np.where(going, before, 1) * direction
            return found.reshape(sides.shape)

        return solved
