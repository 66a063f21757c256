"""The places where a model's function changes its formula: comparisons, signs and rounding.

A function with a derivative rule of its own is taken at its word, and not looked into.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxwave.engine.jaxprs import results_of
from jaxwave.media.cable import CONTINUOUS

T = TypeVar("T")

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
# For each way to round, the middle of the numbers that round to 0.
_ROUNDINGS = {"floor": 0.5, "ceil": -0.5, "round": 0.0}
_KINKS = {"max", "min", "abs", "clamp", "reduce_max", "reduce_min", "sort", "argmax", "argmin"}
_SEARCHES = {"scan", "while", "argmax", "argmin"}
# These make a smooth function, such as softplus, of a maximum.
_SMOOTHING = {"exp", "log", "log1p"}
_KINKED = -1


class Switch(NamedTuple):
    # Which formula applies, as a number for each entry.
    side: Array
    # It falls through 0 when the side that is held is left. It is inf if the switch is the
    # outcome of a search, which has no such number.
    margin: Array
    # The places of the arguments that it depends on.
    reads: frozenset[int]


class Watched(NamedTuple, Generic[T]):
    result: T
    switches: list[Switch]
    # Whether the result or its slope may jump.
    kinked: bool


_Value = tuple[Array, frozenset[int]]


def watched(
    function: Callable[..., T],
    *arguments: object,
    held: Mapping[int, Array] = MappingProxyType({}),
) -> Watched[T]:
    """`function(*arguments)`, with some of its switches `held` on a given side."""
    # Under `vmap` a `cond` becomes a `where`, so that the switches of its branches show.
    batch = jax.tree.map(lambda x: jnp.asarray(x, float)[None], arguments)
    closed, shapes = jax.make_jaxpr(jax.vmap(function), return_shape=True)(*batch)
    given = [(x, frozenset([k])) for k, part in enumerate(batch) for x in jax.tree.leaves(part)]
    switches: list[Switch] = []
    results = _evaluated(closed, given, held, switches)
    result = jax.tree.unflatten(jax.tree.structure(shapes), [x[0] for x, _ in results])
    return Watched(result, switches, any(_KINKED in reads for _, reads in results))


def _evaluated(
    closed: ClosedJaxpr, given: Sequence[_Value], held: Mapping[int, Array], switches: list[Switch]
) -> list[_Value]:
    jaxpr, none = closed.jaxpr, frozenset[int]()
    constants = [(x, none) for x in closed.consts]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *given], strict=True))
    for equation in jaxpr.eqns:
        values = [(v.val, none) if isinstance(v, Literal) else known[v] for v in equation.invars]
        operands, reads = [x for x, _ in values], none.union(*(reads for _, reads in values))
        continuous = is_continuous(equation)
        primitive = equation.primitive
        if reads and primitive.name == "jit" and not continuous:
            inner = _evaluated(equation.params["jaxpr"], values, held, switches)
            known.update(zip(equation.outvars, inner, strict=True))
            continue
        results = results_of(equation, operands)
        if reads and _is_switch(equation) and not continuous:
            side, margin, results[0] = _switched(
                equation, operands, results[0], held.get(len(switches))
            )
            switches.append(Switch(side.ravel(), margin.ravel(), reads - {_KINKED}))
        if reads and primitive.name in _SEARCHES:
            found = (x for x in results if not jnp.issubdtype(x.dtype, jnp.inexact))
            sides = (x.astype(float).ravel() for x in found)
            switches += [Switch(x, jnp.full_like(x, jnp.inf), reads - {_KINKED}) for x in sides]
        if reads and (continuous or _is_kinked(equation)):
            reads |= {_KINKED}
        known.update((var, (x, reads)) for var, x in zip(equation.outvars, results, strict=True))
    return [(v.val, none) if isinstance(v, Literal) else known[v] for v in jaxpr.outvars]


def is_continuous(equation: JaxprEqn) -> bool:
    """Whether the model vouches that it makes no jump."""
    return CONTINUOUS in str(equation.source_info.name_stack)


def may_switch(equation: JaxprEqn) -> bool:
    """Whether `watched` may find a switch in it."""
    name = equation.primitive.name
    return _is_switch(equation) or name in _SEARCHES or name == "cond"


def _is_switch(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "convert_element_type":
        switching = jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
    else:
        switching = name in (*_COMPARISONS, *_ROUNDINGS, "sign", "rem")
    return switching and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating)  # type: ignore[attr-defined]


def _switched(
    equation: JaxprEqn, operands: Sequence[Array], result: Array, held: Array | None
) -> tuple[Array, Array, Array]:
    """The side that its operands are on; and the margin and result for the side that is held."""
    name, x = equation.primitive.name, operands[0]
    side = lax.stop_gradient(jnp.trunc(x / operands[1]) if name == "rem" else result.astype(float))
    taken = side if held is None else held.reshape(side.shape)
    if name in _COMPARISONS:
        margin = (2 * taken - 1) * _COMPARISONS[name] * (x - operands[1])
    elif name == "sign":
        margin = jnp.where(taken == 0, -jnp.abs(x), taken * x)
    elif name in _ROUNDINGS:
        margin = 0.5 - jnp.abs(x - taken - _ROUNDINGS[name])
    else:
        share = x / operands[1] if name == "rem" else x
        margin = jnp.where(taken == 0, 1.0, 0.5) - jnp.abs(share - taken - jnp.sign(taken) / 2)
    if held is not None:
        result = x - taken * operands[1] if name == "rem" else taken.astype(result.dtype)
    return side, margin, result


def _is_kinked(equation: JaxprEqn) -> bool:
    within = list(_with_inner(equation))
    names = {each.primitive.name for each in within}
    return not names & _SMOOTHING and bool(names & _KINKS or any(map(_is_switch, within)))


def _with_inner(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    yield equation
    for part in jax.tree.leaves(equation.params):
        if isinstance(part, ClosedJaxpr | Jaxpr):
            for inner in part.eqns:
                yield from _with_inner(inner)
