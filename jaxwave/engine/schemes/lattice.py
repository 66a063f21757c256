"""A lattice's RK4 step, traced for a compiled loop."""

from collections.abc import Collection, Mapping, Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.engine.program.tracing import Numbers
from jaxwave.engine.schemes.cell import Cell
from jaxwave.engine.schemes.scheme import Output, Scheme, braced
from jaxwave.engine.schemes.wiring import Wiring
from jaxwave.engine.settings import Settings
from jaxwave.engine.xla.crossing import evaluate, implicit_root, is_wild, own_slopes
from jaxwave.engine.xla.lattice.rk4 import RK4
from jaxwave.engine.xla.lattice.stepping import Stepping
from jaxwave.engine.xla.lattice.system import System, step_end
from jaxwave.errors import NativeUnavailableError
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.media.record import Firings, Plan, Record, Sampling

# A variable's values in one step: at its four stages, and at its end.
KNOTS = 5


class LatticeScheme(Scheme):
    delayed: ClassVar[bool] = False

    def __init__(self, model: Model, settings: Settings, plan: Plan, realization: Array) -> None:
        assert isinstance(model, Lattice) and isinstance(settings, Stepping)
        if not isinstance(settings.stepper, RK4):
            raise NativeUnavailableError(f"it has only the rk4 solver, not {settings.stepper.name}")
        system = System.of(model, realization).ending_by(plan.until)
        outlook = settings.outlook(model)
        super().__init__(plan, outlook.status)
        wiring, nodes = Wiring(system.coupling, system.outflow, self.delayed), system.coupling.nodes
        cell, threshold = Cell(system, wiring), jnp.asarray(model.threshold, float)
        self._trace_cell(cell, wiring)
        self._trace_clock(system, outlook.dt)
        sampling = plan.sampling or Sampling(jnp.zeros(()), jnp.zeros(()), 0, ())
        levels = [threshold, *(jnp.asarray(level, float) for level in plan.levels)]
        self._trace_events(levels, system.swing(), sampling)
        if model.resets:
            self._trace_reset(cell, threshold)
        self._trace_links(system, cell, outlook.dt)

        self.wiring, self.width, self.cell_length = wiring, cell.width, cell.rates.length
        # The nodes that each signal drives, and those that are sampled.
        self.targets = [signal.nodes.array for signal in model.signals()]
        self.sampled = sampling.nodes
        lifted, initial = system.lifted, system.first_state()
        tables = self.program.tables
        tables("SIZES", np.array([max(plan.firings, 1), sampling.count, sampling.variables]))
        tables("LINK", *wiring.per_node)
        tables("INITIAL", jnp.stack(initial))
        tables("LIFTED", (lifted & plan.fires_at_start).astype(float))
        tables("END", system.end)
        tables("STEPS", outlook.steps)
        tables("MAX_STEPS", settings.max_steps)
        tables("HEIGHTS", jnp.stack(levels))
        self.outputs |= {
            "FINAL": Output((len(initial), nodes)),
            "COUNT": Output((plan.lists, nodes), 0),
            "FIRST": Output((plan.lists, nodes * (plan.firings > 0))),
            "LATEST": Output((plan.lists, nodes, plan.firings)),
            "SAMPLED": Output((sampling.count, sampling.variables, len(sampling.nodes))),
        }
        self.macros |= {
            "SIGNALS": len(self.targets),
            "BANDS": len(wiring.offsets),
            "DENSE": int(wiring.dense),
            "LINKS": len(wiring.per_node),
            "RESETS": int(model.resets),
            "FIRINGS": int(plan.firings > 0),
            "LEVELS": len(levels),
            "DIRECTIONS": 1 + plan.falls,
        }

    def take_arrays(self) -> list[Array]:
        del self.wiring
        return super().take_arrays()

    def record(self, tables: Sequence[Array], outputs: Mapping[str, Array]) -> Record:
        samples = outputs["SAMPLED"] if self.macros["SAMPLES"] else None
        record = Record(outputs["OUTCOME"].astype(jnp.int32), outputs["FINAL"], None, samples)
        if not self.macros["FIRINGS"]:
            return record
        vigour = outputs["VIGOUR"] if self.macros["RUN_PARTS"] else None
        counts = outputs["COUNT"].astype(jnp.int32)
        lists = enumerate(zip(outputs["FIRST"], outputs["LATEST"], counts, strict=True))
        return record.with_lists(
            [Firings(*each, vigour=None if k else vigour) for k, each in lists]
        )

    def still(self, moving: Collection[int]) -> Collection[str]:
        def moves(name: str) -> bool:
            return any(table.number in moving for table in self.program.functions[name].tables)

        names, still = self.program.names, []
        for argument, first in (("local", "LOCAL"), ("links", "LINK")):
            count = self.program.functions["rise"].arguments[argument] or 0
            still += [f"{argument}[{k}]" for k in range(count) if names[first] + k not in moving]
        if not (self.macros["RESETS"] or moves("next_stop")):
            still += ["t", "t0", "t1", "stop", "length", *["drive"] * (not moves("drive"))]
        return [*still, *["drive"] * (not self.macros["SIGNALS"])]

    def _trace_cell(self, cell: Cell, wiring: Wiring) -> None:
        self.program.tables("LOCAL", *cell.columns)
        self.program.lengths |= {
            "state": cell.size,
            "row": cell.width,
            "local": len(cell.columns),
            "links": len(wiring.per_node),
            "heard": len(cell.slots) * max(len(wiring.offsets), 1),
        }
        self.program.trace(cell.emit, along=["state"])
        self.program.trace(cell.rise, along=["row", "heard", "drive"])
        self.program.trace(cell.plain_rise)
        self.macros |= {"VARIABLES": cell.size, "WIDTH": cell.width, "LOCALS": len(cell.columns)}
        self.macros |= {"CHANNELS": len(cell.slots), "SENT_SLOTS": braced([*cell.slots, 0])}

    def _trace_links(self, system: System, cell: Cell, dt: Array) -> None:
        """Whatever the links need beyond their wiring."""

    def _trace_clock(self, system: System, dt: Array) -> None:
        def drive(
            t0: Array, t1: Array, node: Array, hears: Numbers, edge: Array, last: Array
        ) -> Numbers:
            middle = t0 + (t1 - t0) / 2
            piece = system.drive.piece(middle, node, hears)
            return [lax.cond(t0 == edge, lambda: piece(t0), lambda: last), piece(middle), piece(t1)]

        def end_of_step(t: Array, stop: Array) -> Array:
            return step_end(t, dt, stop)

        self.program.lengths["hears"] = len(system.drive.sources)
        self.program.trace(drive, fixed=["node", "hears", "edge"], along=["t0", "t1"])
        self.program.trace(system.next_stop)
        self.program.trace(end_of_step)

    def _trace_events(self, levels: Numbers, swing: Array, sampling: Sampling) -> None:
        def wild(knots: Numbers) -> Array:
            return is_wild(RK4().polynomial(knots), swing).astype(float)

        def crossing_time(
            knots: Numbers, slopes: Numbers, which: Array, falling: Array, t0: Array, t1: Array
        ) -> Array:
            level = levels[0]
            for k, other in enumerate(levels[1:], 1):
                level = jnp.where(which == k, other, level)
            above = _above(level, knots)
            curves = above, own_slopes(above) if self.delayed else RK4().polynomial(slopes)
            sign = 1 - 2 * falling
            return t0 + (t1 - t0) * implicit_root(*([sign * c for c in curve] for curve in curves))

        def crossing_slope(knots: Numbers, time: Array, t0: Array, t1: Array) -> Array:
            return evaluate(own_slopes(RK4().polynomial(knots)), (time - t0) / (t1 - t0)) / (
                t1 - t0
            )

        def sample_time(number: Array) -> Array:
            return sampling.start + number * sampling.interval

        def sample_fraction(number: Array, t0: Array, t1: Array) -> Array:
            return (sample_time(number) - t0) / jnp.where(t1 > t0, t1 - t0, 1.0)

        self.program.lengths |= {"knots": KNOTS, "slopes": KNOTS}
        self.program.trace(crossing_time, fixed=["slopes", "which", "falling"], rare=True)
        self.program.trace(wild, fixed=None, rare=True)
        self.program.trace(crossing_slope, fixed=None)
        self.program.trace(between)
        self.program.trace(sample_time, fixed=None)
        self.program.trace(sample_fraction, fixed=["number"])

    def _trace_reset(self, cell: Cell, threshold: Array) -> None:
        reset = cell.resetting()

        def root(knots: Numbers) -> Array:
            return implicit_root(_above(threshold, knots), own_slopes(RK4().polynomial(knots)))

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


def _above(level: Array, knots: Numbers) -> Numbers:
    start, *higher = RK4().polynomial(knots)
    return [start - level, *higher]
