"""Expressions on single numbers, in which equal parts are one object."""

import dataclasses
from collections.abc import Hashable
from typing import Literal

import numpy as np

from jaxwave.errors import NativeUnavailableError

# A float of the run's precision, an integer of any width, or a truth value.
Kind = Literal["float", "whole", "truth"]

# Beyond this, a C compiler takes minutes.
_MOST_EXPRESSIONS = 150_000


@dataclasses.dataclass(eq=False, slots=True)
class Expression:
    operation: str
    kind: Kind
    operands: tuple["Expression", ...]
    detail: Hashable
    # Operands are made first, so this orders any set of expressions for computing.
    number: int
    # Whether it depends on parameters alone; on these and the step's length; and on a tangent.
    steady: bool
    uniform: bool
    linear: bool
    # Whether a user wrote it, and not a solver.
    in_model: bool = False

    def equals(self, value: float) -> bool:
        return self.operation == "literal" and self.kind == "float" and self.value == value

    @property
    def value(self) -> float:
        """Of a literal float."""
        return float.fromhex(str(self.detail))


class Expressions:
    """Makes expressions, each only once."""

    def __init__(self) -> None:
        self._made: dict[Hashable, Expression] = {}
        self.in_model = False

    def make(
        self, operation: str, kind: Kind, *operands: Expression, detail: Hashable = None
    ) -> Expression:
        key = (operation, kind, detail, *operands)
        if (made := self._made.get(key)) is None:
            if len(self._made) >= _MOST_EXPRESSIONS:
                raise NativeUnavailableError("the model has too many operations to print as C")
            made = self._made[key] = Expression(
                operation,
                kind,
                operands,
                detail,
                number=len(self._made),
                steady=all(operand.steady for operand in operands),
                uniform=all(operand.uniform for operand in operands),
                linear=any(operand.linear for operand in operands),
            )
        made.in_model |= self.in_model
        return made

    def literal(self, value: float | int | bool | np.generic) -> Expression:
        if isinstance(value, bool | np.bool_):
            return self.make("literal", "truth", detail=bool(value))
        if isinstance(value, int | np.integer):
            return self.make("literal", "whole", detail=int(value))
        # As text, -0 differs from 0 and NaN equals itself.
        return self.make("literal", "float", detail=float(value).hex())

    def argument(self, name: str, *, uniform: bool = False, linear: bool = False) -> Expression:
        made = self.make("argument", "float", detail=name)
        made.steady, made.uniform, made.linear = False, uniform, linear
        return made

    def looked_up(self, table: "Table", index: Expression) -> Expression:
        """An entry, by its place in the flattened table, which must be in range."""
        kind: Kind = "float" if table.kind == "float" else "whole"
        made = self.make("lookup", kind, index, detail=(table.number, table.tangent))
        made.linear = table.tangent
        return self.make("ne", "truth", made, self.literal(0)) if table.kind == "truth" else made

    def choose(self, test: Expression, yes: Expression, no: Expression) -> Expression:
        return yes if yes is no else self.make("choose", yes.kind, test, yes, no)


@dataclasses.dataclass(frozen=True)
class Table:
    """An array that arrives at run time, or its tangent."""

    number: int
    shape: tuple[int, ...]
    kind: Kind
    tangent: bool = False
