"""One node of a lattice, as functions of lists of numbers.

A `row` has the node's variables, and then what it emits besides. `local` has its per-node
parameters and a cable's faces, and `links` what it knows of its own links.
"""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxwave.engine.program.hoisting import Hoisted, hoisted
from jaxwave.engine.program.tracing import NUMBER, Numbers
from jaxwave.engine.schemes.wiring import Wiring
from jaxwave.engine.xla.lattice.system import System
from jaxwave.media.couplings import Mesh


class Locals:
    """The per-node parameters, as columns of one number for each node."""

    def __init__(self, system: System) -> None:
        self._parameters = system.locals()
        self.columns = [c for x in self._parameters.values() for c in x.reshape(len(x), -1).T]

    def named(self, local: Numbers) -> dict[str, Array]:
        numbers = iter(local)
        shapes = {name: value.shape[1:] for name, value in self._parameters.items()}
        return {
            name: jnp.stack([*itertools.islice(numbers, math.prod(shape))]).reshape(shape)
            for name, shape in shapes.items()
        }


class Cell:
    def __init__(self, system: System, wiring: Wiring) -> None:
        self._system, self._wiring = system, wiring
        self.locals, self.size = Locals(system), len(system.initial)
        self._examples = ([NUMBER] * self.size, [NUMBER] * len(self.locals.columns))
        self._emitted = hoisted(
            lambda state, local: system.emit(self.locals.named(local), tuple(state)),
            *self._examples,
        )
        self._structure = jax.tree.structure(jax.eval_shape(self._emitted, *self._examples))
        # A variable that is sent as it is needs no copy.
        sent = self._emitted.passed
        self._copied = [c for c, k in enumerate(sent) if k is None or k >= self.size]
        # Where in a row each number that is sent stands.
        self.slots = [
            self.size + self._copied.index(c) if k is None or k >= self.size else k
            for c, k in enumerate(sent)
        ]
        self.width = self.size + len(self._copied)
        sides = (NUMBER, NUMBER) if isinstance(system.coupling, Mesh) else NUMBER
        self.rates = hoisted(
            lambda state, local, *rest: system.cell(self.locals.named(local), tuple(state), *rest),
            *self._examples,
            jax.tree.unflatten(self._structure, [sides] * len(sent)),
            NUMBER,
        )

    def sent(self, state: Sequence[Array], local: Numbers) -> Numbers:
        return jax.tree.leaves(self._emitted(list(state), local))

    def emit(self, state: Numbers, local: Numbers) -> Numbers:
        sent = self.sent(state, local)
        return [sent[c] for c in self._copied]

    def rise(
        self,
        row: Numbers,
        local: Numbers,
        links: Numbers,
        heard: Numbers,
        drive: Array | None,
        length: Array,
    ) -> Numbers:
        """The rates, times `length`."""
        received = [
            self._wiring.received(row[slot], heard[c :: len(self.slots)], links, drive is None)
            for c, slot in enumerate(self.slots)
        ]
        coupled = jax.tree.unflatten(self._structure, received)
        drive = jnp.zeros(()) if drive is None else drive
        return [length * rate for rate in self.rates(row[: self.size], local, coupled, drive)]

    def plain_rise(
        self, row: Numbers, local: Numbers, links: Numbers, heard: Numbers, length: Array
    ) -> Numbers:
        return self.rise(row, local, links, heard, None, length)

    def resetting(self) -> Hoisted:
        """A function from the state and `local` to the state after a firing."""
        return hoisted(
            lambda state, local: self._system.reset(self.locals.named(local), tuple(state)),
            *self._examples,
        )
