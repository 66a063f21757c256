"""Places for a graph's nodes, at which distances on the page follow those along its links."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import pdist, squareform

# Where all nodes are linked, only each one's strongest links tell where it belongs.
_STRONGEST = 4
_PIVOTS = 60
# Refining takes time and memory for each pair of nodes.
_MOST_REFINED = 600
_ROUNDS = 100


def layout(
    nodes: int, senders: np.ndarray, receivers: np.ndarray, strengths: np.ndarray
) -> np.ndarray:
    """[nodes, 2], in units of about one link, with the longest extent along the first."""
    if nodes < 3:
        return np.column_stack([np.arange(nodes), np.zeros(nodes)])
    graph = _backbone(nodes, senders, receivers, strengths)
    rng = np.random.default_rng(0)
    # Nodes with the same neighbours would coincide.
    places = _scaled(_from_pivots(graph)) + rng.normal(0, 0.1, (nodes, 2))
    if nodes <= _MOST_REFINED:
        places = _refined(places, _hops(graph, np.arange(nodes)))
    places -= places.mean(axis=0)
    return places @ np.linalg.svd(places, full_matrices=False)[2].T


def _backbone(
    nodes: int, senders: np.ndarray, receivers: np.ndarray, strengths: np.ndarray
) -> sparse.csr_array:
    kept = (senders != receivers) & (strengths > 0)
    graph = sparse.csr_array((strengths[kept], (senders[kept], receivers[kept])), (nodes, nodes))
    both = (graph + graph.T).tocsr()
    if both.nnz <= 3 * _STRONGEST * nodes:
        return both
    links = both.tocoo()
    order = np.lexsort((-links.data, links.row))
    top = order[np.arange(links.nnz) - both.indptr[links.row[order]] < _STRONGEST]
    strongest = sparse.csr_array((links.data[top], (links.row[top], links.col[top])), both.shape)
    # The strongest links alone may fall into parts.
    return strongest + csgraph.minimum_spanning_tree(-both) * -1


def _hops(graph: sparse.csr_array, starts: np.ndarray) -> np.ndarray:
    """Parts that no link joins count as a little farther apart than any two nodes within one."""
    hops = csgraph.dijkstra(graph, directed=False, indices=starts, unweighted=True)
    joined = np.isfinite(hops)
    return np.where(joined, hops, 0.7 * hops[joined].max() + 2)


def _from_pivots(graph: sparse.csr_array) -> np.ndarray:
    """[pivots, nodes]: distances from a few nodes, each as far as can be from those before."""
    count, part = csgraph.connected_components(graph, directed=False)
    # Lone nodes would use up the pivots.
    nearest = np.where(np.bincount(part, minlength=count)[part] * _PIVOTS >= len(part), np.inf, 0)
    pivots = []
    for _ in range(min(_PIVOTS, len(part))):
        pivots.append(nearest.argmax())
        hops = csgraph.dijkstra(graph, directed=False, indices=pivots[-1], unweighted=True)
        nearest = np.minimum(nearest, hops)
    return _hops(graph, np.unique(pivots))


def _scaled(hops: np.ndarray) -> np.ndarray:
    """Classical scaling, from some of the rows of the distances."""
    squares = hops**2 - (hops**2).mean(axis=0)
    _, sizes, axes = np.linalg.svd(squares - squares.mean(axis=1)[:, None], full_matrices=False)
    places = np.pad(axes[:2].T * np.sqrt(sizes[:2]), [(0, 0), (0, max(2 - len(sizes), 0))])
    return places * hops.max() / (np.ptp(places) or 1.0)


def _refined(places: np.ndarray, hops: np.ndarray) -> np.ndarray:
    """Stress majorisation, in which near pairs count most."""
    apart = ~np.eye(len(hops), dtype=bool)
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=apart)
    inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / len(hops))
    for _ in range(_ROUNDS):
        pull = weights * hops / (squareform(pdist(places)) + 1e-9)
        places = inverse @ (pull.sum(axis=1)[:, None] * places - pull @ places)
    return places
