"""Arrivals from trials that share their runs: not exact, but enough to find the way.

One by one, the trials of a network ten times as large would cost a hundred times as much.
"""

import dataclasses

import numpy as np
from scipy import sparse

from jaxwave.infer.networks.adjoints import REACH, Layout
from jaxwave.infer.networks.territories import packs_of, widened
from jaxwave.infer.networks.trials import Arrivals, Trials, firings

# A wave has room to go so many links further than it did the last time; and if that was too few.
_FURTHER = (5, 15)
# The number of packs is a multiple of this, so that it is seldom compiled again.
_ROUND = 32


def packed(
    trials: Trials, layout: Layout, x: np.ndarray, last: Arrivals, until: float
) -> tuple[np.ndarray, sparse.csr_array] | None:
    """A `Shortcut`. It has none if a wave leaves its room."""
    for further in _FURTHER:
        rooms = widened(last.fired > 0, trials.joined, further)
        packs = packs_of(widened(rooms, trials.joined, REACH), trials.joined, layout.kinds)
        pack_of, size = np.zeros(trials.count, int), -(-len(packs) // _ROUND) * _ROUND
        raised, leaders = np.zeros((size, rooms.shape[1])), np.zeros(size, int)
        for k, (leader, *others) in enumerate(packs):
            pack_of[[leader, *others]], leaders[k] = k, leader
            raised[k] = layout.raised[others].sum(axis=0)
        part = dataclasses.replace(
            trials.part,
            points=np.asarray(trials.part.points)[leaders],
            run=pack_of[trials.part.run],
            until=until * (np.arange(size) < len(packs)),
            raised=raised,
        )
        predictor = dataclasses.replace(trials.predictor, parts=[part])
        values, first = map(np.asarray, firings(predictor, x))
        runs, nodes = rooms.nonzero()
        times, seen = first[pack_of[runs], nodes], rooms[trials.run, trials.node]
        if np.count_nonzero(times) == np.count_nonzero(first[: len(packs)]):
            # Beyond its room, a node's firing is another trial's.
            own = sparse.csr_array((times, (runs, nodes)), shape=rooms.shape)
            return np.where(seen, values, np.nan), own
    return None
