"""Which nodes the C loop can step by a fixed stencil, and the links of the others.

A *plain* node is not driven or sampled, and is far enough from the ends of a line or ring with
uniform weights. Stepping it needs no index or weight from memory, which halves the instructions.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.engine.xla.lattice.system import System
from jaxwave.media.couplings import Coupling, Stencil

# Beyond this, the weights of a stencil no longer fit in registers.
_MOST_BANDS = 16
# A stretch of plain nodes is tiled if it is this many times the stencil's reach.
_TILED_REACHES = 64


class Layout(NamedTuple):
    """The fields of `struct layout` in lattice.c."""

    sizes: list[int]
    arrays: list[np.ndarray]

    @property
    def nodes(self) -> int:
        return self.sizes[0]

    def printed(self) -> str:
        arrays = (f"(const int64_t[]){{{', '.join(map(str, [*a, 0]))}}}" for a in self.arrays)
        return f"{{{', '.join([*map(str, self.sizes), *arrays])}}}"


def uniform_bands(coupling: Coupling) -> list[tuple[int, Array]]:
    """The offsets and weights that all inner nodes share; empty if they share none."""
    bands = coupling.bands() if isinstance(coupling, Stencil) else []
    uniform = len(bands) <= _MOST_BANDS and all(jnp.ndim(weight) == 0 for _, weight in bands)
    return bands if uniform else []


def reach(bands: list[tuple[int, Array]]) -> int:
    return max((abs(offset) for offset, _ in bands), default=0)


def _divide(plain: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The spans that are stepped a stage at a time, and the cores that are stepped in tiles."""
    spans, cores = [], []
    for low, high in np.flatnonzero(np.diff(plain, prepend=False, append=False)).reshape(-1, 2):
        if high - low < _TILED_REACHES * max(reach, 1):
            spans.append((low, high, low, high))
            continue
        # A step reaches 3 stencils beyond its first stage, so a core and its ends overlap by that.
        end = 3 * reach
        cores.append((low + end, high - end))
        spans += [(low, low + 2 * end, low, low + end), (high - 2 * end, high, high - end, high)]
    return np.array(spans), np.array(cores)


def lay_out(system: System, sampled: tuple[int, ...]) -> tuple[Layout, Array]:
    """The layout, and the link weights in its order."""
    nodes, (driven, hears) = system.coupling.nodes, system.driven()
    plain = np.zeros(nodes, bool)
    if bands := uniform_bands(system.coupling):
        plain[reach(bands) : max(nodes - reach(bands), 0)] = True
        plain[[*driven, *sampled]] = False
    others = np.flatnonzero(~plain)
    senders, receivers, weights = system.coupling.links()
    if bands:
        # Links of weight 0 fill the rows at the ends, so that the loop over a row unrolls.
        missing = np.repeat(np.arange(nodes), len(bands) - np.bincount(receivers, minlength=nodes))
        senders, receivers = np.append(senders, missing), np.append(receivers, missing)
        weights = jnp.pad(weights, (0, len(missing)))
    order = np.argsort(receivers, kind="stable")
    order = order[~plain[receivers[order]]]
    spans, cores = _divide(plain, reach(bands))
    slots = np.zeros(nodes)
    slots[driven] = 1 + np.arange(len(driven))
    lists = [np.searchsorted(others, sampled), spans, cores, others, driven]
    starts = np.searchsorted(receivers[order], np.append(others, nodes))
    arrays = [*lists, slots[others], starts, senders[order], hears]
    layout = Layout(
        [nodes, *map(len, lists)], [np.ravel(array).astype(np.int64) for array in arrays]
    )
    return layout, jnp.asarray(weights)[order]
