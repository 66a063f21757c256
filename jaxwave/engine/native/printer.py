"""Printing a jaxpr of scalar operations as C.

Every name in the output is made here and every number is printed in hexadecimal, so no text of the
user's reaches the source. A small array is a NumPy array of C expressions, one for each entry.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxwave.engine.native.operations import CALLS, ON_NUMBERS, ON_TRUTHS, REDUCTIONS
from jaxwave.errors import NativeUnavailableError

_LARGEST_ARRAY = 256
# The name of the one argument that changes from step to step, but not from node to node.
STEP_LENGTH = "length"


@dataclasses.dataclass(frozen=True)
class Table:
    """An array that arrives as an argument at run time."""

    index: int
    shape: tuple[int, ...]
    truths: bool = False


def literal(number: Any) -> str:
    if isinstance(number, bool | np.bool_):
        return "ALL" if number else "NONE"
    number = float(number)
    special = {math.inf: "INFINITY", -math.inf: "-INFINITY"}
    return f"splat({'NAN' if math.isnan(number) else special.get(number, number.hex())})"


def _each(function: Any, *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


class Printer:
    """What depends on parameters alone goes to `prologue`, which fills `p` before the loop."""

    def __init__(self) -> None:
        self.prologue: dict[str, str] = {}
        self._lines: list[str] = []
        self._names = itertools.count()
        self._steady: set[str] = set()
        # Products of a factor that is the same at every node, and another value.
        self._factors = {STEP_LENGTH}
        self._scaled: dict[str, tuple[str, str]] = {}
        # Sums and differences of two such products: the template and its operands.
        self._sums: dict[str, tuple[str, str, str]] = {}

    def function(self, signature: str, jaxpr: Jaxpr, consts: Sequence, args: Sequence[str]) -> str:
        """A C function that stores the jaxpr's results in `out`."""
        self._lines = []
        results = self._jaxpr(jaxpr, consts, [np.array(arg, dtype=object) for arg in args])
        self._lines += [f"out[{k}] = {self._entries(r).item()};" for k, r in enumerate(results)]
        return "\n    ".join([f"INLINE void {signature} {{", *self._lines]) + "\n}\n"

    def _call(self, callee: Any, args: Sequence) -> list:
        # A callee is a jaxpr with its constants or, in older versions of JAX, sometimes a bare one.
        consts = [self._constant(const) for const in getattr(callee, "consts", [])]
        return self._jaxpr(getattr(callee, "jaxpr", callee), consts, args)

    def _jaxpr(self, jaxpr: Jaxpr, consts: Sequence, args: Sequence) -> list:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

        def value(var: Any) -> Any:
            return self._constant(var.val) if isinstance(var, Literal) else known[var]

        for equation in jaxpr.eqns:
            results = self._equation(equation, [value(var) for var in equation.invars])
            results = results if equation.primitive.multiple_results else [results]
            known.update(zip(equation.outvars, results, strict=True))
        return [value(var) for var in jaxpr.outvars]

    def _equation(self, equation: JaxprEqn, args: list) -> Any:
        name, params = equation.primitive.name, equation.params
        if name in CALLS:
            return self._call(params[CALLS[name]], args)
        if name in ("stop_gradient", "copy"):
            return args[0]
        if name == "cond":
            return self._cond(equation, args)
        for var in equation.outvars:
            _require_printable(name, var.aval)
        if name == "dynamic_slice" and isinstance(args[0], Table) and params["slice_sizes"] == (1,):
            index, last = self._entries(args[1]).item(), args[0].shape[0] - 1
            entry = self._assign("vec", f"lookup(tables[{args[0].index}], {index}, {last})")
            return np.array([f"({entry} != 0.0)" if args[0].truths else entry], dtype=object)
        args = [self._entries(arg) for arg in args]
        if name == "threefry2x32":
            words = (f"threefry({{0}}, {{1}}, {{2}}, {{3}}, {word})" for word in (0, 1))
            return [self._apply("vec", word, *args) for word in words]
        if name == "unstack":
            return [
                np.asarray(part, dtype=object) for part in np.moveaxis(args[0], params["axis"], 0)
            ]
        if name == "split":
            return np.split(args[0], np.cumsum(params["sizes"])[:-1], params["axis"])
        result = _rearranged(name, params, args)
        if result is None:
            result = self._across_entries(equation, args)
        if result is None:
            result = self._entry_by_entry(equation, args)
        return np.asarray(result, dtype=object)

    def _across_entries(self, equation: JaxprEqn, args: list[np.ndarray]) -> Any:
        """The result of an operation on a whole small array, or None for any other."""
        name, params = equation.primitive.name, equation.params
        if name == "iota":
            return self._constant(np.indices(params["shape"])[params["dimension"]])
        if not args or not args[0].size:
            return None
        truths = _kind(equation.invars[0]) == "b"

        def fold(operation: str, rows: np.ndarray) -> Any:
            ctype, templates = ("mask", ON_TRUTHS) if truths else ("vec", ON_NUMBERS)
            return functools.reduce(
                functools.partial(self._apply, ctype, templates[operation]), rows
            )

        if name in REDUCTIONS:
            rows = np.moveaxis(args[0], params["axes"], range(len(params["axes"])))
            return fold(REDUCTIONS[name], rows.reshape(-1, *rows.shape[len(params["axes"]) :]))
        vectors = all(arg.ndim == 1 for arg in args)
        if name == "dot_general" and vectors and not truths and params["dimension_numbers"][0][0]:
            return fold("add", _each(self._product, *args))
        if name == "argmax" and vectors and truths:
            # This is how `select` and `piecewise` find the first condition that holds.
            first = np.array(literal(0), dtype=object)
            for k, holds in reversed(list(enumerate(args[0]))):
                first = self._apply("vec", "CHOOSE({0}, {1}, {2})", holds, literal(k), first)
            return first
        return None

    def _entry_by_entry(self, equation: JaxprEqn, args: list[np.ndarray]) -> np.ndarray:
        name, params = equation.primitive.name, equation.params
        source = _kind(equation.invars[-1]) if args else ""
        target = _kind(equation.outvars[0])
        ctype = "mask" if target == "b" else "vec"
        templates = ON_TRUTHS if source == "b" else ON_NUMBERS
        if name == "select_n":
            chosen = args[1]
            for k, case in enumerate(args[2:], start=1):
                test = "{0}" if _kind(equation.invars[0]) == "b" else f"{{0}} >= {k}.0"
                chosen = self._apply(ctype, f"CHOOSE({test}, {{1}}, {{2}})", args[0], case, chosen)
            return chosen
        if name == "convert_element_type":
            template = _conversion(source, target)
        elif name == "integer_pow":
            product = " * ".join(["{0}"] * abs(params["y"])) or "splat(1.0)"
            template = product if params["y"] >= 0 else f"1.0 / ({product})"
        elif name == "polynomial":
            terms = [f"{{{k}}}" for k in range(1, len(args))]
            template = " + {0} * (".join(terms) + ")" * (len(terms) - 1)
        elif name == "round":
            even = params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
            template = "v_rint({0})" if even else "v_round({0})"
        elif name == "div" and target != "f":
            template = "v_trunc({0} / {1})"
        elif name == "div" and self._steady.issuperset(args[1].flat):
            # Dividing is slow, so it is done once, before the loop.
            return _each(self._product, args[0], self._apply("vec", "1.0 / {0}", args[1]))
        elif name == "mul":
            return _each(self._product, *args)
        elif name == "add" and any(set(arg.flat) == {literal(0)} for arg in args):
            return np.where(args[0] == literal(0), args[1], args[0])
        elif name in ("add", "sub") and name in templates:
            return _each(functools.partial(self._sum, templates[name]), *args)
        elif name in templates:
            template = templates[name]
        else:
            raise NativeUnavailableError(f"the model uses `{name}`, which cannot be printed as C")
        return self._apply(ctype, template, *args)

    def _product(self, a: str, b: str) -> str:
        """`a * b`, with successive factors gathered so that a node pays for only one."""
        if b in self._steady or b in self._factors:
            a, b = b, a
        is_factor = a in self._steady or a in self._factors
        if is_factor and b in self._sums:
            template, *terms = self._sums[b]
            return self._sum(template, *(self._product(a, term) for term in terms))
        if is_factor and b in self._scaled:
            inner, b = self._scaled[b]
            a = self._product(a, inner)
        name = self._apply("vec", "{0} * {1}", a, b).item()
        if is_factor and (b in self._steady or b in self._factors):
            self._factors.add(name)
        elif is_factor:
            self._scaled[name] = a, b
        return name

    def _sum(self, template: str, a: str, b: str) -> str:
        name = self._apply("vec", template, a, b).item()
        if a in self._scaled and b in self._scaled:
            self._sums[name] = template, a, b
        return name

    def _cond(self, equation: JaxprEqn, args: list) -> list[np.ndarray]:
        """Each branch is computed only if some lane takes it."""
        index = self._entries(args[0]).item()
        results = []
        for var in equation.outvars:
            aval: Any = var.aval
            ctype = "mask" if aval.dtype == bool else "vec"
            results.append(_each(lambda _, c=ctype: self._assign(c, "{0}"), np.empty(aval.shape)))
        for k, branch in enumerate(equation.params["branches"]):
            taken = self._assign("mask", f"{index} == {k}.0")
            self._lines.append(f"if (any({taken})) {{")
            for result, value in zip(results, self._call(branch, args[1:]), strict=True):
                for name, entry in zip(result.flat, self._entries(value).flat, strict=True):
                    self._lines.append(f"{name} = CHOOSE({taken}, {entry}, {name});")
            self._lines.append("}")
        return results

    def _assign(self, ctype: str, expression: str) -> str:
        name = f"v{next(self._names)}"
        self._lines.append(f"{ctype} {name} = {expression};")
        return name

    def _apply(self, ctype: str, template: str, *args: Any) -> np.ndarray:
        def entry(*operands: str) -> str:
            place = self._hoist if self._steady.issuperset(operands) else self._assign
            return place(ctype, template.format(*operands))

        return args[0] if template == "{0}" else _each(entry, *args)

    def _hoist(self, ctype: str, expression: str) -> str:
        slot = self.prologue.setdefault(f"(vec)({expression})", f"p[{len(self.prologue)}]")
        name = slot if ctype == "vec" else f"(mask){slot}"
        self._steady.add(name)
        return name

    def _constant(self, value: Any) -> np.ndarray:
        value = np.asarray(value)
        if value.size > _LARGEST_ARRAY or value.dtype.kind not in "biuf":
            raise NativeUnavailableError(f"the model holds a {value.dtype} array of {value.size}")
        entries = _each(literal, value)
        self._steady.update(entries.flat)
        return entries

    def _entries(self, value: Table | np.ndarray) -> np.ndarray:
        if not isinstance(value, Table):
            return value
        count = math.prod(value.shape)
        if count > _LARGEST_ARRAY:
            raise NativeUnavailableError(f"the model computes with an array of {count} values")
        names = [self._hoist("vec", f"entry(tables[{value.index}], {k})") for k in range(count)]
        entries = np.array(names, dtype=object).reshape(value.shape)
        return self._apply("mask", "{0} != 0.0", entries) if value.truths else entries


