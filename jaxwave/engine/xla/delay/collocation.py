"""The step and the buffer with which a delay equation is solved."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwave.engine.settings import (
    FINER_STEP,
    POSITIVE,
    RECORD_COPIES,
    STEP_COUNT,
    Choices,
    Demand,
    Outlook,
    Settings,
    more_steps,
)
from jaxwave.engine.xla.delay.integrate import integrate
from jaxwave.engine.xla.delay.schedule import BLOCK, Schedule
from jaxwave.errors import InputError
from jaxwave.limits import MAX_STEPS
from jaxwave.media.delay import Delay
from jaxwave.media.fields import is_traced
from jaxwave.media.parameters import as_arrays
from jaxwave.media.record import Plan, Record
from jaxwave.media.status import Status, first_failure

# The buffer's size is static. It comes in powers of two, so that new values seldom compile again.
_LEAST_ROOM = 2**10
# Where the step or the delay is traced, the room cannot be worked out, and is at least this.
_GUESSED_ROOM = 2**13
_CACHED_RUNS = 64
# A gap may be only a few steps long. After so many, 32-bit times give a step to 1 part in 256.
_SINGLE_STEPS = 2**15


class Collocation(Settings):
    needs_room: ClassVar[bool] = True

    dt: Array | None
    max_steps: Array
    room: int = eqx.field(static=True, default=_LEAST_ROOM)

    @classmethod
    def of(cls, model: Delay, choices: Choices) -> Self:
        solver, dt, max_steps = choices.solver, choices.dt, choices.max_steps
        if not (solver is None or str(solver).lower() == "radau"):
            raise InputError(f"A delay equation has one solver, 'radau', not {solver!r:.40}.")
        if choices.has_tolerance:
            raise InputError(
                "A delay equation is solved at a fixed step: give dt, not a tolerance."
            )
        if dt is None and not model.has_time_step:
            raise InputError(f"{model.title()} has no time_step, so it needs dt.")
        settings = cls(
            None if dt is None else POSITIVE.accept("dt", dt),
            STEP_COUNT.accept("max_steps", MAX_STEPS if max_steps is None else max_steps),
        )
        if model.history_steps:
            return settings.with_room(model.history_steps)
        with jax.ensure_compile_time_eval():
            needed = _room_needed(*as_arrays((settings, model.as_known())))
            certain = not is_traced(lax.stop_gradient((model, settings)))
        if certain:
            return settings.with_room(float(needed))
        return settings.with_room(
            max(_GUESSED_ROOM - BLOCK, 0 if is_traced(needed) else 2 * float(needed))
        )

    def schedule(self, model: Delay) -> Schedule:
        return Schedule.of(model.delay_array(), model.time_step() if self.dt is None else self.dt)

    def room_needed(self, model: Delay) -> Array:
        return jnp.where(self.outlook(model).status == Status.OK, self.schedule(model).depth, 0.0)

    def with_room(self, needed: float) -> Self:
        return dataclasses.replace(
            self, room=max(_LEAST_ROOM, 1 << int(needed + BLOCK - 1).bit_length())
        )

    def refined(self, model: Delay) -> Self:
        dt, max_steps = FINER_STEP * self.outlook(model).dt, more_steps(self.max_steps)
        roomy = self.with_room(self.room / FINER_STEP)
        return dataclasses.replace(roomy, dt=dt, max_steps=max_steps)

    def outlook(self, model: Delay) -> Outlook:
        schedule, limit = self.schedule(model), jnp.asarray(model.stability_limit(), float)
        dt = lax.stop_gradient(schedule.lengths[-1])
        steps = schedule.containing(jnp.asarray(model.end_time(), float)) + 1
        status = first_failure(
            Status.BAD_PARAMETER.when(~self.allows(model, dt, limit)),
            Status.OUT_OF_STEPS.when(~(steps <= self.max_steps)),
            self.precision_status(model, steps),
        )
        return Outlook(status, dt, steps, limit)

    def single_demands(self, model: Delay, steps: Array) -> Iterator[Demand]:
        yield from super().single_demands(model, steps)
        yield (
            steps <= _SINGLE_STEPS,
            lambda: (
                f"it takes {float(steps):,.0f} steps, and beyond {_SINGLE_STEPS:,} the gap between "
                "period and delay is lost in the rounding of the time"
            ),
        )

    def starting_status(self, model: Delay) -> Array:
        cramped = self.schedule(model).depth + BLOCK > self.room
        return first_failure(self.outlook(model).status, Status.HISTORY_TOO_LONG.when(cramped))

    def run(self, model: Delay, plan: Plan, realization: Array) -> Record:
        return integrate(model, self.schedule(model), plan, self.starting_status(model), self.room)

    def describe(self) -> dict[str, Any]:
        dt = "default" if self.dt is None else float(self.dt)
        return {"solver": "radau", "dt": dt, "max_steps": int(self.max_steps)}

    def advice(self) -> str:
        return (
            f"The step is the model's or dt, and at most 1/{BLOCK} of the shortest delay. Shorten "
            "the run, use a larger dt, or extrapolate from less stiff parameters."
        )

    def cpu_batch_size(self, model: Delay) -> int:
        return _CACHED_RUNS

    def working_numbers(self, model: Delay, plan: Plan) -> int:
        variables = len(model.variables)
        return 16 * self.room * variables + 20 * variables**2 + RECORD_COPIES * plan.firings


@jax.jit
def _room_needed(settings: Collocation, model: Delay) -> Array:
    return settings.room_needed(model)
