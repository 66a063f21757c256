"""Spelling expressions as C, which is OpenCL C too. The headers of each give the words a meaning.

Every name in the output is made here and every number is printed in hexadecimal, so no text of the
user's reaches the source.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxwave.engine.jaxprs import needed_by
from jaxwave.engine.program.expressions import Expression
from jaxwave.engine.program.operations import SLOW, SPELLINGS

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

    def tiled(self, signature: str, statements: Sequence[Statement], opening: str) -> str:
        """A function of `count` rows, each of which gets its arguments from the `opening`.

        A row alone would be one long chain of exponentials, each waiting for the last. So all rows
        go up to their first slow functions, those are computed together, and so on.
        """
        results = [operand for statement in statements for operand in statement.operands]
        names: dict[Expression, str] = {}
        lines = []

        def for_each_row(body: Sequence[str]) -> None:
            lines.extend(["for (int t = 0; t < count; t++) {", opening, *body, "}"])

        for stage, calls in enumerate(slow_calls(results)):
            earlier = set(names)
            body = self._computing([call.operands[0] for call in calls], names, hoisting=True)
            after = []
            for operation in dict.fromkeys(call.operation for call in calls):
                alike, array = [c for c in calls if c.operation == operation], f"{operation}{stage}"
                lines.append(f"vec {array}[TILE_ROWS * {len(alike)}];")
                for k, call in enumerate(alike):
                    names[call] = f"{array}[t * {len(alike)} + {k}]"
                    body.append(f"{names[call]} = {names[call.operands[0]]};")
                after.append(f"each_{operation}({array}, count * {len(alike)});")
            live = set(needed_by(results, lambda e: () if e in names else e.operands))
            for made in [e for e in names if e not in earlier and not (e.steady or e in calls)]:
                name = names.pop(made)
                if made in live and made.operation != "argument":
                    lines.append(f"{_type(made)} kept{made.number}[TILE_ROWS];")
                    names[made] = f"kept{made.number}[t]"
                    body.append(f"{names[made]} = {name};")
            for_each_row(body)
            lines += after
        for_each_row(self._body(statements, names, hoisting=True))
        return _braced(signature, lines)

    def prologue(self) -> str:
        """To be printed after all functions, and put before them."""
        filling = [Statement(f"HOLD({_type(e)}, {k}, {{}});", [e]) for e, k in self.hoisted.items()]
        return self._function("RARE void prologue(PROLOGUE)", filling, hoisting=False)

    def _function(self, signature: str, statements: Sequence[Statement], hoisting: bool) -> str:
        return _braced(signature, self._body(statements, {}, hoisting))

    def _body(
        self, statements: Sequence[Statement], names: dict[Expression, str], hoisting: bool
    ) -> list[str]:
        results = [operand for statement in statements for operand in statement.operands]
        return self._computing(results, names, hoisting) + [
            template.format(*(names[operand] for operand in operands)) if operands else template
            for template, operands in statements
        ]

    def _computing(
        self, results: Sequence[Expression], names: dict[Expression, str], hoisting: bool
    ) -> list[str]:
        """The lines that compute `results`. It adds their names to `names`."""

        def awaited(expression: Expression) -> Sequence[Expression]:
            known = expression in names or (hoisting and expression.steady)
            return () if known else _always_needed(expression)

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


def _braced(signature: str, lines: Sequence[str]) -> str:
    return "\n    ".join([f"{signature} {{", *lines]) + "\n}\n"


def _always_needed(expression: Expression) -> Sequence[Expression]:
    return expression.operands[::2] if expression.operation == "branch" else expression.operands


def slow_calls(results: Sequence[Expression]) -> list[list[Expression]]:
    """In stages, each of which needs only those before it."""
    depths: dict[Expression, int] = {}
    stages: dict[int, list[Expression]] = {}
    for expression in needed_by(results, _always_needed):
        depths[expression] = max((depths[x] for x in _always_needed(expression)), default=0)
        if expression.operation in SLOW and not expression.steady:
            depths[expression] += 1
            stages.setdefault(depths[expression], []).append(expression)
    return [stages[depth] for depth in sorted(stages)]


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
