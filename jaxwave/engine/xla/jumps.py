"""Which of a function's switches make it jump, and not only bend.

That must be known before compiling, when the parameters are not. So the function is tried on both
sides of each switch, near the default parameters. A switch that cannot be reached counts as a jump.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxwave.engine.xla.switches import watched
from jaxwave.media.fields import REQUIRED, is_traced
from jaxwave.media.model import Model

M = TypeVar("M", bound=Model)
_Verdicts = tuple[Array, Array, Array]

# The sizes of the states from which Newton's method looks for a switch, 16 times each.
_SIZES = np.repeat([1e-9, 1e-6, 1e-3, 0.1, 1.0, 10.0, 100.0], 16)
_ITERATIONS, _HALVINGS = 40, 70
# A jump counts from this share of the function's value. In a window that is narrower than
# `_NARROW`, as around a removable singularity, it takes a larger one.
_LEAST, _LEAST_IF_NARROW, _NARROW = 1e-8, 1e-3, 1e-2


def jumping(function: Callable[..., object], model: M, *examples: object) -> tuple[int, ...]:
    """The numbers of the switches of `function(model, *arguments)` at which it jumps."""
    with jax.ensure_compile_time_eval():
        typical = _typical(model)
        flat, unravel = ravel_pytree(jax.tree.map(lambda x: np.zeros(x.shape), examples))

    def tried(x: Array) -> tuple[Array, list[Array], list[Array]]:
        result, switches, _ = watched(lambda *given: function(typical, *given), *unravel(x))
        return ravel_pytree(result)[0], [s.side for s in switches], [s.margin for s in switches]

    sizes = [side.size for side in jax.eval_shape(tried, flat)[1]]
    if not sizes:
        return ()
    owners = np.repeat(np.arange(len(sizes)), sizes)
    starts = _SIZES[:, None] * np.random.default_rng(0).normal(size=(len(_SIZES), len(flat)))

    @jax.jit
    def survey(starts: Array) -> _Verdicts:
        def of_entry(entry: Array) -> _Verdicts:
            return jax.vmap(lambda start: _across(tried, entry, start))(starts)

        return lax.map(of_entry, jnp.arange(len(owners)))

    with jax.core.eval_context():
        verdicts = survey(starts)
    if is_traced(verdicts):
        return tuple(range(len(sizes)))
    reached, jumps, flat_margins = np.sum(np.asarray(verdicts), axis=2)
    # A flat margin is that of a search, as in an interpolation, or of a test on what one has found.
    trusted = (reached == 0) & (flat_margins == len(starts))
    return tuple(np.unique(owners[(8 * jumps >= reached) & ~trusted]).tolist())


def _across(tried: Callable, entry: Array, start: Array) -> _Verdicts:
    """Whether a switch is reached from `start`, makes a jump there, and has a flat margin."""

    def margin(x: Array) -> Array:
        return jnp.concatenate(tried(x)[2])[entry]

    def side(x: Array) -> Array:
        return jnp.concatenate(tried(x)[1])[entry]

    def closer(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        value, normal = jax.value_and_grad(margin)(carry[0])
        normal = jnp.nan_to_num(normal)
        return carry[0] - value * normal / (normal @ normal), normal / jnp.abs(normal).max()

    def halved(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        same = side(middle) == side(ends[0])
        return jnp.where(same, middle, ends[0]), jnp.where(same, ends[1], middle)

    searched = margin(start) == jnp.inf
    x, normal = lax.cond(
        searched,
        lambda: (lax.fori_loop(0, _HALVINGS, halved, (start, -start))[0], start / abs(start).max()),
        lambda: lax.fori_loop(0, _ITERATIONS, closer, (start, start)),
    )
    floats = jnp.finfo(x.dtype)
    near = 64 * floats.eps * (jnp.abs(x) + 1e-3 * jnp.abs(start)) @ jnp.abs(normal)
    gaps = jnp.array([[-1], [1]]) * jnp.stack([near, 100 * near, _NARROW])
    values, sides, _ = jax.vmap(jax.vmap(lambda gap: tried(x + gap * normal)))(gaps)
    apart = jnp.diff(jnp.concatenate(sides, axis=-1)[..., entry], axis=0)[0] != 0
    close, wider, _ = jnp.abs(values[1] - values[0])
    least = jnp.where(apart[2], max(_LEAST, 1e3 * float(floats.eps)), _LEAST_IF_NARROW)
    jumps = (close > wider / 2) & (close > least * jnp.abs(values[:, 0]).max(axis=0))
    reached = apart[0] & jnp.isfinite(values[:, 0]).all()
    return reached, reached & jumps.any(), ~jax.grad(margin)(start).any()


def _typical(model: M) -> M:
    """A little off the defaults, where a jump may happen to be 0. Arrays rise, as tables do."""
    rng = np.random.default_rng(0)

    def rising(leaf: Array) -> np.ndarray:
        ramp = np.linspace(1, 2, np.size(leaf)).reshape(np.shape(leaf))
        return np.asarray(rng.uniform(0.5, 1) * ramp)

    changes, defaults = {}, model.defaults()
    for name, spec in model.specs().items():
        default, shape = defaults[name], np.shape(getattr(model, name)) if not spec.convert else ()
        if not (spec.convert or spec.static or default is REQUIRED) and np.shape(default) in (
            (),
            shape,
        ):
            nudge = 0.0 if spec.whole else 0.01 * rng.uniform(0.5, 1)
            value = np.where(np.equal(default, 0), nudge, np.multiply(default, 1 + nudge))
            changes[name] = np.broadcast_to(value, shape)
    return jax.tree.map(jnp.asarray, jax.tree.map(rising, model).replace_unchecked(**changes))
