"""A sheet's step, traced for a compiled loop.

A `row` has a cell's variables and then its memory. Its `knots` are two rows, a step apart.
"""

from collections.abc import Sequence

from jax import Array

from jaxwave.engine.program.tracing import Numbers
from jaxwave.engine.schemes.cell import Locals
from jaxwave.engine.schemes.lattice import Polynomial, Rows
from jaxwave.engine.schemes.reacting import ReactingScheme
from jaxwave.engine.schemes.scheme import braced
from jaxwave.engine.xla.crossing import evaluate
from jaxwave.engine.xla.lattice.split.explicit import STEPS
from jaxwave.engine.xla.lattice.split.kinetics import Kinetics
from jaxwave.engine.xla.lattice.split.stepper import polynomial
from jaxwave.engine.xla.lattice.system import System
from jaxwave.errors import NativeUnavailableError
from jaxwave.media.grid import Grid


class SheetScheme(ReactingScheme):
    seldom_fires = False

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
        node = STEPS[self.solver](Kinetics.of(system, dt))
        first = [*system.initial, *node.first_memory(system.initial)]
        width = len(first)

        def curves(knots: Sequence[Array]) -> list[Numbers]:
            return list(map(polynomial, node.curves([*knots[:width]], [*knots[width:]])))

        def all_between(knots: Numbers, fraction: Array) -> Numbers:
            return [evaluate(curve, fraction) for curve in curves(knots)]

        rows = Rows(first, node.size, width, node.slots(), Locals(system), knots=2 * width)
        self._trace_react(rows, node.advance)
        self.program.trace(all_between)
        self.macros["STAGGERED"] = int(node.staggered)
        return lambda knots: curves(knots)[0]
