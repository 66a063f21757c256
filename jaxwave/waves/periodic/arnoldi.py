"""A fixed number of Arnoldi steps.

ARPACK would restart until a set number of values converged, which in a dense band they hardly do.
"""

from collections.abc import Callable

import numpy as np

# The relative residual below which a Ritz value counts.
CONVERGED = 1e-6


def noise(size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(size)


def arnoldi(
    apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ritz values, vectors and relative residuals."""
    steps = min(steps, len(start))
    basis = np.zeros((steps + 1, len(start)), start.dtype)
    hessenberg = np.zeros((steps + 1, steps), start.dtype)
    basis[0] = start / np.linalg.norm(start)
    for j in range(steps):
        vector = apply(basis[j])
        before = np.linalg.norm(vector)
        for _ in range(2):
            overlap = (basis[: j + 1] @ vector.conj()).conj()
            vector = vector - overlap @ basis[: j + 1]
            hessenberg[: j + 1, j] += overlap
        hessenberg[j + 1, j] = after = np.linalg.norm(vector)
        if not after > 1e-14 * before:
            steps = j + 1
            break
        basis[j + 1] = vector / after
    values, weights = np.linalg.eig(hessenberg[:steps, :steps])
    residuals = np.abs(hessenberg[steps, steps - 1] * weights[-1]) / (np.abs(values) + 1e-300)
    return values, basis[:steps].T @ weights, residuals
