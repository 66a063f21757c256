"""A delay equation's Radau step, traced for a compiled loop."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.engine.program.hoisting import hoisted
from jaxwave.engine.program.tracing import NUMBER, Numbers
from jaxwave.engine.schemes.scheme import Output, Scheme
from jaxwave.engine.settings import Settings
from jaxwave.engine.xla.delay import radau
from jaxwave.engine.xla.delay.collocation import Collocation
from jaxwave.engine.xla.delay.equation import Equation
from jaxwave.engine.xla.delay.schedule import Schedule
from jaxwave.engine.xla.delay.start import jumps_to_fire
from jaxwave.errors import NativeUnavailableError
from jaxwave.media.delay import Delay
from jaxwave.media.past import Past
from jaxwave.media.precision import fresh
from jaxwave.media.record import Firings, Plan, Record, Sampling

# The printed solves grow with the cube of this.
_MOST_VARIABLES = 6


class DelayScheme(Scheme):
    def __init__(self, model: Delay, settings: Settings, plan: Plan, realization: Array) -> None:
        assert isinstance(settings, Collocation)
        size, room, kept = len(model.variables), settings.room, max(plan.firings, 1)
        if size > _MOST_VARIABLES:
            raise NativeUnavailableError(f"it takes up to {_MOST_VARIABLES} delayed variables")
        equation, schedule, status, buffer = settings.start(model, realization)
        super().__init__(plan, status)
        end = plan.ending(model.end_time())
        sampling = plan.sampling or Sampling(jnp.zeros(()), jnp.zeros(()), 0, ())
        steps, threshold = schedule.containing(end) + 1, jnp.asarray(model.threshold, float)
        delays = len(schedule.delays)
        examples = jnp.zeros(size), jnp.zeros((delays, size))
        rates = hoisted(lambda *given: equation.rates(*given), NUMBER, *examples)
        self._trace_step(dataclasses.replace(equation, rates=rates), size, delays)
        self._trace_times(schedule, sampling, size, threshold)

        tables = self.program.tables
        tables("SIZES", np.array([kept, sampling.count, size, room]))
        tables("HISTORY", buffer)
        tables("INITIAL", model.at_start())
        tables("LIFTED", jumps_to_fire(model, buffer).astype(float))
        tables("NODES", fresh(radau.NODES))
        tables("DELAYS", schedule.delays)
        tables("DEPTH", schedule.depth)
        tables("STEPS", steps)
        tables("SMOOTH", schedule.smooth)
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
        self.macros["ALIGNED"] = int(schedule.aligned)

    def record(self, tables: Sequence[Array], outputs: Mapping[str, Array]) -> Record:
        count, past = outputs["COUNT"].astype(jnp.int32), None
        if len(values := outputs["PAST"]):
            times = tables[self.program.names["PAST_TIMES"]].reshape(values.shape[:2])
            past = Past(times=times + outputs["OFFSET"], values=values)
        vigour = outputs["VIGOUR"] if self.macros["RUN_PARTS"] else None
        return Record(
            outputs["OUTCOME"].astype(jnp.int32),
            outputs["FINAL"],
            Firings(outputs["FIRST"], outputs["LATEST"], count, outputs["INTEGRALS"], vigour),
            outputs["SAMPLED"] if self.macros["SAMPLES"] else None,
            past=past,
        )

    def still(self, moving: Collection[int]) -> Collection[str]:
        return ()

    def _trace_step(self, equation: Equation, size: int, delays: int) -> None:
        def posed(
            t: Array, length: Array, start: Numbers, delayed: Numbers, rises: Numbers
        ) -> tuple[radau.Step, Array]:
            earlier = jnp.stack(delayed).reshape(-1, delays, size)
            step = radau.Step(equation, t, length, jnp.stack(start), earlier)
            return step, jnp.stack(rises).reshape(3, size)

        def improve(
            t: Array, length: Array, start: Numbers, delayed: Numbers, rises: Numbers, before: Array
        ) -> Numbers:
            step, old = posed(t, length, start, delayed, rises)
            new, change, converged = step.improve(old, before)
            return [*new.ravel(), change, converged.astype(float)]

        def on_numbers(method: Callable[[radau.Step, Array], Array | tuple]) -> Callable:
            def function(
                t: Array, length: Array, start: Numbers, delayed: Numbers, rises: Numbers
            ) -> Array | Numbers:
                result = jnp.asarray(method(*posed(t, length, start, delayed, rises)))
                return list(result.ravel()) if result.ndim else result

            function.__name__ = method.__name__
            return function

        def crossing_slope(rises: Numbers, length: Array, lateness: Array) -> Array:
            return radau.first_slope(jnp.stack(rises).reshape(3, size), length, lateness)

        self.program.lengths |= {"start": size, "delayed": 4 * delays * size, "rises": 3 * size}
        trace = self.program.trace
        trace(improve, fixed=None)
        trace(crossing_slope, fixed=None)
        trace(on_numbers(radau.Step.residual), fixed=["rises"])
        trace(on_numbers(radau.Step.stage_matrix), fixed=None)
        trace(on_numbers(radau.Step.swept))
        trace(on_numbers(radau.Step.firing), rare=True)

    def _trace_times(
        self, schedule: Schedule, sampling: Sampling, size: int, threshold: Array
    ) -> None:
        uneven, h = not schedule.aligned, schedule.lengths[-1]
        step = hoisted(schedule.step, NUMBER) if uneven else lambda number: (number * h, h)

        def timing(number: Array, offset: Array) -> tuple[Array, Array]:
            t, length = step(number)
            return t + offset, length

        def step_finish(number: Array) -> Array:
            return step(number + 1)[0]

        def between(values: Numbers, fraction: Array) -> Numbers:
            return list(radau.between(jnp.stack(values).reshape(-1, size), fraction))

        def state_at(values: Numbers, number: Array, offset: Array, time: Array) -> Numbers:
            t, length = timing(number, offset)
            return between(values, (time - t) / jnp.where(length > 0, length, 1.0))

        def row_rates(values: Numbers) -> Numbers:
            """And last, the rate of `swept` at the step's end."""
            rates = radau.node_slopes(jnp.stack(values).reshape(-1, size)) / h
            height = values[-size] - threshold
            return [*rates.ravel(), height * rates[-1, 1] if size > 1 else jnp.zeros(())]

        def sample_time(number: Array) -> Array:
            return sampling.start + number * sampling.interval

        trace = self.program.trace
        self.program.lengths["values"] = 4 * size
        trace(timing, fixed=["number"])
        trace(step_finish, fixed=None)
        trace(state_at, fixed=["number"])
        trace(row_rates, fixed=None)
        trace(sample_time, fixed=["number"])
        if uneven:
            source = hoisted(schedule.look_back, NUMBER, NUMBER, NUMBER)

            def look_back(number: Array, node: Array, delay: Array) -> tuple[Array, Array]:
                return source(number, node, delay)

            trace(look_back, fixed=["number", "node"])
            trace(between)
