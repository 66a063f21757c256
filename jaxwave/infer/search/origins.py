"""Removing each trial's unknown time origin, which is a projection."""

import numpy as np
from scipy import sparse


def centred(values: np.ndarray, weights: np.ndarray, clocks: np.ndarray | None) -> np.ndarray:
    """A vector or columns, less their weighted mean in each trial. `clocks` are the trials."""
    if clocks is None:
        return values
    squares = weights**2
    if values.ndim == 1:
        totals = np.bincount(clocks, squares * values)
    else:
        # A block of a Jacobian has only a few of the trials.
        clocks = np.unique(clocks, return_inverse=True)[1]
        totals = sparse.csr_array((squares, (clocks, np.arange(len(clocks))))) @ values
    sizes = np.bincount(clocks, squares)
    return values - (totals.T / (sizes + (sizes == 0))).T[clocks]


def weighed(values: np.ndarray, weights: np.ndarray, clocks: np.ndarray | None) -> np.ndarray:
    """`centred`, with each row times its weight."""
    return (weights * centred(values, weights, clocks).T).T
