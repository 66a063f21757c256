"""What the schemes share in which one function, `react`, takes a node through its whole step."""

from collections.abc import Callable, Collection

from jax import Array

from jaxwave.engine.program.hoisting import hoisted
from jaxwave.engine.program.tracing import NUMBER, Numbers
from jaxwave.engine.schemes.lattice import LatticeScheme, Rows
from jaxwave.engine.xla.lattice.split.kinetics import Timing

# The next row, from a row, the node's own parameters, what it hears, its drives and the timing.
Advance = Callable[[Numbers, dict[str, Array], Numbers, Numbers, Timing], Numbers]

# At a step's start, middle and end.
_DRIVES = 3


class ReactingScheme(LatticeScheme):
    shifts = False

    def still(self, moving: Collection[int]) -> Collection[str]:
        still = super().still(moving)
        return [*still, *["drives"] * ("drive" in still)]

    def _trace_react(self, rows: Rows, advance: Advance) -> None:
        sizes = rows.width, len(rows.locals.columns), len(rows.slots) * self.ports, _DRIVES
        step = hoisted(
            lambda row, local, *rest: advance(row, rows.locals.named(local), *rest),
            *([NUMBER] * size for size in sizes),
            Timing._make([NUMBER] * len(Timing._fields)),
        )

        def react(
            row: Numbers,
            local: Numbers,
            heard: Numbers,
            drives: Numbers,
            start: Array,
            length: Array,
            edge: Array,
        ) -> Numbers:
            return step(row, local, heard, drives, Timing(start, length, edge))

        self._describe_rows(rows, step.length)
        self.program.lengths["drives"] = _DRIVES
        self.program.trace(react, fixed=["start", "edge"], tiled=True)
