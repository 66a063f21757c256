"""A mesh that moves with the wave.

On a fixed mesh, Newton's method cannot move a front by more than its own width. So each front gets
two unknowns, which stretch its own pieces and the slow pieces after it. They and the phase are
chosen to change the values on the mesh least. With no front, that is the usual phase condition.
"""

from typing import NamedTuple

import numpy as np

from jaxwave.waves.periodic.orbit import POINTS, QUADRATURE, Orbit

# A front is this many times as fast as the orbit's mean, and carries this share of its path.
_FAST, _CARRIED = 6.0, 0.04


class Gauge(NamedTuple):
    stretches: np.ndarray  # [pieces, unknowns]: the change in the logarithm of each width
    conditions: np.ndarray  # [unknowns, values]: each is orthogonal to the change in the values


def gauge_of(orbit: Orbit, sizes: np.ndarray) -> Gauge:
    """Each variable's changes are measured against its entry in `sizes`."""
    widths, stretches = orbit.mesh.widths, _stretches(orbit)
    moved = widths[:, None] * stretches
    # The period is given, so the longest stretch makes up for each of the others.
    longest = np.argmax(moved.sum(axis=0))
    moved = moved - np.outer(moved[:, longest], moved.sum(axis=0) / moved[:, longest].sum())
    shifts = displacements(moved)
    shifts[..., longest] = 1
    slopes = orbit.rises / widths[:, None, None] / sizes
    modes = slopes[..., None] * shifts[:, :, None]
    # A variable's level may drift by far more than its range, and says nothing of the phase.
    modes -= QUADRATURE @ modes.mean(axis=0).swapaxes(0, 1)
    modes *= QUADRATURE[:, None, None]
    modes = modes.reshape(-1, moved.shape[1]).T
    norms = np.linalg.norm(modes, axis=1, keepdims=True) + 1e-300
    return Gauge(stretches, modes / norms / np.resize(sizes, modes.shape[1]))


def displacements(moved: np.ndarray) -> np.ndarray:
    """How far the points move, [pieces, points, k], if the widths change by `moved[:, k]`."""
    return (np.cumsum(moved, axis=0) - moved)[:, None] + POINTS[:, None] * moved[:, None]


def _stretches(orbit: Orbit) -> np.ndarray:
    mesh = orbit.mesh
    paths = np.linalg.norm(orbit.rises / orbit.sizes, axis=2) @ QUADRATURE
    centres = _fronts(paths / (paths.sum() + 1e-300), mesh.widths / mesh.period)
    if not centres:
        return np.ones((mesh.count, 1))
    since = (np.arange(mesh.count)[:, None] - centres) % mesh.count
    previous, nearest = since.argmin(axis=1), np.minimum(since, mesh.count - since).argmin(axis=1)
    middle = np.sqrt(mesh.widths[centres] * mesh.widths.max())[nearest]
    slow = mesh.widths**2 / (mesh.widths**2 + middle**2)
    each = np.arange(len(centres))
    stretches = np.c_[
        slow[:, None] * (previous[:, None] == each),
        (1 - slow)[:, None] * (nearest[:, None] == each),
    ]
    return stretches / stretches.max(axis=0)


def _fronts(paths: np.ndarray, widths: np.ndarray) -> list[int]:
    """The fastest piece of each front, given each piece's share of the path and of the time."""
    speeds = paths / widths
    # On a long ring the whole pulse is fast beside the mean, but its fronts are faster still.
    fast = speeds > max(_FAST, speeds.max() / 20)
    order = np.roll(np.arange(len(paths)), -np.argmin(speeds))
    runs = np.split(order, 1 + np.flatnonzero(np.diff(fast[order])))
    fronts = (run for run in runs if fast[run[0]] and paths[run].sum() > _CARRIED)
    return [int(run[np.argmax(speeds[run])]) for run in fronts]
