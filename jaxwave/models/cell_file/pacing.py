"""Finding the stimulus with which a file paces itself."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from jaxwave.models.cell_file.graph import Graph, computed

_STIMULUS = re.compile(r"stim|^i_?(st|app|ext|inj|pulse|pace)", re.IGNORECASE)
# At one of these times, in ms, a pulse or a step is off.
_TIMES = np.append(0.0, np.geomspace(1e-3, 1e7, 400))
_OFF = 1e-9


def stimuli(
    graph: Graph, rates: list[int], potential: int, defaults: Mapping[str, float]
) -> Iterator[int]:
    """The currents that are added to the `potential`'s rate, and follow the clock alone.

    One that is named as a stimulus may also follow the states, be scaled by them, or be added to
    another rate.
    """
    time = graph.make("time")
    waiting, seen = [(rate, rate == potential) for rate in rates], set[tuple[int, bool]]()
    while waiting:
        node, added = waiting.pop()
        if time not in graph.reads[node] or (node, added) in seen:
            continue
        seen.add((node, added))
        operation, operands, _ = graph[node]
        parts, clocked = _parts(graph, node), graph.reads[node] == {time}
        if operation != "named":
            whole = added and clocked and not parts
        elif any(_is_called_so(graph, part) for part in _within(graph, node)):
            # A sum of a stimulus and a steady current keeps the latter.
            whole = False
        else:
            whole = _is_called_so(graph, node)
            whole |= added and clocked and _is_a_current(graph, node, defaults)
            added &= not clocked
        if not whole:
            waiting += [(part, added) for part in parts]
            if not parts and operation in ("multiply", "divide"):
                waiting += [(part, False) for part in operands[: 1 + (operation == "multiply")]]
        elif (core := _core(graph, node)) != time:
            # Other equations may use the same current in other units.
            yield core
        elif _is_called_so(graph, node):
            yield node


def _is_a_current(graph: Graph, node: int, defaults: Mapping[str, float]) -> bool:
    """By its name, or since it is sometimes off. A reversal potential that drifts is neither."""
    if str(graph[node].detail).rpartition(".")[2].startswith(("i", "I")):
        return True
    values: dict[int, np.ndarray] = {}
    (node,) = graph.unnamed([node])
    for each in graph.needed([node]):
        operation, operands, detail = graph[each]
        if operands:
            values[each] = computed(operation, [values[k] for k in operands], detail)
        elif operation == "time":
            values[each] = _TIMES
        else:
            values[each] = np.asarray(detail if operation == "number" else defaults[str(detail)])
    return bool((np.abs(values[node]) < _OFF).any())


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


def _within(graph: Graph, node: int) -> set[int]:
    found, waiting = set[int](), _parts(graph, node)
    while waiting:
        if (part := waiting.pop()) not in found:
            found.add(part)
            waiting += _parts(graph, part)
    return found


def _core(graph: Graph, node: int) -> int:
    """What `node` is a constant multiple of."""
    while graph[node].operation not in ("add", "subtract", "where") and _parts(graph, node):
        (node,) = _parts(graph, node)
    return node
