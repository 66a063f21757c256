"""What is known in closed form about the E-I chain."""

import numpy as np
from numpy.typing import ArrayLike

from jaxwave.media.fields import Number
from jaxwave.models.ei_chain.chain import Chain
from jaxwave.models.ei_chain.node import relaxation

_HALVINGS = 70
_HOPS = np.geomspace(1e-9, 60, 240)


def inhibition_delay(chain: Chain) -> Number:
    """How long after firing a node's inhibition starts; inf if it never does."""
    (_, rate), (_, target) = relaxation(chain, 0, 1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(target > chain.u_th, np.log(target / (target - chain.u_th)) / rate, np.inf)[
            ()
        ]


def lasting_level(chain: Chain, received: Number) -> Number:
    """Where v settles in a node that stays excited."""
    return relaxation(chain, received, 1, np.isfinite(inhibition_delay(chain)))[1][0]


def _least_hop(
    start: float, rates: np.ndarray, targets: np.ndarray, spans: np.ndarray, level: float
) -> np.ndarray:
    """The least hop at which relaxing for `spans` hops, piece by piece, takes `start` to `level`.

    Pieces lie along the last axis. It is NaN where there is no such hop.
    """

    def passed(hop: np.ndarray) -> np.ndarray:
        value = np.full_like(hop, start)
        for rate, target, span in zip(
            *(np.moveaxis(a, -1, 0)[..., None] for a in (rates, targets, spans)), strict=True
        ):
            value = value - (target - value) * np.expm1(-rate * span * hop)
        return (value - level) * (level - start) > 0

    scan = passed(np.broadcast_to(_HOPS, (*spans.shape[:-1], len(_HOPS))).copy())
    first = scan.argmax(axis=-1)[..., None]
    low, high = np.append(0, _HOPS)[first], _HOPS[first]
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        beyond = passed(middle)
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    return np.where(scan.any(axis=-1), high[..., 0], np.nan)


def hop_of_pulse(chain: Chain, lengths: ArrayLike) -> np.ndarray:
    """The time from node to node of the fastest rise, if each stays on for `lengths` hops."""
    links = np.arange(1, len(chain.coupling) + 1)
    lengths = np.asarray(lengths, float)[..., None]
    onsets = np.broadcast_to(-links, (*lengths.shape[:-1], len(links)))
    edges = np.sort(np.concatenate([onsets, np.minimum(lengths - links, 0)], axis=-1))
    spans = np.diff(edges, append=0)
    ages = (edges + spans / 2)[..., None] + links
    received = ((ages > 0) & (ages < lengths[..., None])) @ chain.coupling
    (rates, _), (targets, _) = relaxation(chain, received, 0, 0)
    return _least_hop(0.0, rates, targets, spans, chain.u_th)


def hop_of_wake(chain: Chain) -> float:
    """The time from node to node of the fall that ends a long pulse; NaN if nodes stay excited."""
    # The farthest link switches off first.
    received = np.cumsum(np.append(0, chain.coupling[:-1]))[::-1]
    (rates, _), (targets, _) = relaxation(chain, received, 1, np.isfinite(inhibition_delay(chain)))
    start = lasting_level(chain, chain.coupling.sum())
    return float(_least_hop(start, rates, targets, np.ones(len(received)), chain.u_th))


def propagation_threshold(chain: Chain) -> Number:
    """The total coupling that a front needs."""
    return chain.u_th / (chain.u_ee - chain.u_th)


def fixed_points(chain: Chain) -> dict[str, tuple[float, float]]:
    """The steady (v, u) that a node can have, with its sender off (E0, E1) or on (E2, E3)."""
    total = chain.coupling.sum()
    u = float(relaxation(chain, 0, 1, 0)[1][1])
    quiet = float(relaxation(chain, total, 0, 0)[1][0])
    alone, driven = float(lasting_level(chain, 0)), float(lasting_level(chain, total))
    points = {"E0": (0.0, 0.0), "E1": (alone, u), "E2": (quiet, 0.0), "E3": (driven, u)}
    exists = (True, alone > chain.u_th, quiet < chain.u_th, driven > chain.u_th)
    return {name: point for (name, point), real in zip(points.items(), exists, strict=True) if real}


def crossing_times(chain: Chain) -> np.ndarray:
    """When a lasting front reaches each node of a nearest-neighbour chain; inf beyond a block."""
    (rate, _), (target, _) = relaxation(chain, chain.coupling[..., 0], 0, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        hops = np.where(target > chain.u_th, np.log(target / (target - chain.u_th)) / rate, np.inf)
    return np.cumsum(np.broadcast_to(hops, chain.nodes))
