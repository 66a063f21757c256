"""From a function's tangent, which is linear in the tangents given, to its adjoint."""

from collections.abc import Sequence

from jaxwave.engine.jaxprs import needed_by
from jaxwave.engine.program.expressions import Expression, Expressions
from jaxwave.errors import NativeUnavailableError


def transposed(
    maker: Expressions, tangents: Sequence[Expression], cotangents: Sequence[Expression]
) -> dict[Expression, Expression]:
    """The cotangent of each argument and table entry that the `tangents` are linear in."""
    totals: dict[Expression, Expression] = {}

    def add(operand: Expression, part: Expression, sign: str = "add") -> None:
        # A term that is not linear can only be 0.
        if not operand.linear:
            return
        if operand in totals:
            totals[operand] = maker.make(sign, "float", totals[operand], part)
        else:
            totals[operand] = part if sign == "add" else maker.make("neg", "float", part)

    for tangent, cotangent in zip(tangents, cotangents, strict=True):
        add(tangent, cotangent)
    zero = maker.literal(0.0)
    for expression in reversed(needed_by(totals, lambda e: [x for x in e.operands if x.linear])):
        if expression.operation in ("argument", "lookup"):
            continue
        total, maker.in_model = totals.pop(expression), expression.in_model
        match expression.operation, expression.operands:
            case "add" | "sub", [x, y]:
                add(x, total)
                add(y, total, expression.operation)
            case "neg", [x]:
                add(x, total, "sub")
            case "mul", [x, y] if x.linear != y.linear:
                linear, factor = (x, y) if x.linear else (y, x)
                add(linear, maker.make("mul", "float", total, factor))
            case "div", [x, y] if not y.linear:
                add(x, maker.make("div", "float", total, y))
            case "choose" | "branch", [test, x, y] if not test.linear:
                add(x, maker.choose(test, total, zero))
                add(y, maker.choose(test, zero, total))
            case _:
                raise NativeUnavailableError("the model has a derivative rule that is not linear")
    maker.in_model = False
    return totals
