"""The scalar JAX primitives that can be printed, and their C.

Numbers of every type are `vec`, a vector of doubles, and truth values are `mask`.
"""

_LIBRARY = {
    1: "acos acosh asin asinh atan atanh cbrt cos cosh erf erfc exp exp2 expm1 log log1p log2 "
    "log10 sin sinh tan tanh",
    2: "atan2 pow",
}
_BY_LANE = {1: "ceil fabs floor rint round sqrt trunc", 2: "fmod"}

# The lines that define `v_exp` and its like, with the macros of vectors.h.
DEFINITIONS = [
    f"{macro}{arity}({name})"
    for macro, table in (("LIBRARY", _LIBRARY), ("BY_LANE", _BY_LANE))
    for arity, names in table.items()
    for name in names.split()
]

ON_NUMBERS = {
    "add": "{0} + {1}",
    "add_any": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "rem": "v_fmod({0}, {1})",
    "neg": "-{0}",
    "abs": "v_fabs({0})",
    "sign": "v_sign({0})",
    "max": "v_max({0}, {1})",
    "min": "v_min({0}, {1})",
    "clamp": "v_min(v_max({0}, {1}), {2})",
    "floor": "v_floor({0})",
    "ceil": "v_ceil({0})",
    "fma": "{0} * {1} + {2}",
    "fmuladd": "{0} * {1} + {2}",
    "one_minus_square": "(1.0 - {0}) * (1.0 + {0})",
    "square": "{0} * {0}",
    "sqrt": "v_sqrt({0})",
    "rsqrt": "1.0 / v_sqrt({0})",
    "logistic": "1.0 / (1.0 + v_exp(-{0}))",
    "is_finite": "{0} - {0} == 0.0",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "gt": "{0} > {1}",
    "ge": "{0} >= {1}",
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
    **{name: f"v_{name}({{0}})" for name in _LIBRARY[1].split()},
    **{name: f"v_{name}({{0}}, {{1}})" for name in _LIBRARY[2].split()},
}

ON_TRUTHS = {
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "~{0}",
    "eq": "~({0} ^ {1})",
    "ne": "{0} ^ {1}",
}

REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "and",
    "reduce_or": "or",
}

# Primitives that wrap a jaxpr, and the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}
