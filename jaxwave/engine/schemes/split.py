"""A split step, traced for a compiled loop.

A `row` has the node's variables, its memory, and then the equation of the step that led to it.
"""

from collections.abc import Collection, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxwave.engine.program.hoisting import hoisted
from jaxwave.engine.program.tracing import NUMBER, Numbers
from jaxwave.engine.schemes.cell import Locals
from jaxwave.engine.schemes.lattice import LatticeScheme, Polynomial
from jaxwave.engine.xla.lattice.split.membrane import PAST, Membrane, Memory, Timing, bends
from jaxwave.engine.xla.lattice.split.stepper import polynomial
from jaxwave.engine.xla.lattice.system import System
from jaxwave.errors import NativeUnavailableError


class SplitScheme(LatticeScheme):
    shifts = False

    def still(self, moving: Collection[int]) -> Collection[str]:
        still, variables = [*super().still(moving)], int(self.macros["VARIABLES"])
        counters = ["known", *["lag"] * ("length" in still)]
        still += [f"row[{variables + Memory._fields.index(name)}]" for name in counters]
        return [*still, *["drives"] * ("drive" in still)]

    def _trace_step(self, system: System, dt: Array) -> Polynomial:
        if system.model.resets:
            raise NativeUnavailableError("its split solver has no resets")
        membrane, locals_, size = Membrane.of(system, dt), Locals(system), len(system.initial)
        blank, layout = jax.tree.flatten(membrane.blank(jnp.zeros(())))
        leading, kept = len(membrane.roles.leading), size + len(blank)
        width = kept + leading + leading * (leading + len(membrane.roles.heard))

        def reacted(
            row: Numbers, local: Numbers, heard: Numbers, drives: Numbers, times: Numbers
        ) -> Numbers:
            memory = jax.tree.unflatten(layout, row[size:kept])
            # The loop has all that comes from the left first.
            sides = [x for k in range(leading) for x in heard[k::leading]]
            sides = sides[: len(membrane.roles.heard)]
            results = membrane.react(
                row[:size], memory, locals_.named(local), sides, drives, Timing(*times)
            )
            return [*row[:leading], *jax.tree.leaves(results)]

        sides = leading * self.ports
        lists = ([NUMBER] * k for k in (width, len(locals_.columns), sides, 3))
        step = hoisted(reacted, *lists, [NUMBER] * 3)

        def react(
            row: Numbers,
            local: Numbers,
            heard: Numbers,
            drives: Numbers,
            start: Array,
            length: Array,
            edge: Array,
        ) -> Numbers:
            return step(row, local, heard, drives, [start, length, edge])

        def emit(state: Numbers, local: Numbers) -> Numbers:
            """The memory that a row starts with."""
            return [jnp.zeros(())] * (width - size)

        def curve(knots: Sequence[Array]) -> Numbers:
            start, known, *past, lag, end = knots
            memory = Memory(lag, known, past, [], ([], []))
            return polynomial([start, *bends(start, end, memory, 2 * lag / dt), end])

        self._describe_rows(size, width, locals_, range(leading), step.length, PAST + 4)
        self.program.lengths["drives"] = 3
        self.program.trace(react, fixed=["start", "edge"], tiled=True)
        self.program.trace(emit, fixed=None)
        self.macros |= {"LEADING": leading, "PERIODIC": int(system.coupling.periodic)}
        self.macros |= {"LAG_AT": size, "RISES_AT": kept}
        return curve
