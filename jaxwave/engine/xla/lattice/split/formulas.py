"""A traced function as a graph of terms, which know the unknowns that they depend on.

Any term, and its slope in any unknown, can then be computed alone and only once. A cell's Jacobian
is sparse, and tracing the whole cell for each column would take most of a first answer's time.
"""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxwave.engine.xla.switches import is_continuous, may_switch
from jaxwave.media.cable import CONTINUOUS

_LINEAR = {
    *("add", "add_any", "sub", "neg", "copy", "reduce_sum", "broadcast_in_dim", "reshape"),
    *("squeeze", "slice", "concatenate", "stack", "unstack", "split", "transpose", "rev"),
}
# Functions that are not finite everywhere.
_PARTIAL = {"sqrt", "rsqrt", "log", "log1p", "pow", "asin", "acos", "atanh", "exp", "expm1"}
_NONE = frozenset[int]()


@dataclasses.dataclass(eq=False)
class Term:
    # Operands are made first, so this orders any set of terms for computing.
    number: int
    # The unknowns that it depends on, and those of them in which it is not affine.
    reads: frozenset[int] = _NONE
    curved: frozenset[int] = _NONE
    # An input has no equation. Of an equation's results, a term is the one at `place`.
    equation: JaxprEqn | None = None
    operands: tuple["Term", ...] = ()
    place: int = 0
    # Whether the model vouches that it makes no jump.
    continuous: bool = False

    @property
    def operation(self) -> str:
        return "" if self.equation is None else self.equation.primitive.name

    @property
    def may_switch(self) -> bool:
        changes = self.equation is not None and may_switch(self.equation)
        return changes and bool(self.reads) and not self.continuous

    def applied(self, operands: Sequence[Array]) -> Array:
        assert self.equation is not None
        primitive = self.equation.primitive
        with jax.named_scope(CONTINUOUS) if self.continuous else contextlib.nullcontext():
            result = primitive.bind(*operands, **primitive.get_bind_params(self.equation.params))
        return result[self.place] if primitive.multiple_results else result


class Formulas:
    """Of a jaxpr whose first inputs are the unknowns. It holds none of the jaxpr's constants."""

    def __init__(self, closed: ClosedJaxpr, unknowns: int) -> None:
        self.terms: list[Term] = []
        self._made: dict[Hashable, Term] = {}
        self.fixed: dict[Term, Array] = {}
        jaxpr = closed.jaxpr
        self.unknowns = [self._term(k, reads=frozenset([k])) for k in range(unknowns)]
        self.parameters = [self._term(var) for var in (*jaxpr.invars[unknowns:], *jaxpr.constvars)]
        inputs = [*self.unknowns, *self.parameters]
        known = dict(zip([*jaxpr.invars, *jaxpr.constvars], inputs, strict=True))
        self.results = self._read(closed, known, continuous=False)
        self.terms = needed_by(self.results)

    def _term(self, key: Hashable, **fields: object) -> Term:
        if key not in self._made:
            self._made[key] = Term(len(self._made), **fields)  # type: ignore[arg-type]
        return self._made[key]

    def _constant(self, key: Hashable, value: Array) -> Term:
        term = self._term(key)
        self.fixed[term] = value
        return term

    def _read(self, closed: ClosedJaxpr, known: dict, continuous: bool) -> list[Term]:
        def term_of(var: object) -> Term:
            if isinstance(var, Literal):
                return self._constant((var.aval, np.asarray(var.val).tobytes()), var.val)
            return known[var]

        for equation in closed.jaxpr.eqns:
            operands = tuple(map(term_of, equation.invars))
            vouched = continuous or is_continuous(equation)
            if equation.primitive.name == "jit":
                inner = equation.params["jaxpr"]
                constants = [self._constant(("held", id(x)), x) for x in inner.consts]
                inputs = [*inner.jaxpr.invars, *inner.jaxpr.constvars]
                given = dict(zip(inputs, [*operands, *constants], strict=True))
                results = self._read(inner, given, vouched)
            else:
                results = [
                    self._term(
                        (equation.primitive, _key(equation), operands, place, vouched),
                        reads=_NONE.union(*(x.reads for x in operands)),
                        curved=_curved(equation, operands),
                        equation=equation,
                        operands=operands,
                        place=place,
                        continuous=vouched,
                    )
                    for place in range(len(equation.outvars))
                ]
            known.update(zip(equation.outvars, results, strict=True))
        return [term_of(var) for var in closed.jaxpr.outvars]


