"""The C for a program's functions: as they are, with tangents, or with adjoints.

Loops pass numbers as `real`, which holds a value and, in a tangent's loop, its tangent. Beside a
function `f` there may be `f_along`, a directional derivative, and `f_back`, which takes the
results' cotangents last, returns those of the arguments, and adds those of the tables to `sums`.
"""

import dataclasses
import enum
import functools
from collections.abc import Collection, Iterator, Sequence
from importlib import resources
from typing import NamedTuple

import numpy as np

from jaxwave.engine.program.arrays import Value
from jaxwave.engine.program.expressions import Expression
from jaxwave.engine.program.operations import DEFINITIONS
from jaxwave.engine.program.printing import Printer, Statement, slow_calls
from jaxwave.engine.program.reading import Reader
from jaxwave.engine.program.rewriting import rewritten
from jaxwave.engine.program.tracing import Function, Program
from jaxwave.engine.program.transposing import transposed

# The name of the one argument that changes from step to step, but not from node to node.
STEP_LENGTH = "length"


class Mode(enum.Enum):
    VALUE = "values"
    TANGENT = "forward derivatives"
    ADJOINT = "reverse derivatives"


class Moving(NamedTuple):
    """What has a tangent. A tangent of 0 is not as good as none, since 0 times inf is NaN."""

    tables: Collection[int] = ()
    # Arguments, or single numbers of them, that have none in any function.
    still: Collection[str] = ()


class Printed(NamedTuple):
    text: str
    # How many numbers its prologue works out.
    hoisted: int


def printed(program: Program, mode: Mode, moving: Moving) -> Printed:
    writer = _Writer(moving)
    drafts = [draft for f in program.functions.values() for draft in writer.drafts(f, mode)]
    if mode == Mode.ADJOINT:
        drafts.append(writer.epilogue())
    results = [x for draft in drafts for statement in draft.body for x in statement.operands]
    new, printer, functions = rewritten(writer.reader, results), Printer(), []
    for signature, body, opening in drafts:
        body = [Statement(text, [new[x] for x in xs]) for text, xs in body]
        functions.append(
            printer.tiled(signature, body, opening)
            if opening
            else printer.function(signature, body)
        )
    hoisted = len(printer.hoisted) + 1
    sizes = f"enum {{ HOISTED = {hoisted}, SUMS = {len(writer.sums) + 1} }};"
    return Printed("\n".join([sizes, printer.prologue(), *functions]), hoisted)


def preamble() -> str:
    """What printed functions need after a backend's own arithmetic, and before its tables."""
    return "\n".join([*DEFINITIONS, text_of(__package__, "real.h")])


@functools.cache
def text_of(package: str, path: str) -> str:
    return resources.files(package).joinpath(path).read_text()


def has_slow_calls(function: Function) -> bool:
    writer = _Writer(Moving())
    results = writer.reader.read(function.jaxpr, writer.inputs(function))
    return bool(slow_calls(results))


class _Draft(NamedTuple):
    signature: str
    body: list[Statement]
    # Of a tiled function, the line that finds one row's arguments.
    opening: str = ""


class _Argument(NamedTuple):
    """A list, or with no `size` one number."""

    name: str
    size: int | None
    ctype: str = "const real"

    def declared(self, tiled: bool) -> str:
        prefix = "all_" * tiled
        return f"real {self.name}" if self.size is None else f"{self.ctype} *{prefix}{self.name}"


