"""Standard errors from the normal equations, for a Jacobian that is too large to decompose."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxwave.infer.search.normal import Normal, Stored
from jaxwave.infer.search.slopes import Slopes

# Up to so many unknowns the covariance is worked out in full.
_MOST = 3000
# Beyond that, so many draws estimate its diagonal: with a factorisation, and without one.
_DRAWS, _DRAWS_MATRIX_FREE, _AT_ONCE = 416, 32, 32
# The relative residual at which conjugate gradients stop.
_TOLERANCE = 1e-4


class Spread(NamedTuple):
    """For residuals of variance 1."""

    variances: np.ndarray
    covariance: np.ndarray | None
    rank: int
    # The unknowns that have a part in a direction which the data do not fix.
    loose: np.ndarray
    # Rows that span the directions that they do fix, in units of the scales, if those are known.
    basis: np.ndarray | None
    method: str


def spread_of(
    slopes: Slopes, normal: Normal, floor: np.ndarray, scales: np.ndarray, free: np.ndarray
) -> Spread:
    """Of the `free` unknowns. A direction is fixed if its curvature is above that of `floor`."""
    if isinstance(normal, Stored) and len(floor) <= _MOST:
        return _in_full(normal.dense(), floor, scales, free)
    return _from_draws(slopes, normal, floor, scales, free)


def _in_full(matrix: np.ndarray, floor: np.ndarray, scales: np.ndarray, free: np.ndarray) -> Spread:
    units = free / np.sqrt(floor)
    values, vectors = linalg.eigh(matrix * units[:, None] * units - np.diag(1.0 * ~free))
    fixed, unfixed = values > 1, (values <= 1) & (values > -0.5)
    roots = units[:, None] * vectors[:, fixed] / np.sqrt(values[fixed])
    covariance = roots @ roots.T
    null = np.linalg.qr((units / scales)[:, None] * vectors[:, unfixed])[0]
    loose = np.sum(null**2, axis=1) > 0.01 / len(floor)
    basis = np.linalg.qr((np.sqrt(floor) * scales)[:, None] * vectors[:, fixed])[0].T
    return Spread(np.diag(covariance), covariance, int(fixed.sum()), loose, basis, "")


def _from_draws(
    slopes: Slopes, normal: Normal, floor: np.ndarray, scales: np.ndarray, free: np.ndarray
) -> Spread:
    """The estimate's response to random noise in the data, which has the covariance sought."""
    rng, solve = np.random.default_rng(0), normal.solver(floor, free, _TOLERANCE)
    stored, (rows, size) = isinstance(normal, Stored), slopes.shape
    draws, variances = _DRAWS if stored else _DRAWS_MATRIX_FREE, np.zeros(size)
    for _ in range(draws // _AT_ONCE):
        noise = rng.choice([-1.0, 1.0], (rows, _AT_ONCE))
        variances += np.sum(solve(slopes.pull(noise)) ** 2, axis=1) / draws

    def unfixed(moves: np.ndarray) -> np.ndarray:
        """The part of each move that its effect on the data does not give back."""
        if not stored:
            return moves - solve(normal @ moves)
        return solve(floor[:, None] * solve(floor[:, None] * solve(floor[:, None] * moves)))

    signs = free[:, None] * rng.choice([-1.0, 1.0], (size, _AT_ONCE if stored else 8))
    shares = np.mean(unfixed(signs * scales[:, None]) ** 2, axis=1) / scales**2
    loose = shares > (0.01 / size if stored else 0.01)
    units = 1 / np.sqrt(floor)[:, None] if stored else scales[:, None]
    lost = np.mean(np.sum(signs * unfixed(signs * units) / units, axis=0)) if loose.any() else 0
    rank = free.sum() - int(np.clip(round(lost), loose.any(), loose.sum()))
    method = (
        f"With {size:,} unknowns the covariance is not formed. The standard errors are estimated "
        f"from {draws} linear refits to random noise{' by conjugate gradients' * (not stored)}, "
        f"and each is good to about {100 / np.sqrt(2 * draws):.0f} %. The rank is an estimate too."
    )
    return Spread(variances, None, int(rank), loose, None, method)