def _key(equation: JaxprEqn) -> Hashable:
    parameters = tuple(equation.params.items())
    try:
        hash(parameters)
    except TypeError:
        return id(equation)
    return parameters


def _curved(equation: JaxprEqn, operands: Sequence[Term]) -> frozenset[int]:
    name, curved = equation.primitive.name, _NONE.union(*(x.curved for x in operands))
    if name == "convert_element_type" and equation.params["new_dtype"].kind == "f":
        return curved
    if name in _LINEAR or (name == "integer_pow" and equation.params["y"] == 1):
        return curved
    if name in ("mul", "dot_general"):
        return curved | (operands[0].reads & operands[1].reads)
    if name in ("div", "select_n"):
        return curved | operands[name == "div"].reads
    return _NONE.union(*(x.reads for x in operands))


def needed_by(terms: Iterable[Term]) -> list[Term]:
    """The terms and all that they are made of, in an order for computing."""
    found, waiting = set(), list(terms)
    while waiting:
        if (term := waiting.pop()) not in found:
            found.add(term)
            waiting += term.operands
    return sorted(found, key=lambda term: term.number)


class Point:
    """The terms at given values of the unknowns. Points made from it share what they can."""

    def __init__(
        self, formulas: Formulas, unknowns: Sequence[Array], parameters: Sequence[Array]
    ) -> None:
        self.unknowns, self.formulas, self._guarded = list(unknowns), formulas, _NONE
        self._inputs = formulas.fixed | dict(zip(formulas.parameters, parameters, strict=True))
        # By the term and the identities of the unknowns that it reads, which `_alive` keeps unique.
        self._known: dict[Hashable, Array | None] = {}
        self._alive = [self.unknowns]

    def moved(self, changes: dict[int, Array], *, guarded: bool = False) -> "Point":
        """A `guarded` point may lie outside a function's domain, and still gives no NaN."""
        point = object.__new__(Point)
        vars(point).update(vars(self))
        point.unknowns = [changes.get(k, x) for k, x in enumerate(self.unknowns)]
        point._guarded = frozenset(changes) if guarded else _NONE
        self._alive.append(point.unknowns)
        return point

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
        return term, what, *(id(self.unknowns[k]) for k in term.reads)

    def _found(self, term: Term, what: str | int) -> Array:
        return self._known[self._key(term, what)]  # type: ignore[return-value]

    def _missing(self, term: Term, what: str | int) -> list[Term]:
        found, waiting = set(), [term]
        while waiting:
            each = waiting.pop()
            wanted = what == "value" or what in each.reads
            if wanted and each not in found and self._key(each, what) not in self._known:
                found.add(each)
                waiting += each.operands
        return sorted(found, key=lambda each: each.number)

    def _operands(self, term: Term) -> list[Array]:
        operands = [self.value(x) for x in term.operands]
        if term.operation in _PARTIAL and term.reads & self._guarded:
            operands[0] = _off_zero(operands[0])
            inside = jnp.isfinite(lax.stop_gradient(term.applied(operands)))
            operands[0] = jnp.where(inside, operands[0], 0.5)
        return operands

    def _computed(self, term: Term) -> Array:
        if term.equation is None:
            return self.unknowns[min(term.reads)] if term.reads else self._inputs[term]
        operands = self._operands(term)
        if _is_quotient(term):
            return lax.mul(operands[0], self._inverse(term.operands[1]))
        return term.applied(operands)

    def _inverse(self, term: Term) -> Array:
        """One division then serves a quotient and all its slopes."""
        if (key := self._key(term, "inverse")) not in self._known:
            value = self.value(term)
            self._known[key] = _inverse(_off_zero(value) if term.reads & self._guarded else value)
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

        def of_moving(*moved: Array) -> Array:
            replaced = dict(zip(moving, moved, strict=True))
            return term.applied([replaced.get(k, x) for k, x in enumerate(operands)])

        return jax.jvp(of_moving, [operands[k] for k in moving], [slopes[k] for k in moving])[1]

    def _by_rule(self, term: Term, first: Array | None, second: Array | None) -> Array | None:
        """Arithmetic is most of a cell, and this is ten times as quick to trace as `jax.jvp`."""
        left, right = term.operands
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
