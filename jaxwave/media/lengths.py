"""A length or a delay for each link of a graph, from any form in which one is given."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.errors import InputError
from jaxwave.media.fields import Number, Spec, is_traced
from jaxwave.media.foreign import as_matrix, is_networkx, length_attribute, links_of
from jaxwave.media.names import Names, counts_from, folded, listed, node_named, warn
from jaxwave.media.parameters import Parameters

_RULES = Spec(shape="array", at_least=0)


class Linked(Protocol):
    """A dense graph or a list of links."""

    weights: Number

    @property
    def nodes(self) -> int: ...
    def links(self) -> tuple[np.ndarray, np.ndarray, Array]: ...
    def _names(self) -> Names | None: ...


class Listing(NamedTuple):
    """Numbers on links, in an order of their own."""

    nodes: int
    senders: np.ndarray
    receivers: np.ndarray
    values: Number
    names: Names | None
    # Whether it came from a matrix, which has a size and in which an absent entry is 0.
    is_matrix: bool = False

    @classmethod
    def of(cls, graph: Linked, values: Number) -> "Listing":
        senders, receivers, _ = graph.links()
        flat = (jnp if is_traced(values) else np).broadcast_to(values, _shape(graph)).ravel()
        return cls(graph.nodes, senders, receivers, flat, graph._names(), graph.weights.ndim == 2)

    def link(self, k: int) -> str:
        ends = int(self.senders[k]), int(self.receivers[k])
        start, end = (self.names[node] if self.names else node for node in ends)
        return f"the link from {start!r} to {end!r}"


def per_link(doc: str) -> Spec:
    return Spec(doc, "array", at_least=0, convert=_accept, yields=True)


def _accept(name: str, value: object) -> Number:
    return None if value is None else _RULES.accept(name, value)


def in_range(value: Number) -> Array | bool:
    """Whether values that may be traced can be lengths or delays."""
    if value is None:
        return True
    return jnp.array([jnp.all(holds) for holds, _ in _RULES.rules(jnp.asarray(value))]).all()


def _shape(graph: Linked) -> tuple[int, ...]:
    return graph.weights.shape if graph.weights.ndim == 2 else graph.links()[0].shape


def require_shape(name: str, value: Number, graph: Linked) -> None:
    if np.ndim(value) and value.shape != _shape(graph):
        raise _misshapen(name, value.shape, graph)


def _misshapen(name: str, shape: tuple[int, ...], graph: Linked) -> InputError:
    shapes = " or ".join(map(str, dict.fromkeys([_shape(graph), (graph.nodes, graph.nodes)])))
    return InputError(
        f"{name} must be one number or have the shape of the weights, {shapes}, not {shape}."
    )


def carried(value: Number, graph: Linked) -> object:
    """What `graph` holds, in a form that keeps to its links when they change their order."""
    return Listing.of(graph, value) if np.ndim(value) else value


def along_links(name: str, value: object, graph: Linked) -> Number:
    """`value` as None, one number, or an array like the weights of `graph`."""
    if (given := _as_listing(name, value, graph)) is not None:
        return _accept(name, _looked_up(name, given, graph))
    value = as_matrix(name, value, surely=np.shape(getattr(value, "columns", ())) == (graph.nodes,))
    names, array = getattr(value, "names", None), _accept(name, value)
    if np.shape(array) == (graph.nodes, graph.nodes) and (names or array.shape != _shape(graph)):
        senders, receivers, _ = graph.links()
        place = np.argsort(_nodes_in(name, graph, names, graph.nodes)) if names else None
        ends = (receivers, senders) if place is None else (place[receivers], place[senders])
        return _accept(name, array[ends].reshape(_shape(graph)))
    require_shape(name, array, graph)
    return array


def _as_listing(name: str, value: object, graph: Linked) -> Listing | None:
    if isinstance(value, Listing):
        return value
    if is_networkx(value):
        return Listing(*links_of(name, value, length_attribute(name, value)))
    if isinstance(value, Parameters) and hasattr(value, "links"):
        return _of_coupling(name, value, graph)  # type: ignore[arg-type]
    if hasattr(value, "tocoo") and (links := value.tocoo()).ndim == 2:
        if links.shape != (graph.nodes, graph.nodes):
            raise _misshapen(name, links.shape, graph)
        return Listing(graph.nodes, links.col, links.row, links.data, None, is_matrix=True)
    return None


def _of_coupling(name: str, coupling: Linked, graph: Linked) -> Listing:
    """Its weights are the lengths, as `read_array` gives them for a list of links."""
    values, weights = coupling.weights, graph.weights
    hint = "For a file, say which column holds them, as in read_array(file, values='length')."
    if not np.ndim(values):
        raise InputError(f"{name} is a list of links with no number for each. {hint}")
    known = not is_traced((values, weights)) and values.size
    if known and np.ptp(values) and np.array_equal(values, weights):
        raise InputError(f"{name} is a list of links that holds the weights themselves. {hint}")
    if values.shape != _shape(coupling):
        raise InputError(f"{name} must be a matrix or a graph, not {coupling!r:.60}.")
    return Listing.of(coupling, values)


def _nodes_in(name: str, graph: Linked, names: Names | None, count: int) -> np.ndarray:
    """For each of `count` nodes with these names, its number in `graph`."""
    own, numbers = graph._names(), tuple(map(str, range(graph.nodes)))
    if names is None or names == own:
        return np.arange(count)
    if own is None and set(names) <= set(numbers) and count == graph.nodes:
        own = numbers
    if own is None or set(map(folded, names)).isdisjoint(map(folded, own)):
        if own is not None or counts_from(names) is None:
            warn(f"{name}: its labels name none of the nodes, so they are taken in their order.")
        return np.arange(count)
    place = {label: k for k, label in enumerate(own)}
    nodes = [place[each] if each in place else node_named(name, each, own) for each in names]
    if len(set(nodes)) < count:
        twice = [label for label, k in zip(names, nodes, strict=True) if nodes.count(k) > 1]
        raise InputError(f"{name}: {listed(twice)} name the same node.")
    return np.array(nodes)


def _looked_up(name: str, given: Listing, graph: Linked) -> Number:
    wanted, traced = Listing.of(graph, graph.weights), is_traced(given.values)
    values = given.values if traced else _checked(name, given)
    nodes = _nodes_in(name, graph, given.names, given.nodes)
    # A list does not show the last nodes if they have no links.
    if given.nodes > graph.nodes or (given.is_matrix and given.nodes < graph.nodes):
        raise InputError(f"{name} has {given.nodes:,} nodes, but the weights have {graph.nodes:,}.")
    keys = nodes[given.receivers].astype(np.int64) * graph.nodes + nodes[given.senders]
    asked = wanted.receivers.astype(np.int64) * graph.nodes + wanted.senders
    if np.array_equal(keys, asked):
        # Only so can links that join the same nodes differ.
        return values.reshape(_shape(graph))
    distinct, first, place = np.unique(keys, return_index=True, return_inverse=True)
    if len(distinct) < len(keys):
        differ = np.arange(len(keys)) != first[place] if traced else values != values[first[place]]
        _refuse(differ, lambda k: f"{name} has several values for {given.link(k)}.")
    at = np.searchsorted(distinct, asked)
    found = np.append(distinct, -1)[at] == asked
    lacking = ~found & (not wanted.is_matrix if is_traced(wanted.values) else wanted.values != 0)
    if not given.is_matrix:
        _refuse(lacking, lambda k: f"{name} has no value for {wanted.link(k)}.")
    elif lacking.any() and not np.isin(distinct, asked[found & _may_link(wanted)]).all():
        warn(
            f"{name} has no entry for {lacking.sum():,} of the links, which get 0, but has entries "
            "where there is no link. Is it transposed? Entry [i, j] leads from j to i."
        )
    index = np.where(found, np.append(first, 0)[at], len(keys))
    return (jnp if traced else np).append(values, 0.0)[index].reshape(_shape(graph))


def _may_link(links: Listing) -> np.ndarray | bool:
    return True if is_traced(links.values) or not links.is_matrix else links.values != 0


def _checked(name: str, given: Listing) -> np.ndarray:
    """A fault is named by its link, since the user has not seen the order of the weights."""
    values = np.asarray(given.values)
    if values.dtype.kind not in "iufb":
        raise InputError(f"{name} must be real numbers, not {values.dtype}.")
    for holds, demand in _RULES.rules(values):
        for k in np.flatnonzero(np.logical_not(holds))[:1]:
            raise InputError(f"{name} must be {demand}, not {values[k]:.12g} for {given.link(k)}.")
    return values.astype(float)


def _refuse(faulty: np.ndarray, message: Callable[[int], str]) -> None:
    if faulty.any():
        raise InputError(message(int(faulty.argmax())))
