"""A coupling in the form that a compiled loop takes.

On a narrow stencil a node hears each band's sender apart, and weighs them itself. On a graph the
loop hands it their weighted sum.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.errors import NativeUnavailableError
from jaxwave.media.couplings import Coupling, Graph, Mesh, Stencil

# Beyond this, the weights of a stencil no longer fit in registers.
_MOST_BANDS = 16


class Wiring:
    def __init__(self, coupling: Coupling, outflow: Array, delayed: bool) -> None:
        for method in ("gather", "hear"):
            if not getattr(type(coupling), method).__module__.startswith("jaxwave."):
                raise NativeUnavailableError(f"the coupling has a `{method}` of its own")
        self.coupling, self.nodes = coupling, coupling.nodes
        bands = coupling.bands() if isinstance(coupling, Stencil) else []
        self._bands = bands if len(bands) <= _MOST_BANDS else []
        self.offsets = [offset for offset, _ in self._bands]
        self.reach = max(map(abs, self.offsets), default=0)
        self.dense = isinstance(coupling, Graph) and not delayed
        # What each node knows of its own links: any bands' weights, and then its outflow.
        self.per_node = [] if isinstance(coupling, Mesh) else [*self._band_weights(), outflow]
        # A graph's weights, and if it is sparse, its senders and receivers.
        self.weights = jnp.ravel(coupling.weights) if self.dense else jnp.zeros(0)
        self.links: tuple[np.ndarray, np.ndarray] | None = None
        if not (self.dense or self.offsets):
            senders, receivers, self.weights = coupling.links()
            # The loop lays delayed links out itself, for each member.
            self.links = None if delayed else (senders, receivers)

    def _band_weights(self) -> list[Array]:
        senders = np.arange(self.nodes) - np.array(self.offsets, int)[:, None]
        real = self.coupling.periodic | ((senders >= 0) & (senders < self.nodes))
        return [jnp.where(real[k], weight, 0.0) for k, (_, weight) in enumerate(self._bands)]

    def senders_of(self, nodes: np.ndarray) -> np.ndarray:
        """For each band, along a last axis. A node that lacks that sender hears itself."""
        senders = nodes[..., None] - np.array(self.offsets)
        if self.coupling.periodic:
            return senders % self.nodes
        return np.where((senders >= 0) & (senders < self.nodes), senders, nodes[..., None])

    def received(
        self, own: Array, heard: Sequence[Array], per_node: Sequence[Array], plain: bool
    ) -> Array | tuple[Array, ...]:
        """`Coupling.hear` at one node, which is `plain` if it is far from a stencil's ends."""
        if isinstance(self.coupling, Mesh):
            return tuple(heard)
        if not self.offsets:
            return heard[0] - per_node[-1] * own
        weights = [weight for _, weight in self._bands]
        if not plain or any(map(jnp.ndim, weights)):
            terms = [weight * x for weight, x in zip(per_node, heard, strict=False)]
            return sum(terms[1:], terms[0]) - per_node[-1] * own
        # One product serves the bands that share a weight.
        total = jnp.zeros(())
        for weight in {id(weight): weight for weight in weights}.values():
            alike = [x for w, x in zip(weights, heard, strict=True) if w is weight]
            total += weight * (
                sum(alike) - len(alike) * own if self.coupling.diffusive else sum(alike)
            )
        return total
