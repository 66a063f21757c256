"""A lattice's RK4 step, traced for a compiled loop."""

import jax.numpy as jnp
from jax import Array

from jaxwave.engine.program.tracing import Numbers
from jaxwave.engine.schemes.cell import Cell
from jaxwave.engine.schemes.lattice import LatticeScheme, Polynomial, Rows
from jaxwave.engine.xla.crossing import evaluate, implicit_root, own_slopes
from jaxwave.engine.xla.lattice.rk4 import RK4
from jaxwave.engine.xla.lattice.system import System

# A variable's values in one step: at its four stages, and at its end.
KNOTS = 5


class RK4Scheme(LatticeScheme):
    shifts = True

    def _trace_step(self, system: System, dt: Array) -> Polynomial:
        cell = Cell(system, self.wiring)
        rows = Rows(system.first_state(), cell.size, cell.width, cell.slots, cell.locals, KNOTS)
        self._describe_rows(rows, cell.rates.length)
        self.program.trace(cell.emit, along=["state"])
        self.program.trace(cell.rise, along=["row", "heard", "drive"])
        self.program.trace(cell.plain_rise)
        if system.model.resets:
            self._trace_reset(cell, jnp.asarray(system.model.threshold, float))
        self._trace_links(system, cell, dt)
        return RK4().polynomial

    def _trace_links(self, system: System, cell: Cell, dt: Array) -> None:
        """Whatever the links need beyond their wiring."""

    def _trace_reset(self, cell: Cell, threshold: Array) -> None:
        reset = cell.resetting()

        def root(knots: Numbers) -> Array:
            start, *higher = curve = RK4().polynomial(knots)
            return implicit_root([start - threshold, *higher], own_slopes(curve))

        def reached(t0: Array, t1: Array, fraction: Array) -> Array:
            return jnp.where(fraction < 1, t0 + fraction * (t1 - t0), t1)

        def after_cut(
            curves: Numbers, local: Numbers, fraction: Array, cut: Array, fired: Array
        ) -> Numbers:
            each = [curves[k : k + KNOTS] for k in range(0, len(curves), KNOTS)]
            state = [jnp.where(cut > 0, between(knots, fraction), knots[-1]) for knots in each]
            pairs = zip(reset(state, local), state, strict=True)
            return [jnp.where(fired > 0, *pair) for pair in pairs]

        self.program.lengths["curves"] = KNOTS * cell.size
        self.program.trace(root, rare=True)
        self.program.trace(reached)
        self.program.trace(after_cut, fixed=["cut", "fired"], rare=True)


def between(knots: Numbers, fraction: Array) -> Array:
    return evaluate(RK4().polynomial(knots), fraction)
