"""Keeping a branch that is not taken out of the derivatives.

Both branches are computed. If one holds log(-1), reverse mode multiplies its NaN by 0, which is
NaN. So an operation that can fail gets a harmless operand wherever its result is not used.
"""

import functools
from collections.abc import Iterator

from jaxwave.models.cell_file.graph import Graph

# The operands that can make a result infinite or NaN.
_RISKY = {
    **dict.fromkeys(("exp", "log", "log10", "sqrt", "arcsin", "arccos"), (0,)),
    "divide": (1,),
    "power": (0, 1),
}
# Every one of those operations is smooth here.
_HARMLESS = 0.5
_MOST_CASES = 6

# Conditions that all have a given value. A node is used if any of its cases holds.
_Case = frozenset[tuple[int, bool]]


def shielded(graph: Graph, results: list[int]) -> list[int]:
    uses, new, started = _uses(graph, results), dict[int, int](), set[int]()

    @functools.cache
    def sources(node: int) -> frozenset[int]:
        return frozenset(graph.needed([node]))

    def remade(node: int) -> int:
        # A condition may come later in the graph than what it shields.
        for each in graph.needed([node], new):
            if each not in new:
                new[each] = shield(each)
        return new[node]

    def shield(node: int) -> int:
        operation, old, detail = graph[node]
        operands = [new[operand] for operand in old]
        inverts = operation == "integer_power" and int(detail) < 0
        started.add(node)
        for k in (0,) if inverts else _RISKY.get(operation, ()):
            if graph.value(old[k]) is not None or frozenset() in uses[node]:
                continue
            # No condition may wait for this node, or turn a constant into something that changes.
            cases = [
                [
                    (condition, value)
                    for condition, value in sorted(case)
                    if all(each in new for each in sources(condition) & started)
                    if graph.reads[old[k]] or not graph.reads[condition]
                ]
                for case in sorted(uses[node], key=sorted)
            ]
            if all(cases):
                used = _any_of(graph, [[(remade(c), value) for c, value in case] for case in cases])
                operands[k] = graph.make("where", used, operands[k], graph.number(_HARMLESS))
        return graph.make(operation, *operands, detail=detail)

    return list(map(remade, results))


def _any_of(graph: Graph, cases: list[list[tuple[int, bool]]]) -> int:
    def joined(operation: str, conditions: list[int]) -> int:
        return functools.reduce(functools.partial(graph.make, operation), conditions)

    tests = [[c if value else graph.make("logical_not", c) for c, value in case] for case in cases]
    return joined("logical_or", [joined("logical_and", each) for each in tests])


def _uses(graph: Graph, results: list[int]) -> dict[int, set[_Case]]:
    uses: dict[int, set[_Case]] = {result: {frozenset()} for result in results}
    for node in reversed(graph.needed(results)):
        operation, operands, _ = graph[node]
        uses[node] = _fewest(uses[node])
        for k, operand in enumerate(operands):
            given: _Case = frozenset()
            if k and operation in ("where", "logical_and", "logical_or"):
                value = k == 1 and operation != "logical_or"
                given = frozenset(_implied(graph, operands[0], value))
            uses.setdefault(operand, set()).update(case | given for case in uses[node])
    return uses


def _implied(graph: Graph, condition: int, value: bool) -> Iterator[tuple[int, bool]]:
    operation, operands, _ = graph[condition]
    if operation == "logical_not":
        yield from _implied(graph, operands[0], not value)
    elif operation == ("logical_and" if value else "logical_or"):
        for operand in operands:
            yield from _implied(graph, operand, value)
    else:
        yield condition, value


def _fewest(cases: set[_Case]) -> set[_Case]:
    """Cases that cover these. What both branches of a condition use does not depend on it."""
    cases = cases | {
        case - {(c, v)} for case in cases for c, v in case if case ^ {(c, v), (c, not v)} in cases
    }
    cases = {case for case in cases if not any(other < case for other in cases)}
    return cases if len(cases) <= _MOST_CASES else {frozenset.intersection(*cases)}
