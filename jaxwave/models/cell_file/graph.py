"""Expressions as numbered nodes, each made once and after its operands.

An operation has its name in NumPy and JAX. The leaves are a "number", a "state", a "constant" and
the "time"; a "named" node is one of the file's own variables.
"""

from collections.abc import Callable, Container, Iterable, Mapping
from typing import NamedTuple

import numpy as np

COMPARISONS = ("less", "less_equal", "equal", "not_equal")
LOGIC = ("logical_and", "logical_or", "logical_not")


class Node(NamedTuple):
    operation: str
    operands: tuple[int, ...] = ()
    # A number's value, a whole exponent, or a name.
    detail: float | str = ""


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        # For each node, the leaves that it reads and that change during a run.
        self.reads: list[frozenset[int]] = []
        self._numbers: dict[Node, int] = {}
        self.zero, self.one = self.number(0), self.number(1)

    def __getitem__(self, node: int) -> Node:
        return self.nodes[node]

    def number(self, value: float) -> int:
        return self.make("number", detail=float(value))

    def value(self, node: int) -> float | None:
        operation, _, detail = self.nodes[node]
        return float(detail) if operation == "number" else None

    def make(self, operation: str, *operands: int, detail: float | str = "") -> int:
        node = Node(operation, operands, detail)
        if node not in self._numbers:
            self._numbers[node] = self._new(node) if (same := self._simpler(node)) is None else same
        return self._numbers[node]

    def _new(self, node: Node) -> int:
        own = frozenset([len(self.nodes)] * (node.operation in ("state", "time")))
        self.reads.append(own.union(*(self.reads[operand] for operand in node.operands)))
        self.nodes.append(node)
        return len(self.nodes) - 1

    def _simpler(self, node: Node) -> int | None:
        operation, operands, detail = node
        values = list(map(self.value, operands))
        if operands and None not in values and operation != "named":
            return self.number(float(computed(operation, np.array(values), detail)))
        match operation, values:
            case ("add" | "subtract", [_, 0]) | ("multiply" | "divide", [_, 1]):
                return operands[0]
            case ("add", [0, _]) | ("multiply", [1, _]):
                return operands[1]
            case ("multiply" | "divide", [0, _]) | ("multiply", [_, 0]):
                return self.zero
            case ("subtract", [0, _]) | ("multiply", [-1, _]):
                return self.make("negative", operands[1])
            case "where", [float(holds), _, _]:
                return operands[1 if holds else 2]
            case "where", _ if operands[1] == operands[2]:
                return operands[1]
            case "integer_power", _ if detail in (0, 1):
                return operands[0] if detail else self.one
        return None

    def add(self, one: int, other: int) -> int:
        return self.make("add", one, other)

    def subtract(self, one: int, other: int) -> int:
        return self.make("subtract", one, other)

    def multiply(self, one: int, other: int) -> int:
        return self.make("multiply", one, other)

    def divide(self, one: int, other: int) -> int:
        return self.make("divide", one, other)

    def power(self, base: int, exponent: int) -> int:
        return self.make("integer_power", base, detail=exponent)

    def needed(self, results: Iterable[int], done: Container[int] = ()) -> list[int]:
        """The nodes that lead to `results`, in order, back to those that are `done`."""
        found, waiting = set[int](), list(results)
        while waiting:
            if (node := waiting.pop()) not in found and node not in done:
                found.add(node)
                waiting += self.nodes[node].operands
        return sorted(found)

    def names(self, operation: str, results: Iterable[int]) -> set[str]:
        """Those of the constants, states or named nodes that lead to `results`."""
        nodes = (self.nodes[node] for node in self.needed(results))
        return {str(node.detail) for node in nodes if node.operation == operation}

    def remade(self, node: int, new: Mapping[int, int]) -> int:
        """The same operation on new operands."""
        operation, operands, detail = self.nodes[node]
        return self.make(operation, *(new[operand] for operand in operands), detail=detail)

    def rewritten(self, results: list[int], rule: Callable[[int, int], int]) -> list[int]:
        """With `rule(old, remade)` in place of each node, from the leaves upwards."""
        new: dict[int, int] = {}
        for node in self.needed(results):
            new[node] = rule(node, self.remade(node, new))
        return [new[result] for result in results]

    def replaced(self, results: list[int], changes: Mapping[int, int]) -> list[int]:
        return self.rewritten(results, changes.get)

    def unnamed(self, results: list[int]) -> list[int]:
        def rule(_: int, node: int) -> int:
            return self[node].operands[0] if self[node].operation == "named" else node

        return self.rewritten(results, rule)

    def listing(self, results: list[int]) -> "Listing":
        """Depth first, so that the order in which the nodes were made does not count."""
        places, waiting = dict[int, int](), results[::-1]
        while waiting:
            if missing := [k for k in self.nodes[waiting[-1]].operands if k not in places]:
                waiting += missing[::-1]
            else:
                places.setdefault(waiting.pop(), len(places))
        nodes = (self.nodes[node] for node in places)
        return Listing(
            tuple(
                node._replace(operands=tuple(places[k] for k in node.operands)) for node in nodes
            ),
            tuple(places[result] for result in results),
        )

    def take(self, listing: "Listing") -> list[int]:
        """The results of a listing, as nodes of this graph."""
        made: list[int] = []
        for operation, operands, detail in listing.nodes:
            made.append(self.make(operation, *(made[k] for k in operands), detail=detail))
        return [made[result] for result in listing.results]


class Listing(NamedTuple):
    """Only what some results need, as plain values that can be compared and pickled."""

    nodes: tuple[Node, ...]
    results: tuple[int, ...]


def computed(operation: str, values: Iterable[np.ndarray], detail: float | str) -> np.ndarray:
    with np.errstate(all="ignore"):
        if operation == "integer_power":
            return np.power(next(iter(values)), float(detail))
        return np.asarray(getattr(np, operation)(*values), float)
