"""A delay equation's Radau step, traced for the loop in delay.c."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.engine.native.program import Job, Program, traced
from jaxwave.engine.xla.delay import radau
from jaxwave.engine.xla.delay.collocation import Collocation
from jaxwave.engine.xla.delay.integrate import filled_buffer, jumps_to_fire
from jaxwave.engine.xla.delay.schedule import Schedule
from jaxwave.errors import NativeUnavailableError
from jaxwave.media.delay import Delay
from jaxwave.media.record import Firings, Plan, Record

# The printed solves grow with the cube of this.
_MOST_VARIABLES = 6


class DelayProgram(Program):
    loop: ClassVar[str] = "delay.c"

    def __init__(self, model: Delay, settings: Collocation, plan: Plan, realization: Array) -> None:
        size = len(model.variables)
        if model.delay_array().size > 1 or size > _MOST_VARIABLES or plan.sampling is not None:
            raise NativeUnavailableError(
                f"it takes one delay and up to {_MOST_VARIABLES} variables, and keeps no samples"
            )
        schedule, end = settings.schedule(model), jnp.asarray(model.end_time(), float)
        named = {
            "STATUS": settings.starting_status(model),
            "HISTORY": filled_buffer(model, schedule, settings.room),
            "INITIAL": model.at_start(),
            "FIRES_AT_START": jumps_to_fire(model),
            "DEPTH": schedule.depth,
            "STEPS": schedule.containing(end) + 1,
            "STEP": schedule.lengths[-1],
            "END": end,
            "THRESHOLD": model.threshold,
        }
        macros = {"VARIABLES": size, "ITERATIONS": radau.ITERATIONS}
        super().__init__(_functions(model, schedule, end), named, macros)
        self._kept, self._room = max(plan.firings, 1), settings.room

    def job(self, members: int) -> Job:
        results: list[Any] = [
            np.empty(members, np.int32),
            np.zeros((members, 1), np.int32),
            np.zeros((members, self.macros["VARIABLES"], 1)),
            np.full((members, 1), np.nan),
            *np.full((2, members, 1, self._kept), np.nan),
        ]
        status, count, final, first, latest, integrals = results
        record = Record(status, final, Firings(first, latest, count, integrals=integrals), None)
        return Job([self._room, self._kept, *results], record)


def _functions(model: Delay, schedule: Schedule, end: Array) -> list:
    size, h = len(model.variables), schedule.lengths[-1]

    def unpacked(t: Array, start: list, delayed: list, rises: list) -> tuple[radau.Step, Array]:
        step = radau.Step(model, t, h, jnp.stack(start), jnp.stack(delayed).reshape(4, 1, size))
        return step, jnp.stack(rises).reshape(3, size)

    def improve(t: Array, start: list, delayed: list, rises: list, before: Array) -> list:
        step, stages = unpacked(t, start, delayed, rises)
        stages, change, converged = step.improve(stages, before)
        return [*stages.ravel(), change, converged.astype(float)]

    def swept(*arguments: Any) -> Array:
        step, stages = unpacked(*arguments)
        return step.swept(stages)

    def firing(*arguments: Any) -> tuple[Array, Array]:
        step, stages = unpacked(*arguments)
        return step.firing(stages)

    def at_end(t: Array, values: list) -> list:
        return list(radau.between(jnp.stack(values).reshape(4, size), (end - t) / h))

    step = {"t": None, "start": size, "delayed": 4 * size, "rises": 3 * size}
    return [
        traced("improve", improve, **step, before=None),
        traced("swept", swept, **step),
        traced("firing", firing, **step),
        traced("at_end", at_end, t=None, values=4 * size),
    ]
