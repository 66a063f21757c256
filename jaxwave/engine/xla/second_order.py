"""Keeping a second derivative that would be wrong from being taken.

The mark is a primitive on the tangent, since a derivative rule does not survive transposition.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxwave.engine.xla.crossing import evaluate, own_slopes
from jaxwave.errors import InputError

KINKED = (
    "its equations have a switch or a kink, such as `above`, `where` or `maximum`, whose part in "
    "it the steps do not see"
)
DELAYED = "its links have delays, and their past is kept smoothly enough only for a first one"
_TOLERANCE = 0.01


def first_order_where(unsure: Array, x: Array) -> Array:
    """`x`, whose second derivatives are NaN where it is `unsure`."""
    return _marked("", x, jnp.broadcast_to(unsure, x.shape))


def first_order_because(cause: str, x: Array) -> Array:
    """`x`, whose second derivatives are refused."""
    return _marked(cause, x, jnp.ones(x.shape, bool))


def drifts_too_far(
    bend_error: Array, curve: Sequence[Array], length: Array, time: Array, before: Array
) -> Array:
    """Whether the second derivative of the interval from `before` to `time` may be 1 % off.

    A parameter moves a firing past the steps by about `time`. The square of that multiplies the
    error in the curvature of the step's `curve`, while the interval itself moves by its own size.
    """
    bend_error, curve, length, time, before = lax.stop_gradient(
        (bend_error, curve, length, time, before)
    )
    slope = jnp.abs(evaluate(own_slopes(curve), jnp.asarray(0.5)))
    return bend_error * time**2 > _TOLERANCE * slope * length * (time - before)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _marked(cause: str, x: Array, unsure: Array) -> Array:
    return x


@_marked.defjvp
def _marked_jvp(cause: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return primals[0], _mark_p.bind(tangents[0], *primals, cause=cause)


def _second(slope: Array, tangent: Array, x: Array, unsure: Array, *, cause: str) -> Array:
    if cause:
        raise InputError(
            f"This run has no second derivative: {cause}. Take finite differences of the gradient."
        )
    return jnp.where(unsure & (tangent != 0), jnp.nan, 0.0) * slope


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], *, cause: str
) -> tuple[Array, int]:
    moved = (
        x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    )
    return _mark_p.bind(*jnp.broadcast_arrays(*moved), cause=cause), 0


def _again(linear: Array, _: Array, x: Array, unsure: Array, *, cause: str) -> Array:
    return _mark_p.bind(linear, x, unsure, cause=cause)


_mark_p = Primitive("jaxwave_first_order")
_mark_p.def_impl(lambda tangent, *_, cause: tangent)
_mark_p.def_abstract_eval(lambda tangent, *_, cause: tangent)
mlir.register_lowering(_mark_p, lambda context, tangent, *_, cause: [tangent])
batching.primitive_batchers[_mark_p] = _batched
ad.defjvp(_mark_p, _again, _second, None)
ad.primitive_transposes[_mark_p] = lambda seed, *rest, cause: [
    _again(ad.instantiate_zeros(seed), *rest, cause=cause),
    None,
    None,
]
