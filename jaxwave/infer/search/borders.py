"""Speeds that noise may have carried over the border between two coexisting waves."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxwave.infer.hints import borders_of
from jaxwave.infer.observed.observations import Observations
from jaxwave.infer.search.points import Optimum
from jaxwave.media.model import Model

# A speed is near a border within this share of it, or within three of its errors.
_NEAR = 0.1
_CUTS = 6


def reassigned(
    model: Model,
    observations: Observations,
    best: Optimum,
    improved: Callable[[Observations, Optimum], Optimum | None],
) -> tuple[Observations, Optimum]:
    """Try the wave across each border, and keep what `improved` finds to be better.

    Observations that were moved gain `nominal`, a speed of the wave that each now belongs to.
    """
    frame = observations.frame
    if "period" not in frame or best.missing:
        return observations, best
    speeds = frame.observed.where(frame.period == 1).to_numpy()
    errors = frame.error.to_numpy() if "error" in frame else np.zeros(len(frame))
    borders, nominal = borders_of(model), frame.observed.to_numpy()
    misses = speeds - best.point.values[: len(frame)]
    for border in borders:
        base = nominal
        for rows, side in _moves(speeds, errors, borders, border):
            # The other wave lies beyond the border, so it cannot help a speed that is well fitted.
            if side * misses[rows].sum() < np.abs(speeds - border)[rows].sum() / 2:
                continue
            moved = np.where(rows, border * (1 + 1e-6 * side), base)
            trial = observations._replace(frame=frame.assign(nominal=moved))
            if (better := improved(trial, best)) is not None:
                observations, best, nominal = trial, better, moved
    return observations, best


def _moves(
    speeds: np.ndarray, errors: np.ndarray, borders: np.ndarray, border: float
) -> Iterator[tuple[np.ndarray, int]]:
    """The rows that might cross, the nearest first, and whether up or down."""
    wave = np.where(
        np.isnan(speeds), np.nan, np.searchsorted(borders, speeds * (1 + 1e-9), "right")
    )
    below, distance = np.searchsorted(borders, border), np.abs(speeds - border)
    near = distance <= np.minimum(np.maximum(_NEAR * border, 3 * errors), 0.5)
    for side, own, other in ((1, below, below + 1), (-1, below + 1, below)):
        cuts = np.unique(distance[near & (wave == own)])
        for k in np.unique(np.linspace(0, len(cuts) - 1, min(len(cuts), _CUTS)).round()):
            rows = near & (wave == own) & (distance <= cuts[int(k)])
            rest = distance[(wave == own) & ~rows]
            # Any scatter fits better as two waves, so a new one must stand apart from the old.
            if (wave == other).any() or (
                len(rest) and rest.min() > 2 * distance[rows].max() + _NEAR
            ):
                yield rows, side
