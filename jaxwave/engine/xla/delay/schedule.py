"""The times of a delay equation's steps, and where each finds its delayed states.

A jump, as at time 0, comes back after every sum of delays, one derivative smoother for each term.
Steps end at those times, so that the method keeps its order. Those before 0 have negative numbers.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.engine.xla.delay.edges import ECHOES
from jaxwave.engine.xla.delay.radau import NODES, between
from jaxwave.media.precision import fresh
from jaxwave.media.searching import last_where

# Steps are taken this many at a time, and none of them may need another's result.
BLOCK = 32
# How many sums of delays follow the jump at time 0, and how many each other edge.
_MOST_BREAKS, _MOST_ECHOES = 300, 10
# After this many delays, no echo of a jump needs the steps to stay where they are.
_SMOOTH_AFTER = 5
# A longer list is searched by halving.
_SHORT = 32


class Schedule(eqx.Module):
    """Stretches of equal steps. The first starts the history, and the last has no end."""

    delays: Array
    starts: Array  # when each stretch starts
    firsts: Array  # the number of its first step, as a float
    lengths: Array  # of its steps
    depth: Array  # at most how many steps back a delay reaches
    smooth: Array  # from when on all steps are equal, and may move
    # Whether every step starts one delay after another, so that nothing is interpolated.
    aligned: bool = eqx.field(static=True)

    @classmethod
    def of(cls, delays: Array, dt: Array) -> Self:
        """For an equation whose only jump is at time 0."""
        if len(delays) == 1:
            # A step that divides the delay meets every sum of delays by itself.
            even = cls._through(delays, dt, jnp.zeros(0), jnp.zeros(()))
            lengths, depth = even.lengths[jnp.zeros(2, int)], -even.firsts[0]
            return dataclasses.replace(even, lengths=lengths, depth=depth, aligned=True)
        tied = jnp.diff(jnp.sort(_summed(delays))).min() < _apart(delays) * delays.max()
        delays = delays * (1 + tied * _apart(delays) * np.sqrt(np.pi * np.arange(len(delays))))
        return cls._through(delays, dt, _summed(delays), jnp.zeros(()))

    @classmethod
    def with_edges(cls, delays: Array, dt: Array, edges: Array, last: Array) -> Self:
        """Nothing from the time `last` on matters, and spare `edges` lie there."""
        delays = delays * (1 + _apart(delays) * np.sqrt(np.pi * np.arange(1, 1 + len(delays))))
        echoes = edges[:, None] + jnp.append(0.0, _summed(delays, _MOST_ECHOES))
        breaks = jnp.append(echoes, _summed(delays))
        at_zero = jnp.abs(breaks) < _apart(delays) * dt
        breaks = jnp.where((breaks > -delays.max()) & (breaks < last) & ~at_zero, breaks, last)
        latest = jnp.where(edges < last, edges, 0.0).max(initial=0.0)
        return cls._through(delays, dt, breaks, latest, last)

    @classmethod
    def _through(
        cls, delays: Array, dt: Array, breaks: Array, latest: Array, last: Array | float = np.inf
    ) -> Self:
        starts = jnp.sort(jnp.concatenate([-delays.max()[None], jnp.zeros(1), breaks]))
        spans = jnp.diff(starts)
        times, longest = lax.stop_gradient((starts, delays.max()))
        counts = jnp.maximum(jnp.ceil(jnp.diff(times) / dt * (1 - 1e-6)), 1)
        firsts = jnp.append(0.0, jnp.cumsum(counts)) - jnp.where(times[:-1] < 0, counts, 0).sum()
        # Each stretch within a delay may have one step more than its span asks for.
        stretches = jnp.arange(len(times)) - jnp.searchsorted(times, times - longest)
        depth = jnp.ceil(longest / dt) + jnp.where(times < last, stretches, 0).max() + 4
        smooth = lax.stop_gradient(latest) + _SMOOTH_AFTER * longest
        return cls(delays, starts, firsts, jnp.append(spans / counts, dt), depth, smooth, False)

    def step(self, number: Array) -> tuple[Array, Array]:
        """When a step starts, and its length."""
        stretch = _last_entry(self.firsts, lambda first: first <= number)
        length = self.lengths[stretch]
        return self.starts[stretch] + (number - self.firsts[stretch]) * length, length

    def containing(self, time: Array) -> Array:
        """The number of the step that `time` lies in or ends."""
        stretch = _last_entry(self.starts, lambda start: start < time)
        steps = (time - self.starts[stretch]) / jnp.maximum(self.lengths[stretch], 1e-30)
        number = self.firsts[stretch] + jnp.maximum(jnp.ceil(steps) - 1, 0)
        return lax.stop_gradient(
            jnp.minimum(number, jnp.append(self.firsts, jnp.inf)[stretch + 1] - 1)
        )

    def node_times(self, number: Array) -> Array:
        t, h = self.step(number)
        return t + fresh(NODES) * h

    def last_times(self, steps: Array, count: int) -> tuple[Array, Array]:
        """The numbers and node times of the last `count` of so many steps, or of the history's."""
        numbers = jnp.maximum(steps + jnp.arange(-count, 0), self.firsts[0].astype(int))
        return numbers, jax.vmap(self.node_times)(numbers)

    def place(self, time: Array, near: Array) -> tuple[Array, Array]:
        """The number of the step that contains `near`, and how far through it `time` is."""
        number = self.containing(near)
        t, h = self.step(number)
        return number, (time - t) / jnp.where(h > 0, h, 1.0)

    def look_back(self, number: Array, node: Array, delay: Array) -> tuple[Array, Array]:
        """The `place` that lies one delay before the fraction `node` of a step."""
        t, h = self.step(number)
        time = t + node * h - delay
        # At a jump, a step's end belongs to the side on which the rest of the step lies.
        return self.place(time, time + jnp.minimum(h, 1e-4 * self.lengths[-1]) * (0.5 - node))

    def read(self, buffer: Array, time: Array, near: Array | None = None) -> Array:
        """The state at `time`, from the step that contains `near`."""
        return _state(buffer, *self.place(time, time if near is None else near))

    def delayed(self, buffer: Array, number: Array) -> Array:
        """[nodes, delays, variables] for one step."""
        if self.aligned:
            # The stages of one delay ago are at just the right times.
            return buffer[(number + self.firsts[0].astype(int)) % len(buffer)][:, None]

        def state(node: Array, delay: Array) -> Array:
            return _state(buffer, *self.look_back(number, node, delay))

        return jax.vmap(jax.vmap(state, (None, 0)), (0, None))(
            jnp.asarray(fresh(NODES)), self.delays
        )


