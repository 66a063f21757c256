"""Who hears whom on a lattice.

With `w[n, m]` the weight of the link from m to n and `x` what the cells emit, node n receives

    sum_m w[n, m] x[m] - outflow[n] x[n]

where `outflow[n]` is the node's outgoing weight, or 0 if the coupling is not `diffusive`.
A delayed link carries its sender's past, `x[m](t - delays[n, m])`. The outflow is never delayed.
"""

from jaxwave.media.couplings.base import Coupling, Links, Lone, given_delays
from jaxwave.media.couplings.graphs import EdgeList, Graph, Network
from jaxwave.media.couplings.stencils import Chain, Kernel, Mesh, Ring, Stencil

__all__ = [
    "Chain",
    "Coupling",
    "EdgeList",
    "Graph",
    "Kernel",
    "Links",
    "Lone",
    "Mesh",
    "Network",
    "Ring",
    "Stencil",
    "given_delays",
]
