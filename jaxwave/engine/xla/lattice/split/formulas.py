"""A traced function as a graph of terms, which know the unknowns that they depend on."""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterable, Sequence

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxwave.engine.jaxprs import needed_by, results_of
from jaxwave.engine.xla.switches import is_continuous, may_switch
from jaxwave.media.cable import CONTINUOUS

_LINEAR = {
    *("add", "add_any", "sub", "neg", "copy", "reduce_sum", "broadcast_in_dim", "reshape"),
    *("squeeze", "slice", "concatenate", "stack", "unstack", "split", "transpose", "rev"),
}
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
        with jax.named_scope(CONTINUOUS) if self.continuous else contextlib.nullcontext():
            return results_of(self.equation, operands)[self.place]


class Formulas:
    """Of a jaxpr whose first inputs are the unknowns. It holds none of the jaxpr's constants."""

    def __init__(self, closed: ClosedJaxpr, unknowns: int) -> None:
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


def downstream(terms: Sequence[Term], sources: Iterable[Term]) -> frozenset[Term]:
    """The sources, and those of the ordered `terms` that depend on them."""
    found = set(sources)
    for term in terms:
        if not found.isdisjoint(term.operands):
            found.add(term)
    return frozenset(found)
