"""Cancelling the factor that makes a quotient 0 / 0, as in x / (exp(x) - 1).

For each *root*, an expression at whose zero some divisor vanishes, every node is written as a power
of the root times a regular part. A difference of exponentials joins in through Bernoulli's function
B(u) = u / (exp(u) - 1), which is smooth. Powers then cancel wherever a product joins them, so the
spelling does not matter, and nor do the variables over which the file has spread it.
"""

from collections.abc import Iterator
from typing import NamedTuple

from jaxwave.models.cell_file.forms import Forms

# A file's own way around a singularity is a branch that is taken within this many mV of it.
_NARROW = 0.02


class _Part(NamedTuple):
    """The root to the power `order`, times `top / bottom`."""

    order: int
    top: int
    bottom: int


class _Difference(NamedTuple):
    """`scale * (exp(exponent) - 1)`."""

    scale: int
    exponent: int
    # Whether the exponent is the file's own, with nothing added to it.
    plain: bool


def regular(forms: Forms, results: list[int], voltage: int) -> list[int]:
    """`results`, with no removable singularity left of the kinds that are known here."""
    graph = forms.graph
    # A file's own branch has the right value, but a derivative of 0.
    for root in _distinct(forms, [root for root, _ in _windows(forms, results, voltage).values()]):
        windows = _windows(forms, results, voltage)
        outside = {
            condition: graph.number(not inside)
            for condition, (place, inside) in windows.items()
            if forms.multiple(place, root)
        }
        opened = graph.replaced(results, outside)
        cancelled = _Cancelling(forms, root).through(opened)
        if cancelled != opened and not _Cancelling(forms, root).has_pole(cancelled):
            results = cancelled
    for always in (True, False):
        for root in _distinct(forms, list(_roots(forms, results))):
            results = _Cancelling(forms, root, always).through(results)
    return results


def _distinct(forms: Forms, roots: list[int]) -> list[int]:
    kept: list[int] = []
    for root in dict.fromkeys(roots):
        if not any(forms.multiple(root, other) for other in kept):
            kept.append(root)
    return kept


def _roots(forms: Forms, results: list[int]) -> Iterator[int]:
    """The factors of the divisors, where they are sums of states or exponents of a difference."""
    graph = forms.graph
    waiting = [
        node.operands[-1]
        for node in map(graph.__getitem__, graph.needed(results))
        if node.operation == "divide"
        or (node.operation == "integer_power" and int(node.detail) < 0)
    ]
    seen = set[int]()
    while waiting:
        if (node := waiting.pop()) in seen or not graph.reads[node]:
            continue
        seen.add(node)
        operation, operands, _ = graph[node]
        if operation in ("multiply", "divide", "negative", "integer_power"):
            waiting += operands
        elif difference := _difference(forms, node):
            yield _core(forms, difference.exponent)
            waiting.append(difference.exponent)
        elif all(graph[term].operation == "state" for term in forms.terms(node)):
            yield node
        elif operation == "where":
            waiting += operands[1:]


def _core(forms: Forms, node: int) -> int:
    """Without its constant factors."""
    graph = forms.graph
    while True:
        operation, operands, _ = graph[node]
        changing = [operand for operand in operands if graph.reads[operand]]
        scaled = operation in ("multiply", "negative") and len(changing) == 1
        if not (scaled or (operation == "divide" and changing == [operands[0]])):
            return node
        node = changing[0]


def _difference(forms: Forms, node: int) -> _Difference | None:
    """If `node` is `a exp(p) - b exp(q)`, where q may be 0."""
    graph = forms.graph
    if graph[node].operation not in ("add", "subtract") or len(form := forms.of(node)) != 2:
        return None
    (one, a), (other, b) = sorted(form.items(), reverse=True)
    p, q = _logarithm(forms, one), _logarithm(forms, other)
    if p is None or q is None:
        return None
    scale = graph.make("negative", b)
    ratio = forms.values(graph.divide(a, scale))
    if not 0 < ratio[0] < float("inf"):
        return None
    plain = bool((ratio == 1).all())
    shift = graph.zero if plain else graph.make("log", graph.divide(a, scale))
    return _Difference(graph.multiply(scale, other), graph.add(graph.subtract(p, q), shift), plain)


def _logarithm(forms: Forms, node: int) -> int | None:
    """Of a product of exponentials and positive constants."""
    graph = forms.graph
    operation, operands, detail = graph[node]
    if not graph.reads[node]:
        return graph.make("log", node) if forms.values(node)[0] > 0 else None
    if operation == "exp":
        return operands[0]
    if operation not in ("multiply", "divide", "integer_power", "power"):
        return None
    if (first := _logarithm(forms, operands[0])) is None:
        return None
    if operation in ("integer_power", "power"):
        return graph.multiply(first, operands[1] if operands[1:] else graph.number(float(detail)))
    if (second := _logarithm(forms, operands[1])) is None:
        return None
    return graph.make("add" if operation == "multiply" else "subtract", first, second)


