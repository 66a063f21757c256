"""The XLA path: one run of a delay equation, with its past in a ring buffer."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwave.engine.xla.delay import newton, radau
from jaxwave.engine.xla.delay.equation import Equation, is_kinked, state_jumps
from jaxwave.engine.xla.delay.schedule import BLOCK, Schedule
from jaxwave.engine.xla.delay.start import Start, jumps_to_fire
from jaxwave.engine.xla.loop import in_any_member, while_loop
from jaxwave.engine.xla.second_order import (
    KINKED,
    drifts_too_far,
    first_order_because,
    first_order_where,
)
from jaxwave.engine.xla.switches import watched
from jaxwave.media.delay import Delay
from jaxwave.media.past import Past
from jaxwave.media.record import Firings, Plan, Record, Tally, no_vigour, vigour_of
from jaxwave.media.status import Status, first_failure

# Reverse mode holds a copy of the buffer for each entry of each level, so the levels are narrow.
_LOOP_WIDTH = 45


class _Job(NamedTuple):
    model: Delay
    equation: Equation
    schedule: Schedule
    plan: Plan
    steps: Array


class _Run(NamedTuple):
    status: Array
    done: Array
    sound: Array  # how many steps succeeded
    state: Array
    swept: Array
    offset: Array  # of the steps' times: always 0, but see `_following`
    buffer: Array  # [room, nodes of a step, variables]; step k is in row k modulo room
    firings: Firings
    samples: Array | None
    sampled: Array


def integrate(model: Delay, plan: Plan, given: Start) -> Record:
    equation, schedule, status, buffer = given
    end = plan.ending(model.end_time())
    steps = (schedule.containing(end) + 1).astype(int)
    nothing = jnp.full((1, max(plan.firings, 1)), jnp.nan)
    firings = Firings(
        nothing[:, 0], nothing, jnp.zeros(1, jnp.int32), integrals=nothing, vigour=no_vigour(plan)
    )
    zero, count, sampling = jnp.zeros(()), jnp.zeros((), int), plan.sampling
    start = _Run(
        status=status,
        done=count,
        sound=count,
        state=model.at_start(),
        swept=zero,
        offset=zero,
        buffer=buffer,
        firings=_noted(plan, firings, jumps_to_fire(model, buffer), zero, zero),
        samples=None if sampling is None else jnp.zeros((sampling.count, len(model.variables))),
        sampled=count,
    )
    job = _Job(model, equation, schedule, plan, steps)
    run = while_loop(_running, _block, job, start, width=_LOOP_WIDTH)

    past, tally, room = None, None, len(buffer)
    if plan.tallied:
        tally = Tally(jnp.minimum(schedule.step(run.sound)[0], end), run.sound, count)
    if plan.resumable:
        numbers, times = schedule.last_times(steps, room)
        past = Past(times=times + run.offset - end, values=run.buffer[numbers % room])
    samples = None if run.samples is None else run.samples[..., None]
    final = schedule.read(run.buffer, end - run.offset)[:, None]
    return Record(run.status, final, run.firings, samples, past=past, tally=tally)


def _running(job: _Job, run: _Run) -> Array:
    return (run.status == Status.OK) & (run.done < job.steps)


def _block(job: _Job, run: _Run, differentiated: bool) -> _Run:
    model, equation, schedule, plan, steps = job
    numbers = run.done + jnp.arange(BLOCK)
    active = (run.status == Status.OK) & (numbers < steps)
    t, h = jax.vmap(schedule.step)(jnp.minimum(numbers, steps - 1))
    t, h = t + run.offset, jnp.where(active, h, 0.0)
    delayed = jax.vmap(lambda k: schedule.delayed(run.buffer, k))(jnp.minimum(numbers, steps - 1))
    block_steps = newton.Steps(equation.for_xla(), t, h, delayed)
    state, (starts, rises, converged) = newton.solve(block_steps, run.state, differentiated)
    block = _Block(model, equation, plan, t, h, starts, delayed, rises, jnp.zeros(BLOCK))
    failures = first_failure(
        Status.DIVERGED.when(~jnp.isfinite(rises).all(axis=(1, 2))),
        Status.NOT_CONVERGED.when(~converged),
        Status.NO_DERIVATIVE.when(differentiated and block.switches()),
    )
    failures = jnp.where(active, failures, Status.OK.value)
    status = first_failure(run.status, failures[jnp.argmax(failures != Status.OK)])
    sound = run.sound + jnp.cumprod(active & (failures == Status.OK)).sum()

    values = jnp.concatenate([starts[:, None], starts[:, None] + rises], axis=1)
    row = run.done % len(run.buffer)
    old = lax.dynamic_slice_in_dim(run.buffer, row, BLOCK)
    values = jnp.where(active[:, None, None], values, old)
    buffer = lax.dynamic_update_slice_in_dim(run.buffer, values, row, 0)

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
    done = run.done + BLOCK
    run = _Run(status, done, sound, state, swept, run.offset, buffer, firings, samples, sampled)
    if not differentiated:
        return run
    if is_kinked(model):
        run = run._replace(state=first_order_because(KINKED, state))
    wanted = waiting.any() & active[-1] & (t[0] > schedule.smooth)
    shift = jnp.where(wanted, lateness - lax.stop_gradient(lateness), 0.0)
    shift = first_order_where(wanted, shift)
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
    equation: Equation
    plan: Plan
    t: Array
    h: Array
    starts: Array
    delayed: Array
    rises: Array
    swept: Array  # up to each step's start

    def step(self, k: Array) -> radau.Step:
        return radau.Step(self.equation, self.t[k], self.h[k], self.starts[k], self.delayed[k])

    def switches(self) -> Array | bool:
        """For each step, whether its rates jump within it, at a time that depends on a state."""
        numbers = state_jumps(self.model)

        def within(k: Array) -> Array:
            step, sides = self.step(k), []
            for node, state in ((0, step.start), (3, step.start + self.rises[k, -1])):
                time = step.time(node) + self.model.start_age
                switches = watched(self.model.rates, time, state, step.delayed[node]).switches
                sides.append(jnp.concatenate([switches[number].side for number in numbers]))
            return (sides[0] != sides[1]).any()

        return bool(numbers) and jax.vmap(within)(jnp.arange(BLOCK))


def _any_waiting(block: _Block, carry: tuple) -> Array:
    return carry[0].any()


def _locate(block: _Block, carry: tuple, differentiated: bool) -> tuple[Array, Firings, Array]:
    """Note the first firing that is waiting, and how late in its step it came."""
    waiting, firings, last = carry
    k = jnp.argmax(waiting)
    lateness, swept = block.step(k).firing(block.rises[k])
    time = block.t[k] + lateness
    if differentiated:
        curve = [c[0] for c in block.step(k).quartic(block.rises[k])]
        before = jnp.nan_to_num(lax.stop_gradient(firings.latest)).max()
        unsure = drifts_too_far(len(curve) * abs(curve[-1]), curve, block.h[k], time, before)
        time = first_order_where(unsure, time)
    end = block.plan.ending(block.model.end_time())
    fired = waiting[k] & (time <= end)
    firings = _noted(block.plan, firings, fired, time, block.swept[k] + swept)
    if firings.vigour is not None:
        slope = radau.first_slope(block.rises[k], block.h[k], lateness)
        added = vigour_of(fired, time, slope, end)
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
    end = job.plan.ending(job.model.end_time())
    near = jnp.clip(times, 1e-4 * job.schedule.step(jnp.zeros(()))[1], jnp.minimum(until, end))
    values = jax.vmap(job.schedule.read, (None, 0, 0))(buffer, times - offset, near)
    rows = jnp.where(due, numbers, len(samples))
    return samples.at[rows].set(values, mode="drop"), taken + due.sum()
