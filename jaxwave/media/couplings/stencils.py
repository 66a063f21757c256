"""Lines and rings, on which every node hears those at the same few distances."""

import abc
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.errors import InputError
from jaxwave.limits import MAX_NODES
from jaxwave.media.couplings.base import Coupling, Heard, Links
from jaxwave.media.fields import (
    REQUIRED,
    Indices,
    as_flag,
    option,
    size,
)


class Stencil(Coupling):
    """A line or ring on which node n hears node `n - offset`, for each of a few offsets."""

    @abc.abstractmethod
    def bands(self) -> list[tuple[int, Array]]:
        """Each offset with its weight: one number, or one for each receiving node."""

    def gather(self, emitted: Array) -> Array:
        terms = [weight * self._shifted(emitted, offset) for offset, weight in self.bands()]
        return sum(terms[1:], terms[0])

    def hear_alike(self, own: Array, senders: Sequence[Array], strength: Array) -> Heard:
        """`hear` at one of equal nodes, from a sender for each band, with scaled weights."""
        lost = own if self.diffusive else 0.0
        bands = zip(self.bands(), senders, strict=True)
        return strength * sum(weight * (sent - lost) for (_, weight), sent in bands)

    def _shifted(self, values: Array, offset: int) -> Array:
        def moved(by: int) -> Array:
            by = max(-self.nodes, min(self.nodes, by))
            return lax.pad(values, jnp.zeros((), values.dtype), [(by, -by, 0)])

        if not self.periodic:
            return moved(offset)
        # Two pads fuse with the cell into one loop, which `jnp.roll` does not.
        return moved(offset % self.nodes) + moved(offset % self.nodes - self.nodes)

    def links(self) -> Links:
        offsets, weights = zip(*self.bands(), strict=True)
        receivers = np.tile(np.arange(self.nodes), len(offsets))
        senders = receivers - np.repeat(offsets, self.nodes)
        if self.periodic:
            senders %= self.nodes
        real = np.flatnonzero((senders >= 0) & (senders < self.nodes))
        flat = jnp.concatenate([jnp.broadcast_to(weight, self.nodes) for weight in weights])
        return Links(senders[real], receivers[real], flat[real])


class Chain(Stencil):
    """A line with no flux at its ends. `weights[n]` joins nodes n and n + 1, both ways.

    With weights of 1, node n receives `x[n-1] - 2 x[n] + x[n+1]`, where x is what the cells emit.
    With `diffusive=False` it receives `x[n-1] + x[n+1]`.
    """

    nodes: int = size(REQUIRED, "number of nodes", at_most=MAX_NODES)  # type: ignore[misc]

    def check_shapes(self) -> None:
        self._require_weights([(self.nodes - 1,)], f"one for each of the {self.nodes - 1} links")

    def bands(self) -> list[tuple[int, Array]]:
        if self.weights.ndim == 0:
            return [(1, self.weights), (-1, self.weights)]
        return [(1, jnp.pad(self.weights, (1, 0))), (-1, jnp.pad(self.weights, (0, 1)))]


class Ring(Stencil):
    """A directed ring. `weights[n]` is the link from node n - 1 to node n.

    With weights of 1, node n receives `x[n-1] - x[n]`, where x is what the cells emit. With
    `diffusive=False` it receives `x[n-1]`.
    """

    periodic: ClassVar[bool] = True
    nodes: int = size(REQUIRED, "number of nodes", at_most=MAX_NODES)  # type: ignore[misc]

    def check_shapes(self) -> None:
        self._require_weights([(self.nodes,)], f"one for each of the {self.nodes} links")

    def bands(self) -> list[tuple[int, Array]]:
        return [(1, self.weights)]


class Kernel(Stencil):
    """Node n hears node `n - offsets[k]` with weight `weights[k]`, or `weights[k, n]`.

    It receives the weighted sum of what those nodes emit. If `diffusive`, it also loses what it
    emits itself, times its outgoing weights. Unless `periodic`, links beyond an end are left out.
    """

    nodes: int = size(REQUIRED, "number of nodes", at_most=MAX_NODES)  # type: ignore[misc]
    offsets: Indices = option(REQUIRED, "distance from sender to receiver", Indices)
    periodic: bool = option(False, "whether the ends are joined", as_flag)  # type: ignore[misc]

    def check_shapes(self) -> None:
        count = len(self.offsets)
        if not count:
            raise InputError("offsets must not be empty.")
        self._require_weights(
            [(count,), (count, self.nodes)],
            f"one for each of the {count} offsets, or a row of {self.nodes} for each",
        )

    def bands(self) -> list[tuple[int, Array]]:
        return [
            (offset, self.weights[k] if self.weights.ndim else self.weights)
            for k, offset in enumerate(self.offsets.array.tolist())
        ]


class Mesh(Stencil):
    """The cells of a cable. Each hears its two neighbours apart; a sealed end mirrors it."""

    nodes: int = size(REQUIRED, "number of nodes", at_most=MAX_NODES)  # type: ignore[misc]
    periodic: bool = option(False, "whether the ends are joined", as_flag)  # type: ignore[misc]

    def bands(self) -> list[tuple[int, Array]]:
        return [(1, self.weights), (-1, self.weights)]

    def hear(self, emitted: Array, outflow: Array) -> tuple[Array, Array]:
        left, right = self._shifted(emitted, 1), self._shifted(emitted, -1)
        if self.periodic:
            return left, right
        node = jnp.arange(self.nodes)
        first, last = node == 0, node == self.nodes - 1
        return jnp.where(first, emitted, left), jnp.where(last, emitted, right)

    def hear_alike(self, own: Array, senders: Sequence[Array], strength: Array) -> Heard:
        return tuple(own + strength * (sent - own) for sent in senders)

    def ports(self) -> list[Links]:
        own = np.arange(self.nodes)
        padded = np.pad(own, 1, "wrap") if self.periodic else np.pad(own, 1, "edge")
        return [Links(senders, own, jnp.ones(self.nodes)) for senders in (padded[:-2], padded[2:])]
