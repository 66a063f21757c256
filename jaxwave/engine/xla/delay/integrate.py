"""The XLA path: one run of a delay equation, with its past in a ring buffer."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwave.engine.xla.delay import radau
from jaxwave.engine.xla.delay.schedule import BLOCK, Schedule
from jaxwave.engine.xla.loop import in_any_member, while_loop
from jaxwave.media.delay import Delay
from jaxwave.media.past import Past
from jaxwave.media.record import Firings, Plan, Record, no_vigour, vigour_of
from jaxwave.media.status import Status, first_failure

# Reverse mode holds a copy of the buffer for each entry of each level, so the levels are narrow.
_LOOP_WIDTH = 45
# After this many delays, no echo of a jump at time 0 needs the steps to stay where they are.
SMOOTH_AFTER = 5


class _Job(NamedTuple):
    model: Delay
    schedule: Schedule
    plan: Plan
    steps: Array


class _Run(NamedTuple):
    status: Array
    done: Array
    state: Array
    swept: Array
    offset: Array  # of the steps' times: always 0, but see `_following`
    buffer: Array  # [room, nodes of a step, variables]; step k is in row k modulo room
    firings: Firings
    samples: Array | None
    sampled: Array


def filled_buffer(model: Delay, schedule: Schedule, room: int) -> Array:
    _, times = schedule.last_times(jnp.zeros((), int), room)
    # Rounding must not take the history past 0, where it may be another function.
    times -= lax.stop_gradient(jnp.maximum(times, 0.0))
    return model.before_start(times.ravel()).reshape(room, len(radau.NODES), -1)


def jumps_to_fire(model: Delay) -> Array:
    before = model.before_start(jnp.zeros(1))[0, 0]
    return (before < model.threshold) & (model.at_start()[0] >= model.threshold)


def integrate(model: Delay, schedule: Schedule, plan: Plan, status: Array, room: int) -> Record:
    end = jnp.asarray(model.end_time(), float)
    steps = (schedule.containing(end) + 1).astype(int)
    nothing = jnp.full((1, max(plan.firings, 1)), jnp.nan)
    firings = Firings(
        nothing[:, 0], nothing, jnp.zeros(1, jnp.int32), integrals=nothing, vigour=no_vigour(plan)
    )
    zero, count, sampling = jnp.zeros(()), jnp.zeros((), int), plan.sampling
    start = _Run(
        status=status,
        done=count,
        state=model.at_start(),
        swept=zero,
        offset=zero,
        buffer=filled_buffer(model, schedule, room),
        firings=_noted(plan, firings, jumps_to_fire(model), zero, zero),
        samples=None if sampling is None else jnp.zeros((sampling.count, len(model.variables))),
        sampled=count,
    )
    job = _Job(model, schedule, plan, steps)
    run = while_loop(_running, _block, job, start, width=_LOOP_WIDTH)

    past = None
    if plan.resumable:
        numbers, times = schedule.last_times(steps, room)
        past = Past(times=times + run.offset - end, values=run.buffer[numbers % room])
    samples = None if run.samples is None else run.samples[..., None]
    final = schedule.read(run.buffer, end - run.offset)[:, None]
    return Record(run.status, final, run.firings, samples, past=past)


def _running(job: _Job, run: _Run) -> Array:
    return (run.status == Status.OK) & (run.done < job.steps)


def _block(job: _Job, run: _Run, differentiated: bool) -> _Run:
    model, schedule, plan, steps = job
    numbers = run.done + jnp.arange(BLOCK)
    active = (run.status == Status.OK) & (numbers < steps)
    t, h = jax.vmap(schedule.step)(jnp.minimum(numbers, steps - 1))
    t, h = t + run.offset, jnp.where(active, h, 0.0)
    delayed = jax.vmap(lambda k: schedule.delayed(run.buffer, k))(jnp.minimum(numbers, steps - 1))

    def advance(state: Array, inputs: tuple) -> tuple[Array, tuple]:
        t, h, delayed = inputs
        rises, converged = radau.solve(radau.Step(model, t, h, state, delayed))
        return state + rises[-1], (state, rises, converged)

    state, (starts, rises, converged) = lax.scan(advance, run.state, (t, h, delayed))
    failures = first_failure(
        Status.DIVERGED.when(~jnp.isfinite(rises).all(axis=(1, 2))),
        Status.NOT_CONVERGED.when(~converged),
    )
    failures = jnp.where(active, failures, Status.OK.value)
    status = first_failure(run.status, failures[jnp.argmax(failures != Status.OK)])

    values = jnp.concatenate([starts[:, None], starts[:, None] + rises], axis=1)
    row = run.done % len(run.buffer)
    old = lax.dynamic_slice_in_dim(run.buffer, row, BLOCK)
    values = jnp.where(active[:, None, None], values, old)
    buffer = lax.dynamic_update_slice_in_dim(run.buffer, values, row, 0)

    block = _Block(model, plan, t, h, starts, delayed, rises, jnp.zeros(BLOCK))
    parts = jax.vmap(lambda k: block.step(k).swept(rises[k]))(jnp.arange(BLOCK))
    block = block._replace(swept=run.swept + jnp.cumsum(parts) - parts)
    waiting = active & (starts[:, 0] < model.threshold) & (values[:, -1, 0] >= model.threshold)
    located = (waiting, run.firings, jnp.zeros(()))
    _, firings, lateness = while_loop(_any_waiting, _locate, block, located, BLOCK // 2)

    samples, sampled = run.samples, run.sampled
    if plan.sampling is not None:
        last = run.done + BLOCK >= steps
        until = jnp.where(active[0], jnp.where(last, jnp.inf, t[-1] + h[-1]), -jnp.inf)
        most = plan.sampling.count // BLOCK + 1
        samples, sampled = while_loop(
            _any_due, _sample, (job, buffer, until, run.offset), (samples, sampled), most
        )
    swept = run.swept + parts.sum()
    run = _Run(
        status, run.done + BLOCK, state, swept, run.offset, buffer, firings, samples, sampled
    )
    if not differentiated:
        return run
    wanted = waiting.any() & active[-1] & (t[0] > SMOOTH_AFTER * schedule.delays.max())
    shift = jnp.where(wanted, lateness - lax.stop_gradient(lateness), 0.0)
    return lax.cond(in_any_member(wanted), lambda: _following(job, run, shift), lambda: run)


def _following(job: _Job, run: _Run, shift: Array) -> _Run:
    """The run with its steps moved by `shift`, which is 0 but has a firing's derivative.

    On steps that stayed put, a wave's derivative would be mostly its drift past them, which grows
    with every lap and magnifies the method's error by as much.
    """
    rates = lax.stop_gradient(jax.vmap(radau.node_slopes)(run.buffer) / job.schedule.lengths[-1])
    now = rates[(run.done - 1) % len(rates), -1]
    sweeping = (
        lax.stop_gradient(run.state[0] - job.model.threshold) * now[1] if len(now) > 1 else 0.0
    )
    return run._replace(
        state=run.state + shift * now,
        swept=run.swept + shift * sweeping,
        offset=run.offset + shift,
        buffer=run.buffer + shift * rates,
    )


class _Block(NamedTuple):
    model: Delay
    plan: Plan
    t: Array
    h: Array
    starts: Array
    delayed: Array
    rises: Array
    swept: Array  # up to each step's start

    def step(self, k: Array) -> radau.Step:
        return radau.Step(self.model, self.t[k], self.h[k], self.starts[k], self.delayed[k])


def _any_waiting(block: _Block, carry: tuple) -> Array:
    return carry[0].any()


def _locate(block: _Block, carry: tuple, differentiated: bool) -> tuple[Array, Firings, Array]:
    """Note the first firing that is waiting, and how late in its step it came."""
    waiting, firings, last = carry
    k = jnp.argmax(waiting)
    lateness, swept = block.step(k).firing(block.rises[k])
    time = block.t[k] + lateness
    fired = waiting[k] & (time <= block.model.end_time())
    firings = _noted(block.plan, firings, fired, time, block.swept[k] + swept)
    if firings.vigour is not None:
        slope = radau.first_slope(block.rises[k], block.h[k], lateness)
        added = vigour_of(fired, time, slope, block.model.end_time())
        firings = dataclasses.replace(firings, vigour=firings.vigour + added)
    return waiting & (jnp.arange(BLOCK) != k), firings, jnp.where(fired, lateness, last)


def _noted(plan: Plan, firings: Firings, fired: Array, time: Array, swept: Array) -> Firings:
    kept = firings.latest.shape[1]
    here = fired & (
        jnp.arange(kept) == (firings.count[0] if plan.earliest else firings.count[0] % kept)
    )
    assert firings.integrals is not None
    return Firings(
        jnp.where(fired & (firings.count == 0), time, firings.first),
        jnp.where(here, time, firings.latest),
        firings.count + fired,
        integrals=jnp.where(here, swept, firings.integrals),
        vigour=firings.vigour,
    )


def _due(args: tuple, numbers: Array) -> tuple[Array, Array]:
    job, _, until, _ = args
    times = job.plan.sampling.start + numbers * job.plan.sampling.interval
    return times, (numbers < job.plan.sampling.count) & (times <= until)


def _any_due(args: tuple, carry: tuple) -> Array:
    return _due(args, carry[1])[1]


def _sample(args: tuple, carry: tuple, differentiated: bool) -> tuple[Array, Array]:
    (job, buffer, until, offset), (samples, taken) = args, carry
    numbers = taken + jnp.arange(BLOCK)
    times, due = _due(args, numbers)
    # Time 0 belongs to the first step, not to the history, and the end to the last step.
    near = jnp.clip(times, 1e-4 * job.schedule.lengths[1], jnp.minimum(until, job.model.end_time()))
    values = jax.vmap(lambda time, near: job.schedule.read(buffer, time - offset, near))(
        times, near
    )
    rows = jnp.where(due, numbers, len(samples))
    return samples.at[rows].set(values, mode="drop"), taken + due.sum()
