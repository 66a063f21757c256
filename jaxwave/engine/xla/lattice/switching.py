"""Derivatives of a lattice whose rates jump at a switch, such as `jnp.where(u > a, 1, 0)`.

The derivative of the steps alone misses that the switch comes earlier or later. So each step holds
the switches as they were at its start, and is taken again until it ends just past the first one
that it crosses. The state then gains the jump in its rate, times how much later the switch comes.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwave.engine.xla.jumps import jumping
from jaxwave.engine.xla.lattice.system import Arriving, System, first_locals, node_emits, node_rates
from jaxwave.engine.xla.switches import Watched, watched
from jaxwave.media.lattice import Lattice, State

# A step may pass a switch by this share of its usual length.
_OVERSHOOT = 1e-5


class Jumps(NamedTuple):
    """The numbers of the switches at which `emit` and `cell` jump."""

    emit: tuple[int, ...]
    cell: tuple[int, ...]

    @classmethod
    def of(cls, system: System) -> Self:
        state, heard, drive = one_node(system)
        return cls(
            jumping(partial(at_first_node, node_emits), system.model, state),
            jumping(partial(at_first_node, node_rates), system.model, state, heard, drive),
        )

    def __bool__(self) -> bool:
        return bool(self.emit or self.cell)


def is_kinked(system: System) -> bool:
    arguments = one_node(system)
    return (
        watched(partial(at_first_node, node_emits, system.model), arguments[0]).kinked
        or watched(partial(at_first_node, node_rates, system.model), *arguments).kinked
    )


def one_node(system: System) -> tuple[State, object, Array]:
    zero = jnp.zeros(())
    heard = jax.eval_shape(system.heard, system.initial)
    return (zero,) * len(system.initial), jax.tree.map(lambda _: zero, heard), zero


def at_first_node(method: Callable, model: Lattice, *arguments: object) -> object:
    return method(model, first_locals(model), *arguments)


_Sides = dict[int, Array]  # for each switch that jumps, [nodes, entries]


class _Reading(NamedTuple):
    rates: State
    emitted: object
    heard: object
    # Each for `emit`, and then for `cell`.
    sides: tuple[_Sides, _Sides]
    margins: tuple[_Sides, _Sides]


class Held(System):
    """The system with its switches held."""

    jumps: Jumps = eqx.field(static=True, default=Jumps((), ()))
    sides: tuple[_Sides, ...] = ()
    arriving: Arriving | None = None

    @classmethod
    def at(
        cls,
        system: System,
        jumps: Jumps,
        t: Array,
        within: Array,
        state: State,
        arriving: Arriving | None,
    ) -> Self:
        fields = (getattr(system, field.name) for field in dataclasses.fields(system))
        free = cls(*fields, jumps=jumps, sides=({}, {}), arriving=arriving)  # type: ignore[misc]
        return free._holding(free._read(within, t, lax.stop_gradient(state)).sides)

    def _holding(self, sides: tuple[_Sides, _Sides]) -> Self:
        return dataclasses.replace(self, sides=sides)

    def locals(self) -> tuple:
        return super().locals(), *self.sides

    def cell(self, local: tuple, state: State, coupled: object, drive: Array) -> State:
        return self._watched_cell(local, state, coupled, drive).result

    def emit(self, local: tuple, state: State) -> object:
        return self._watched_emit(local, state).result

    def _watched_cell(self, local: tuple, *arguments: object) -> Watched[State]:
        return watched(partial(node_rates, self.model, local[0]), *arguments, held=local[2])

    def _watched_emit(self, local: tuple, state: State) -> Watched:
        return watched(partial(node_emits, self.model, local[0]), state, held=local[1])

    def _read(self, within: Array, t: Array, state: State) -> _Reading:
        def each(method: Callable, numbers: tuple[int, ...], *arguments: object) -> tuple:
            result, switches, _ = method(*arguments)
            sides = {k: switches[k].side for k in numbers}
            return result, sides, {k: switches[k].margin for k in numbers}

        emitted, *sent = jax.vmap(partial(each, self._watched_emit, self.jumps.emit))(
            self.locals(), state
        )
        if self.arriving is None:
            heard = self.hear(emitted)
        else:
            heard = self.hear_delayed(self.arriving.at(t), emitted)
        rates, *own = jax.vmap(partial(each, self._watched_cell, self.jumps.cell))(
            self.locals(), state, heard, self.spread(self.drives(within, [t])[0])
        )
        return _Reading(rates, emitted, heard, *zip(sent, own, strict=True))

    def sooner_end(self, t0: Array, t1: Array, dt: Array, before: State, after: State) -> Array:
        """When the step should have ended, if it went too far past a switch; otherwise inf."""
        self, t0, t1, before, after = lax.stop_gradient((self, t0, t1, before, after))
        within = t0 + (t1 - t0) / 2
        start, end = self._read(within, t0, before), self._read(within, t1, after)

        def share(held: Array, side: Array, first: Array, last: Array) -> Array:
            crossed = (side != held) & (first > last)
            return jnp.where(crossed, jnp.clip(first / (first - last), 0, 1), 1.0).min()

        shares = jax.tree.map(share, self.sides, end.sides, start.margins, end.margins)
        time = t0 + jnp.array(jax.tree.leaves(shares)).min() * (t1 - t0)
        slack = _OVERSHOOT * dt + 8 * jnp.finfo(time.dtype).eps * t1
        return jnp.where(t1 - time > slack, time + slack / 2, jnp.inf)

    def passed(self, within: Array, t: Array, state: State) -> tuple[State, Array]:
        """`state` with the derivatives of the switches that it has just crossed.

        Also whether one has none: because it has no margin, or because the state is pushed back at
        once, and would slide along it.
        """
        now = self._read(within, t, state)
        still, margins = lax.stop_gradient(self), now.margins
        within, t, fixed, now = lax.stop_gradient((within, t, state, now))

        def falls(rates: State) -> tuple[_Sides, _Sides]:
            along = (jnp.ones(()), rates)
            return jax.jvp(lambda *at: still._read(within, *at).margins, (t, fixed), along)[1]

        crossed = jax.tree.map(jnp.not_equal, now.sides, still.sides)
        slopes = falls(now.rates)
        sent_late, own_late = map(_lateness, crossed, margins, slopes)
        halfway = still._holding((still.sides[0], now.sides[1]))
        between, after = (
            halfway._read(within, t, fixed).rates,
            still._holding(now.sides)._read(within, t, fixed),
        )
        gains = [(old - new) * own_late for old, new in zip(now.rates, between, strict=True)]
        if self.jumps.emit:
            heard = halfway._gains_from_senders(within, t, fixed, now, after, sent_late)
            gains = [own + other for own, other in zip(gains, heard, strict=True)]

        def fails(crossed: Array, margin: Array, old: Array, new: Array) -> Array:
            return (crossed & ((margin == jnp.inf) | ((old < 0) & (new > -1e-6 * old)))).any()

        back = jax.tree.map(fails, crossed, now.margins, slopes, falls(after.rates))
        passed = tuple(y + gain for y, gain in zip(state, gains, strict=True))
        return passed, jnp.array(jax.tree.leaves(back)).any()

    def _gains_from_senders(
        self, within: Array, t: Array, state: State, old: _Reading, new: _Reading, late: Array
    ) -> list[Array]:
        """Exact for one sender, and for several if the cell is linear in what it hears."""
        drive = self.spread(self.drives(within, [t])[0])

        def rates(heard: object) -> State:
            return jax.vmap(self.cell)(self.locals(), state, heard, drive)

        def dot(one: object, other: object) -> Array:
            return sum(jax.tree.leaves(jax.tree.map(jnp.multiply, one, other)), jnp.zeros(()))

        drops = jax.tree.map(jnp.subtract, old.emitted, new.emitted)
        drop, moved = self.hear(drops), self.hear(jax.tree.map(lambda x: x * late, drops))
        size = dot(drop, drop)
        mean = dot(moved, drop) / jnp.where(size > 0, size, 1.0)
        rest = jax.tree.map(lambda moved, drop: moved - mean * drop, moved, drop)
        before, linear = jax.jvp(rates, (old.heard,), (rest,))
        return [(a - b) * mean + c for a, b, c in zip(before, new.rates, linear, strict=True)]


def _lateness(crossed: _Sides, margins: _Sides, slopes: _Sides) -> Array:
    """For each node 0, with the derivative of the time at which its switch was crossed."""
    total, count = jnp.zeros(()), jnp.zeros(())
    for k, margin in margins.items():
        counts = crossed[k] & (slopes[k] < 0)
        change = jnp.where(counts, margin - lax.stop_gradient(margin), 0.0)
        total -= (change / jnp.where(counts, slopes[k], 1.0)).sum(axis=1)
        count += counts.sum(axis=1)
    return total / jnp.maximum(count, 1)
