"""Reading an expression as a sum of terms, each a constant times something that changes."""

from collections.abc import Mapping

import numpy as np

from jaxwave.models.cell_file.graph import Graph, computed

# For each node that changes, its coefficient. The node of the number 1 has the constant term.
Form = dict[int, int]

_TRIALS = 4
_ROUNDING = 1e-12


class Forms:
    """Constants are compared by value: at the file's own, and at a few others nearby."""

    def __init__(self, graph: Graph, defaults: Mapping[str, float]) -> None:
        self.graph, self._defaults = graph, defaults
        self._forms: dict[int, Form] = {}
        self._values: dict[int, np.ndarray] = {}
        self._random = np.random.default_rng(0)

    def of(self, node: int) -> Form:
        # In order, since a long sum is too deep for recursion.
        for each in self.graph.needed([node], self._forms):
            self._forms[each] = self._read(each)
        return self._forms[node]

    def _read(self, node: int) -> Form:
        graph = self.graph
        operation, operands, _ = graph[node]
        if not graph.reads[node]:
            return {graph.one: node}
        forms = [self._forms[operand] for operand in operands]
        match operation, [bool(graph.reads[operand]) for operand in operands]:
            case ("add" | "subtract" | "negative", _):
                return self._termwise(operation, (), forms)
            case ("where", [False, _, _]):
                return self._termwise(operation, operands[:1], forms[1:])
            case ("multiply", [False, True]):
                return self._termwise(operation, operands[:1], forms[1:])
            case ("multiply" | "divide", [True, False]):
                return {term: graph.make(operation, c, operands[1]) for term, c in forms[0].items()}
        return {node: graph.one}

    def _termwise(self, operation: str, first: tuple[int, ...], forms: list[Form]) -> Form:
        graph = self.graph
        combined = {
            term: graph.make(operation, *first, *(form.get(term, graph.zero) for form in forms))
            for term in dict.fromkeys(term for form in forms for term in form)
        }
        return {term: c for term, c in combined.items() if c != graph.zero}

    def terms(self, node: int) -> list[int]:
        """Those that change."""
        return sorted(self.of(node).keys() - {self.graph.one})

    def offset(self, node: int) -> int:
        return self.of(node).get(self.graph.one, self.graph.zero)

    def values(self, constant: int) -> np.ndarray:
        """The first is at the file's own constants."""
        for each in self.graph.needed([constant], self._values):
            self._values[each] = self._evaluated(each)
        return self._values[constant]

    def _evaluated(self, node: int) -> np.ndarray:
        operation, operands, detail = self.graph[node]
        if operation == "number":
            return np.full(_TRIALS, float(detail))
        if operation == "constant":
            value = np.full(_TRIALS, self._defaults[str(detail)])
        else:
            value = computed(operation, [self._values[operand] for operand in operands], detail)
        if operation not in ("constant", "where", "floor", "ceil"):
            return value
        # A small change to a flag would not show what it can do, so what it chooses moves too.
        moves = np.append(0.0, self._random.uniform(0.01, 0.1, _TRIALS - 1))
        return np.where(value == 0, moves, value * (1 + moves))

    def multiple(self, node: int, of: int, *, always: bool = True) -> tuple[int, int] | None:
        """The constants in `node = factor * of + gap`, if the gap is 0.

        Unless `always`, it need be 0 only at the file's own constants.
        """
        graph, terms = self.graph, self.terms(of)
        if not terms or graph.reads[node] != graph.reads[of] or self.terms(node) != terms:
            return None
        form, other = self.of(node), self.of(of)
        factor = graph.divide(form[terms[0]], other[terms[0]])

        def agree(one: int, another: int) -> np.ndarray:
            with np.errstate(all="ignore"):
                expected = self.values(factor) * self.values(another)
            return np.isclose(self.values(one), expected, rtol=_ROUNDING, atol=0)

        offsets = agree(self.offset(node), self.offset(of))
        if not offsets[0] or not all(agree(form[term], other[term]).all() for term in terms):
            return None
        if offsets.all():
            return factor, graph.zero
        gap = graph.subtract(self.offset(node), graph.multiply(factor, self.offset(of)))
        return None if always else (factor, gap)

    def gathered(self, node: int) -> int:
        """With one product and one sum, if it has one term that changes."""
        if len(terms := self.terms(node)) != 1:
            return node
        product = self.graph.multiply(self.of(node)[terms[0]], terms[0])
        return self.graph.add(product, self.offset(node))
