"""A lattice with delayed links, traced for a compiled loop."""

from collections.abc import Collection

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.engine.program.tracing import Numbers
from jaxwave.engine.schemes.cell import Cell
from jaxwave.engine.schemes.rk4 import KNOTS, RK4Scheme, between
from jaxwave.engine.xla.lattice.system import System
from jaxwave.engine.xla.links import reading
from jaxwave.engine.xla.links.network import SPARE_CELLS, DelayedLinks, lags_of
from jaxwave.limits import memory_budget


class LinksScheme(RK4Scheme):
    delayed = True
    shifts = False

    def still(self, moving: Collection[int]) -> Collection[str]:
        # The steps end where jumps arrive, so their times move with the delays.
        timed = {"t", "t0", "t1", "stop", "length", *["drive"] * bool(self.macros["SIGNALS"])}
        return [name for name in super().still(moving) if name not in timed]

    def _trace_links(self, system: System, cell: Cell, dt: Array) -> None:
        network, (senders, receivers, _) = DelayedLinks.of(system), system.coupling.links()
        past, jumps, level = network.at_start(system)
        lags, tables = lags_of(network.delays, dt, system.end), self.program.tables
        tables("SENDERS", senders)
        tables("RECEIVERS", receivers)
        for ends, order, first in (
            (senders, "BY_SENDER", "FIRST_SENT"),
            (receivers, "BY_RECEIVER", "FIRST_HEARD"),
        ):
            tables(order, np.argsort(ends, kind="stable"))
            tables(first, np.searchsorted(np.sort(ends), np.arange(network.nodes + 1)))
        tables("DELAYS", network.delays)
        tables("LAGS", lags)
        tables("BASE", past + jumps)
        tables("JUMPS", jumps)
        tables("LEVEL", level)
        tables("GRID", jnp.array([dt, jnp.floor(lags.max()) + SPARE_CELLS, memory_budget()], float))

        def gain(stages: Numbers, span: Array, fraction: Array) -> Array:
            return reading.gained(stages, span, fraction if system.model.resets else None)

        self.program.lengths |= {"ends": 4, "stages": 4, "start": 2, "end": 2}
        self.program.trace(reading.cell_at, fixed=None)
        for function in (far_link, near_link, short_link, weighed, reading.midway, gain):
            self.program.trace(function)
        if system.model.resets:
            self._trace_jumps(cell)

    def _trace_jumps(self, cell: Cell) -> None:
        reset = cell.resetting()

        def reset_jumps(curves: Numbers, local: Numbers, fraction: Array) -> Numbers:
            state = [between(curves[k : k + KNOTS], fraction) for k in range(0, len(curves), KNOTS)]
            pairs = zip(cell.sent(reset(state, local), local), cell.sent(state, local), strict=True)
            return [after - before for after, before in pairs]

        self.program.trace(reset_jumps, rare=True)


def far_link(ends: Numbers, fraction: Array, weight: Array) -> Numbers:
    return [weight * x for x in reading.in_cell(ends, fraction)]


def near_link(
    ends: Numbers, present: Array, position: Array, phase: Array, weight: Array
) -> Numbers:
    return [weight * x for x in reading.recalled(ends, present, position, phase)]


def short_link(stages: Numbers, lag: Array, span: Array, weight: Array) -> Numbers:
    return [weight * x for x in reading.from_this_step(stages, lag, span)]


def weighed(weight: Array, size: Array) -> Array:
    return weight * size
