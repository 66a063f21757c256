"""Taking out of a model's function all that depends on parameters alone.

That part runs once, in JAX, which also differentiates it. So it may use any operation, and the
loop carries a derivative only for each value that comes out of it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxwave.engine.jaxprs import results_of
from jaxwave.errors import NativeUnavailableError

# The name of the call that holds what a user wrote, in a jaxpr and in its derivatives.
MODEL_CODE = "model_code"


class Hoisted(eqx.Module):
    """A function that closes over nothing but `values`."""

    values: list[Array]
    rest: Callable = eqx.field(static=True)
    # How many operations are left.
    length: int = eqx.field(static=True)
    # For each number that it returns, which of those it takes it is; or None.
    passed: tuple[int | None, ...] = eqx.field(static=True)

    def __call__(self, *arguments: object) -> Any:
        return self.rest(self.values, *arguments)


@dataclasses.dataclass(eq=False)
class _Later:
    """A value that is known only when the function is called."""


_Operand = Array | Literal | _Later
# An equation that has to wait, with its operands and its results.
_Deferred = tuple[JaxprEqn, list[_Operand], Sequence[_Later]]


def hoisted(function: Callable, *examples: object) -> Hoisted:
    """`function`, for arguments like `examples`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    require_pure(closed)
    arguments = [_Later() for _ in closed.in_avals]
    deferred: list[_Deferred] = []
    results = _split(closed, arguments, deferred)
    values: dict[_Later, Array] = {}
    places: dict[int, _Later] = {}

    def placed(operand: _Operand) -> Literal | _Later:
        if isinstance(operand, Literal | _Later):
            return operand
        place = places.setdefault(id(operand), _Later())
        values[place] = operand
        return place

    steps = [(equation, list(map(placed, given)), made) for equation, given, made in deferred]
    returned, inputs = list(map(placed, results)), [*values, *arguments]

    def model_code(*given: object) -> object:
        known = dict(zip(inputs, jax.tree.leaves(given), strict=True))

        def value(operand: Literal | _Later) -> Array:
            return operand.val if isinstance(operand, Literal) else known[operand]

        for equation, operands, made in steps:
            known.update(zip(made, results_of(equation, map(value, operands)), strict=True))
        return jax.tree.unflatten(jax.tree.structure(shapes), map(value, returned))

    assert model_code.__name__ == MODEL_CODE
    passed = tuple(next((k for k, x in enumerate(arguments) if x is y), None) for y in returned)
    return Hoisted(list(values.values()), jax.jit(model_code), len(steps), passed)


def require_pure(closed: ClosedJaxpr) -> None:
    if closed.effects:
        raise NativeUnavailableError("the model has a side effect, such as jax.debug.print")


def _split(
    closed: ClosedJaxpr, arguments: Sequence[_Operand], deferred: list[_Deferred]
) -> list[_Operand]:
    """Computes what it can of a jaxpr now, and adds the other equations to `deferred`."""
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))
    for equation in jaxpr.eqns:
        given = [var if isinstance(var, Literal) else known[var] for var in equation.invars]
        results: Sequence[_Operand]
        if _keeps_a_literal(equation, given):
            results = given
        elif not any(isinstance(operand, _Later) for operand in given) and not _masks(equation):
            results = results_of(equation, [x.val if isinstance(x, Literal) else x for x in given])
        elif equation.primitive.name == "jit":
            results = _split(equation.params["jaxpr"], given, deferred)
        else:
            results = made = [_Later() for _ in equation.outvars]
            deferred.append((equation, given, made))
        known.update(zip(equation.outvars, results, strict=True))
    return [var if isinstance(var, Literal) else known[var] for var in jaxpr.outvars]


def _keeps_a_literal(equation: JaxprEqn, given: Sequence[_Operand]) -> bool:
    """Whether it only makes a literal's type strong. The number is then printed, not looked up."""
    if equation.primitive.name != "convert_element_type" or not isinstance(given[0], Literal):
        return False
    return getattr(given[0].aval, "dtype", None) == equation.params["new_dtype"]


def _masks(equation: JaxprEqn) -> bool:
    """Whether it makes a number of a truth value. A product with that hides a NaN."""
    converts = equation.primitive.name == "convert_element_type"
    return converts and getattr(equation.invars[0].aval, "dtype", None) == bool  # noqa: E721
