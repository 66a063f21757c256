"""Finding the stimulus with which a file paces itself."""

import re
from collections.abc import Iterator

from jaxwave.models.cell_file.graph import Graph

_STIMULUS = re.compile(r"stim|^i_?(st|app|ext|inj|pulse|pace)", re.IGNORECASE)


def stimuli(graph: Graph, rate: int) -> Iterator[int]:
    """The currents that are added to the potential's `rate`, and follow the clock alone.

    One that follows the states too counts if it is named as a stimulus is.
    """
    time = graph.make("time")
    waiting = [rate]
    while waiting:
        if time not in graph.reads[node := waiting.pop()]:
            continue
        parts, clocked = _parts(graph, node), graph.reads[node] == {time}
        if graph[node].operation == "named":
            whole = clocked or _is_called_so(graph, node)
            # A sum of a stimulus and a steady current keeps the latter.
            whole &= not any(_is_called_so(graph, part) for part in _within(graph, node))
        else:
            whole = clocked and not parts
        if not whole:
            waiting += parts
        elif (core := _core(graph, node)) != time:
            # Other equations may use the same current in other units.
            yield core
        elif _is_called_so(graph, node):
            yield node


def _is_called_so(graph: Graph, node: int) -> bool:
    operation, _, name = graph[node]
    timed = graph.make("time") in graph.reads[node]
    return timed and operation == "named" and bool(_STIMULUS.search(str(name).rpartition(".")[2]))


def _parts(graph: Graph, node: int) -> list[int]:
    """The operands in which it is linear, with constant coefficients."""
    operation, operands, _ = graph[node]
    changing = [operand for operand in operands if graph.reads[operand]]
    linear = {
        "multiply": len(changing) == 1,
        "divide": changing == list(operands[:1]),
        "where": not set(changing) & set(operands[:1]),
    }
    sums = operation in ("add", "subtract", "negative", "named")
    return changing if sums or linear.get(operation) else []


def _within(graph: Graph, node: int) -> Iterator[int]:
    waiting = _parts(graph, node)
    while waiting:
        yield (part := waiting.pop())
        waiting += _parts(graph, part)


def _core(graph: Graph, node: int) -> int:
    """What `node` is a constant multiple of."""
    while graph[node].operation not in ("add", "subtract", "where") and _parts(graph, node):
        (node,) = _parts(graph, node)
    return node
