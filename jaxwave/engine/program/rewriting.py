"""Making expressions cheaper, where a change in the last digit can change nothing else.

A quotient by a parameter becomes a product, and successive factors are gathered, so that a node
pays for one. But `sqrt(1 - v / K)` must be 0 at v = K, so some expressions are left *exact*.
"""

from collections.abc import Sequence

from jaxwave.engine.jaxprs import PARTIAL, needed_by
from jaxwave.engine.program.expressions import Expression, Expressions
from jaxwave.engine.program.operations import SMOOTH

# These pass a rounding error on as a rounding error.
_TOLERANT = {"add", "sub", "mul", "neg", "abs", "max", "min", "choose", "branch"}


def rewritten(maker: Expressions, results: Sequence[Expression]) -> dict[Expression, Expression]:
    """What to compute in place of each expression. `results` are those of a whole program."""
    expressions = needed_by(results)
    exact, rewriter = _exact(expressions, results), _Rewriter(maker)
    new: dict[Expression, Expression] = {}
    for old in expressions:
        operation, operands = old.operation, [new[operand] for operand in old.operands]
        if not operands or (operation == "lookup" and old.steady):
            new[old] = old
            continue
        if old.kind == "float" and operation == "mul" and old in exact:
            # A compiler would fuse it with a sum, and round the two as one.
            operation = "rounded_product"
        new[old] = maker.make(operation, old.kind, *operands, detail=old.detail)
        if old.kind == "float" and old not in exact and not old.steady:
            new[old] = rewriter.cheaper(new[old])
    return new


def _exact(expressions: list[Expression], results: Sequence[Expression]) -> set[Expression]:
    """What leads to a comparison, a divisor, a rounding or the like in the model."""
    in_model = [expression for expression in expressions if expression.in_model]
    watched: list[Expression] = []
    if any(e.operation in PARTIAL and not e.steady for e in in_model):
        # Through the state, any rate may push the argument over the edge.
        watched += [x for e in expressions if not e.in_model for x in e.operands] + [*results]
    for expression in in_model:
        if expression.operation not in _TOLERANT | SMOOTH:
            watched += expression.operands[expression.operation == "div" :]

    def sources(expression: Expression) -> list[Expression]:
        through = expression.operation not in SMOOTH and expression.in_model
        return list(expression.operands) if through else []

    return {expression for expression in needed_by(watched, sources) if expression.in_model}


class _Rewriter:
    def __init__(self, maker: Expressions) -> None:
        self._maker = maker
        # Products of a factor that is the same at every node, and another value.
        self._scaled: dict[Expression, tuple[Expression, Expression]] = {}

    def cheaper(self, expression: Expression) -> Expression:
        match expression.operation, expression.operands:
            case "mul", [x, y]:
                return self._product(x, y)
            case "div", [x, y] if y.steady:
                inverse = self._maker.make("div", "float", self._maker.literal(1.0), y)
                return self._product(x, inverse)
            case "neg", [x] if x in self._scaled:
                return self._product(self._maker.literal(-1.0), x)
        return expression

    def _product(self, factor: Expression, other: Expression) -> Expression:
        make = self._maker.make
        if other.uniform:
            factor, other = other, factor
        if not factor.uniform or other.uniform:
            return make("mul", "float", factor, other)
        if other.operation in ("add", "sub") and all(x in self._scaled for x in other.operands):
            terms = (self._product(factor, term) for term in other.operands)
            return make(other.operation, "float", *terms)
        if other in self._scaled:
            inner, other = self._scaled[other]
            steady = factor.steady and inner.steady
            factor = make("gathered_product" if steady else "mul", "float", factor, inner)
        product = make("mul", "float", factor, other)
        self._scaled[product] = factor, other
        return product
