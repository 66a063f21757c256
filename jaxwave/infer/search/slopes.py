"""Jacobians that are too large to keep as one array."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxwave.infer.search.normal import Applied, Normal, Stored
from jaxwave.infer.search.origins import weighed

_Product = Callable[[np.ndarray], np.ndarray]

# Blocks are multiplied together while they have no more than so many entries.
_GATHERED = 2**24
_DIAGONAL_PROBES = 8
# Up to this size a normal matrix is dense, whatever its entries.
_SMALL = 1200


class Slopes(abc.ABC):
    """A row for each observation, and a column for each unknown."""

    shape: tuple[int, int]

    @abc.abstractmethod
    def weighed(self, weights: np.ndarray, clocks: np.ndarray | None) -> "Slopes":
        """The slopes of the residuals: weighted, and with each trial's origin removed."""

    @abc.abstractmethod
    def push(self, moves: np.ndarray) -> np.ndarray:
        """Its product with a vector, or with columns."""

    @abc.abstractmethod
    def pull(self, rows: np.ndarray) -> np.ndarray:
        """The same for its transpose."""

    @abc.abstractmethod
    def normal(self, penalty: sparse.csr_array) -> Normal:
        """With the rows of `penalty` below it."""

    def culprits(self, rows: np.ndarray, move: np.ndarray) -> np.ndarray:
        """Which entries of `move` have a large part in the change of one of these rows."""
        return np.zeros(len(move), bool)


class Block(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    slopes: np.ndarray


class Blocks(Slopes):
    """A dense block for each run, on the unknowns that its wave has met. No trial is split."""

    def __init__(self, blocks: Sequence[Block], shape: tuple[int, int]) -> None:
        self.blocks, self.shape = blocks, shape

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Blocks":
        rows, columns = matrix.shape
        return cls([Block(np.arange(rows), np.arange(columns), matrix)], (rows, columns))

    def weighed(self, weights: np.ndarray, clocks: np.ndarray | None) -> "Blocks":
        def each(block: Block) -> Block:
            own = None if clocks is None else clocks[block.rows]
            return block._replace(slopes=weighed(block.slopes, weights[block.rows], own))

        return Blocks(
            [each(block) for block in self.blocks if weights[block.rows].any()], self.shape
        )

    def push(self, moves: np.ndarray) -> np.ndarray:
        total = np.zeros((self.shape[0], *moves.shape[1:]))
        for rows, columns, slopes in self.blocks:
            total[rows] = slopes @ moves[columns]
        return total

    def pull(self, rows: np.ndarray) -> np.ndarray:
        total = np.zeros((self.shape[1], *rows.shape[1:]))
        for block in self.blocks:
            total[block.columns] += block.slopes.T @ rows[block.rows]
        return total

    def culprits(self, rows: np.ndarray, move: np.ndarray) -> np.ndarray:
        found = np.zeros(len(move), bool)
        for block in (block for block in self.blocks if rows[block.rows].any()):
            parts = np.abs(block.slopes[rows[block.rows]] * move[block.columns])
            largest = parts.max(axis=1, initial=0.0, keepdims=True)
            found[block.columns] |= (parts > 0.2 * largest).any(axis=0)
        return found

    def normal(self, penalty: sparse.csr_array) -> Stored:
        size, total = self.shape[1], penalty.T @ penalty
        # Runs whose waves meet the same unknowns come together, and are multiplied as one.
        waiting = sorted(self.blocks, key=lambda block: np.median([0, *block.columns]))
        while waiting:
            columns, rows, count = waiting[0].columns, 0, 0
            for block in waiting:
                wider = np.union1d(columns, block.columns)
                too_wide = len(wider) > max(3 * len(block.columns), 512)
                if count and (too_wide or rows * len(wider) > _GATHERED):
                    break
                columns, rows, count = wider, rows + len(block.rows), count + 1
            joined, done = np.zeros((rows, len(columns))), 0
            for block in waiting[:count]:
                places = np.searchsorted(columns, block.columns)
                joined[done : done + len(block.rows), places] = block.slopes
                done += len(block.rows)
            total, waiting = _added(total, columns, joined.T @ joined, size), waiting[count:]
        return Stored(total)


def _added(
    total: np.ndarray | sparse.csr_array, columns: np.ndarray, square: np.ndarray, size: int
) -> np.ndarray | sparse.csr_array:
    if sparse.issparse(total) and (size <= _SMALL or 3 * len(columns) > size):
        total = total.toarray()  # type: ignore[union-attr]
    if isinstance(total, np.ndarray):
        total[(...,) if len(columns) == size else np.ix_(columns, columns)] += square
        return total
    rows, places = np.nonzero(square)
    entries = (square[rows, places], (columns[rows], columns[places]))
    return total + sparse.csr_array(entries, shape=(size, size))


class Products(Slopes):
    """Never stored: each product with it is a tangent or an adjoint of all the runs."""

    def __init__(self, push: _Product, pull: _Product, shape: tuple[int, int]) -> None:
        self._push, self._pull, self.shape = push, pull, shape

    def weighed(self, weights: np.ndarray, clocks: np.ndarray | None) -> "Products":
        divisors = np.where(weights > 0, weights, np.inf)

        def pull(rows: np.ndarray) -> np.ndarray:
            # Removing the origins is a projection of the weighted rows, and its own transpose.
            return self.pull((weights * weighed((rows.T / divisors).T, weights, clocks).T).T)

        return Products(lambda moves: weighed(self.push(moves), weights, clocks), pull, self.shape)

    def push(self, moves: np.ndarray) -> np.ndarray:
        return self._push(moves.reshape(len(moves), -1)).reshape(-1, *moves.shape[1:])

    def pull(self, rows: np.ndarray) -> np.ndarray:
        return self._pull(rows.reshape(len(rows), -1)).reshape(-1, *rows.shape[1:])

    def normal(self, penalty: sparse.csr_array) -> Applied:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.shape[0], _DIAGONAL_PROBES))
        diagonal = np.mean(self.pull(signs) ** 2, axis=1) + (penalty * penalty).sum(axis=0)
        return Applied(
            lambda moves: self.pull(self.push(moves)) + penalty.T @ (penalty @ moves), diagonal
        )
