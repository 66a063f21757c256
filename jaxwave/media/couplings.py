"""Who hears whom on a lattice.

With `w[n, m]` the weight of the link from m to n and `x` what the cells emit, node n receives

    sum_m w[n, m] x[m] - outflow[n] x[n]

where `outflow[n]` is the node's outgoing weight, or 0 if the coupling is not `diffusive`.
A delayed link carries its sender's past, `x[m](t - delays[n, m])`. The outflow is never delayed.
"""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.errors import InputError
from jaxwave.limits import MAX_NODES
from jaxwave.media.fields import (
    REQUIRED,
    Indices,
    Number,
    Spec,
    as_flag,
    option,
    parameter,
    size,
)
from jaxwave.media.foreign import as_matrix, note_unused_lengths
from jaxwave.media.lengths import along_links, carried, in_range, per_link
from jaxwave.media.names import NamedArray, Names, as_names
from jaxwave.media.parameters import Parameters

_NAMES = Spec("a name for each node", static=True, convert=as_names, yields=True)
_DELAYS = per_link("the delay of every link, or of each")


class Links(NamedTuple):
    senders: np.ndarray
    receivers: np.ndarray
    weights: Array


class Coupling(Parameters):
    nodes: ClassVar[int]
    periodic: ClassVar[bool] = False
    weights: Number = parameter(1.0, "link weights", shape="array")
    diffusive: bool = option(True, "whether a node loses what it sends", as_flag)
    names: Names | None = _NAMES.field(None)

    def __check_init__(self) -> None:
        # A subclass may have its own use for the word.
        names = self._names()
        if names is not None and names != self.defaults()["names"] and len(names) != self.nodes:
            raise InputError(f"There are {len(names)} names but {self.nodes} nodes.")

    def _names(self) -> Names | None:
        return self.names if self._has_names() else None

    @classmethod
    def _has_names(cls) -> bool:
        return cls.specs().get("names") is _NAMES

    def parameters(self) -> dict[str, Number]:
        """Without the names: they change no result, so a store must not depend on them."""
        values = super().parameters()
        if self._has_names():
            del values["names"]
        return values

    def replace(self, **changes: object) -> Self:
        """The names stay, unless the changes bring their own or another number of nodes."""
        copy = super().replace(**changes)
        if self._names() is None or "names" in changes or copy.nodes != self.nodes:
            return copy
        brought = copy.names != self.defaults()["names"]
        return copy if brought else copy.replace_unchecked(names=self.names)

    def replace_unchecked(self, **changes: object) -> Self:
        kept = {"names": self.names} if self._has_names() else {}
        return super().replace_unchecked(**(kept | changes))

    @abc.abstractmethod
    def gather(self, emitted: Array) -> Array:
        """Each node's weighted sum over its senders."""

    @abc.abstractmethod
    def links(self) -> Links:
        """The same coupling as a list of links."""

    def link_delays(self) -> Array | None:
        """A delay for each of `links()`, or None if it has no delays.

        A subclass may have its own use for the name, so jaxwave calls `Coupling.link_delays(c)`.
        """
        if (delays := given_delays(self)) is None:
            return None
        return jnp.broadcast_to(jnp.ravel(delays), len(self.links().senders))

    def outflow(self) -> Array:
        ones = jnp.ones(self.nodes)
        if not self.diffusive:
            return jnp.zeros_like(ones)
        return jax.linear_transpose(self.gather, ones)(ones)[0]

    def hear(self, emitted: Array, outflow: Array) -> Any:
        """What each node receives: one array, or one for each of `ports`."""
        return self.gather(emitted) - outflow * emitted

    def ports(self) -> list[Links]:
        """`hear` as lists of links, with what a node loses as a link to itself."""
        (senders, receivers, weights), own = self.links(), np.arange(self.nodes)
        weights = jnp.append(weights, -self.outflow())
        return [Links(np.append(senders, own), np.append(receivers, own), weights)]

    def __call__(self, emitted: Array) -> Any:
        return self.hear(emitted, self.outflow())

    def _require_weights(self, shapes: list[tuple[int, ...]], meaning: str) -> None:
        if self.weights.shape not in [(), *shapes]:
            raise InputError(
                f"weights must be one number or {meaning}, not shape {self.weights.shape}."
            )


class Stencil(Coupling):
    """A line or ring on which node n hears node `n - offset`, for each of a few offsets."""

    @abc.abstractmethod
    def bands(self) -> list[tuple[int, Array]]:
        """Each offset with its weight: one number, or one for each receiving node."""

    def gather(self, emitted: Array) -> Array:
        terms = [weight * self._shifted(emitted, offset) for offset, weight in self.bands()]
        return sum(terms[1:], terms[0])

    def hear_alike(self, own: Array, senders: Sequence[Array], strength: Array) -> Any:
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
    """A line with no flux at its ends. `weights[n]` joins nodes n and n + 1, both ways."""

    nodes: int = size(at_most=MAX_NODES)  # type: ignore[misc]

    def check_shapes(self) -> None:
        self._require_weights([(self.nodes - 1,)], f"one for each of the {self.nodes - 1} links")

    def bands(self) -> list[tuple[int, Array]]:
        if self.weights.ndim == 0:
            return [(1, self.weights), (-1, self.weights)]
        return [(1, jnp.pad(self.weights, (1, 0))), (-1, jnp.pad(self.weights, (0, 1)))]


class Ring(Stencil):
    """A directed ring. `weights[n]` is the link from node n - 1 to node n."""

    periodic: ClassVar[bool] = True
    nodes: int = size(at_most=MAX_NODES)  # type: ignore[misc]

    def check_shapes(self) -> None:
        self._require_weights([(self.nodes,)], f"one for each of the {self.nodes} links")

    def bands(self) -> list[tuple[int, Array]]:
        return [(1, self.weights)]


