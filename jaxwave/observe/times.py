"""Lists of times in order, padded with inf."""

import jax.numpy as jnp
from jax import Array, lax

from jaxwave.media.record import Firings

# Up to this length, all pairs are compared. That is one kernel for XLA to compile, in place of
# three to six, which halves what reading beats adds to a first answer.
_SHORT = 128


def in_order(crossings: Firings) -> Array:
    """[nodes, kept]: each node's latest crossings, the oldest first."""
    kept = crossings.latest.shape[1]
    columns = (jnp.maximum(crossings.count - kept, 0)[:, None] + jnp.arange(kept)) % kept
    times = jnp.take_along_axis(crossings.latest, columns, axis=1, mode="clip")
    return jnp.where(jnp.isnan(times), jnp.inf, times)


def lost_until(crossings: Firings) -> Array:
    """For each node, the time up to which crossings may have been overwritten."""
    overflowed = crossings.count > crossings.latest.shape[1]
    return jnp.where(overflowed, lax.stop_gradient(in_order(crossings)[:, 0]), -jnp.inf)


def place(times: Array, t: Array, side: str = "right") -> Array:
    """The index of the first time after `t`; with the side "left", at or after it."""
    times, t = lax.stop_gradient((times, t))
    if len(times) > _SHORT:
        return jnp.searchsorted(times, t, side)
    return _first(times > t[..., None] if side == "right" else times >= t[..., None])


def _first(marked: Array) -> Array:
    """Along the last axis; one past the end if there is none."""
    beyond = jnp.ones((*marked.shape[:-1], 1), bool)
    return jnp.argmax(jnp.concatenate([marked, beyond], axis=-1), axis=-1)


def at(values: Array, index: Array, otherwise: float = jnp.inf) -> Array:
    inside = (index >= 0) & (index < len(values))
    return jnp.where(inside, values[jnp.clip(index, 0, len(values) - 1)], otherwise)


def next_after(times: Array, t: Array) -> Array:
    return at(times, place(times, t))


def last_by(times: Array, t: Array) -> Array:
    return at(times, place(times, t) - 1, -jnp.inf)


def first_from(marked: Array, index: Array) -> Array:
    """The first marked entry at or after `index`, or one past the end."""
    if len(marked) <= _SHORT:
        return _first(marked & (jnp.arange(len(marked)) >= index[..., None]))
    places = jnp.where(jnp.append(marked, True), jnp.arange(len(marked) + 1), len(marked))
    return lax.cummin(places, reverse=True)[index]


def last_before(marked: Array, index: Array | int) -> Array:
    """The last marked entry before `index`, or -1."""
    return len(marked) - 1 - first_from(marked[::-1], len(marked) - jnp.asarray(index))


def interval(start: Array, end: Array) -> Array:
    """NaN unless both happened, in this order."""
    real = jnp.isfinite(start) & jnp.isfinite(end) & (end >= start)
    return jnp.where(real, end - start, jnp.nan)