def _state(buffer: Array, number: Array, fraction: Array) -> Array:
    return between(buffer[number.astype(int) % len(buffer)], fraction)


def _last_entry(table: Array, holds: Callable[[Array], Array]) -> Array:
    """The place of the last entry for which a test holds, or 0. It holds up to some place."""
    if len(table) <= _SHORT:
        return holds(table[1:]).sum()
    return last_where(lambda index: holds(table[index]), len(table) - 1)


def _apart(delays: Array) -> float:
    """Breaks that coincide would part when a delay changes, so the delays move by this share."""
    return float(jnp.finfo(delays.dtype).eps) ** 0.65


def breaks_per_edge(delays: int) -> int:
    return 1 + len(_sums(delays, _MOST_ECHOES))


def _summed(delays: Array, limit: int = _MOST_BREAKS) -> Array:
    # By default an accelerator multiplies 32-bit matrices with half their digits.
    return jnp.matmul(_sums(len(delays), limit), delays, precision="highest")


def _sums(delays: int, limit: int) -> np.ndarray:
    """A row for each sum of up to three delays, or of fewer if there would be too many."""
    most = max(k for k in range(1, ECHOES + 1) if k == 1 or math.comb(delays + k, k) <= limit)
    terms = (itertools.combinations_with_replacement(range(delays), k + 1) for k in range(most))
    return np.array([np.bincount(row, minlength=delays) for row in itertools.chain(*terms)], float)
