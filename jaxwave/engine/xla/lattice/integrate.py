"""The XLA path: one run of a lattice, in pure JAX."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwave.engine.settings import Outlook
from jaxwave.engine.xla.crossing import is_wild, own_slopes
from jaxwave.engine.xla.lattice.recorders import Crossings, Samples, crossers, lists_at_start
from jaxwave.engine.xla.lattice.resets import cut_at_firing
from jaxwave.engine.xla.lattice.stepper import Span, Step, Stepper, Taken
from jaxwave.engine.xla.lattice.switching import Held, Jumps
from jaxwave.engine.xla.lattice.system import System
from jaxwave.engine.xla.loop import MAX_ITERATIONS, shielded, while_loop
from jaxwave.engine.xla.second_order import first_order_because, first_order_where
from jaxwave.errors import InputError
from jaxwave.media.couplings import Stencil
from jaxwave.media.lattice import Lattice, State
from jaxwave.media.precision import in_single
from jaxwave.media.record import Firings, Plan, Record, Tally
from jaxwave.media.status import Status, first_failure

_BLOCK = 32
# Reverse mode then holds about so many copies of a history, in place of 500.
HISTORY_WIDTH, HISTORY_COPIES = 48, 256
# At the end of a run of so many steps in 32-bit floats, a step is 32 roundings of the time.
SINGLE_STEPS = 2**18


class _Job(NamedTuple):
    system: System
    stepper: Stepper
    plan: Plan
    longest: Array
    max_steps: Array


class _Progress(NamedTuple):
    t: Array
    dt: Array
    state: State
    memory: object
    steps: Array
    rejected: Array
    samples: Samples | None


class _Pending(NamedTuple):
    """What the steps of a block leave for its end."""

    # For each level, the threshold first.
    crossings: list[Crossings]
    # If switches are located: when the next step must end, and whether the state slides on one.
    limit: Array
    slides: Array


_Carry = tuple[_Progress, _Pending]


class _Run(NamedTuple):
    status: Array
    blocks: Array
    # Up to when nothing had failed.
    sound_until: Array
    progress: _Progress
    lists: list[list[Firings]]


def integrate(
    model: Lattice,
    stepper: Stepper,
    plan: Plan,
    realization: Array | int,
    outlook: Outlook,
    longest: Array | float,
    max_steps: Array,
) -> Record:
    system = stepper.prepare(System.of(model, realization).ending_by(plan.until), outlook.dt)
    zero = jnp.zeros((), jnp.int32)
    progress = _Progress(
        t=jnp.zeros(()),
        dt=outlook.dt,
        state=system.first_state(),
        memory=stepper.start(system, outlook.dt),
        steps=zero,
        rejected=zero,
        samples=None if plan.sampling is None else Samples.none(plan.sampling),
    )
    start = _Run(outlook.status, zero, progress.t, progress, lists_at_start(system.lifted, plan))
    job = _Job(system, stepper, plan, jnp.asarray(longest, float), max_steps)
    loop = partial(while_loop, width=HISTORY_WIDTH) if stepper.has_history else while_loop
    run = loop(_running, _block, job, start)
    last, tally = run.progress, None
    if plan.tallied:
        tally = Tally(run.sound_until, last.steps - last.rejected, last.rejected)
    samples = None if last.samples is None else last.samples.values
    final = jnp.stack(stepper.synchronised(system, last.state, last.memory))
    record = Record(run.status, final, None, samples, tally=tally)
    return record.with_lists([each for of_level in run.lists for each in of_level])


def _running(job: _Job, run: _Run) -> Array:
    return (run.status == Status.OK) & (run.progress.t < job.system.end)


def _block(job: _Job, run: _Run, differentiated: bool) -> _Run:
    """A fixed number of steps, with no decision for a GPU to wait for; then the checks."""
    system, stepper, plan, _, max_steps = job
    healthy, no = run.status == Status.OK, jnp.zeros((), bool)
    jumps = stepper.jumps(system) if differentiated else Jumps((), ())
    if jumps.emit and stepper.has_history:
        raise InputError(
            f"This run has no derivative: {system.model.title()} has delayed links, and its `emit` "
            "jumps at a switch. Smooth the switch, or write the jump as a `reset`."
        )

    def step(carry: _Carry, tick: Array) -> tuple[_Carry, None]:
        return _step(job, healthy, differentiated, jumps, tick, *carry), None

    crossings = [Crossings.none(system.coupling.nodes, stepper.degree, differentiated)]
    crossings *= len(run.lists)
    (progress, (crossings, _, slides)), _ = lax.scan(
        jax.checkpoint(step, prevent_cse=False),
        (run.progress, _Pending(crossings, jnp.asarray(jnp.inf, float), no)),
        jnp.arange(1 if plan.tallied else _BLOCK),
    )
    levels = jnp.asarray(system.model.threshold), *plan.levels
    located = [
        waiting.located(lists, level, system.end, plan)
        for waiting, lists, level in zip(crossings, run.lists, levels, strict=False)
    ]
    wild = no
    if located:
        if differentiated and stepper.implicit and isinstance(system.coupling, Stencil):
            progress = _following(system, progress, lateness=located[0][1])
        if not (stepper.adaptive or system.model.resets):
            curve = crossings[0].polynomial
            rising = crossings[0].waiting & (curve[0] < system.model.threshold)
            wild = (rising & is_wild(curve, system.swing())).any()
    if differentiated and (cause := stepper.why_first_order(system)):
        progress = progress._replace(
            state=tuple(first_order_because(cause, y) for y in progress.state)
        )

    unfinished = progress.t < system.end
    finite = jnp.isfinite(jnp.stack(progress.state)).all()
    # An adaptive step shrinks to nothing where the solution blows up.
    rounding = jnp.finfo(progress.t.dtype).eps
    stalled = unfinished & (progress.dt < 4 * rounding * (progress.t + rounding * system.end))
    spent = (progress.steps >= max_steps) | (
        (run.blocks + 1 >= MAX_ITERATIONS) & (not plan.tallied)
    )
    # In 32-bit floats it also does where the solution is only fast.
    coarse = (stalled | (progress.steps > SINGLE_STEPS)) & (stepper.adaptive and in_single())
    status = first_failure(
        run.status,
        stepper.status(system, progress.memory),
        Status.NEEDS_DOUBLE.when(finite & coarse),
        Status.DIVERGED.when(~finite | (stalled & stepper.adaptive)),
        Status.UNRESOLVED.when(wild),
        Status.NO_DERIVATIVE.when(slides),
        Status.OUT_OF_STEPS.when(unfinished & (spent | stalled)),
    )
    sound_until = jnp.where(finite & ~wild, lax.stop_gradient(progress.t), run.sound_until)
    return _Run(status, run.blocks + 1, sound_until, progress, [lists for lists, _ in located])


def _following(system: System, now: _Progress, lateness: Array) -> _Progress:
    """The run with its clock moved by 0, but with the derivative of the last firings' `lateness`.

    On steps that stayed put, a wave's derivative would be mostly its drift past them, which grows
    with every lap and magnifies the method's error by as much.
    """
    at_edge = system.next_stop(now.t - 1e-6 * now.dt) <= now.t
    shift = jnp.where(at_edge, 0.0, lateness - lax.stop_gradient(lateness))
    shift = first_order_where(lateness != 0, shift)
    rates = lax.stop_gradient(system.field(now.t, now.t, jnp.stack(now.state)))
    return now._replace(t=now.t + shift, state=tuple(jnp.stack(now.state) + shift * rates))


def _step(
    job: _Job,
    healthy: Array,
    differentiated: bool,
    jumps: Jumps,
    tick: Array,
    now: _Progress,
    pending: _Pending,
) -> _Carry:
    crossings, limit, slides = pending
    system, stepper, plan, longest, max_steps = job
    active = healthy & (now.t < system.end) & (now.steps < max_steps)
    t0 = now.t
    t1 = jnp.where(active, stepper.end_of_step(system, t0, now.dt, now.memory), t0)
    if jumps:
        t1 = jnp.where(limit < t1, t0 + lax.stop_gradient(limit - t0), t1)
        arriving = stepper.arriving(system, t0, t1, [now.state], now.memory)
        system = Held.at(system, jumps, t0, t0 + (t1 - t0) / 2, now.state, arriving)
    attempt = partial(_attempt, with_slopes=differentiated and bool(crossings))
    arguments = (system, stepper, now._replace(samples=None), t1, tick)
    if differentiated and stepper.adaptive:
        # A rejected step may have overflowed, and its NaN must not reach the gradient.
        step, slopes = shielded(attempt, lambda result: result[0].accurate)(*arguments)
        step = step._replace(
            knots=jax.tree.map(lambda y: jnp.where(step.accurate, y, 0.0), step.knots)
        )
    else:
        step, slopes = attempt(*arguments)
    good = active & step.accurate
    held = jnp.zeros((), bool)
    if isinstance(system, Held):
        arriving = stepper.arriving(system, t0, t1, step.knots, now.memory)
        system = dataclasses.replace(system, arriving=arriving)
        sooner = system.sooner_end(t0, t1, now.dt, now.state, step.knots[-1])
        held = good & (sooner < t1)
        good &= ~held
    knots, threshold = [knot[0] for knot in step.knots], system.model.threshold
    fired = (knots[0] < threshold) & (knots[-1] >= threshold)
    reached, state, at_cut = t1, step.knots[-1], None
    fraction: Array | float = 1.0
    shown = step.knots
    if system.model.resets or (plan.sampling is not None and plan.sampling.variables > 1):
        shown = stepper.shown(system, step, now.memory)
    if system.model.resets:
        fraction, fired, state = cut_at_firing(system, stepper, shown, state, fired)
        reached = jnp.where(fraction < 1, t0 + fraction * (t1 - t0), t1)
        at_cut = jnp.where(fraction < 1, state[0], knots[-1])
    if isinstance(system, Held):
        state, sliding = system.passed(t0 + (t1 - t0) / 2, reached, state)
        slides |= good & sliding
    before_reset = state
    if system.model.resets:
        state = system.after_firing(state, fired)

    samples = now.samples
    if samples is not None and plan.sampling is not None:
        time, due = samples.due(plan.sampling, system.end, reached)
        share = jnp.where(good & due, time - t0, 0.0) / jnp.where(t1 > t0, t1 - t0, 1.0)
        samples = samples.taking(plan.sampling, good & due, share, stepper, shown)
        held |= good & samples.due(plan.sampling, system.end, reached)[1]

    if crossings:
        crossed = crossers(plan, threshold, fired, knots[0], knots[-1], at_cut)
        pairs = list(zip(crossed, crossings, strict=True))
        for nodes, noted in pairs:
            held |= good & (nodes & noted.waiting).any()
        curve = stepper.polynomial(knots)
        crossings = [
            noted.noting(nodes & good & ~held, Crossings(nodes, t0, t1 - t0, curve, slopes))
            for nodes, noted in pairs
        ]

    taken = Taken(good & ~held, t0, t1, fraction, reached, before_reset, state)
    memory = stepper.remembered(system, now.memory, step, taken)
    t, state = jax.tree.map(partial(jnp.where, taken.kept), (reached, state), (t0, now.state))
    tried = active & ~held
    if jumps:
        limit = jnp.where(tried, jnp.inf, jnp.where(good, limit, sooner))
    if stepper.adaptive:
        factor = system.model.step_factor(now.state, step.knots[-1])
        if factor is not None:
            paced = jnp.where(good, lax.stop_gradient(factor * (t1 - t0)), jnp.inf)
            longest = jnp.minimum(longest, paced)
    dt = jnp.where(tried, jnp.minimum(step.next_dt, longest), now.dt)
    steps, rejected = now.steps + tried, now.rejected + (tried & ~good)
    progress = _Progress(t, dt, state, memory, steps, rejected, samples)
    return progress, _Pending(crossings, limit, slides)


def _attempt(
    system: System, stepper: Stepper, now: _Progress, t1: Array, tick: Array, *, with_slopes: bool
) -> tuple[Step, list[Array]]:
    """The step, and if asked for the slopes that `implicit_root` needs."""
    length = t1 - now.t

    def shifted(by: Array, state: State) -> tuple[list[Array], Step]:
        span = Span(now.t + by, t1 + by, now.dt, tick, afresh=with_slopes)
        step = stepper.step(system, span, state, now.memory)
        return [knot[0] for knot in step.knots], step

    zero = jnp.zeros_like(length)
    if not (with_slopes and stepper.shifts):
        knots, step = shifted(zero, now.state)
        return step, own_slopes(stepper.polynomial(knots)) if with_slopes else []
    (drive,) = system.drives(now.t + length / 2, [now.t])
    rises = tuple(length * rate for rate in system.rates(now.state, system.spread(drive)))
    _, knots, step = jax.jvp(shifted, (zero, now.state), (length, rises), has_aux=True)
    return step, stepper.polynomial(knots)
