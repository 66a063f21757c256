"""Turning a jaxpr into an expression for each entry of its results."""

import functools
from collections.abc import Sequence

import numpy as np
from jax.dtypes import float0
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxwave.engine.program.arrays import Arrays, Value, each, rearranged, require_small
from jaxwave.engine.program.expressions import Expression
from jaxwave.engine.program.hoisting import MODEL_CODE
from jaxwave.engine.program.scalars import kind_of
from jaxwave.engine.xla.exprel import EXPREL
from jaxwave.errors import NativeUnavailableError

# Primitives that wrap a jaxpr, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}
_UNCHANGED = ("stop_gradient", "copy", "name")
_LONGEST_LOOP = 512


class Reader(Arrays):
    def read(self, jaxpr: ClosedJaxpr, values: Sequence[Value]) -> list[Expression]:
        """The results, which are single numbers."""
        try:
            return [self.entries(result).item() for result in self._call(jaxpr, values)]
        except (ValueError, TypeError, KeyError, IndexError, AttributeError) as error:
            # JAX's primitives have many rare forms, and gain more with each release.
            message = f"the model has an operation in a form that cannot be printed ({error!r})"
            raise NativeUnavailableError(message) from error

    def _call(self, callee: ClosedJaxpr | Jaxpr, values: Sequence[Value]) -> list[Value]:
        jaxpr = callee.jaxpr if isinstance(callee, ClosedJaxpr) else callee
        consts = [self._literals(const) for const in getattr(callee, "consts", [])]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *values], strict=True))

        def value(var: Var | Literal) -> Value:
            if isinstance(var, Literal):
                return self._literals(np.asarray(var.val, getattr(var.aval, "dtype", None)))
            return known[var]

        for equation in jaxpr.eqns:
            results = self._equation(equation, [value(var) for var in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [value(var) for var in jaxpr.outvars]

    def _literals(self, values: np.ndarray) -> np.ndarray:
        if values.dtype == float0:
            return self.constant(np.zeros(values.shape, bool))
        kind_of(values.dtype)
        return self.constant(np.asarray(values))

    def _equation(self, equation: JaxprEqn, values: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        if name == "jit" and params["name"] == EXPREL:
            return [each(functools.partial(self.make, "exprel", "float"), self.entries(values[0]))]
        if name in _CALLS:
            outside = self.in_model
            self.in_model |= params.get("name") == MODEL_CODE
            results = self._call(params[_CALLS[name]], values)
            self.in_model = outside
            return results
        if name == "cond":
            return self._cond(equation, values)
        if name == "scan":
            return self._scan(equation, values)
        if name == "while" or not equation.outvars:
            raise NativeUnavailableError(f"the model uses `{name}`, which cannot be printed as C")
        types, dtype = list(map(_dtype, equation.invars)), _dtype(equation.outvars[0])
        if name in _UNCHANGED or (name == "convert_element_type" and types == [dtype]):
            return values
        for var in equation.outvars:
            kind_of(_dtype(var))
            require_small(_shape(var))

        picked = self.indexed(name, params, values, _shape(equation.outvars[0]), dtype)
        if picked is not None:
            return [picked]
        arrays = [self.entries(value) for value in values]
        if name == "threefry2x32":
            word = functools.partial(self.make, "threefry", "whole")
            return [each(functools.partial(word, detail=(k,)), *arrays) for k in (0, 1)]
        result = rearranged(name, params, arrays)
        if result is None:
            result = self.across(name, params, arrays, dtype)
        if result is None and arrays:
            result = each(functools.partial(self.primitive, name, params, types, dtype), *arrays)
        parts = [] if result is None else result if isinstance(result, list) else [result]
        if list(map(np.shape, parts)) != list(map(_shape, equation.outvars)):
            raise NativeUnavailableError(f"the model uses `{name}`, which cannot be printed as C")
        return [np.asarray(part, object) for part in parts]

    def _cond(self, equation: JaxprEqn, values: list[Value]) -> list[Value]:
        index = self.entries(values[0]).item()
        results = [self.constant(np.zeros(_shape(var), _dtype(var))) for var in equation.outvars]
        for k, branch in enumerate(equation.params["branches"]):
            taken = self.make("eq", "truth", index, self.literal(k))
            given = [self._shielded(value, taken) for value in values[1:]]

            def lazily(yes: Expression, no: Expression, taken: Expression = taken) -> Expression:
                return self.make("branch", yes.kind, taken, yes, no)

            taking = zip(self._call(branch, given), results, strict=True)
            results = [each(lazily, self.entries(new), old) for new, old in taking]
        return list(results)

    def _shielded(self, value: Value, taken: Expression) -> Value:
        """With tangents cut off from a branch that is not taken, whose slope may be NaN."""
        if not isinstance(value, np.ndarray) and not value.tangent:
            return value
        zero = self.literal(0.0)
        return each(lambda x: self.choose(taken, x, zero) if x.linear else x, self.entries(value))

    def _scan(self, equation: JaxprEqn, values: list[Value]) -> list[Value]:
        params = equation.params
        if not 0 < params["length"] <= _LONGEST_LOOP:
            raise NativeUnavailableError(f"the model has a loop of {params['length']} turns")
        fixed, carried = params["num_consts"], params["num_carry"]
        carry = values[fixed : fixed + carried]
        sequences = [self.entries(value) for value in values[fixed + carried :]]
        turns = {}
        for k in range(params["length"])[:: -1 if params["reverse"] else 1]:
            items = [sequence[k, ...] for sequence in sequences]
            results = self._call(params["jaxpr"], [*values[:fixed], *carry, *items])
            carry, turns[k] = results[:carried], list(map(self.entries, results[carried:]))
        return [*carry, *map(np.stack, zip(*(turns[k] for k in sorted(turns)), strict=True))]


def _dtype(var: Var | Literal) -> np.dtype:
    """The tangent of an integer holds nothing, so it passes for a truth value."""
    dtype = getattr(var.aval, "dtype")  # noqa: B009
    return np.dtype(bool) if dtype == float0 else dtype


def _shape(var: Var | Literal) -> tuple[int, ...]:
    return getattr(var.aval, "shape")  # noqa: B009
