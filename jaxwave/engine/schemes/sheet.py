"""A sheet's step, traced for a compiled loop.

A `row` has a cell's variables and then its memory. Its `knots` are two rows, a step apart.
"""

from collections.abc import Collection, Sequence

import jax.numpy as jnp
from jax import Array

from jaxwave.engine.program.hoisting import hoisted
from jaxwave.engine.program.tracing import NUMBER, Numbers
from jaxwave.engine.schemes.cell import Locals
from jaxwave.engine.schemes.lattice import LatticeScheme, Polynomial
from jaxwave.engine.schemes.scheme import braced
from jaxwave.engine.xla.crossing import evaluate
from jaxwave.engine.xla.lattice.split.explicit import STEPS
from jaxwave.engine.xla.lattice.split.membrane import Membrane, Timing
from jaxwave.engine.xla.lattice.split.stepper import polynomial
from jaxwave.engine.xla.lattice.system import System
from jaxwave.errors import NativeUnavailableError
from jaxwave.media.grid import Grid


class SheetScheme(LatticeScheme):
    shifts = False
    seldom_fires = False

    def still(self, moving: Collection[int]) -> Collection[str]:
        still = super().still(moving)
        return [*still, *["drives"] * ("drive" in still)]

    def _wire(self, system: System) -> None:
        grid = system.coupling
        assert isinstance(grid, Grid)
        self.shape, self.ports = (grid.rows, grid.columns), len(grid.ways)
        self.program.lengths["links"] = 0
        self.macros |= {"PORTS": self.ports, "PORT_WAYS": braced([*map(braced, grid.ways)])}
        self.macros |= {
            "JOINS_ROWS": int(grid.joins_rows),
            "JOINS_COLUMNS": int(grid.joins_columns),
        }

    def _trace_step(self, system: System, dt: Array) -> Polynomial:
        if self.solver not in STEPS:
            raise NativeUnavailableError(
                f"on a sheet it has only the euler and split solvers, not {self.solver}"
            )
        if self.macros["RUN_PARTS"]:
            raise NativeUnavailableError("it does not keep the slopes of a sheet's firings")
        node, locals_ = STEPS[self.solver](Membrane.of(system, dt)), Locals(system)
        first = [*system.initial, *node.first_memory(system.initial)]
        width, heard = len(first), len(node.slots()) * self.ports

        def advanced(
            row: Numbers, local: Numbers, heard: Numbers, drives: Numbers, times: Numbers
        ) -> Numbers:
            timing = Timing(jnp.zeros(()), *times)
            return node.advance(row, locals_.named(local), heard, drives, timing)

        step = hoisted(
            advanced, *([NUMBER] * k for k in (width, len(locals_.columns), heard, 3, 2))
        )

        def react(
            row: Numbers,
            local: Numbers,
            heard: Numbers,
            drives: Numbers,
            length: Array,
            edge: Array,
        ) -> Numbers:
            return step(row, local, heard, drives, [length, edge])

        def curves(knots: Sequence[Array]) -> list[Numbers]:
            return list(map(polynomial, node.curves([*knots[:width]], [*knots[width:]])))

        def all_between(knots: Numbers, fraction: Array) -> Numbers:
            return [evaluate(curve, fraction) for curve in curves(knots)]

        self._describe_rows(node.size, width, locals_, node.slots(), step.length, 2 * width)
        self.program.lengths["drives"] = 3
        self.program.tables("FIRST_ROWS", jnp.stack(first))
        self.program.trace(react, fixed=["edge"], tiled=True)
        self.program.trace(all_between)
        self.macros["STAGGERED"] = int(node.staggered)
        return lambda knots: curves(knots)[0]