class _Writer:
    def __init__(self, moving: Moving) -> None:
        self.reader, self.moving = Reader(), moving
        # The table entries whose cotangents are summed while the loop runs.
        self.sums: dict[Expression, int] = {}

    def drafts(self, function: Function, mode: Mode) -> Iterator[_Draft]:
        differentiable = function.fixed is not None
        if mode == Mode.TANGENT and differentiable:
            yield self._returning(function, "", [], *self._tangent(function))
        else:
            results = self.reader.read(function.jaxpr, self.inputs(function))
            yield self._returning(function, "", [], results)
        if mode != Mode.VALUE and function.along:
            yield self._along(function)
        if mode == Mode.ADJOINT and differentiable:
            yield self._back(function)

    def epilogue(self) -> _Draft:
        signature = "RARE void epilogue(CONSTANTS, const vec *sums)"
        return _Draft(signature, [_deposit(x, f"sums[{k}]") for x, k in self.sums.items()])

    def _number(self, name: str, text: str, linear: bool = False) -> np.ndarray:
        return np.array(self.reader.argument(text, uniform=name == STEP_LENGTH, linear=linear))

    def inputs(self, function: Function) -> list[Value]:
        numbers = [self._number(name, f"{text}.value") for name, text in function.numbers()]
        return [*function.tables, *numbers]

    def _pushed(
        self, function: Function, tangents: dict[int, Value]
    ) -> tuple[list[Expression], list[Expression]]:
        """The results and their tangents, given those of some inputs."""
        inputs = [*self.inputs(function), *tangents.values()]
        results = self.reader.read(function.differentiated(list(tangents)), inputs)
        return results[: len(results) // 2], results[len(results) // 2 :]

    def _tangent(self, function: Function) -> tuple[list[Expression], list[Expression]]:
        tangents: dict[int, Value] = {
            k: dataclasses.replace(table, tangent=True)
            for k, table in enumerate(function.tables)
            if table.number in self.moving.tables
        }
        still = {*(function.fixed or ()), *self.moving.still}
        for k, (name, text) in enumerate(function.numbers(), start=len(function.tables)):
            if not {name, text} & still:
                tangents[k] = self._number(name, f"{text}.tangent", linear=True)
        return self._pushed(function, tangents)

    def _along(self, function: Function) -> _Draft:
        tangents: dict[int, Value] = {
            k: self._number("", f"d_{text}.value")
            for k, (name, text) in enumerate(function.numbers(), start=len(function.tables))
            if name in function.along
        }
        extra = [_Argument(f"d_{name}", function.arguments[name]) for name in function.along]
        slopes = self._pushed(function, tangents)[1]
        return self._returning(function._replace(rare=True), "_along", extra, slopes)

    def _returning(
        self, function: Function, suffix: str, extra: list[_Argument], *parts: Sequence[Expression]
    ) -> _Draft:
        real = "(real){{" + ", ".join(["{}"] * len(parts)) + "}}"
        results = list(zip(*parts, strict=True))
        if not function.returns_list:
            body = [Statement(f"return {real};", results[0])]
            return _drafted(function, "real", suffix, extra, body)
        body = [Statement(f"out[{k}] = {real};", result) for k, result in enumerate(results)]
        return _drafted(
            function, "void", suffix, [*extra, _Argument("out", len(body), "real")], body
        )

    def _back(self, function: Function) -> _Draft:
        tangents = self._tangent(function)[1]
        bars = [f"bar[{k}]" if function.returns_list else "bar" for k in range(len(tangents))]
        seeds = [self.reader.argument(f"{bar}.value") for bar in bars]
        totals = transposed(self.reader, tangents, seeds)
        returned = f"struct {function.name}_bar"
        body = [Statement(f"{returned} out;")]
        for name, text in function.numbers():
            # Adding -0 changes nothing, so a compiler drops the sum.
            tangent = self._number(name, f"{text}.tangent", linear=True).item()
            total = totals.pop(tangent, self.reader.literal(-0.0))
            body.append(Statement(f"out.{text}.value = {{}};", [total]))
        for entry, total in totals.items():
            if entry.steady:
                slot = self.sums.setdefault(entry, len(self.sums))
                body.append(Statement(f"sums[{slot}] += {{}};", [total]))
            else:
                body.append(_deposit(entry, "{}", total))
        fields = " ".join(
            f"real {name};" if size is None else f"real {name}[{size}];"
            for name, size in function.arguments.items()
        )
        extra = [
            _Argument("bar", len(bars) if function.returns_list else None),
            _Argument("sums", 0, "vec"),
        ]
        if function.tiled:
            extra, body = (
                [*extra, _Argument("found", 1, returned)],
                [*body, Statement("*found = out;")],
            )
            draft = _drafted(function, "void", "_back", extra, body)
        else:
            draft = _drafted(function, returned, "_back", extra, [*body, Statement("return out;")])
        return draft._replace(signature=f"{returned} {{ {fields} }};\n{draft.signature}")


def _deposit(entry: Expression, amount: str, *operands: Expression) -> Statement:
    assert isinstance(entry.detail, tuple)
    text = f"deposit(tables + {entry.detail[0]}, {{}}, {amount});"
    return Statement(text, [*entry.operands, *operands])


def _drafted(
    function: Function, returned: str, suffix: str, extra: list[_Argument], body: list[Statement]
) -> _Draft:
    arguments, tiled = (
        [*(_Argument(*x) for x in function.arguments.items()), *extra],
        function.tiled,
    )
    declared = ["CONSTANTS", *["int count"] * tiled, *(x.declared(tiled) for x in arguments)]
    placing = "TILED_FUNCTION" if tiled else "RARE" if function.rare else "INLINE"
    signature = f"{placing} {returned} {function.name}{suffix}({', '.join(declared)})"
    lists = [x for x in arguments if tiled and x.size is not None]
    opening = (f"{x.ctype} *restrict {x.name} = all_{x.name} + t * {x.size};" for x in lists)
    return _Draft(signature, body, " ".join(opening))
