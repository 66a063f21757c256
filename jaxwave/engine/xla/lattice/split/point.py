"""A cell's terms and their slopes at given values, each computed alone and only once.

A cell's Jacobian is sparse, and tracing the whole cell for each column would take most of a first
answer's time.
"""

import copy
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwave.engine.jaxprs import PARTIAL, needed_by, of_moving
from jaxwave.engine.xla.lattice.split.formulas import Formulas, Term, downstream


class Point:
    """Points that are made from one another share what they can."""

    def __init__(
        self, formulas: Formulas, unknowns: Sequence[Array], parameters: Sequence[Array]
    ) -> None:
        self.unknowns, self.formulas = list(unknowns), formulas
        self._inputs = formulas.fixed | dict(zip(formulas.parameters, parameters, strict=True))
        self._flips: Mapping[Term, Array] = {}
        # The terms that may leave their domain here, and the functions that are watched for it.
        self._guarded, self._watched = frozenset[Term](), PARTIAL
        # By the identities of what a term depends on, which `_alive` keeps unique.
        self._known: dict[Hashable, Array | None] = {}
        self._alive: list[Point] = [self]

    def moved(self, changes: Mapping[int, Array]) -> Self:
        point = copy.copy(self)
        point.unknowns = [changes.get(k, x) for k, x in enumerate(self.unknowns)]
        self._alive.append(point)
        return point

    def probed(self, unknown: int, value: Array) -> Self:
        """Moved to where the model may never go. It gives no NaN, even outside a domain."""
        point = self.moved({unknown: value})
        point._guarded = frozenset(x for x in self.formulas.terms if unknown in x.reads)
        point._watched = PARTIAL | {"exp", "expm1"}
        return point

    def flipped(self, flips: Mapping[Term, Array]) -> Self:
        """With each comparison reversed where its flag is true. It too gives no NaN."""
        point = self.moved({})
        point._flips, point._guarded = flips, downstream(self.formulas.terms, flips)
        return point

    def is_defined(self, term: Term) -> Array:
        """Whether its value here is true, and not a stand-in for NaN."""
        finite = jnp.isfinite(self.value(term))
        flags = (self._known.get(self._key(each, "inside")) for each in needed_by([term]))
        return functools.reduce(jnp.logical_and, (x for x in flags if x is not None), finite)

    def value(self, term: Term) -> Array:
        for each in self._missing(term, "value"):
            self._known[self._key(each, "value")] = self._computed(each)
        return self._found(term, "value")

    def slope(self, term: Term, unknown: int) -> Array | None:
        """None stands for 0."""
        for each in self._missing(term, unknown):
            self._known[self._key(each, unknown)] = self._differentiated(each, unknown)
        return self._known.get(self._key(term, unknown))

    def _key(self, term: Term, what: str | int) -> Hashable:
        return (
            term,
            what,
            id(self) if term in self._guarded else 0,
            *(id(self.unknowns[k]) for k in term.reads),
        )

    def _found(self, term: Term, what: str | int) -> Array:
        return self._known[self._key(term, what)]  # type: ignore[return-value]

    def _missing(self, term: Term, what: str | int) -> list[Term]:
        def is_missing(each: Term) -> bool:
            wanted = what == "value" or what in each.reads
            return wanted and self._key(each, what) not in self._known

        return needed_by(filter(is_missing, [term]), lambda each: filter(is_missing, each.operands))

    def _operands(self, term: Term) -> list[Array]:
        operands = [self.value(x) for x in term.operands]
        if term.operation in self._watched and term in self._guarded:
            operands[0] = _off_zero(operands[0])
            inside = jnp.isfinite(lax.stop_gradient(term.applied(operands)))
            self._known[self._key(term, "inside")] = inside.all()
            operands[0] = jnp.where(inside, operands[0], 1.5 if term.operation == "acosh" else 0.5)
        return operands

    def _computed(self, term: Term) -> Array:
        if term.equation is None:
            return self.unknowns[min(term.reads)] if term.reads else self._inputs[term]
        operands = self._operands(term)
        if _is_quotient(term):
            return lax.mul(operands[0], self._inverse(term.operands[1]))
        value = term.applied(operands)
        if term in self._flips:
            return jnp.where(self._flips[term], ~value if value.dtype == bool else -value, value)
        return value

    def _inverse(self, term: Term) -> Array:
        """One division then serves a quotient and all its slopes."""
        if (key := self._key(term, "inverse")) not in self._known:
            value = self.value(term)
            self._known[key] = _inverse(_off_zero(value) if term in self._guarded else value)
        return self._found(term, "inverse")

    def _differentiated(self, term: Term, unknown: int) -> Array | None:
        if term.equation is None:
            return jnp.ones(())
        slopes = [self._known.get(self._key(x, unknown)) for x in term.operands]
        moving = [k for k, slope in enumerate(slopes) if slope is not None]
        if not moving or not _has_floats(term):
            return None
        if _is_number(term) and (term.operation in ("add", "sub", "mul") or _is_quotient(term)):
            return self._by_rule(term, *slopes)
        operands = self._operands(term)
        function = of_moving(lambda *given: term.applied(given), operands, moving)
        return jax.jvp(function, [operands[k] for k in moving], [slopes[k] for k in moving])[1]

    def _by_rule(self, term: Term, first: Array | None, second: Array | None) -> Array | None:
        """Arithmetic is most of a cell, and this is ten times as quick to trace as `jax.jvp`."""
        left, right = term.operands
        total: Array | None
        if term.operation == "mul":
            first = None if first is None else lax.mul(first, self.value(right))
            second = None if second is None else lax.mul(self.value(left), second)
        if term.operation == "div" and second is not None:
            second = lax.mul(self.value(term), second)
        if term.operation in ("sub", "div") and second is not None:
            total = lax.neg(second) if first is None else lax.sub(first, second)
        else:
            total = first if second is None else second if first is None else lax.add(first, second)
        assert total is not None
        return lax.mul(total, self._inverse(right)) if term.operation == "div" else total


def _result(term: Term) -> jax.core.ShapedArray:
    assert term.equation is not None
    return term.equation.outvars[term.place].aval  # type: ignore[return-value]


def _has_floats(term: Term) -> bool:
    return jnp.issubdtype(_result(term).dtype, jnp.inexact)


def _is_number(term: Term) -> bool:
    return _result(term).shape == () and _result(term).dtype.kind == "f"


def _is_quotient(term: Term) -> bool:
    return term.operation == "div" and bool(term.operands[1].reads) and _is_number(term)


def _off_zero(x: Array) -> Array:
    return jnp.where(x == 0, jnp.finfo(x.dtype).tiny ** 0.25, x)


@jax.custom_jvp
def _inverse(x: Array) -> Array:
    return 1 / x


_inverse.defjvps(lambda tangent, inverse, x: -tangent * inverse * inverse)
