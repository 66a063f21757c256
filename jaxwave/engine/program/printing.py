"""Spelling expressions as C, which is OpenCL C too. The headers of each give the words a meaning.

Every name in the output is made here and every number is printed in hexadecimal, so no text of the
user's reaches the source.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxwave.engine.program.expressions import Expression, needed_by
from jaxwave.engine.program.operations import SPELLINGS

_SPECIAL = {"inf": "INFINITY", "-inf": "-INFINITY", "nan": "NAN"}


class Statement(NamedTuple):
    """A line of C with a `{}` for each of `operands`."""

    template: str
    operands: Sequence[Expression] = ()


class Printer:
    """What depends on parameters alone is computed by `prologue`, which fills `p` before a run."""

    def __init__(self) -> None:
        self.hoisted: dict[Expression, int] = {}

    def function(self, signature: str, statements: Sequence[Statement]) -> str:
        return self._function(signature, statements, hoisting=True)

    def prologue(self) -> str:
        """To be printed after all functions, and put before them."""
        filling = [Statement(f"HOLD({_type(e)}, {k}, {{}});", [e]) for e, k in self.hoisted.items()]
        return self._function("RARE void prologue(PROLOGUE)", filling, hoisting=False)

    def _function(self, signature: str, statements: Sequence[Statement], hoisting: bool) -> str:
        names: dict[Expression, str] = {}
        results = [operand for statement in statements for operand in statement.operands]
        lines = self._computing(results, names, hoisting)
        lines += [
            template.format(*(names[operand] for operand in operands)) if operands else template
            for template, operands in statements
        ]
        return "\n    ".join([f"{signature} {{", *lines]) + "\n}\n"

    def _computing(
        self, results: Sequence[Expression], names: dict[Expression, str], hoisting: bool
    ) -> list[str]:
        """The lines that compute `results`. It adds their names to `names`."""

        def awaited(expression: Expression) -> Sequence[Expression]:
            if expression in names or (hoisting and expression.steady):
                return ()
            lazy = expression.operation == "branch"
            return expression.operands[::2] if lazy else expression.operands

        lines = []
        for expression in needed_by(results, awaited):
            ctype = _type(expression)
            if expression in names:
                continue
            if expression.operation == "literal":
                names[expression] = _literal(expression)
            elif hoisting and expression.steady:
                slot = self.hoisted.setdefault(expression, len(self.hoisted))
                names[expression] = f"HELD({ctype}, {slot})"
            elif expression.operation == "branch":
                # It is computed only if some lane takes it.
                test, yes, no = expression.operands
                name, inside = f"v{expression.number}", dict(names)
                lines += [f"{ctype} {name} = {names[no]};", f"if (any({names[test]})) {{"]
                lines += self._computing([yes], inside, hoisting)
                lines += [f"{name} = CHOOSE({names[test]}, {inside[yes]}, {name});", "}"]
                names[expression] = name
            else:
                names[expression] = f"v{expression.number}"
                lines.append(f"const {ctype} {names[expression]} = {_spelt(expression, names)};")
        return lines


def _type(expression: Expression) -> str:
    return "vec" if expression.kind == "float" else "mask"


def _literal(expression: Expression) -> str:
    if expression.kind == "truth":
        return "ALL" if expression.detail else "NONE"
    text = str(expression.detail)
    if expression.kind == "whole":
        return f"whole({int(text) % 2**64:#x})"
    return f"splat({_SPECIAL.get(text, text)})"


def _spelt(expression: Expression, names: dict[Expression, str]) -> str:
    operands, detail = [names[operand] for operand in expression.operands], expression.detail
    if expression.operation == "argument":
        return str(detail)
    numbers = detail if isinstance(detail, tuple) else ()
    if expression.operation == "lookup":
        part = "twins" if numbers[1] else "values"
        return f"LOOKUP({_type(expression)}, {numbers[0]}, {part}, {operands[0]})"
    template = SPELLINGS[expression.operands[-1].kind][expression.operation]
    return template.format(*operands, detail=", ".join(map(str, numbers)))
