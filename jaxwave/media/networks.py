"""Any form of a network as a coupling, and any coupling as the entries of its matrix."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxwave.errors import InputError
from jaxwave.media.couplings import Coupling, EdgeList, Graph, Kernel
from jaxwave.media.fields import Indices, Number, is_traced
from jaxwave.media.foreign import is_networkx, links_of


def matrix_entries(coupling: Coupling) -> Number:
    """The entries of its matrix, in any order and with any zeros. Repeated links add up."""
    weights = coupling.weights
    xp = jnp if is_traced(weights) else np
    if isinstance(coupling, Kernel):
        nodes, merged = coupling.nodes, dict[int, Number]()
        for offset, weight in coupling.bands():
            if coupling.periodic:
                offset %= nodes
            elif abs(offset) >= nodes:
                continue
            elif np.ndim(weight):
                weight = weight[max(offset, 0) : nodes + min(offset, 0)]
            merged[offset] = merged.get(offset, 0.0) + weight
        return xp.concatenate([xp.zeros(0), *map(xp.ravel, merged.values())])
    if not isinstance(coupling, EdgeList):
        return weights
    if (places := _places(coupling.senders, coupling.receivers)) is None:
        return weights
    weights = xp.broadcast_to(weights, places.shape)
    if xp is np:
        return np.bincount(places, weights)
    return jax.ops.segment_sum(weights, places, int(places.max()) + 1)


# A model asks for its coupling many times, and this sorts every link.
@functools.lru_cache(maxsize=2)
def _places(senders: Indices, receivers: Indices) -> np.ndarray | None:
    """For each link, which of the distinct ones it is; None if none is repeated."""
    pairs = senders.array.astype(np.int64) << 32 | receivers.array
    distinct, places = np.unique(pairs, return_inverse=True)
    return None if len(distinct) == len(pairs) else places


def as_coupling(name: str, value: object) -> Coupling:
    """A coupling as it is, a sparse matrix or NetworkX graph as its links, others as dense."""
    if isinstance(value, Coupling):
        return value
    if is_networkx(value):
        return EdgeList(**links_of(name, value)._asdict())
    if not hasattr(value, "tocoo"):
        return Graph(weights=value)
    links = value.tocoo()
    if links.ndim != 2 or links.shape[0] != links.shape[1]:
        raise InputError(f"{name} must be a square matrix, not shape {links.shape}.")
    # In its dense form, a link that is true twice is true once.
    if links.dtype == bool and (merged := links.tocsr()).nnz < links.nnz:
        links = merged.tocoo()
    return EdgeList(
        nodes=links.shape[0], senders=links.col, receivers=links.row, weights=links.data
    )
