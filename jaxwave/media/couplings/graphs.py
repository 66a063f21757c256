"""Any links between nodes, as a matrix or as a list, and perhaps with delays."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.errors import InputError
from jaxwave.limits import MAX_NODES
from jaxwave.media.couplings.base import DELAYS, Coupling, Links, given_delays
from jaxwave.media.fields import (
    REQUIRED,
    Indices,
    Number,
    option,
    parameter,
    size,
)
from jaxwave.media.foreign import as_matrix, note_unused_lengths
from jaxwave.media.lengths import along_links, carried, in_range
from jaxwave.media.names import NamedArray


class Network(Coupling):
    """A graph whose links may each have a delay."""

    delays: Number = DELAYS.field(None)

    def __init__(self, **values: object) -> None:
        delays = values.pop("delays", None) if self._has_delays() else None
        super().__init__(**values)  # type: ignore[arg-type]
        if delays is not None:
            self.check_shapes()
            object.__setattr__(self, "delays", along_links("delays", delays, self))

    @classmethod
    def _has_delays(cls) -> bool:
        # A subclass may have its own use for the word.
        return cls.specs().get("delays") is DELAYS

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


class Graph(Network):
    """A dense graph. `weights[i, j]` is the link from node j to node i.

    With x what the cells emit, node i receives `sum_j (weights[i, j] x[j] - weights[j, i] x[i])`,
    or with `diffusive=False` only the first term. A link with a delay carries the earlier `x[j]`.
    The weights may be an array, a labelled DataFrame or a NetworkX graph.
    """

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
    """A sparse graph. `weights[k]` is the link from `senders[k]` to `receivers[k]`.

    Nodes receive what they would in the same `Graph`, and repeated links add up. A run costs in
    proportion to the number of links.
    """

    nodes: int = size(REQUIRED, "number of nodes", at_most=MAX_NODES)  # type: ignore[misc]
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
