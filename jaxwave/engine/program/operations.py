"""The operations on single numbers that can be printed, and their C.

A float is a `vec`. Integers and truth values are a `mask` of 64 bits, in which truth is `ALL`. In C
both are vectors, and in OpenCL single numbers. Most names are those of JAX's primitives.
"""

from jaxwave.engine.program.expressions import Kind

_LIBRARY = {
    1: "acos acosh asin asinh atan atanh cbrt cos cosh erf erfc exp2 log log1p log2 log10 "
    "sin sinh tan tanh",
    2: "atan2 pow",
}
_BY_LANE = {1: "ceil fabs floor rint round sqrt", 2: "fmod"}
# The C loops have their own.
_EXPONENTIAL = {1: "exp expm1"}
_FUNCTIONS = {"LIBRARY": _LIBRARY, "BY_LANE": _BY_LANE, "EXPONENTIAL": _EXPONENTIAL}
# Functions of one number that take tens of cycles. The backends' headers define the last.
SLOW = (*_LIBRARY[1].split(), *_EXPONENTIAL[1].split(), "exprel")

# The lines that define `v_exp` and its like, with the macros of a backend's header.
DEFINITIONS = [
    f"{macro}{arity}({name})"
    for macro, table in _FUNCTIONS.items()
    for arity, names in table.items()
    for name in names.split()
]

_ANY = {
    "choose": "CHOOSE({0}, {1}, {2})",
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
}
_NUMBERS = _ANY | {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "neg": "-{0}",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "gt": "{0} > {1}",
    "ge": "{0} >= {1}",
}
_BITS = _ANY | {"and": "{0} & {1}", "or": "{0} | {1}", "xor": "{0} ^ {1}"}

# By the kind of the last operand. A `detail` is a tuple of numbers.
SPELLINGS: dict[Kind, dict[str, str]] = {
    "float": _NUMBERS
    | {
        "div": "{0} / {1}",
        "rem": "v_fmod({0}, {1})",
        "abs": "v_fabs({0})",
        "sign": "v_sign({0})",
        "max": "v_max({0}, {1})",
        "min": "v_min({0}, {1})",
        "floor": "v_floor({0})",
        "ceil": "v_ceil({0})",
        "round": "v_round({0})",
        "round_to_even": "v_rint({0})",
        "sqrt": "v_sqrt({0})",
        "rsqrt": "splat(1) / v_sqrt({0})",
        "logistic": "splat(1) / (splat(1) + v_exp(-{0}))",
        "is_finite": "{0} - {0} == splat(0)",
        "lt_to": "sort_key({0}) < sort_key({1})",
        "le_to": "sort_key({0}) <= sort_key({1})",
        "eq_to": "sort_key({0}) == sort_key({1})",
        "to_whole": "to_whole({0}, {detail})",
        "rounded_product": "rounded({0} * {1})",
        "gathered_product": "gathered({0}, {1})",
        **{name: f"v_{name}({{0}})" for name in SLOW},
        **{name: f"v_{name}({{0}}, {{1}})" for name in _LIBRARY[2].split()},
    },
    "whole": _NUMBERS
    | _BITS
    | {
        "div": "whole_quotient({0}, {1})",
        "rem": "{0} - {1} * whole_quotient({0}, {1})",
        "abs": "CHOOSE({0} < 0, -{0}, {0})",
        "sign": "(({0} > 0) & 1) - (({0} < 0) & 1)",
        "not": "~{0}",
        "max": "CHOOSE({0} > {1}, {0}, {1})",
        "min": "CHOOSE({0} < {1}, {0}, {1})",
        "lt_to": "{0} < {1}",
        "le_to": "{0} <= {1}",
        "shift_left": "shifted_left({0}, {1}, {detail})",
        "shift_right_logical": "shifted_right({0}, {1}, {detail}, 0)",
        "shift_right_arithmetic": "shifted_right({0}, {1}, {detail}, 1)",
        "wrap": "wrapped({0}, {detail})",
        "to_float": "to_float({0}, {detail})",
        "threefry": "threefry({0}, {1}, {2}, {3}, {detail})",
    },
    "truth": _BITS
    | {
        "max": "{0} | {1}",
        "min": "{0} & {1}",
        "to_float": "CHOOSE({0}, splat(1), splat(0))",
        "to_whole": "{0} & 1",
        "not": "{0} ^ ALL",
    },
}

# Functions that are finite and smooth wherever their argument is of a usual size.
SMOOTH = frozenset(
    "exp exp2 expm1 exprel tanh sinh cosh logistic sin cos atan asinh erf erfc".split()  # noqa: SIM905
)
