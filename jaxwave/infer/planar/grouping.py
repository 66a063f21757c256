"""Which of the arrivals at many places belong to one wave."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial import KDTree

from jaxwave.infer.planar.fronts import LEAST_PLACES, Front, front_of

_NEIGHBOURS = 6
# A wave goes on to a place whose arrival is within this many usual lags of its neighbours'.
_LAGS = 6.0
_SIGNIFICANCE = 1e-3
# The search ends when so many starts in a row have led to no wave.
_PATIENCE = 30


class Recording:
    """The arrivals on one clock. An arrival goes by its row in the frame."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.places, self.times = frame[["x", "y"]].to_numpy(), frame.time.to_numpy()
        self.site = pd.factorize(frame.site)[0]
        self.counts = np.bincount(self.site)
        self.sites = frame[["x", "y"]].groupby(self.site).mean().to_numpy()
        # The sites' times are laid end to end, so that one search serves them all.
        self._stride = 4 * np.ptp(self.times) or 1.0
        keys = self._keys(self.site, self.times)
        self._order = np.argsort(keys)
        self._sorted = keys[self._order]

    @property
    def fires_once(self) -> bool:
        return len(self.sites) == len(self.times)

    def _keys(self, site: np.ndarray, time: np.ndarray) -> np.ndarray:
        return site * self._stride + np.clip(time - self.times.min(), 0, self._stride / 4)

    def nearest(self, site: np.ndarray, time: np.ndarray) -> np.ndarray:
        """At each site, the arrival that is nearest to a time."""
        keys = self._keys(site, time)
        after = np.searchsorted(self._sorted, keys).clip(1, len(self._sorted) - 1)
        sooner = keys - self._sorted[after - 1] <= self._sorted[after] - keys
        return self._order[after - sooner]

    def groups(self, claimed: np.ndarray) -> Iterator[np.ndarray]:
        """Arrivals that follow from neighbour to neighbour, the likeliest first.

        None is `claimed`, to which the caller may add meanwhile.
        """
        count = min(_NEIGHBOURS, len(self.sites) - 1)
        beside = KDTree(self.sites).query(self.sites, np.arange(count) + 2)[1][self.site]
        times = self.times[:, None]
        lags = np.abs(self.times[self.nearest(beside, times)] - times)
        # Along a front, or within a frame, neighbours have no lag at all.
        lags, tried = np.quantile(lags, 0.7, axis=1), np.zeros(len(times), bool)
        for seed in np.argsort(lags, kind="stable"):
            if not (tried[seed] or claimed[seed]):
                group = self._grown(seed, lags, claimed)
                tried[group] = True
                yield group

    def _grown(self, seed: int, lags: np.ndarray, claimed: np.ndarray) -> np.ndarray:
        away = np.argsort(np.hypot(*(self.sites - self.sites[self.site[seed]]).T), kind="stable")
        away, group, done = away[away != self.site[seed]], np.array([seed]), 0
        ticks = np.diff(np.unique(self.times[self.nearest(away[:50], self.times[seed])]))
        least = np.median(ticks) if len(ticks) else 0.0
        while done < len(away):
            sites = away[done : done + max(_NEIGHBOURS, int(3 * np.sqrt(done)))]
            known = np.arange(min(3, len(group))) + 1
            beside = KDTree(self.places[group]).query(self.sites[sites], known)[1]
            expected = np.median(self.times[group[beside]], axis=1)
            found = self.nearest(sites, expected)
            reach = _LAGS * max(np.median(lags[group]), least)
            near = (np.abs(self.times[found] - expected) <= reach) & ~claimed[found]
            group, done = np.append(group, found[near]), done + len(sites)
        return group

    def main_wave(self) -> np.ndarray:
        """The arrivals of the wave that reaches most places, whatever its shape."""
        if len(self.sites) < LEAST_PLACES:
            return self.nearest(np.arange(len(self.sites)), self.times.min())
        groups = self.groups(np.zeros(len(self.times), bool))
        return max((group for group, _ in zip(groups, range(_PATIENCE), strict=False)), key=len)

    def waves(self, shape: str | None) -> Iterator[tuple[np.ndarray, Front]]:
        """Each plane or ring wave's own arrivals, and its front."""
        if len(self.sites) < LEAST_PLACES:
            return
        if self.fires_once:
            front = front_of(self.places, self.times, shape)
            if front is not None and front.chance < 10 * _SIGNIFICANCE:
                yield np.flatnonzero(front.kept), front
            return
        claimed, failures = np.zeros(len(self.times), bool), 0
        for group in self.groups(claimed):
            if (found := self._wave(group, claimed, shape)) is not None:
                claimed[found[0]], failures = True, 0
                yield found
            elif (failures := failures + 1) >= _PATIENCE:
                return

    def _wave(
        self, group: np.ndarray, claimed: np.ndarray, shape: str | None
    ) -> tuple[np.ndarray, Front] | None:
        front = front_of(self.places[group], self.times[group], shape)
        if front is None or front.chance > _SIGNIFICANCE:
            return None
        # The front tells a place's own arrival from a stray one better than its neighbours do.
        matched = self.nearest(np.arange(len(self.sites)), front.times(self.sites))
        misses = np.abs(self.times[matched] - front.times(self.places[matched]))
        matched = matched[(misses <= 2 * front.reach) & ~claimed[matched]]
        if set(matched) != set(group):
            group, front = matched, front_of(self.places[matched], self.times[matched], shape)
        if front is None or front.chance > _SIGNIFICANCE:
            return None
        own = group[front.kept]
        return (own, front) if self._is_beyond_chance(own, front) else None

    def _is_beyond_chance(self, own: np.ndarray, front: Front) -> bool:
        """Among places that fire at random, some front will pass near many arrivals."""
        window, spare = 2 * front.noise, len(front.values)
        hits = np.sum(np.abs(self.times[own] - front.times(self.places[own])) <= window)
        rate = len(self.times) / len(self.sites) / np.ptp(self.times)
        odds = stats.binom.sf(
            hits - spare - 1, len(self.sites) - spare, -np.expm1(-2 * window * rate)
        )
        return bool(odds * len(self.times) < _SIGNIFICANCE)
