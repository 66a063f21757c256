"""JAX's entry-by-entry primitives on single numbers, with JAX's meaning."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxwave.engine.program.expressions import Expression, Expressions, Kind
from jaxwave.engine.program.operations import SPELLINGS
from jaxwave.errors import NativeUnavailableError
from jaxwave.media.precision import in_single

# Of an equation in a jaxpr.
Params = Mapping[str, Any]

# These can leave the range of a narrow integer type.
_OVERFLOWING = {"add", "sub", "mul", "neg", "abs", "div", "not"}


def kind_of(dtype: np.dtype) -> Kind:
    if isinstance(dtype, np.dtype) and dtype.kind in "biu" and dtype != np.uint64:
        return "truth" if dtype.kind == "b" else "whole"
    bits = 32 if in_single() else 64
    if dtype not in (np.float64, f"float{bits}"):
        raise NativeUnavailableError(f"the model computes with {dtype}, not with {bits}-bit floats")
    return "float"


def _width(dtype: np.dtype) -> tuple[int, int]:
    """An integer type's bits, and whether it has a sign."""
    return 8 * dtype.itemsize, int(dtype.kind == "i")


class Scalars(Expressions):
    def apply(self, name: str, dtype: np.dtype, *operands: Expression) -> Expression:
        """An operation with no parameters, whose result has the type `dtype`."""
        if name not in SPELLINGS[operands[-1].kind]:
            raise NativeUnavailableError(f"the model uses `{name}`, which cannot be printed as C")
        kind, first, last = kind_of(dtype), operands[0], operands[-1]
        for one, other in ((first, last), (last, first)):
            if (name == "add" and one.equals(0)) or (name == "mul" and one.equals(1)):
                return other
            # JAX makes a choice of a product with a truth value, so a NaN is masked too.
            if name == "mul" and one.operation == "to_float" and one.operands[0].kind == "truth":
                return self.choose(one.operands[0], other, self.literal(0.0))
        shifts = name.startswith("shift")
        result = self.make(name, kind, *operands, detail=_width(dtype)[:1] if shifts else None)
        return self._wrapped(result, dtype) if shifts or name in _OVERFLOWING else result

    def primitive(
        self,
        name: str,
        params: Params,
        types: Sequence[np.dtype],
        dtype: np.dtype,
        *operands: Expression,
    ) -> Expression:
        """`types` are those of the operands."""

        def apply(name: str, *operands: Expression) -> Expression:
            return self.apply(name, dtype, *operands)

        match name, operands:
            case "convert_element_type", [x]:
                return self.converted(x, types[0], dtype)
            case "select_n", [which, no, yes] if which.kind == "truth":
                return self.choose(which, yes, no)
            case "select_n", [which, chosen, *others]:
                for k, other in enumerate(others, start=1):
                    reached = self.make("ge", "truth", which, self.literal(k))
                    chosen = self.choose(reached, other, chosen)
                return chosen
            case "integer_pow", [x]:
                return self._power(x, params["y"], dtype)
            case "pow", [x, y]:
                return apply("pow", x, self.converted(y, types[1], dtype))
            case "round", [x] if params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
                return apply("round_to_even", x)
            case "add_any", [x, y]:
                return apply("add", x, y)
            case "square", [x]:
                return apply("mul", x, x)
            case "one_minus_square", [x]:
                one = self.literal(1.0)
                return apply("mul", apply("sub", one, x), apply("add", one, x))
            case "fma" | "fmuladd", [x, y, z]:
                return apply("add", apply("mul", x, y), z)
            case "clamp", [low, x, high]:
                return apply("min", apply("max", low, x), high)
            case "polynomial", [x, *terms]:
                return functools.reduce(
                    lambda a, b: apply("add", b, apply("mul", x, a)), terms[::-1]
                )
        return apply(name, *operands)

    def converted(self, x: Expression, source: np.dtype, target: np.dtype) -> Expression:
        kind = kind_of(target)
        if source == target:
            return x
        if kind == "truth":
            return self.make("ne", kind, x, self.literal(source.type(0)))
        if x.kind == kind:
            return self._wrapped(x, target)
        if x.operation == "literal" and kind == "float":
            return self.literal(float(np.asarray(x.detail)))
        detail = _width(target) if kind == "whole" else _width(source)[:1]
        return self.make(f"to_{kind}", kind, x, detail=detail)

    def _wrapped(self, x: Expression, dtype: np.dtype) -> Expression:
        narrow = x.kind == "whole" and dtype.itemsize < 8
        return self.make("wrap", "whole", x, detail=_width(dtype)) if narrow else x

    def _power(self, x: Expression, exponent: int, dtype: np.dtype) -> Expression:
        one = self.literal(dtype.type(1))
        if exponent < 0:
            return self.apply("div", dtype, one, self._power(x, -exponent, dtype))
        if exponent < 2:
            return x if exponent else one
        half = self._power(x, exponent // 2, dtype)
        square = self.make("mul", x.kind, half, half)
        return self._wrapped(self.make("mul", x.kind, square, x) if exponent % 2 else square, dtype)
