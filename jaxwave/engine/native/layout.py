"""Where the C loop keeps a lattice's nodes, and how it finds their senders.

The loop steps *rows*, each a vector. Either a row is one node of several members, or the lattice is
*folded*: each lane has a stretch of one member's nodes, so that neighbours are still a row apart.

A *plain* row is not driven, and finds its senders at a stencil's fixed offsets. Stepping it needs
no index from memory, which halves the instructions. The *others* have lists of senders.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxwave.engine.schemes.scheme import braced
from jaxwave.engine.schemes.wiring import Wiring

# A stretch of plain rows is tiled if it is this many times the stencil's reach.
_TILED_REACHES = 96


class Layout(NamedTuple):
    """`struct layout` in lattice_rows.h. Those marked * have an entry for each lane if folded."""

    rows: np.ndarray
    first: np.ndarray  # * the first node; and then how many there are
    early: np.ndarray  # spans of plain rows outside the cores, for the first three stages
    late: np.ndarray  # the same for the last stage
    whole: np.ndarray  # spans of all plain rows
    cores: np.ndarray  # spans that are stepped in tiles
    others: np.ndarray
    slots: np.ndarray  # for each of others, its entry in a step's drives
    starts: np.ndarray  # for each row of a sparse graph, its first link
    senders: np.ndarray  # * for each link, in doubles from the start of a stage
    order: np.ndarray  # * for each link of a sparse graph, its weight's index, or -1
    driven: np.ndarray  # the rows that have a drive
    hears: np.ndarray  # * for each of those and each signal, whether it is reached
    probes: np.ndarray  # for each sampled node, its row times the fold, plus its lane

    def printed(self) -> str:
        lists = (braced([f"(const int64_t[]){braced([*a, 0])}", len(a)]) for a in self[1:])
        return braced([self.rows[0], *lists])


class _Folding:
    def __init__(self, nodes: int, fold: int) -> None:
        self.fold, self.rows = fold, -(-nodes // fold)
        self.first = np.arange(fold + 1) * max(nodes, fold) // fold
        self.first = np.minimum(self.first, nodes)

    def nodes_in(self, rows: np.ndarray) -> np.ndarray:
        """[rows, lanes]. A lane that is a node short repeats its last."""
        return np.minimum(self.first[:-1] + rows[:, None], self.first[1:] - 1)

    def place_of(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lane = np.searchsorted(self.first, nodes, "right") - 1
        return nodes - self.first[lane], lane


def lay_out(
    wiring: Wiring,
    targets: Sequence[np.ndarray],
    sampled: Sequence[int],
    fold: int,
    row_doubles: int,
) -> Layout:
    """`targets` are the nodes that each signal drives."""
    folding, reach = _Folding(wiring.nodes, fold), wiring.reach
    rows, nothing = folding.rows, np.zeros(0, int)
    driven = np.unique(folding.place_of(np.concatenate([nothing, *targets]))[0])
    hears = [np.isin(folding.nodes_in(driven), target) for target in targets]
    probe_rows, probe_lanes = folding.place_of(np.array(sampled, int))

    plain = np.zeros(rows, bool)
    if wiring.offsets:
        plain[reach : max(wiring.nodes // fold - reach, 0)] = True
        plain[driven] = False
    others, slots = np.flatnonzero(~plain), np.zeros(rows, int)
    slots[driven] = 1 + np.arange(len(driven))
    tileable = plain.copy()
    tileable[probe_rows] = False
    # A step reaches 3 stencils beyond its first stage, so a core and its ends overlap by that.
    long = [(a, b) for a, b in _spans(tileable) if b - a >= _TILED_REACHES * max(reach, 1)]
    early, late = plain.copy(), plain.copy()
    for low, high in long:
        early[low + 6 * reach : high - 6 * reach] = late[low + 3 * reach : high - 3 * reach] = False

    starts = senders = order = nothing
    if wiring.offsets:
        senders = wiring.senders_of(folding.nodes_in(others)).swapaxes(1, 2)
    elif wiring.links is not None:
        starts, senders, order = _listed(folding, *wiring.links)
    sender_rows, sender_lanes = folding.place_of(senders)
    lists = Layout(
        rows=np.array(rows),
        first=folding.first,
        early=_spans(early),
        late=_spans(late),
        whole=_spans(plain),
        cores=np.array([(low + 3 * reach, high - 3 * reach) for low, high in long]),
        others=others,
        slots=slots[others],
        starts=starts,
        senders=sender_rows * row_doubles + sender_lanes,
        order=order,
        driven=driven,
        hears=np.stack(hears, axis=1) if hears else nothing,
        probes=probe_rows * fold + probe_lanes,
    )
    return Layout(*(np.ravel(each).astype(np.int64) for each in lists))


def _spans(chosen: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)


def _listed(
    folding: _Folding, senders: np.ndarray, receivers: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each row's links start, and their senders and indices. Short lanes hear themselves."""
    by_receiver = np.argsort(receivers, kind="stable")
    bounds = np.searchsorted(receivers[by_receiver], np.arange(folding.first[-1] + 1))
    nodes = folding.nodes_in(np.arange(folding.rows))
    counts = np.diff(bounds)[nodes].max(axis=1)
    starts = np.append(0, np.cumsum(counts))
    nodes = np.repeat(nodes, counts, axis=0)
    at = bounds[nodes] + (np.arange(starts[-1]) - np.repeat(starts[:-1], counts))[:, None]
    real = at < bounds[nodes + 1]
    order = np.where(real, by_receiver[np.where(real, at, 0)], -1)
    return starts, np.where(real, senders[order], nodes), order
