"""A while loop that can be differentiated forwards and backwards.

`lax.while_loop` has no reverse mode, and the checkpointed loop of Equinox has no forward mode.
Values here use the plain loop. Derivatives use nested scans that skip finished work and recompute
their insides, so that reverse mode holds a few hundred states however long the run is.
"""

import itertools
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

Carry = TypeVar("Carry")
Args = TypeVar("Args")
T = TypeVar("T")

_WIDTH = 160
MAX_ITERATIONS = _WIDTH**3


@jax.custom_batching.custom_vmap
def in_any_member(flag: Array) -> Array:
    """Under `vmap`, one flag for the batch: a batched one would make `cond` run both branches."""
    return flag


@in_any_member.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_member(flags.any(axis=0)), False


def while_loop(
    running: Callable[[Args, Carry], Array],
    body: Callable[[Args, Carry, bool], Carry],
    args: Args,
    carry: Carry,
    most: int = MAX_ITERATIONS,
    width: int = _WIDTH,
) -> Carry:
    """Apply `body` while `running`, which must turn false within `most` iterations.

    A batch goes on until all its members are done, so `body` must leave a finished one alone.
    Its last argument says whether it is being differentiated.
    Anything to be differentiated must come through `args` or `carry`, not through a closure.
    Derivatives nest scans of at most `width`: a narrower one takes less memory and more time.
    """
    return _loop(args, carry, running=running, body=body, most=most, width=width)


@eqx.filter_custom_jvp
def _loop(
    args: object, carry: Carry, *, running: Callable, body: Callable, most: int, width: int
) -> Carry:
    final = lax.while_loop(
        lambda carry: in_any_member(running(args, carry)),
        lambda carry: body(args, carry, False),
        carry,
    )
    return _batched_like(final, (args, carry))


def _batched_like(results: Carry, inputs: object) -> Carry:
    """Batched if any input is. JAX needs a function and its derivative rule to agree on that."""
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.core.Tracer)]
    always = jnp.array([x.ravel()[:0].all() for x in arrays], bool).all()
    return jax.tree.map(lambda result: jnp.where(always, result, result), results)


@_loop.def_jvp
def _loop_jvp(
    primals: tuple[object, Carry],
    tangents: tuple[object, object],
    *,
    running: Callable,
    body: Callable,
    most: int,
    width: int,
) -> tuple[Carry, Carry]:
    depth = next(levels for levels in itertools.count(1) if width**levels >= most)
    width = min(width, math.ceil(most ** (1 / depth)))

    def nested(args: object, carry: Carry, levels: int = depth) -> Carry:
        if not levels:
            return body(args, carry, True)

        @jax.checkpoint
        def branch(carry: Carry, _: None) -> tuple[Carry, None]:
            wanted = in_any_member(running(args, carry))
            return lax.cond(wanted, lambda c: nested(args, c, levels - 1), lambda c: c, carry), None

        return lax.scan(branch, carry, length=width)[0]

    return eqx.filter_jvp(lambda *both: _batched_like(nested(*both), both), primals, tangents)


def shielded(function: Callable[..., T], wanted: Callable[[T], Array | bool]) -> Callable[..., T]:
    """`function`, but a result that is not `wanted` has no derivatives.

    Discarding it afterwards is not enough in reverse mode, where 0 times NaN is NaN. Anything to be
    differentiated must come through the arguments.
    """

    def kept(flag: Array | bool, tree: object) -> object:
        return jax.tree.map(lambda leaf: jnp.where(flag, leaf, 0.0), tree)

    @eqx.filter_custom_jvp
    def guarded(*arguments: object) -> T:
        return function(*arguments)

    @guarded.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[T, object]:
        moving = jax.tree.map(lambda _, t: t is not None, primals, tangents)
        varied, fixed = eqx.partition(primals, moving)

        def floats(varied: tuple) -> tuple[object, object]:
            return eqx.partition(function(*eqx.combine(varied, fixed)), eqx.is_inexact_array)

        result, push, rest = jax.linearize(floats, varied, has_aux=True)
        result = eqx.combine(result, rest)
        flag = wanted(result)
        return result, kept(flag, push(kept(flag, tangents)))

    return guarded
