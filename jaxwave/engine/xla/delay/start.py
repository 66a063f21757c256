"""A delay equation before its first step: the buffer, and whether that holds the history."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.engine.xla.delay import radau
from jaxwave.engine.xla.delay.equation import Equation
from jaxwave.engine.xla.delay.schedule import Schedule
from jaxwave.media.delay import Delay
from jaxwave.media.precision import fresh

# The history is checked at so many times. On average, the steps' cubics may miss it by this share
# of its own variation.
_CHECKS, _MISFIT = 1024, 2e-3


class Start(NamedTuple):
    equation: Equation
    schedule: Schedule
    status: Array
    buffer: Array


def filled_buffer(model: Delay, schedule: Schedule, room: int) -> Array:
    numbers, _ = schedule.last_times(jnp.zeros((), int), room)
    t, h = jax.vmap(schedule.step)(numbers)
    times = radau.inside(
        t[:, None], h[:, None], fresh(radau.NODES), model.start_age - schedule.starts[0]
    )
    return model.before_start(times.ravel()).reshape(room, len(radau.NODES), -1)


def jumps_to_fire(model: Delay, buffer: Array) -> Array:
    before, earlier = model.before_start(jnp.zeros(1))[0, 0], buffer[-1, :, 0]
    if model.start_state is None:
        # A history may itself jump at time 0.
        jumps = jnp.abs(before - earlier[-1]) > 1e-3 * jnp.abs(earlier[-1] - earlier[0])
        before = jnp.where(jumps, earlier[-1], before)
    return (before < model.threshold) & (model.at_start()[0] >= model.threshold)


def misses_history(model: Delay, schedule: Schedule, buffer: Array) -> Array:
    if model.start_state is not None:
        return jnp.zeros((), bool)
    model, schedule, buffer = lax.stop_gradient((model, schedule, buffer))
    # No check falls on a round time, where the history may jump.
    times = schedule.starts[0] * (jnp.arange(_CHECKS) + np.exp(-1.0)) / _CHECKS
    true = model.before_start(times)
    misfit = jnp.abs(jax.vmap(lambda time: schedule.read(buffer, time))(times) - true)
    allowed = _MISFIT * jnp.abs(true - true.mean(axis=0)) + 100 * jnp.finfo(true.dtype).eps * abs(
        true
    )
    return (misfit.sum(axis=0) > allowed.sum(axis=0)).any()
