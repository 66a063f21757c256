"""The graphs and labelled arrays of NetworkX and pandas, read without importing either."""

import numbers
from typing import TYPE_CHECKING, NamedTuple, TypeGuard

import numpy as np

from jaxwave.errors import InputError
from jaxwave.limits import require_memory
from jaxwave.media.labels import (
    Account,
    Labelled,
    aligned,
    end_named,
    oriented,
    rows_stand_for,
    without_summaries,
)
from jaxwave.media.names import NamedArray, Names, as_names, folded, listed, node_named, warn

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd

_LENGTHS = ("length", "delay")


class NamedLinks(NamedTuple):
    nodes: int
    senders: np.ndarray
    receivers: np.ndarray
    weights: np.ndarray
    names: Names | None


def _comes_from(value: object, package: str, kind: str) -> bool:
    return any(
        base.__name__ == kind and base.__module__.partition(".")[0] == package
        for base in type(value).__mro__
    )


def is_networkx(value: object) -> "TypeGuard[nx.Graph]":
    return _comes_from(value, "networkx", "Graph")


def _is_frame(value: object) -> "TypeGuard[pd.DataFrame]":
    return _comes_from(value, "pandas", "DataFrame")


def _is_series(value: object) -> "TypeGuard[pd.Series]":
    return _comes_from(value, "pandas", "Series")


def _length_attributes(graph: "nx.Graph") -> list[str]:
    held = {key for *_, data in graph.edges(data=True) for key in data}
    return [key for key in _LENGTHS if key in held]


def length_attribute(name: str, graph: "nx.Graph") -> str:
    """The attribute of the edges that gives `name`, which is "lengths" or "delays"."""
    found = _length_attributes(graph)
    if not found and graph.number_of_edges():
        raise InputError(f"{name}: the edges of this graph have no `length` or `delay`.")
    return found[0] if len(found) == 1 else name.removesuffix("s")


def note_unused_lengths(weights: object, name: str) -> None:
    if is_networkx(weights) and (found := _length_attributes(weights)):
        warn(
            f"weights: the edges' {found[0]!r} is ignored. To delay the links by it, give the "
            f"graph as {name} too."
        )


def links_of(name: str, graph: "nx.Graph", attribute: str = "weight") -> NamedLinks:
    """Nodes 0 to n - 1 keep their numbers. Any others are named, in the graph's own order."""
    if not len(graph):
        raise InputError(f"{name} is a graph without nodes.")
    numbered = set(graph) == set(range(len(graph)))
    place = {node: int(node) if numbered else k for k, node in enumerate(graph)}
    links, unweighted, others = [], 0, set[str]()
    for start, end, data in graph.edges(data=True):
        weight = data.get(attribute, 1.0 if attribute == "weight" else None)
        if not isinstance(weight, numbers.Real | np.bool_):
            raise InputError(
                f"{name}: the {attribute} of the edge from {start!r} to {end!r} is "
                f"{weight!r:.40}, and not a number."
            )
        if attribute not in data:
            unweighted += 1
            others |= {str(key) for key, held in data.items() if isinstance(held, numbers.Real)}
        links.append((place[start], place[end], float(weight)))
        if start != end and not graph.is_directed():
            links.append((place[end], place[start], float(weight)))
    others -= set(_LENGTHS)
    if others or 0 < unweighted < graph.number_of_edges():
        ignored = f" Their {listed(sorted(others))} is ignored." if others else ""
        warn(f"{name}: {unweighted:,} of the edges have no `weight`, and count as 1.{ignored}")
    senders, receivers, weights = np.reshape(links, (-1, 3)).T
    names = None if numbered else as_names(f"The nodes of {name}", list(graph))
    return NamedLinks(len(graph), senders.astype(int), receivers.astype(int), weights, names)


def as_matrix(name: str, value: object, *, surely: bool) -> object:
    """A graph or a labelled frame as an aligned `NamedArray`, and anything else as it is.

    Unless it is `surely` a matrix of links, a frame is one only if its axes have the same labels.
    """
    if is_networkx(value):
        nodes, senders, receivers, weights, names = links_of(name, value)
        require_memory(16 * nodes**2, f"{name} as a dense matrix", "Use an EdgeList.")
        matrix = np.zeros((nodes, nodes))
        np.add.at(matrix, (receivers, senders), weights)
        return NamedArray.of(matrix, names)
    if not _is_frame(value):
        return value
    rows, columns = (list(map(str, axis)) for axis in (value.index, value.columns))
    paired = sorted(map(folded, rows)) == sorted(map(folded, columns))
    if not (surely or paired):
        return value
    account = Account(name)
    if not paired and {"senders", "receivers"} <= set(map(end_named, columns)):
        raise account.refusal(
            "This DataFrame lists links. Save it for `read_array`, or make a NetworkX graph of it."
        )
    if text := [
        c for c, kind in zip(columns, value.dtypes, strict=True) if kind.kind not in "iufb"
    ]:
        raise account.refusal(
            f"The column {text[0]!r} does not hold numbers. If it holds labels, use `set_index`."
        )
    table = Labelled(value.to_numpy(float, na_value=np.nan), rows, columns)
    table = without_summaries(table, account)
    if len(table.rows) != len(table.columns):
        raise InputError(f"{name} must be a square matrix, not shape {table.values.shape}.")
    values, names = aligned(table, account)
    titles = (str(axis.name or "") for axis in (value.index, value.columns))
    values = oriented(values, rows_stand_for(*titles), account)
    account.warn()
    return NamedArray.of(values, names)


def in_order_of(names: Names, name: str, value: object) -> object:
    """A labelled list with a value for each node, in the nodes' order. Anything else as it is."""
    if _is_series(value) and not _comes_from(value.index, "pandas", "RangeIndex"):
        labels = tuple(map(str, value.index))
    elif isinstance(value, NamedArray) and value.ndim == 1 and value.names:
        labels = value.names
    else:
        return value
    if set(map(folded, labels)).isdisjoint(map(folded, names)):
        warn(f"{name}: its labels name none of the nodes, so its values are taken in their order.")
        return value
    place = {label: k for k, label in enumerate(names)}
    nodes = [place[each] if each in place else node_named(name, each, names) for each in labels]
    if missing := sorted(set(range(len(names))) - set(nodes)):
        raise InputError(f"{name} has no value for {listed(names[k] for k in missing)}.")
    return np.asarray(value)[np.argsort(nodes)]
