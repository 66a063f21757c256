"""What all couplings share."""

import abc
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.errors import InputError
from jaxwave.media.fields import (
    Number,
    Spec,
    as_flag,
    option,
    parameter,
)
from jaxwave.media.lengths import per_link
from jaxwave.media.names import Names, as_names
from jaxwave.media.parameters import Parameters

_NAMES = Spec("a name for each node", static=True, convert=as_names, yields=True)
DELAYS = per_link("the delay of every link, or of each")


# What the nodes receive: one array, or one for each neighbour that they hear apart.
Heard = Array | tuple[Array, ...]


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

    def hear(self, emitted: Array, outflow: Array) -> Heard:
        """What each node receives: one array, or one for each of `ports`."""
        return self.gather(emitted) - outflow * emitted

    def ports(self) -> list[Links]:
        """`hear` as lists of links, with what a node loses as a link to itself."""
        (senders, receivers, weights), own = self.links(), np.arange(self.nodes)
        weights = jnp.append(weights, -self.outflow())
        return [Links(np.append(senders, own), np.append(receivers, own), weights)]

    def __call__(self, emitted: Array) -> Heard:
        return self.hear(emitted, self.outflow())

    def _require_weights(self, shapes: list[tuple[int, ...]], meaning: str) -> None:
        if self.weights.shape not in [(), *shapes]:
            raise InputError(
                f"weights must be one number or {meaning}, not shape {self.weights.shape}."
            )


def given_delays(coupling: Coupling) -> Number:
    """None, one number, or an array like the weights."""
    return vars(coupling).get("delays") if coupling.specs().get("delays") is DELAYS else None


class Lone(Coupling):
    """One cell, with no links."""

    nodes: ClassVar[int] = 1

    def gather(self, emitted: Array) -> Array:
        return 0 * emitted

    def links(self) -> Links:
        return Links(np.zeros(0, int), np.zeros(0, int), jnp.zeros(0))