def _kind(var: Any) -> str:
    return var.aval.dtype.kind


def _require_printable(name: str, aval: Any) -> None:
    dtype = aval.dtype
    if not (isinstance(dtype, np.dtype) and (dtype == np.float64 or dtype.kind in "biu")):
        raise NativeUnavailableError(f"the model uses `{name}` on {dtype}, not on 64-bit floats")
    if aval.size > _LARGEST_ARRAY:
        raise NativeUnavailableError(f"the model computes with an array of {aval.size} values")


def _conversion(source: str, target: str) -> str:
    if (source == "b") != (target == "b"):
        return "{0} != 0.0" if target == "b" else "CHOOSE({0}, splat(1.0), splat(0.0))"
    return "v_trunc({0})" if source == "f" and target != "f" else "{0}"


def _rearranged(name: str, params: dict, args: list[np.ndarray]) -> Any:
    """The result of an operation that only moves entries, or None for any other."""
    match name:
        case "squeeze":
            return args[0].squeeze(params["dimensions"])
        case "reshape" if params["dimensions"] is None:
            return args[0].reshape(params["new_sizes"])
        case "concatenate":
            return np.concatenate(args, params["dimension"])
        case "stack":
            return np.stack(args, params["axis"])
        case "slice":
            strides = params["strides"] or [1] * args[0].ndim
            return args[0][*map(slice, params["start_indices"], params["limit_indices"], strides)]
        case "broadcast_in_dim":
            kept, shape = params["broadcast_dimensions"], params["shape"]
            added = [axis for axis in range(len(shape)) if axis not in kept]
            return np.broadcast_to(np.expand_dims(args[0], added), shape)
    return None