class Kernel(Stencil):
    """Node n hears node `n - offsets[k]` with weight `weights[k]`, or `weights[k, n]`."""

    nodes: int = size(at_most=MAX_NODES)  # type: ignore[misc]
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

    nodes: int = size(at_most=MAX_NODES)  # type: ignore[misc]
    periodic: bool = option(False, "whether the ends are joined", as_flag)  # type: ignore[misc]

    def bands(self) -> list[tuple[int, Array]]:
        return [(1, self.weights), (-1, self.weights)]

    def hear(self, emitted: Array, outflow: Array) -> tuple[Array, Array]:
        left, right = self._shifted(emitted, 1), self._shifted(emitted, -1)
        if self.periodic:
            return left, right
        node = jnp.arange(self.nodes)
        return jnp.where(node == 0, emitted, left), jnp.where(
            node == self.nodes - 1, emitted, right
        )

    def hear_alike(self, own: Array, senders: Sequence[Array], strength: Array) -> Any:
        return tuple(own + strength * (sent - own) for sent in senders)

    def ports(self) -> list[Links]:
        own = np.arange(self.nodes)
        padded = np.pad(own, 1, "wrap") if self.periodic else np.pad(own, 1, "edge")
        return [Links(senders, own, jnp.ones(self.nodes)) for senders in (padded[:-2], padded[2:])]


class Network(Coupling):
    """A graph whose links may each have a delay."""

    delays: Number = _DELAYS.field(None)

    def __init__(self, **values: object) -> None:
        delays = values.pop("delays", None) if self._has_delays() else None
        super().__init__(**values)  # type: ignore[arg-type]
        if delays is not None:
            self.check_shapes()
            object.__setattr__(self, "delays", along_links("delays", delays, self))

    @classmethod
    def _has_delays(cls) -> bool:
        # A subclass may have its own use for the word.
        return cls.specs().get("delays") is _DELAYS

    def valid(self) -> Array:
        return super().valid() & in_range(given_delays(self))

    def parameters(self) -> dict[str, Number]:
        """Without absent delays, so that a store from before there were any can be resumed."""
        values = super().parameters()
        if self._has_delays() and self.delays is None:
            del values["delays"]
        return values

    def replace(self, **changes: object) -> Self:
        """Delays follow the names of the nodes, which only the copy knows."""
        delays = changes.get("delays", given_delays(self))
        if delays is None or not self._has_delays():
            return super().replace(**changes)
        if "weights" in changes and "delays" not in changes and isinstance(self, Graph):
            delays = carried(delays, self)
        bare = super().replace(**(changes | {"delays": None}))
        return super().replace(**(changes | {"delays": along_links("delays", delays, bare)}))

    def replace_unchecked(self, **changes: object) -> Self:
        kept = {"delays": self.delays} if self._has_delays() else {}
        return super().replace_unchecked(**(kept | changes))


def given_delays(coupling: Coupling) -> Number:
    """None, one number, or an array like the weights."""
    return coupling.delays if isinstance(coupling, Network) and coupling._has_delays() else None


class Graph(Network):
    """A dense graph. `weights[i, j]` is the link from node j to node i."""

    weights: Number = parameter(REQUIRED, "the weight matrix", shape="array")

    def __init__(self, **values: object) -> None:
        if self._has_delays() and "delays" not in values:
            note_unused_lengths(values.get("weights"), "delays")
        if "weights" in values:
            weights = values["weights"] = as_matrix("weights", values["weights"], surely=True)
            if isinstance(weights, NamedArray) and weights.ndim == 2 and self._has_names():
                values.setdefault("names", weights.names)
        super().__init__(**values)

    @property
    def nodes(self) -> int:  # type: ignore[override]
        return self.weights.shape[-1]

    def check_shapes(self) -> None:
        shape = self.weights.shape
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise InputError(f"weights must be a square matrix, not shape {shape}.")

    def gather(self, emitted: Array) -> Array:
        return jnp.matmul(self.weights, emitted, precision="highest")

    def links(self) -> Links:
        receivers, senders = np.indices(self.weights.shape).reshape(2, -1)
        return Links(senders, receivers, jnp.ravel(self.weights))


class EdgeList(Network):
    """A sparse graph. `weights[k]` is the link from `senders[k]` to `receivers[k]`."""

    nodes: int = size(at_most=MAX_NODES)  # type: ignore[misc]
    senders: Indices = option(REQUIRED, "where each link starts", Indices)
    receivers: Indices = option(REQUIRED, "where each link ends", Indices)

    def check_shapes(self) -> None:
        count = len(self.senders)
        if len(self.receivers) != count:
            raise InputError(f"There are {count} senders but {len(self.receivers)} receivers.")
        self.senders.require_nodes("senders", self.nodes)
        self.receivers.require_nodes("receivers", self.nodes)
        self._require_weights([(count,)], f"one for each of the {count} links")

    def gather(self, emitted: Array) -> Array:
        carried = self.weights * jnp.asarray(emitted)[self.senders.array]
        return jax.ops.segment_sum(carried, self.receivers.array, self.nodes)

    def links(self) -> Links:
        weights = jnp.broadcast_to(self.weights, len(self.senders))
        return Links(self.senders.array, self.receivers.array, weights)


class Lone(Coupling):
    """One cell, with no links."""

    nodes: ClassVar[int] = 1

    def gather(self, emitted: Array) -> Array:
        return 0 * emitted

    def links(self) -> Links:
        return Links(np.zeros(0, int), np.zeros(0, int), jnp.zeros(0))