class _Cancelling:
    """Unless `always`, a factor counts if its zero is the root's at the file's own constants."""

    def __init__(self, forms: Forms, root: int, always: bool = True) -> None:
        self.forms, self.graph, self.root, self.always = forms, forms.graph, root, always
        self._parts: dict[int, _Part] = {}
        self._cancelled = set[int]()

    def through(self, results: list[int]) -> list[int]:
        def rule(_: int, node: int) -> int:
            part = self.part(node)
            if node not in self._cancelled or part.order < 0:
                return node
            whole = self._over(part, 0)
            self._parts[whole] = part if part.order else _Part(0, whole, self.graph.one)
            return whole

        return self.graph.rewritten(results, rule)

    def has_pole(self, results: list[int]) -> bool:
        return any(self.part(node).order < 0 for node in self.graph.needed(results))

    def part(self, node: int) -> _Part:
        if node not in self._parts:
            near = self.graph.reads[node] >= self.graph.reads[self.root]
            part = self._found(node) if near else None
            kept = part is not None and (part.order or node in self._cancelled)
            self._parts[node] = part if part and kept else _Part(0, node, self.graph.one)
        return self._parts[node]

    def _over(self, part: _Part, order: int) -> int:
        """Its value, divided by the root to this power."""
        graph = self.graph
        top = graph.multiply(graph.power(self.root, part.order - order), part.top)
        return graph.divide(top, part.bottom)

    def _found(self, node: int) -> _Part | None:
        graph = self.graph
        operation, operands, detail = graph[node]
        if node == self.root:
            return _Part(1, graph.one, graph.one)
        if operation in ("multiply", "divide"):
            one, other = map(self.part, operands)
            other = other if operation == "multiply" else _inverse(other)
            if one.order * other.order < 0:
                self._cancelled.add(node)
            if one.order or other.order:
                tops, bottoms = (one.top, other.top), (one.bottom, other.bottom)
                return _Part(
                    one.order + other.order, graph.multiply(*tops), graph.multiply(*bottoms)
                )
        elif operation == "negative" and (part := self.part(operands[0])).order:
            return part._replace(top=graph.make("negative", part.top))
        elif operation == "integer_power" and (part := self.part(operands[0])).order:
            (order, top, bottom), n = part if int(detail) > 0 else _inverse(part), abs(int(detail))
            return _Part(n * order, graph.power(top, n), graph.power(bottom, n))
        elif operation in ("add", "subtract", "where"):
            return self._multiple(node, self.always) or self._exponential(node) or self._sum(node)
        return self._multiple(node, self.always) if operation == "state" else None

    def _multiple(self, node: int, always: bool) -> _Part | None:
        graph = self.graph
        if (found := self.forms.multiple(node, self.root, always=always)) is None:
            return None
        factor, gap = found
        if gap != graph.zero:
            # Other constants make a true pole, and so this keeps it.
            safe = graph.make(
                "where", graph.make("equal", self.root, graph.zero), graph.one, self.root
            )
            factor = graph.add(factor, graph.divide(gap, safe))
        return _Part(1, factor, graph.one)

    def _exponential(self, node: int) -> _Part | None:
        graph = self.graph
        if (difference := _difference(self.forms, node)) is None:
            return None
        scale, exponent, plain = difference
        part = self.part(exponent) if plain else self._multiple(exponent, True)
        if part is None or part.order <= 0:
            return None
        bernoulli = graph.make("bernoulli", exponent, graph.make("exp", exponent))
        top, bottom = graph.multiply(scale, part.top), graph.multiply(part.bottom, bernoulli)
        return _Part(part.order, top, bottom)

    def _sum(self, node: int) -> _Part | None:
        """A power of the root that both terms, or both branches, can spare."""
        graph = self.graph
        operation, (*condition, one, other), _ = graph[node]
        order = min(self.part(term).order for term in (one, other) if term != graph.zero)
        if not order:
            return None
        terms = (k if k == graph.zero else self._over(self.part(k), order) for k in (one, other))
        return _Part(order, graph.make(operation, *condition, *terms), graph.one)


def _inverse(part: _Part) -> _Part:
    return _Part(-part.order, part.bottom, part.top)


def _windows(forms: Forms, results: list[int], voltage: int) -> dict[int, tuple[int, bool]]:
    """Conditions that single out one potential: a root there, and their value at it."""
    graph, found = forms.graph, dict[int, tuple[int, bool]]()

    def slope(node: int) -> float:
        """By the potential; 0 unless it is a sum of terms among which that is one."""
        return float(forms.values(forms.of(node).get(voltage, graph.zero))[0])

    for node in graph.needed(results):
        operation, operands, _ = graph[node]
        if voltage not in graph.reads[node]:
            continue
        if operation in ("equal", "not_equal") and slope(root := graph.subtract(*operands)):
            found[node] = root, operation == "equal"
        elif operation in ("less", "less_equal"):
            for inside, (size, bound) in ((True, operands), (False, operands[::-1])):
                kind, inner, detail = graph[size]
                power = {("abs", ""): 1, ("integer_power", 2): 2}.get((kind, detail))
                widest = (_NARROW * abs(slope(inner[0]))) ** power if power else 0.0
                if not graph.reads[bound] and 0 <= forms.values(bound)[0] < widest:
                    found[node] = inner[0], inside
        elif operation in ("logical_and", "logical_or"):
            if any(graph[side].operation not in ("less", "less_equal") for side in operands):
                continue
            one, other = (graph.subtract(*graph[side].operands) for side in operands)
            if forms.terms(one) == forms.terms(other) and slope(one) * slope(other) < 0:
                # Each is scaled to a distance in mV from its own edge.
                one, other = (graph.divide(k, forms.of(k)[voltage]) for k in (one, other))
                edges = [forms.values(forms.offset(k))[0] for k in (one, other)]
                if abs(edges[0] - edges[1]) < 2 * _NARROW:
                    middle = graph.multiply(graph.number(0.5), graph.add(one, other))
                    found[node] = middle, operation == "logical_and"
    return found
