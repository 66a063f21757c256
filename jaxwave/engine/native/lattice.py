"""A lattice's RK4 step, traced for the loop in c/lattice.c."""

import functools
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.engine.native.layout import lay_out
from jaxwave.engine.native.loop import Loop, Output, braced
from jaxwave.engine.native.wiring import Wiring
from jaxwave.engine.program.hoisting import hoisted
from jaxwave.engine.program.source import Mode
from jaxwave.engine.program.tracing import NUMBER
from jaxwave.engine.settings import Settings
from jaxwave.engine.xla.crossing import evaluate, implicit_root, own_slopes
from jaxwave.engine.xla.lattice.rk4 import RK4
from jaxwave.engine.xla.lattice.stepping import Stepping
from jaxwave.engine.xla.lattice.system import System, step_end
from jaxwave.errors import NativeUnavailableError
from jaxwave.media.couplings import Mesh
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.media.record import Firings, Plan, Record, Sampling

# A shorter stretch of nodes in each lane would be mostly ends.
_FOLDED_ROWS = 6
# A lattice of up to so many nodes has a build of its own size, if its cell is this short.
_FIXED_NODES, _FIXED_OPERATIONS = 32, 1000

_Numbers = list[Array]


class LatticeLoop(Loop):
    files: ClassVar[tuple[str, ...]] = ("lattice_step.h", "lattice_events.h", "lattice.c")
    adjoint_file: ClassVar[str] = "lattice_adjoint.c"

    def __init__(
        self, model: Model, settings: Settings, plan: Plan, realization: Array, lanes: int
    ) -> None:
        assert isinstance(model, Lattice) and isinstance(settings, Stepping)
        if not isinstance(settings.stepper, RK4):
            raise NativeUnavailableError(f"it has only the rk4 solver, not {settings.stepper.name}")
        system, outlook = System.of(model, realization), settings.outlook(model)
        super().__init__(plan, outlook.status, settings.stop_flag, lanes)
        wiring, nodes = Wiring(system.coupling, system.outflow), system.coupling.nodes
        width = self._trace_cell(system, wiring)
        self._trace_clock(system, outlook.dt)
        sampling = plan.sampling or Sampling(jnp.zeros(()), jnp.zeros(()), 0, ())
        self._trace_events(jnp.asarray(model.threshold, float), sampling, model.resets)

        folded = not settings.in_batches and nodes >= _FOLDED_ROWS * lanes
        targets = [signal.nodes.array for signal in system.signals]
        self._layout = lay_out(
            wiring, targets, sampling.nodes, lanes if folded else 1, width * lanes
        )
        lifted = system.initial[0] >= model.threshold
        initial = system.after_firing(system.initial, lifted) if model.resets else system.initial
        tables = self.program.tables
        tables("LISTS", *self._layout)
        tables("SIZES", np.array([max(plan.firings, 1), sampling.count, sampling.variables]))
        tables("LINK", *wiring.per_node)
        tables("WEIGHTS", wiring.weights)
        tables("INITIAL", jnp.stack(initial))
        tables("LIFTED", (lifted & plan.fires_at_start).astype(float))
        tables("END", system.end)
        tables("STEPS", outlook.steps)
        tables("MAX_STEPS", settings.max_steps)
        tables("THRESHOLD", jnp.asarray(model.threshold, float))
        self.outputs |= {
            "FINAL": Output((len(initial), nodes)),
            "COUNT": Output((nodes,), 0),
            "FIRST": Output((nodes * (plan.firings > 0),)),
            "LATEST": Output((nodes, plan.firings)),
            "FIRST_FALL": Output((nodes * plan.falls,)),
            "SAMPLED": Output((sampling.count, sampling.variables, len(sampling.nodes))),
        }
        self.macros |= {
            "FOLDED": int(folded),
            "SIGNALS": len(system.signals),
            "BANDS": len(wiring.offsets),
            "BAND_OFFSETS": braced([*wiring.offsets, 0]),
            "REACH": wiring.reach,
            "DENSE": int(wiring.dense),
            "LINKS": len(wiring.per_node),
            "RESETS": int(model.resets),
            "FIRINGS": int(plan.firings > 0),
            "FALLS": int(plan.falls),
        }

    def macros_in(self, mode: Mode) -> Mapping[str, int | str]:
        nodes = self._layout.first[-1]
        small = nodes <= _FIXED_NODES and nodes * self._cell_length <= _FIXED_OPERATIONS
        if mode == Mode.VALUE and small and self.macros["BANDS"] and not self.macros["FOLDED"]:
            return self.macros | {"FIXED_LAYOUT": self._layout.printed()}
        return self.macros

    def record(self, tables: Sequence[Array], outputs: Mapping[str, Array]) -> Record:
        firings = None
        if self.macros["FIRINGS"]:
            first_fall = outputs["FIRST_FALL"] if self.macros["FALLS"] else None
            count = outputs["COUNT"].astype(jnp.int32)
            firings = Firings(outputs["FIRST"], outputs["LATEST"], count, first_fall)
        samples = outputs["SAMPLED"] if self.macros["SAMPLES"] else None
        return Record(outputs["OUTCOME"].astype(jnp.int32), outputs["FINAL"], firings, samples)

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

    def _trace_cell(self, system: System, wiring: Wiring) -> int:
        """Returns how many numbers a node has in a row."""
        parameters, size = system.model.node_parameters(), len(system.initial)
        columns = [c for value in parameters.values() for c in value.reshape(len(value), -1).T]
        self.program.tables("LOCAL", *columns)

        def named(local: _Numbers) -> dict[str, Array]:
            numbers = iter(local)
            return {
                name: jnp.stack([*itertools.islice(numbers, math.prod(value.shape[1:]))]).reshape(
                    value.shape[1:]
                )
                for name, value in parameters.items()
            }

        example = ([NUMBER] * size, [NUMBER] * len(columns))
        emitted = hoisted(lambda state, local: system.emit(named(local), tuple(state)), *example)
        traced, shapes = jax.make_jaxpr(emitted, return_shape=True)(*example)
        structure, channels = jax.tree.structure(shapes), len(traced.out_avals)
        # A variable that is sent as it is needs no copy.
        variables, sent = traced.jaxpr.invars[:size], traced.jaxpr.outvars
        copied = [c for c, var in enumerate(sent) if not any(var is each for each in variables)]
        slots = [
            size + copied.index(c) if c in copied else variables.index(sent[c])
            for c in range(channels)
        ]
        sides = (NUMBER, NUMBER) if isinstance(system.coupling, Mesh) else NUMBER
        cell = hoisted(
            lambda state, local, *rest: system.cell(named(local), tuple(state), *rest),
            *example,
            structure.unflatten([sides] * channels),
            NUMBER,
        )
        self._cell_length = cell.length

        def emit(state: _Numbers, local: _Numbers) -> _Numbers:
            return [jax.tree.leaves(emitted(state, local))[c] for c in copied]

        def rises(
            row: _Numbers,
            local: _Numbers,
            links: _Numbers,
            heard: _Numbers,
            drive: Array | None,
            length: Array,
        ) -> _Numbers:
            received = [
                wiring.received(row[slot], heard[c::channels], links, plain=drive is None)
                for c, slot in enumerate(slots)
            ]
            drive = jnp.zeros(()) if drive is None else drive
            return [
                length * rate
                for rate in cell(row[:size], local, structure.unflatten(received), drive)
            ]

        def rise(
            row: _Numbers,
            local: _Numbers,
            links: _Numbers,
            heard: _Numbers,
            drive: Array,
            length: Array,
        ) -> _Numbers:
            return rises(row, local, links, heard, drive, length)

        def plain_rise(
            row: _Numbers, local: _Numbers, links: _Numbers, heard: _Numbers, length: Array
        ) -> _Numbers:
            return rises(row, local, links, heard, None, length)

        width, trace = size + len(copied), self.program.trace
        node = {"row": width, "local": len(columns), "links": len(wiring.per_node)}
        node["heard"] = channels * max(len(wiring.offsets), 1)
        trace(emit, along=["state"], state=size, local=len(columns))
        trace(rise, along=["row", "heard", "drive"], **node, drive=None, length=None)
        trace(plain_rise, **node, length=None)
        self.macros |= {"VARIABLES": size, "WIDTH": width, "LOCALS": len(columns)}
        self.macros |= {"CHANNELS": channels, "SENT_SLOTS": braced([*slots, 0])}
        if not system.model.resets:
            return width

        reset = hoisted(lambda state, local: system.reset(named(local), tuple(state)), *example)

        def after_cut(
            knots: _Numbers, local: _Numbers, fraction: Array, cut: Array, fired: Array
        ) -> _Numbers:
            curves = [knots[k : k + 5] for k in range(0, len(knots), 5)]
            state = [jnp.where(cut > 0, between(curve, fraction), curve[-1]) for curve in curves]
            return [
                jnp.where(fired > 0, *pair) for pair in zip(reset(state, local), state, strict=True)
            ]

        trace(
            after_cut,
            ["cut", "fired"],
            rare=True,
            knots=5 * size,
            local=len(columns),
            fraction=None,
            cut=None,
            fired=None,
        )
        return width

    def _trace_clock(self, system: System, dt: Array) -> None:
        def drive(
            t0: Array, t1: Array, node: Array, hears: _Numbers, edge: Array, last: Array
        ) -> _Numbers:
            middle = t0 + (t1 - t0) / 2
            piece = system.node_drive(middle, node, hears)
            return [lax.cond(t0 == edge, lambda: piece(t0), lambda: last), piece(middle), piece(t1)]

        trace, times = self.program.trace, {"t0": None, "t1": None}
        listener = {"node": None, "hears": len(system.signals), "edge": None}
        trace(drive, fixed=listener, along=times, **times, **listener, last=None)
        trace(system.next_stop, t=None)
        trace(functools.wraps(step_end)(lambda t, stop: step_end(t, dt, stop)), t=None, stop=None)

    def _trace_events(self, threshold: Array, sampling: Sampling, resets: bool) -> None:
        def from_threshold(knots: _Numbers) -> _Numbers:
            start, *higher = RK4().polynomial(knots)
            return [start - threshold, *higher]

        def crossing_time(
            knots: _Numbers, slopes: _Numbers, falling: Array, t0: Array, t1: Array
        ) -> Array:
            curves = (from_threshold(knots), RK4().polynomial(slopes))
            sign = 1 - 2 * falling
            return t0 + (t1 - t0) * implicit_root(*([sign * c for c in curve] for curve in curves))

        def root(knots: _Numbers) -> Array:
            return implicit_root(from_threshold(knots), own_slopes(RK4().polynomial(knots)))

        def reached(t0: Array, t1: Array, fraction: Array) -> Array:
            return jnp.where(fraction < 1, t0 + fraction * (t1 - t0), t1)

        def sample_time(number: Array) -> Array:
            return sampling.start + number * sampling.interval

        def sample_fraction(number: Array, t0: Array, t1: Array) -> Array:
            return (sample_time(number) - t0) / jnp.where(t1 > t0, t1 - t0, 1.0)

        trace, times = self.program.trace, {"t0": None, "t1": None}
        trace(
            crossing_time,
            ["slopes", "falling"],
            rare=True,
            knots=5,
            slopes=5,
            falling=None,
            **times,
        )
        trace(between, knots=5, fraction=None)
        trace(sample_time, None, number=None)
        trace(sample_fraction, ["number"], number=None, **times)
        if resets:
            trace(root, rare=True, knots=5)
            trace(reached, **times, fraction=None)


def between(knots: _Numbers, fraction: Array) -> Array:
    return evaluate(RK4().polynomial(knots), fraction)
