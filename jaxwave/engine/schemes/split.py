"""A split step, traced for a compiled loop.

A `row` has the node's variables, its memory, and then the equation of the step that led to it.
"""

from collections.abc import Collection, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxwave.engine.program.tracing import Numbers
from jaxwave.engine.schemes.cell import Locals
from jaxwave.engine.schemes.lattice import Polynomial, Rows
from jaxwave.engine.schemes.reacting import ReactingScheme
from jaxwave.engine.xla.lattice.split.kinetics import PAST, Kinetics, Memory, Timing, bends
from jaxwave.engine.xla.lattice.split.stepper import polynomial
from jaxwave.engine.xla.lattice.system import System
from jaxwave.errors import NativeUnavailableError


class SplitScheme(ReactingScheme):
    def still(self, moving: Collection[int]) -> Collection[str]:
        still, variables = [*super().still(moving)], int(self.macros["VARIABLES"])
        counters = ["known", *["lag"] * ("length" in still)]
        still += [f"row[{variables + Memory._fields.index(name)}]" for name in counters]
        return still

    def _trace_step(self, system: System, dt: Array) -> Polynomial:
        if system.model.resets:
            raise NativeUnavailableError("its split solver has no resets")
        kinetics, size = Kinetics.of(system, dt), len(system.initial)
        blank, layout = jax.tree.flatten(kinetics.blank(jnp.zeros(())))
        leading, kept = len(kinetics.roles.leading), size + len(blank)
        width = kept + leading + leading * (leading + len(kinetics.roles.heard))

        def reacted(
            row: Numbers, local: object, heard: Numbers, drives: Numbers, timing: Timing
        ) -> Numbers:
            memory = jax.tree.unflatten(layout, row[size:kept])
            # The loop has all that comes from the left first.
            sides = [x for k in range(leading) for x in heard[k::leading]]
            sides = sides[: len(kinetics.roles.heard)]
            results = kinetics.react(row[:size], memory, local, sides, drives, timing)
            return [*row[:leading], *jax.tree.leaves(results)]

        def emit(state: Numbers, local: Numbers) -> Numbers:
            """The memory that a row starts with."""
            return [jnp.zeros(())] * (width - size)

        def curve(knots: Sequence[Array]) -> Numbers:
            start, known, *past, lag, end = knots
            memory = Memory(lag, known, past, [], ([], []))
            return polynomial([start, *bends(start, end, memory, 2 * lag / dt), end])

        rows = Rows(system.initial, size, width, range(leading), Locals(system), knots=PAST + 4)
        self._trace_react(rows, reacted)
        self.program.trace(emit, fixed=None)
        self.macros |= {"LEADING": leading, "PERIODIC": int(system.coupling.periodic)}
        self.macros |= {"LAG_AT": size, "RISES_AT": kept}
        return curve
