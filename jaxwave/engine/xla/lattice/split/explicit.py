"""Steps in which a node needs nothing of its neighbours' new values, for sheets.

A node has its variables and a list of numbers for its memory. Both backends run these functions.
"""

import abc
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxwave.engine.xla.exprel import exprel
from jaxwave.engine.xla.lattice.split.kinetics import PAST, Kinetics, Memory, Timing, bends
from jaxwave.engine.xla.lattice.split.sparse import Factors
from jaxwave.engine.xla.lattice.split.switching import Rates, Turn

Numbers = list[Array]


class NodeStep(eqx.Module):
    # Whether some variables are kept half a step behind.
    staggered: ClassVar[bool]
    # It is stable up to this product of the step and the fastest decay of diffusion.
    reach: ClassVar[float]

    kinetics: Kinetics

    @abc.abstractmethod
    def first_memory(self, state: Sequence[Array]) -> Numbers: ...

    @abc.abstractmethod
    def slots(self) -> range:
        """Where a row, which is the variables and then the memory, has what neighbours hear."""

    @abc.abstractmethod
    def advance(
        self, row: Numbers, local: object, heard: Numbers, drives: Numbers, timing: Timing
    ) -> Numbers:
        """The next row. `heard` has all neighbours of each slot in turn."""

    def curves(self, before: Numbers, after: Numbers) -> list[Numbers]:
        """Each variable's start, its terms in the higher powers of the step's fraction, and end."""
        return [[one, other] for one, other in zip(before[: self.size], after, strict=False)]

    @property
    def size(self) -> int:
        return len(self.kinetics.roles.rates)


class EulerStep(NodeStep):
    """Euler's method, with exponentials for the gates (Rush and Larsen, 1978)."""

    staggered = False
    reach = 2.0

    def first_memory(self, state: Sequence[Array]) -> Numbers:
        """If there are switches, the last step's length and the distance from each."""
        count = len(self.kinetics.roles.switches)
        return [jnp.zeros_like(state[0])] * (count + bool(count))

    def slots(self) -> range:
        return self.kinetics.roles.leading

    def advance(
        self, row: Numbers, local: object, heard: Numbers, drives: Numbers, timing: Timing
    ) -> Numbers:
        roles, dt, h = self.kinetics.roles, self.kinetics.dt, timing.length
        state, (last_step, *distances) = row[: self.size], row[self.size :] or [h]
        turn = Turn(roles.switches, distances, range(self.size), h, last_step, dt)
        rates, new = Rates(turn, self.kinetics.point(state, heard, drives[1], local)), []
        for k, value in enumerate(state):
            slope = rates.slope(k, k) if k in roles.gates else None
            # With the usual step, a slope that never changes needs only one exponential.
            stretch = h if slope is None else h * exprel(dt * slope)
            new.append(value + stretch * rates.value(k))
        return [*new, *[h] * bool(distances), *rates.distances()]


class StaggeredStep(NodeStep):
    """A cable's split step, in which what diffuses is extrapolated to the middle of the step."""

    staggered = True
    reach = 1.0

    def first_memory(self, state: Sequence[Array]) -> Numbers:
        blank = self.kinetics.blank(jnp.zeros_like(state[0]))
        return [*state[: len(self.slots())], *jax.tree.leaves(blank)]

    def slots(self) -> range:
        return range(self.size, self.size + len(self.kinetics.roles.leading))

    def _memory(self, row: Numbers) -> Memory:
        layout = jax.tree.structure(self.kinetics.blank(jnp.zeros(())))
        return jax.tree.unflatten(layout, row[self.slots().stop :])

    def advance(
        self, row: Numbers, local: object, heard: Numbers, drives: Numbers, timing: Timing
    ) -> Numbers:
        leading, ports = self.kinetics.roles.leading, len(heard) // len(self.slots())
        # The cell takes differences from its own present value.
        heard = [x + (row[k // ports] - row[self.size + k // ports]) for k, x in enumerate(heard)]
        undamped = timing._replace(start=jnp.asarray(jnp.inf))
        lagging, memory, rise, gains = self.kinetics.react(
            row[: self.size], self._memory(row), local, heard, drives, undamped
        )
        # Over all sides, diffusion adds up to nothing, and the reaction is left.
        matrix = {
            (i, j): -sum((x[i][j] for x in gains), jnp.asarray(-float(i == j)))
            for i in leading
            for j in leading
        }
        rises = Factors(matrix).solve(dict(enumerate(rise)))
        new = [row[k] + rises[k] for k in leading]
        onward = self.kinetics.dt / 2 / jnp.where(timing.length > 0, timing.length, 1.0)
        ahead = [new[k] + onward * rises[k] for k in leading]
        return [*new, *lagging, *ahead, *jax.tree.leaves(memory)]

    def curves(self, before: Numbers, after: Numbers) -> list[Numbers]:
        memory, half = self._memory(before), self._memory(after).lag
        span = memory.lag + half
        share, straight = half / jnp.where(span > 0, span, 1.0), [jnp.zeros_like(half)] * PAST
        curves = [[one, *straight, other] for one, other in super().curves(before, after)]
        curves[0][1:-1] = bends(before[0], after[0], memory, 2 * half / self.kinetics.dt)
        for k in self.kinetics.roles.lagging:
            change = share * (after[k] - before[k])
            curves[k] = [after[k] - change, *straight, after[k] + change]
        return curves


STEPS: dict[str, type[NodeStep]] = {"euler": EulerStep, "split": StaggeredStep}
