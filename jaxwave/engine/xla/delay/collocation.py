"""The step and the buffer with which a delay equation is solved."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar, Self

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
    Description,
    Outlook,
    Settings,
    more_steps,
)
from jaxwave.engine.xla.delay import edges
from jaxwave.engine.xla.delay.equation import Equation, state_jumps
from jaxwave.engine.xla.delay.integrate import integrate
from jaxwave.engine.xla.delay.schedule import BLOCK, Schedule, breaks_per_edge
from jaxwave.engine.xla.delay.start import Start, filled_buffer, misses_history
from jaxwave.errors import InputError
from jaxwave.limits import MAX_STEPS
from jaxwave.media.delay import Delay
from jaxwave.media.fields import is_traced
from jaxwave.media.model import Model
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
    # Whether the run continues one so short that its jump at time 0 still echoes.
    echoing: bool = eqx.field(static=True, default=False)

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
            echoing=_is_young(model),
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

    def _longest_step(self, model: Delay) -> Array:
        own = [model.time_step(), *(signal.time_step() for signal in model.signals())]
        steps = [*(own if self.dt is None else [self.dt]), model.delay_array().min() / BLOCK]
        return lax.stop_gradient(jnp.array([jnp.min(jnp.asarray(step)) for step in steps]).min())

    def _has_edges(self, model: Delay) -> bool:
        return self.echoing or edges.has_edges(model)

    def _even_schedule(self, model: Delay) -> Schedule:
        return Schedule.of(jnp.atleast_1d(model.delay_array()), self._longest_step(model))

    def room_needed(self, model: Delay) -> Array:
        needed, ok = self._even_schedule(model).depth, self.outlook(model).status == Status.OK
        if self._has_edges(model):
            count = edges.count_edges(model, self._longest_step(model))
            needed += (count + 4) * breaks_per_edge(model.delay_array().size)
        return jnp.where(ok, needed, 0.0)

    def jumps(self, model: Model) -> bool:
        assert isinstance(model, Delay)
        return bool(state_jumps(model))

    def with_room(self, needed: float) -> Self:
        return dataclasses.replace(
            self, room=max(_LEAST_ROOM, 1 << int(needed + BLOCK - 1).bit_length())
        )

    def refined(self, model: Delay) -> Self:
        dt, max_steps = FINER_STEP * self.outlook(model).dt, more_steps(self.max_steps)
        roomy = self.with_room(self.room / FINER_STEP)
        return dataclasses.replace(roomy, dt=dt, max_steps=max_steps)

    def outlook(self, model: Delay) -> Outlook:
        schedule, limit = self._even_schedule(model), jnp.asarray(model.stability_limit(), float)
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

    def start(self, model: Delay, realization: Array) -> Start:
        schedule, edged = self._even_schedule(model), self._has_edges(model)
        cramped = jnp.zeros((), bool)
        if edged:
            delays, dt = jnp.atleast_1d(model.delay_array()), self._longest_step(model)
            found = edges.edges_of(model, dt, self.room // breaks_per_edge(len(delays)))
            last = edges.last_time(model, dt)
            schedule, cramped = Schedule.with_edges(delays, dt, found, last), found[-1] < last
        cramped |= schedule.depth + BLOCK > self.room
        buffer = filled_buffer(model, schedule, self.room)
        status = first_failure(
            self.outlook(model).status,
            Status.HISTORY_TOO_LONG.when(cramped),
            Status.UNRESOLVED.when(misses_history(model, schedule, buffer)),
        )
        return Start(Equation.of(model, realization, edged), schedule, status, buffer)

    def run(self, model: Delay, plan: Plan, realization: Array) -> Record:
        return integrate(model, plan, self.start(model, realization))

    def describe(self) -> Description:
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


def _is_young(model: Delay) -> bool:
    if not model.is_continued:
        return False
    known = not is_traced((model.start_age, delays := model.delay_array()))
    return not (known and model.start_age > (edges.ECHOES + 1) * delays.max())


@jax.jit
def _room_needed(settings: Collocation, model: Delay) -> Array:
    return settings.room_needed(model)
