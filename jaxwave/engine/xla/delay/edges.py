"""The times at which a delay equation's history, field or drive jumps.

They are the edges of its signals, those that it declares, and those at which a switch of the time
alone flips, as in `jnp.where(t > 2, 1, 0)`. All are on the run's own clock.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwave.engine.xla.delay.equation import OF_TIME, drive_of, watched_rates
from jaxwave.engine.xla.switches import watched
from jaxwave.limits import MAX_STEPS
from jaxwave.media.delay import Delay

# The echoes of a jump matter for so many delays.
ECHOES = 3
# Flips are looked for at the ends of so many steps at a time.
_AHEAD = 64


def has_edges(model: Delay) -> bool:
    flips = jax.eval_shape(lambda t: _switches(model, t)[0], jnp.zeros(())).size
    return bool(model.signals() or model.jump_array().size or flips)


def edges_of(model: Delay, dt: Array, room: int) -> Array:
    """In order. Room that is left over is filled with `last_time`."""

    def following(t: Array, _: None) -> tuple[Array, Array]:
        edge = _next_edge(model, dt, t)
        return lax.stop_gradient(edge), edge

    return lax.scan(following, _first_time(model), length=room)[1]


def count_edges(model: Delay, dt: Array) -> Array:
    model = lax.stop_gradient(model)

    def following(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        edge = _next_edge(model, dt, carry[1])
        return carry[0] + 1, jnp.where(edge > carry[1], edge, jnp.inf)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        return (carry[1] < last_time(model, dt)) & (carry[0] < MAX_STEPS)

    return lax.while_loop(unfinished, following, (jnp.zeros((), int), _first_time(model)))[0]


def last_time(model: Delay, dt: Array) -> Array:
    """The last step reaches beyond the end of the run, but not this far."""
    return lax.stop_gradient(model.end_time() + 2 * dt)


def _first_time(model: Delay) -> Array:
    longest = model.delay_array().max()
    return lax.stop_gradient(-longest - jnp.minimum(model.start_age, ECHOES * longest))


def _next_edge(model: Delay, dt: Array, t: Array) -> Array:
    # The start of the first run is a jump too, for those that continue it.
    declared = jnp.append(model.jump_array(), 0.0) - model.start_age
    edge = jnp.where(declared > t, declared, last_time(model, dt))
    edge = drive_of(model, 0).next_edge(t, jnp.minimum(edge[edge.argmin()], last_time(model, dt)))
    return _next_flip(model, dt, t, edge)


def _switches(model: Delay, t: Array) -> tuple[Array, Array]:
    """The sides and margins of the switches of the time alone."""
    t = t + model.start_age
    switches = watched_rates(model, jnp.maximum(t, 0.0)).switches
    if model.start_state is None or model.is_continued:
        switches += watched(model.history_array, jnp.minimum(t, 0.0)).switches
    switches = [switch for switch in switches if switch.reads == OF_TIME]
    sides = jnp.concatenate([jnp.zeros(0), *(switch.side for switch in switches)])
    margins = jnp.concatenate([jnp.zeros(0), *(switch.margin for switch in switches)])
    return jnp.nan_to_num(sides), margins


def _time_left(model: Delay, t: Array) -> Array:
    """Until the next flip, if the margins go on as they do at `t`."""
    margins, slopes = jax.jvp(lambda t: _switches(model, t)[1], (t,), (jnp.ones_like(t),))
    slopes = lax.stop_gradient(slopes)
    left = jnp.where(slopes < 0, margins / jnp.where(slopes < 0, -slopes, 1.0), jnp.inf)
    return left[left.argmin()]


def _next_flip(model: Delay, dt: Array, t: Array, limit: Array) -> Array:
    """The first flip after `t`, or `limit` if that is sooner."""
    fixed, dt, until = lax.stop_gradient((model, dt, limit))
    blur = 8 * jnp.finfo(t.dtype).eps * (jnp.abs(t) + fixed.start_age + dt)
    sides = _switches(fixed, t + blur)[0]
    if not sides.size:
        return limit

    def flipped(time: Array) -> Array:
        return (_switches(fixed, time)[0] != sides).any()

    def look_ahead(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        grid = carry[0] + dt * jnp.arange(_AHEAD + 1)
        # A switch may flip and flip back between two steps, but its margin says when.
        left = jax.vmap(lambda time: _time_left(fixed, time))(grid[:-1])
        times = jnp.append(grid[1:], grid[:-1] + jnp.clip(left + 1e-9 * dt, 0, dt) + blur)
        after = jnp.where(jax.vmap(flipped)(times), times, jnp.inf).min()
        return jnp.where(grid < after, grid, carry[0]).max(), after

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (carry[0] + carry[1]) / 2
        past = flipped(middle)
        return jnp.where(past, carry[0], middle), jnp.where(past, middle, carry[1])

    def is_wide(carry: tuple[Array, Array]) -> Array:
        blur = 2 * jnp.finfo(t.dtype).eps * (jnp.abs(carry[0]) + fixed.start_age + dt)
        return (carry[1] - carry[0] > blur) & (carry[1] < jnp.inf)

    def goes_on(carry: tuple[Array, Array]) -> Array:
        return (carry[0] < until) & (carry[1] == jnp.inf) & (dt * MAX_STEPS > until)

    found = lax.while_loop(goes_on, look_ahead, (t + blur, jnp.full_like(t, jnp.inf)))
    before, after = lax.while_loop(is_wide, halve, found)
    left = _time_left(model, before)
    left = jnp.where(left < dt, left, 0.0)
    return jnp.where(after < until, after + (left - lax.stop_gradient(left)), limit)
