"""A split step, traced for a compiled loop.

A `row` has the node's variables, and then its memory.
"""

from collections.abc import Collection, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxwave.engine.program.hoisting import hoisted
from jaxwave.engine.program.tracing import NUMBER, Numbers
from jaxwave.engine.schemes.cell import Locals
from jaxwave.engine.schemes.lattice import LatticeScheme, Polynomial
from jaxwave.engine.xla.lattice.split.membrane import Membrane, Memory, Timing, bends
from jaxwave.engine.xla.lattice.split.stepper import polynomial
from jaxwave.engine.xla.lattice.system import System
from jaxwave.errors import NativeUnavailableError

# As `curve` takes them.
_KNOTS = 6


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
        leading = len(membrane.roles.leading)

        def reacted(
            row: Numbers, local: Numbers, heard: Numbers, drives: Numbers, times: Numbers
        ) -> Numbers:
            memory = jax.tree.unflatten(layout, row[size:])
            # The loop has all that comes from the left first.
            sides = [x for k in range(leading) for x in heard[k::leading]]
            sides = sides[: len(membrane.roles.heard)]
            results = membrane.react(
                row[:size], memory, locals_.named(local), sides, drives, Timing(*times)
            )
            return jax.tree.leaves(results)

        sides = leading * self.ports
        lists = ([NUMBER] * k for k in (size + len(blank), len(locals_.columns), sides, 3))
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
            return [jnp.zeros(())] * len(blank)

        def curve(knots: Sequence[Array]) -> Numbers:
            start, before, earlier, known, lag, end = knots
            memory = Memory(lag, before, earlier, known, [], ([], []))
            return polynomial([start, *bends(start, end, memory, 2 * lag / dt), end])

        self._describe_rows(size, size + len(blank), locals_, range(leading), step.length, _KNOTS)
        self.program.lengths["drives"] = 3
        self.program.trace(react, fixed=["start", "edge"], tiled=True)
        self.program.trace(emit, fixed=None)
        self.macros |= {"LEADING": leading, "PERIODIC": int(system.coupling.periodic)}
        for name in ("lag", "before", "earlier", "known"):
            self.macros[f"{name.upper()}_AT"] = size + Memory._fields.index(name)
        return curve
