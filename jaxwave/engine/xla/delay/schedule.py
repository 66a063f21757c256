"""The times of a delay equation's steps, and where each finds its delayed states.

A jump at time 0 comes back at every sum of delays, one derivative smoother for each term. Steps end
at those times, so that the method keeps its order. Steps before time 0 have negative numbers.
"""

import itertools
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.engine.xla.delay.radau import NODES, between
from jaxwave.media.precision import fresh

# Steps are taken this many at a time, and none of them may need another's result.
BLOCK = 32
_MOST_BREAKS = 300


class Schedule(eqx.Module):
    """Stretches of equal steps. The first is the history, and the last has no end."""

    delays: Array
    starts: Array  # when each stretch starts
    firsts: Array  # the number of its first step, as a float
    lengths: Array  # of its steps
    depth: Array  # at most how many steps back a delay reaches

    @classmethod
    def of(cls, delays: Array, dt: Array) -> Self:
        delays = jnp.atleast_1d(delays)
        dt = lax.stop_gradient(jnp.minimum(dt, delays.min() / BLOCK))
        # With one delay, a step that divides it meets every sum of delays by itself.
        breaks = jnp.zeros(0)
        if len(delays) > 1:
            delays = _untied(delays)
            breaks = _summed(delays)
        starts = jnp.concatenate([-delays.max()[None], jnp.zeros(1), jnp.sort(breaks)])
        spans = jnp.diff(starts)
        counts = lax.stop_gradient(jnp.maximum(jnp.ceil(spans / dt * (1 - 1e-6)), 1))
        firsts = jnp.append(0.0, jnp.cumsum(counts)) - counts[0]
        lengths = jnp.append(spans / counts, dt if len(delays) > 1 else spans[0] / counts[0])
        return cls(delays, starts, firsts, lengths, counts[0] + 2 * len(breaks))

    def step(self, number: Array) -> tuple[Array, Array]:
        """When a step starts, and its length."""
        stretch = (number >= self.firsts[1:]).sum()
        length = self.lengths[stretch]
        return self.starts[stretch] + (number - self.firsts[stretch]) * length, length

    def containing(self, time: Array) -> Array:
        """The number of the step that `time` lies in or ends."""
        stretch = (time > self.starts[1:]).sum()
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
        if len(self.delays) == 1:
            # The stages of one delay ago are at just the right times.
            return buffer[(number + self.firsts[0].astype(int)) % len(buffer)][:, None]

        def state(node: Array, delay: Array) -> Array:
            return _state(buffer, *self.look_back(number, node, delay))

        return jax.vmap(jax.vmap(state, (None, 0)), (0, None))(
            jnp.asarray(fresh(NODES)), self.delays
        )


def _state(buffer: Array, number: Array, fraction: Array) -> Array:
    return between(buffer[number.astype(int) % len(buffer)], fraction)


def _untied(delays: Array) -> Array:
    """Sums that coincide would part when one delay changes, so they are kept just apart."""
    apart = float(jnp.finfo(delays.dtype).eps) ** 0.65
    tied = jnp.diff(jnp.sort(_summed(delays))).min() < apart * delays.max()
    return delays * (1 + tied * apart * np.sqrt(np.pi * np.arange(len(delays))))


def _summed(delays: Array) -> Array:
    # By default an accelerator multiplies 32-bit matrices with half their digits.
    return jnp.matmul(_sums(len(delays)), delays, precision="highest")


def _sums(delays: int) -> np.ndarray:
    """A row for each sum of up to three delays, or of fewer if there would be too many."""
    most = max(k for k in (1, 2, 3) if k == 1 or math.comb(delays + k, k) <= _MOST_BREAKS)
    terms = (itertools.combinations_with_replacement(range(delays), k + 1) for k in range(most))
    return np.array([np.bincount(row, minlength=delays) for row in itertools.chain(*terms)], float)
