"""A delay equation's Radau step, traced for the loop in c/delay.c."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.engine.native.loop import Loop, Output
from jaxwave.engine.program.hoisting import Hoisted, hoisted
from jaxwave.engine.program.tracing import NUMBER
from jaxwave.engine.settings import Settings
from jaxwave.engine.xla.delay import radau
from jaxwave.engine.xla.delay.collocation import Collocation
from jaxwave.engine.xla.delay.integrate import SMOOTH_AFTER, filled_buffer, jumps_to_fire
from jaxwave.engine.xla.delay.schedule import Schedule
from jaxwave.errors import NativeUnavailableError
from jaxwave.media.delay import Delay
from jaxwave.media.past import Past
from jaxwave.media.precision import fresh
from jaxwave.media.record import Firings, Plan, Record, Sampling

# The printed solves grow with the cube of this.
_MOST_VARIABLES = 6

_Numbers = list[Array]


class _Equation(eqx.Module):
    rates: Hoisted
    threshold: Array


class DelayLoop(Loop):
    files: ClassVar[tuple[str, ...]] = ("delay.c",)
    adjoint_file: ClassVar[str] = "delay_adjoint.c"

    def __init__(self, model: Delay, settings: Settings, plan: Plan, lanes: int) -> None:
        assert isinstance(settings, Collocation)
        size, room, kept = len(model.variables), settings.room, max(plan.firings, 1)
        if size > _MOST_VARIABLES:
            raise NativeUnavailableError(f"it takes up to {_MOST_VARIABLES} delayed variables")
        super().__init__(plan, settings.starting_status(model), settings.stop_flag, lanes)
        schedule, end = settings.schedule(model), jnp.asarray(model.end_time(), float)
        sampling = plan.sampling or Sampling(jnp.zeros(()), jnp.zeros(()), 0, ())
        steps, threshold = schedule.containing(end) + 1, jnp.asarray(model.threshold, float)
        delays = len(schedule.delays)
        examples = jnp.zeros(size), jnp.zeros((delays, size))
        self._trace_step(
            _Equation(hoisted(model.rates, NUMBER, *examples), threshold), size, delays
        )
        self._trace_times(schedule, sampling, size)

        tables = self.program.tables
        tables("SIZES", np.array([kept, sampling.count, room]))
        tables("HISTORY", filled_buffer(model, schedule, room))
        tables("INITIAL", model.at_start())
        tables("LIFTED", jumps_to_fire(model).astype(float))
        tables("NODES", fresh(radau.NODES))
        tables("DELAYS", schedule.delays)
        tables("DEPTH", schedule.depth)
        tables("STEPS", steps)
        tables("SMOOTH", SMOOTH_AFTER * schedule.delays.max())
        tables("END", end)
        tables("THRESHOLD", threshold)
        if plan.resumable:
            tables("PAST_TIMES", schedule.last_times(steps.astype(int), room)[1] - end)
        self.outputs |= {
            "FINAL": Output((size, 1)),
            "COUNT": Output((1,), 0),
            "FIRST": Output((1,)),
            "LATEST": Output((1, kept)),
            "INTEGRALS": Output((1, kept)),
            "SAMPLED": Output((sampling.count, size, 1)),
            "OFFSET": Output(()),
            "PAST": Output((room * plan.resumable, len(radau.NODES), size)),
        }
        self.macros |= {"VARIABLES": size, "DELAY_COUNT": delays, "ITERATIONS": radau.ITERATIONS}

    def record(self, tables: Sequence[Array], outputs: Mapping[str, Array]) -> Record:
        count, past = outputs["COUNT"].astype(jnp.int32), None
        if len(values := outputs["PAST"]):
            times = tables[self.program.names["PAST_TIMES"]].reshape(values.shape[:2])
            past = Past(times=times + outputs["OFFSET"], values=values)
        return Record(
            outputs["OUTCOME"].astype(jnp.int32),
            outputs["FINAL"],
            Firings(outputs["FIRST"], outputs["LATEST"], count, integrals=outputs["INTEGRALS"]),
            outputs["SAMPLED"] if self.macros["SAMPLES"] else None,
            past=past,
        )

    def still(self, moving: Collection[int]) -> Collection[str]:
        return ()

    def _trace_step(self, equation: _Equation, size: int, delays: int) -> None:
        def posed(
            t: Array, length: Array, start: _Numbers, delayed: _Numbers, rises: _Numbers
        ) -> tuple[radau.Step, Array]:
            earlier = jnp.stack(delayed).reshape(-1, delays, size)
            return radau.Step(equation, t, length, jnp.stack(start), earlier), jnp.stack(
                rises
            ).reshape(3, size)

        def improve(*arguments: Any) -> _Numbers:
            step, rises = posed(*arguments[:-1])
            rises, change, converged = step.improve(rises, arguments[-1])
            return [*rises.ravel(), change, converged.astype(float)]

        def residual(*arguments: Any) -> _Numbers:
            return list(radau.Step.residual(*posed(*arguments)).ravel())

        def stage_matrix(*arguments: Any) -> _Numbers:
            return list(radau.Step.stage_matrix(*posed(*arguments)).ravel())

        def swept(*arguments: Any) -> Array:
            return radau.Step.swept(*posed(*arguments))

        def firing(*arguments: Any) -> tuple[Array, Array]:
            return radau.Step.firing(*posed(*arguments))

        trace = self.program.trace
        step = {
            "t": None,
            "length": None,
            "start": size,
            "delayed": 4 * delays * size,
            "rises": 3 * size,
        }
        trace(improve, None, **step, before=None)
        trace(residual, ["rises"], **step)
        trace(stage_matrix, None, **step)
        trace(swept, **step)
        trace(firing, rare=True, **step)

    def _trace_times(self, schedule: Schedule, sampling: Sampling, size: int) -> None:
        several, h = len(schedule.delays) > 1, schedule.lengths[-1]
        step = hoisted(schedule.step, NUMBER) if several else lambda number: (number * h, h)

        def timing(number: Array, offset: Array) -> tuple[Array, Array]:
            t, length = step(number)
            return t + offset, length

        def step_finish(number: Array) -> Array:
            return step(number + 1)[0]

        def between(values: _Numbers, fraction: Array) -> _Numbers:
            return list(radau.between(jnp.stack(values).reshape(-1, size), fraction))

        def state_at(values: _Numbers, number: Array, offset: Array, time: Array) -> _Numbers:
            t, length = timing(number, offset)
            return between(values, (time - t) / jnp.where(length > 0, length, 1.0))

        def row_rates(values: _Numbers) -> _Numbers:
            """And last, the rate of `swept` at the step's end."""
            rates = radau.node_slopes(jnp.stack(values).reshape(-1, size)) / h
            return [*rates.ravel(), values[-size] * rates[-1, 1] if size > 1 else jnp.zeros(())]

        def sample_time(number: Array) -> Array:
            return sampling.start + number * sampling.interval

        trace = self.program.trace
        trace(timing, ["number"], number=None, offset=None)
        trace(step_finish, None, number=None)
        trace(state_at, ["number"], values=4 * size, number=None, offset=None, time=None)
        trace(row_rates, None, values=4 * size)
        trace(sample_time, ["number"], number=None)
        if several:
            source = hoisted(schedule.look_back, NUMBER, NUMBER, NUMBER)

            def look_back(number: Array, node: Array, delay: Array) -> tuple[Array, Array]:
                return source(number, node, delay)

            trace(look_back, ["number", "node"], number=None, node=None, delay=None)
            trace(between, values=4 * size, fraction=None)
