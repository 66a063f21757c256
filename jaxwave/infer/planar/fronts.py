"""The plane or the cone that best explains one wave's arrivals, with its errors."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.spatial import KDTree

SHAPES = ("plane", "ring")
LEAST_PLACES = 6
# An arrival that misses by this many times the usual miss is not the wave's.
_STRAY = 4.0
_SIGNIFICANCE = 1e-3
# The first guess uses at most so many arrivals. A source is within so many radii of the array.
_SAMPLE, _FARTHEST = 300, 100.0


class Front(NamedTuple):
    """A plane is (time at the centre, slowness along x and y), and a ring (start, slowness, x, y).

    Places are taken from the `centre`.
    """

    values: np.ndarray
    centre: np.ndarray
    covariance: np.ndarray
    # Which arrivals are its own, and their standard deviation about it.
    kept: np.ndarray
    noise: float
    # How far an arrival may be from it.
    reach: float
    # The chance of so good a fit if nothing travelled, and how well neighbours' misses agree.
    chance: float
    likeness: float

    @property
    def is_ring(self) -> bool:
        return len(self.values) == 4

    def times(self, places: np.ndarray) -> np.ndarray:
        return _times(self.values, places - self.centre)


def _times(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    if len(values) == 3:
        return values[0] + places @ values[1:]
    return values[0] + values[1] * np.hypot(*(places - values[2:]).T)


def _slopes(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    if len(values) == 3:
        return np.c_[np.ones(len(places)), places]
    away = places - values[2:]
    radii = np.maximum(np.hypot(*away.T), 1e-300)
    return np.c_[np.ones(len(places)), radii, -values[1] * away / radii[:, None]]


def spans_a_plane(places: np.ndarray) -> bool:
    if len(np.unique(places[:1000], axis=0)) < LEAST_PLACES:
        return False
    wide, narrow = np.linalg.svd(places - places.mean(axis=0), compute_uv=False)
    return bool(narrow > 1e-6 * wide)


def front_of(places: np.ndarray, times: np.ndarray, shape: str | None) -> Front | None:
    """None if the wave's own arrivals are too few, at one time, or along one line."""
    if not spans_a_plane(places) or not np.ptp(times):
        return None
    centre, origin = places.mean(axis=0), np.median(times)
    radius = np.hypot(*(places - centre).T).max()
    span = np.quantile(np.abs(times - origin), 0.75) or np.ptp(times)
    at, when = (places - centre) / radius, (times - origin) / span
    guesses = _first_guesses(at, when)
    values, kept, reach = _robustly(guesses[shape != "plane"], at, when)
    if shape is None and not _is_curved(values, at[kept], when[kept]):
        values, kept, reach = _robustly(guesses[0], at, when)
    if not spans_a_plane(places[kept]) or (len(values) == 4 and values[1] <= 0):
        return None
    at, when = at[kept], when[kept]
    misses, freedom = when - _times(values, at), len(when) - len(values)
    variance = max(misses @ misses / freedom, 1e-30)
    explained = (np.var(when) * len(when) - misses @ misses) / (len(values) - 1)
    chance = stats.f.sf(explained / variance, len(values) - 1, freedom)
    likeness = _likeness(at, misses)
    covariance = _covariance(_slopes(values, at), misses, at, likeness)
    sizes = np.array([span, span / radius, *[[span / radius], [radius] * 2][len(values) == 4]])
    values = values * sizes + origin * (np.arange(len(values)) == 0)
    noise = span * np.sqrt(variance)
    covariance *= np.outer(sizes, sizes)
    return Front(values, centre, covariance, kept, noise, span * reach, chance, likeness)


