"""What a compiled loop needs of a lattice whatever its step: the clock, drives and crossings."""

import abc
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.engine.program.tracing import Numbers
from jaxwave.engine.schemes.cell import Locals
from jaxwave.engine.schemes.scheme import Output, Scheme, braced
from jaxwave.engine.schemes.wiring import Wiring
from jaxwave.engine.settings import Settings
from jaxwave.engine.xla.crossing import evaluate, implicit_root, is_wild, own_slopes
from jaxwave.engine.xla.lattice.stepping import Stepping
from jaxwave.engine.xla.lattice.system import System, step_end
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.media.record import Firings, Plan, Record, Sampling

# From a variable's knots to its coefficients in the fraction of the step.
Polynomial = Callable[[Sequence[Array]], Numbers]


class Rows(NamedTuple):
    """A node's row has `size` variables among its `width` numbers, and sends those at `slots`."""

    # As much of it as the loop is given at the start, with a value for each node.
    initial: Sequence[Array]
    size: int
    width: int
    slots: Sequence[int]
    locals: Locals
    # So many numbers fix the first variable within a step.
    knots: int


class LatticeScheme(Scheme):
    # Whether the loop finds a crossing's true slopes, as in `Stepper.shifts`.
    shifts: ClassVar[bool]
    delayed: ClassVar[bool] = False
    # Whether locating firings is a small part of the work, and need not be quick.
    seldom_fires: ClassVar[bool] = True

    def __init__(self, model: Model, settings: Settings, plan: Plan, realization: Array) -> None:
        assert isinstance(model, Lattice) and isinstance(settings, Stepping)
        system = System.of(model, realization).ending_by(plan.until)
        outlook = settings.outlook(model)
        super().__init__(plan, outlook.status)
        self.solver, nodes = settings.stepper.scheme, system.coupling.nodes
        threshold = jnp.asarray(model.threshold, float)
        self.runs_alone = settings.runs_alone(model)
        self._wire(system)
        polynomial = self._trace_step(system, outlook.dt)
        self._trace_clock(system, outlook.dt)
        sampling = plan.sampling or Sampling(jnp.zeros(()), jnp.zeros(()), 0, ())
        levels = [threshold, *(jnp.asarray(level, float) for level in plan.levels)]
        self._trace_events(polynomial, levels, system.swing(), sampling)

        # The nodes that each signal drives, and those that are sampled.
        self.targets = [signal.nodes.array for signal in model.signals()]
        self.sampled = sampling.nodes
        tables = self.program.tables
        tables("SIZES", np.array([max(plan.firings, 1), sampling.count, sampling.variables]))
        tables("LIFTED", (system.lifted & plan.fires_at_start).astype(float))
        tables("END", system.end)
        tables("STEPS", outlook.steps)
        tables("MAX_STEPS", settings.max_steps)
        tables("HEIGHTS", jnp.stack(levels))
        self.outputs |= {
            "FINAL": Output((len(system.initial), nodes)),
            "COUNT": Output((plan.lists, nodes), 0),
            "FIRST": Output((plan.lists, nodes * (plan.firings > 0))),
            "LATEST": Output((plan.lists, nodes, plan.firings)),
            "SAMPLED": Output((sampling.count, sampling.variables, len(sampling.nodes))),
        }
        self.macros |= {
            "SIGNALS": len(self.targets),
            "RESETS": int(model.resets),
            "FIRINGS": int(plan.firings > 0),
            "LEVELS": len(levels),
            "DIRECTIONS": 1 + plan.falls,
        }

    def take_arrays(self) -> list[Array]:
        vars(self).pop("wiring", None)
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
            count = self.program.lengths[argument]
            still += [f"{argument}[{k}]" for k in range(count) if names[first] + k not in moving]
        if not (self.macros["RESETS"] or moves("next_stop")):
            still += ["t", "t0", "t1", "stop", "length", *["drive"] * (not moves("drive"))]
        return [*still, *["drive"] * (not self.macros["SIGNALS"])]

    def _wire(self, system: System) -> None:
        self.wiring = wiring = Wiring(system.coupling, system.outflow, self.delayed)
        # How many numbers a node hears for each that is sent.
        self.ports = max(len(wiring.offsets), 1)
        self.program.lengths["links"] = len(wiring.per_node)
        self.program.tables("LINK", *wiring.per_node)
        self.macros |= {
            "BANDS": len(wiring.offsets),
            "DENSE": int(wiring.dense),
            "LINKS": len(wiring.per_node),
        }

    @abc.abstractmethod
    def _trace_step(self, system: System, dt: Array) -> Polynomial:
        """It must call `_describe_rows`."""

    def _describe_rows(self, rows: Rows, operations: int) -> None:
        initial, size, width, slots, locals_, knots = rows
        self.width, self.cell_length = width, operations
        self.program.tables("INITIAL", jnp.stack(initial))
        self.program.tables("LOCAL", *locals_.columns)
        self.program.lengths |= {
            "state": size,
            "row": width,
            "local": len(locals_.columns),
            "heard": len(slots) * self.ports,
            "knots": knots,
            "slopes": knots,
        }
        self.macros |= {"VARIABLES": size, "WIDTH": width, "LOCALS": len(locals_.columns)}
        self.macros |= {"CHANNELS": len(slots), "SENT_SLOTS": braced([*slots, 0]), "KNOTS": knots}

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

    def _trace_events(
        self, polynomial: Polynomial, levels: Numbers, swing: Array, sampling: Sampling
    ) -> None:
        def between(knots: Numbers, fraction: Array) -> Array:
            return evaluate(polynomial(knots), fraction)

        def wild(knots: Numbers) -> Array:
            return is_wild(polynomial(knots), swing).astype(float)

        def crossing_time(
            knots: Numbers, slopes: Numbers, which: Array, falling: Array, t0: Array, t1: Array
        ) -> Array:
            level = levels[0]
            for k, other in enumerate(levels[1:], 1):
                level = jnp.where(which == k, other, level)
            start, *higher = polynomial(knots)
            above = [start - level, *higher]
            curves = above, polynomial(slopes) if self.shifts else own_slopes(above)
            sign = 1 - 2 * falling
            return t0 + (t1 - t0) * implicit_root(*([sign * c for c in curve] for curve in curves))

        def crossing_slope(knots: Numbers, time: Array, t0: Array, t1: Array) -> Array:
            return evaluate(own_slopes(polynomial(knots)), (time - t0) / (t1 - t0)) / (t1 - t0)

        def sample_time(number: Array) -> Array:
            return sampling.start + number * sampling.interval

        def sample_fraction(number: Array, t0: Array, t1: Array) -> Array:
            return (sample_time(number) - t0) / jnp.where(t1 > t0, t1 - t0, 1.0)

        self.program.trace(
            crossing_time, fixed=["slopes", "which", "falling"], rare=self.seldom_fires
        )
        self.program.trace(wild, fixed=None)
        self.program.trace(crossing_slope, fixed=None)
        self.program.trace(between)
        self.program.trace(sample_time, fixed=None)
        self.program.trace(sample_fraction, fixed=["number"])
