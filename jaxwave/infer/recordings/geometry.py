"""Distance along a line of electrodes that lie in two or three dimensions."""

import numpy as np
from scipy.spatial import KDTree

# The search for a curved path takes a time that grows with the square of this.
_MOST_POINTS = 20_000


def distances_along(points: np.ndarray) -> np.ndarray | None:
    """For distinct points, from the end that is lower on the first axis where the ends differ.

    None unless the points make one path beyond doubt, which those of a grid or a fork do not.
    """
    offsets = points - points[0]
    farthest = offsets[np.argmax(np.linalg.norm(offsets, axis=1))]
    length = np.linalg.norm(farthest)
    if not length:
        return np.zeros(len(points))
    along = offsets @ farthest / length
    is_straight = np.abs(offsets - np.outer(along, farthest / length)).max() < 1e-9 * length
    order = np.argsort(along) if is_straight else _curved_order(points)
    if order is None:
        return None
    if tuple(points[order[0]]) > tuple(points[order[-1]]):
        order = order[::-1]
    distances = np.zeros(len(points))
    distances[order[1:]] = np.cumsum(np.linalg.norm(np.diff(points[order], axis=0), axis=1))
    return distances


def _curved_order(points: np.ndarray) -> np.ndarray | None:
    """The shortest tree that joins the points, if it is a path and no other tree is as short."""
    if len(points) > _MOST_POINTS or _forks(points):
        return None
    # A tree that grows by its nearest point ends at a leaf, so the second growth starts at an end.
    order = _grown(points, _grown(points, 0)[-1])
    path = points[order]
    steps = np.linalg.norm(np.diff(path, axis=0), axis=1)
    for k in range(len(path) - 2):
        shortcuts = np.linalg.norm(path[k + 2 :] - path[k], axis=1)
        if (shortcuts <= np.maximum.accumulate(steps[k:])[1:] * (1 + 1e-6)).any():
            return None
    return order


def _forks(points: np.ndarray) -> bool:
    """Whether joining each point to its nearest ones gives some point three neighbours."""
    gaps, others = KDTree(points).query(points, [2, 3, 4])
    own, rank = np.nonzero(gaps <= gaps[:, :1] * (1 + 1e-7))
    links = np.unique(np.sort([own, others[own, rank]], axis=0), axis=1)
    return bool(np.bincount(links.ravel()).max() > 2)


def _grown(points: np.ndarray, start: int) -> np.ndarray:
    order, nearest = [start], np.full(len(points), np.inf)
    for _ in range(len(points) - 1):
        # NaN marks the points that are in the tree, and `minimum` keeps it.
        nearest[order[-1]] = np.nan
        nearest = np.minimum(nearest, np.linalg.norm(points - points[order[-1]], axis=1))
        order.append(int(np.nanargmin(nearest)))
    return np.array(order)