def _first_guesses(places: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A plane, and the best cone about some trial sources, by least absolute misses."""
    some = np.random.default_rng(0).permutation(len(times))[:_SAMPLE]
    places, times = places[some], times[some]
    turns = np.exp(2j * np.pi * np.arange(12) / 12)
    points = np.append(0, np.outer([0.25, 0.5, 0.75, 1.0, 1.5, 4.0], turns))
    sources = np.c_[points.real, points.imag]
    radii = np.linalg.norm(places - sources[:, None], axis=-1)
    plane, _ = _least_absolute(_slopes(np.zeros(3), places)[None], times)
    cones, costs = _least_absolute(np.stack([np.ones_like(radii), radii], -1), times)
    best = np.lexsort((costs, cones[:, 1] <= 0))[0]
    return plane[0], np.append(cones[best], sources[best])


def _least_absolute(designs: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    misses = np.broadcast_to(np.abs(times) + 1, designs.shape[:2])
    for _ in range(12):
        weighed = (designs / np.maximum(misses, 1e-4)[..., None]).swapaxes(1, 2)
        normal = weighed @ designs + 1e-12 * np.eye(designs.shape[2])
        values = np.linalg.solve(normal, weighed @ times[:, None])
        misses = np.abs((designs @ values)[..., 0] - times)
    return values[..., 0], misses.sum(axis=1)


def _robustly(
    values: np.ndarray, places: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Least squares on the arrivals that a robust fit comes near: which they are, and how near."""
    limit = np.where(np.arange(len(values)) >= 2, _FARTHEST, np.inf) if len(values) == 4 else np.inf
    # Times that were rounded to frames may well miss by most of a frame.
    ticks = np.unique(times)
    frame = np.diff(ticks).min() if 2 * len(ticks) <= len(times) else 0.0

    def fitted(kept: np.ndarray | slice, loss: str, scale: float) -> np.ndarray:
        at, when = places[kept], times[kept]
        return optimize.least_squares(
            lambda v: _times(v, at) - when,
            values,
            lambda v: _slopes(v, at),
            bounds=(-limit, limit),
            loss=loss,
            f_scale=scale,
            max_nfev=30,
        ).x

    def usual_miss() -> float:
        # Any fit can pass through as many arrivals as it has unknowns.
        misses = np.sort(np.abs(_times(values, places) - times))[len(values) - 1 :]
        return max(1.4826 * float(np.median(misses)), frame / _STRAY, 1e-7)

    for loss in ("soft_l1", "cauchy"):
        values = fitted(slice(None), loss, 2 * usual_miss())
    # Few arrivals show the noise poorly, so they get more room.
    reach = usual_miss() * stats.t.isf(stats.norm.sf(_STRAY), max(len(times) - len(values), 6))
    kept = np.abs(_times(values, places) - times) <= reach
    return fitted(kept, "linear", 1.0), kept, reach


def _is_curved(ring: np.ndarray, places: np.ndarray, times: np.ndarray) -> bool:
    design, freedom = _slopes(np.zeros(3), places), len(times) - len(ring)
    flat = np.sum((design @ np.linalg.lstsq(design, times)[0] - times) ** 2)
    curved = max(np.sum((_times(ring, places) - times) ** 2), 1e-14 * len(times))
    ratio = (flat - curved) / curved * freedom
    return bool(ring[1] > 0 and freedom > 0 and stats.f.sf(ratio, 1, freedom) < _SIGNIFICANCE)


def _likeness(places: np.ndarray, misses: np.ndarray) -> float:
    """The correlation of neighbours' misses, or 0 if chance would explain it."""
    if misses @ misses < 1e-12 * len(misses):
        return 0.0
    beside = misses[KDTree(places).query(places, 5)[1][:, 1:]].mean(axis=1)
    found = float(misses @ beside / (misses @ misses))
    return found if found > 2 * np.sqrt(0.5 / len(misses)) else 0.0


def _covariance(
    slopes: np.ndarray, misses: np.ndarray, places: np.ndarray, likeness: float
) -> np.ndarray:
    """If neighbours miss alike, the larger of two estimates that allow for it."""
    normal, (count, size) = slopes.T @ slopes, slopes.shape
    ridge = 1e-14 * np.diag(np.diag(normal)) + 1e-300 * np.eye(size)
    plain = np.linalg.inv(normal + ridge) * (misses @ misses) / (count - size)
    if not likeness:
        return plain
    # So many places share one miss, if their correlation falls off as a Gaussian.
    shared = max(min(np.pi / -np.log(min(likeness, 0.999)), count / size / 2), 1)
    plain *= (count - size) / (count / shared - size)
    # Misses may also be alike over long distances, which leaving out whole regions shows.
    moves = []
    for strip in np.array_split(np.argsort(places[:, 0]), 3):
        for own in np.array_split(strip[np.argsort(places[strip, 1])], 3):
            rest = normal - slopes[own].T @ slopes[own]
            moves.append(np.linalg.solve(rest + ridge, slopes[own].T @ misses[own]))
    jackknife = np.cov(np.transpose(moves), bias=True) * (len(moves) - 1)
    return jackknife + np.diag(np.maximum(np.diag(plain - jackknife), 0))
