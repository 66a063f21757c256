"""RK4 with delayed links, in pure JAX.

A step ends at the next grid point, at a signal's edge, or when a sender's jump reaches a receiver.
Jumps that arrive together each get a step of length 0, which carries that one's derivative.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwave.engine.xla.lattice.rk4 import RK4
from jaxwave.engine.xla.lattice.stepper import Step, Taken
from jaxwave.engine.xla.lattice.system import Arriving, System
from jaxwave.engine.xla.links import reading
from jaxwave.engine.xla.links.network import DelayedLinks, lags_of, sent_by
from jaxwave.engine.xla.loop import in_any_member
from jaxwave.engine.xla.skipping import always_on_accelerators
from jaxwave.media.lattice import Lattice, State
from jaxwave.media.status import Status

# A link has room for a reset of its sender in each stretch of so many steps.
_STEPS_PER_RESET = 4
_LINK_ARRAYS = 16


class _Jumps(NamedTuple):
    """A ring of each node's latest jumps, and how many of its sender's each link has delivered."""

    times: Array  # [kept, nodes]
    sizes: Array  # [kept, nodes, channels]
    made: Array  # [nodes]
    delivered: Array  # [links]
    # Whether one was overwritten on its way.
    lost: Array


class History(NamedTuple):
    # [room, nodes, channels, area and value]. The entry after `cell` holds the present.
    ring: Array
    dt: Array
    # The latest grid point, by number and by time.
    cell: Array
    since: Array
    # Each [nodes, channels]: a node's area, the part of what it emits that the ring leaves out, and
    # what it hears of that part from others.
    area: Array
    base: Array
    level: Array
    jumps: _Jumps


class _End(NamedTuple):
    time: Array
    on_grid: Array
    delivers: Array
    link: Array


class DelayedRK4(RK4):
    room: int = eqx.field(static=True)

    @property
    def has_history(self) -> bool:
        return True

    def ring_numbers(self, model: Lattice) -> int:
        return (2 + model.resets) * self.room * _sent_at_start.eval_shape(model).size

    def working_numbers(self, model: Lattice) -> int:
        links = len(model.coupling().links().senders)
        return super().working_numbers(model) + 2 * self.ring_numbers(model) + _LINK_ARRAYS * links

    def prepare(self, system: System, dt: Array) -> System:
        return system.with_structure(DelayedLinks.of(system))

    def start(self, system: System, dt: Array) -> History:
        past, sizes, level = system.structure.at_start(system)
        kept = self.room // _STEPS_PER_RESET if system.model.resets else 1
        jumps = _Jumps(
            jnp.zeros((kept, len(past))),
            jnp.zeros((kept, *past.shape)).at[0].set(sizes),
            sizes.any(axis=1).astype(jnp.int32),
            jnp.zeros(len(system.structure.delays), jnp.int32),
            jnp.zeros((), bool),
        )
        rest = sent_by(system, system.first_state()) - (past + sizes)
        ring = jnp.zeros((self.room, *past.shape, 2)).at[0, ..., 1].set(rest)
        cell, since, area = jnp.zeros((), jnp.int32), jnp.zeros(()), jnp.zeros_like(past)
        return History(ring, jnp.asarray(dt, float), cell, since, area, past + sizes, level, jumps)

    def end_of_step(self, system: System, t: Array, dt: Array, memory: History) -> Array:
        return _next_end(system, t, memory).time

    def rates_within(
        self, system: System, t0: Array, t1: Array, state: State, memory: History
    ) -> Callable[[Sequence[State], Array], State]:
        arrived = self._arrivals(system, t0, t1, state, memory)

        def rates(stages: Sequence[State], drive: Array) -> State:
            coupled = system.hear_delayed(arrived(stages), system.emitted(stages[-1]))
            return jax.vmap(system.cell)(system.locals(), stages[-1], coupled, drive)

        return rates

    def arriving(
        self, system: System, t0: Array, t1: Array, knots: Sequence[State], memory: History
    ) -> Arriving:
        arrived = self._arrivals(system, t0, t1, knots[0], memory)
        if len(knots) == 1:
            return Arriving(t0, t1 - t0, [arrived(knots)])
        start, second, third, end = (arrived(knots[:k]) for k in (1, 2, 3, 4))
        # The middle comes from a difference of areas, whose rounding swamps a short step's slope.
        long = t1 - t0 > jnp.finfo(start.dtype).eps ** (1 / 6) * memory.dt
        bend = jnp.where(long, 2 * (start + end - second - third), 0.0)
        return Arriving(t0, t1 - t0, [start, end - start - bend, bend])

    def _arrivals(
        self, system: System, t0: Array, t1: Array, state: State, memory: History
    ) -> Callable[[Sequence[State]], Array]:
        """Each node's sums over its senders, at the last of a step's stage values so far."""
        network: DelayedLinks = system.structure
        lags = lags_of(network.delays, memory.dt, system.end)[:, None]
        phase, last_phase = ((t - memory.since) / memory.dt for t in (t0, t1))
        span, present = last_phase - phase, (sent_by(system, state) - memory.base)[network.senders]

        def read(position: Array) -> list[Array]:
            cell = memory.cell + reading.cell_at(position, phase)[:, 0].astype(jnp.int32)
            ends = [memory.ring[(cell + k) % self.room, network.senders] for k in (0, 1)]
            parts = [end[..., part] for end in ends for part in (0, 1)]
            return [network.summed(x) for x in reading.recalled(parts, present, position, phase)]

        start, end = read(phase - lags), read(last_phase - lags)
        earlier = [start[1], *[reading.midway(start, end, span)] * 2, end[1]]
        any_short = always_on_accelerators(in_any_member((lags < span).any()))

        def arrived(stages: Sequence[State]) -> Array:
            stage, sent = len(stages) - 1, [sent_by(system, state) for state in stages]

            def recent() -> Array:
                carried = [sent[min(k, stage)][network.senders] for k in range(4)]
                return network.summed(reading.from_this_step(carried, lags, span)[stage - 1])

            heard = memory.level + earlier[stage]
            if stage:
                heard += lax.cond(any_short, recent, lambda: jnp.zeros_like(heard))
            return heard

        return arrived

    def remembered(self, system: System, memory: History, step: Step, taken: Taken) -> History:
        network: DelayedLinks = system.structure
        end, span = _next_end(system, taken.start, memory), (taken.end - taken.start) / memory.dt
        stages = [sent_by(system, state) - memory.base for state in step.knots[:4]]
        gain = reading.gained(stages, span, taken.fraction if system.model.resets else None)
        sent = sent_by(system, taken.state)
        # A switch or a reset may have ended the step sooner.
        whole, base, jumps = taken.kept & (taken.end >= end.time), memory.base, memory.jumps
        if system.model.resets:
            whole &= taken.fraction >= 1
            sizes = sent - sent_by(system, taken.before_reset)
            sizes = jnp.where(taken.kept & sizes.any(axis=1, keepdims=True), sizes, 0.0)
            base, jumps = base + sizes, _noting(network, jumps, taken.reached, sizes)
        area = jnp.where(taken.kept, memory.area + gain, memory.area)
        slot = jnp.where(taken.kept, (memory.cell + 1) % self.room, self.room)
        ring = memory.ring.at[slot].set(jnp.stack([area, sent - base], axis=-1), mode="drop")

        on_grid, delivers, link = whole & end.on_grid, whole & end.delivers, end.link
        size = memory.jumps.sizes[jumps.delivered[link] % len(jumps.sizes), network.senders[link]]
        arrived = jnp.where(delivers, network.weights[link] * size, 0.0)
        return History(
            ring,
            memory.dt,
            memory.cell + on_grid,
            jnp.where(on_grid, lax.stop_gradient(taken.end), memory.since),
            area,
            base,
            memory.level.at[network.receivers[link]].add(arrived),
            jumps._replace(delivered=jumps.delivered.at[link].add(delivers.astype(jnp.int32))),
        )

    def status(self, system: System, memory: History) -> Array:
        return Status.HISTORY_TOO_LONG.when(memory.jumps.lost)


@jax.jit
def _sent_at_start(model: Lattice) -> Array:
    system = System.of(model, 0)
    return sent_by(system, system.initial)


def _next_end(system: System, t: Array, memory: History) -> _End:
    network, jumps = system.structure, memory.jumps
    sent = jumps.times[jumps.delivered % len(jumps.times), network.senders]
    due = jnp.where(jumps.delivered < jumps.made[network.senders], sent + network.delays, jnp.inf)
    link, edge, grid = jnp.argmin(due), system.next_stop(t), (memory.cell + 1) * memory.dt
    stop = jnp.where(due[link] < edge, due[link], edge)
    on_grid = grid < stop
    return _End(jnp.where(on_grid, grid, stop), on_grid, ~on_grid & (due[link] < edge), link)


def _noting(network: DelayedLinks, jumps: _Jumps, time: Array, sizes: Array) -> _Jumps:
    kept, nodes = jumps.times.shape
    jumped = sizes.any(axis=1)
    made = jumps.made + jumped
    at = jnp.where(jumped, jumps.made % kept, kept), jnp.arange(nodes)
    return jumps._replace(
        times=jumps.times.at[at].set(time, mode="drop"),
        sizes=jumps.sizes.at[at].set(sizes, mode="drop"),
        made=made,
        lost=jumps.lost | (made[network.senders] - jumps.delivered > kept).any(),
    )
