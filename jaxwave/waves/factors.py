"""Sparse LU factors of a matrix whose rows differ in size by many orders."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu


class Factors:
    """Calling it solves a system. A singular matrix gives NaN."""

    def __init__(self, matrix: np.ndarray | sparse.sparray) -> None:
        matrix = sparse.csr_array(matrix)
        largest = np.maximum.reduceat(np.abs(np.append(matrix.data, 0)), matrix.indptr[:-1])
        self.scales = 1 / np.where(largest > 0, largest, 1.0)
        matrix.data = matrix.data * np.repeat(self.scales, np.diff(matrix.indptr))
        try:
            # Stricter pivoting takes the few dense rows early, and they fill the factors.
            self.lu = splu(matrix.tocsc(), diag_pivot_thresh=1e-3)
        except RuntimeError:
            self.lu = None

    def __call__(self, b: np.ndarray) -> np.ndarray:
        return b * np.nan if self.lu is None else self.lu.solve((b.T * self.scales).T)

    def sign(self) -> float:
        """Of a real matrix's determinant."""
        if self.lu is None:
            return 0.0
        order = self.lu.perm_r[self.lu.perm_c]
        size = len(order)
        cycles = connected_components(
            sparse.csr_array((np.ones(size), order, np.arange(size + 1))), return_labels=False
        )
        return (-1) ** (size - cycles) * np.prod(np.sign(self.lu.U.diagonal()))
