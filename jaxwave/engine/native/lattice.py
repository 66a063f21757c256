"""A lattice's RK4 step, traced for the loop in lattice.c."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.engine.native.layout import lay_out, reach, uniform_bands
from jaxwave.engine.native.program import Function, Job, Program, traced
from jaxwave.engine.xla.crossing import evaluate, rising_root
from jaxwave.engine.xla.lattice.rk4 import RK4
from jaxwave.engine.xla.lattice.stepping import Stepping
from jaxwave.engine.xla.lattice.system import System, step_end
from jaxwave.errors import NativeUnavailableError
from jaxwave.media.couplings import Mesh
from jaxwave.media.lattice import Lattice
from jaxwave.media.record import Firings, Plan, Record

# A lattice is written out node by node only if that leaves the compiler little to do.
_UNROLLED_NODES, _UNROLLED_OPERATIONS = 32, 1000


class LatticeProgram(Program):
    loop: ClassVar[str] = "lattice.c"

    def __init__(self, model: Lattice, settings: Stepping, plan: Plan, realization: Array) -> None:
        if not isinstance(settings.stepper, RK4):
            raise NativeUnavailableError(f"it has only the rk4 solver, not {settings.stepper.name}")
        system, outlook = System.of(model, realization), settings.outlook(model)
        mesh = isinstance(system.coupling, Mesh)
        if model.resets or (system.channels() > 1 and not mesh):
            raise NativeUnavailableError("it takes cells that emit one number and have no reset")
        local = model.node_parameters()
        bands = uniform_bands(system.coupling)
        sampling = plan.sampling
        functions = _functions(system, list(local), outlook.dt, [weight for _, weight in bands])
        self._layout, weights = lay_out(system, () if sampling is None else sampling.nodes)
        self._offsets, self._kept = [offset for offset, _ in bands], plan.firings
        self._sampled = (0, 0, 0)
        if sampling is not None:
            self._sampled = (sampling.count, sampling.variables, len(sampling.nodes))
        named = {
            "WEIGHTS": weights,
            "OUTFLOW": system.outflow,
            "INITIAL": jnp.stack(system.initial, axis=1),
            "LOCAL": jnp.stack(list(local.values()), axis=1) if local else jnp.zeros(1),
            "STATUS": outlook.status,
            "END": system.end,
            "MAX_STEPS": settings.max_steps,
            "THRESHOLD": model.threshold,
            "SAMPLE_START": 0.0 if sampling is None else sampling.start,
            "SAMPLE_INTERVAL": 0.0 if sampling is None else sampling.interval,
        }
        emit = functions[0].jaxpr.jaxpr
        state = emit.invars[: len(model.variables)]
        macros = {
            "VARIABLES": len(state),
            # A variable that is sent as it is needs no copy.
            "SENT": next((k for k, var in enumerate(state) if var is emit.outvars[0]), len(state)),
            "LOCALS": len(local),
            "SIGNALS": len(system.signals),
            "BANDS": len(bands),
            "REACH": reach(bands),
            "MESH": int(mesh),
            "FIRINGS": int(plan.firings > 0),
            "FIRES_AT_START": int(plan.fires_at_start),
            "FALLS": int(plan.falls),
        }
        super().__init__(functions, named, macros)

    def definitions(self, varying: dict[str, bool], printed: list[str]) -> list[str]:
        nodes = self._layout.nodes
        operations = nodes * max(text.count(";") for text in printed[:3])
        small = self._offsets and nodes <= _UNROLLED_NODES and operations <= _UNROLLED_OPERATIONS
        return [
            f"#define SHARED_LINKS {int(not (varying['WEIGHTS'] or varying['OUTFLOW']))}",
            f"#define FIXED_LAYOUT {self._layout.printed()}" if small else "",
            f"static const int64_t OFFSETS[] = {{{', '.join(map(str, [*self._offsets, 0]))}}};",
        ]

    def job(self, members: int) -> Job:
        nodes, falls = self._layout.nodes, self.macros["FALLS"]
        firing_nodes = nodes if self._kept else 0
        results: list[Any] = [
            np.empty(members, np.int32),
            np.zeros((members, firing_nodes), np.int32),
            np.empty((members, self.macros["VARIABLES"], nodes)),
            np.full((members, firing_nodes), np.nan),
            np.full((members, firing_nodes, self._kept), np.nan),
            np.zeros((members, *self._sampled)),
            np.full((members, nodes * falls), np.nan),
        ]
        status, fired, final, first, latest, sampled, first_fall = results
        firings = (
            Firings(first, latest, fired, first_fall if falls else None) if self._kept else None
        )
        fields = [*self._layout.sizes, *self._layout.arrays, self._kept, *self._sampled[:2]]
        record = Record(status, final, firings, sampled if self._sampled[0] else None)
        return Job([*fields, *results], record)


def _functions(system: System, local: list[str], dt: Array, weights: list[Array]) -> list[Function]:
    def emit(state: list, values: list) -> Array:
        return jax.tree.leaves(system.emit(dict(zip(local, values, strict=True)), tuple(state)))[0]

    def rise(state: list, values: list, coupled: Any, drive: Any, length: Array) -> list:
        if not isinstance(system.coupling, Mesh):
            # A cell that emits a tuple of one number hears such a tuple.
            coupled = jax.tree.map(lambda _: coupled, system.emitted_shapes())
        rates = system.cell(dict(zip(local, values, strict=True)), tuple(state), coupled, drive)
        return [length * rate for rate in rates]

    def plain_rise(state: list, values: list, heard: list, own: Array, length: Array) -> list:
        coupled = _stencil_sum(weights, heard, own if system.coupling.diffusive else None)
        return rise(state, values, coupled, jnp.zeros(()), length)

    def mesh_rise(state: list, values: list, left: list, right: list, *rest: Array) -> list:
        return rise(state, values, tuple(zip(left, right, strict=True))[: system.channels()], *rest)

    def drive(t0: Array, t1: Array, node: Array, hears: list, edge: Array, last: Array) -> list:
        middle = t0 + (t1 - t0) / 2
        piece = system.node_drive(middle, node, hears)
        # Except at an edge, a step starts with the drive that the last one ended with.
        return [lax.cond(t0 == edge, lambda: piece(t0), lambda: last), piece(middle), piece(t1)]

    def crossing(knots: list, threshold: Array) -> Array:
        start, *higher = RK4().polynomial(knots)
        return rising_root([start - threshold, *higher])

    def between(knots: list, fraction: Array) -> Array:
        return evaluate(RK4().polynomial(knots), fraction)

    node, signals = {"state": len(system.initial), "local": len(local)}, len(system.signals)
    if isinstance(system.coupling, Mesh):
        sides = dict.fromkeys(["left", "right"], len(system.initial))
        rises = [traced("mesh_rise", mesh_rise, **node, **sides, drive=None, length=None)]
    else:
        rises = [
            traced("rise", rise, **node, coupled=None, drive=None, length=None),
            traced("plain_rise", plain_rise, **node, heard=len(weights), own=None, length=None),
        ]
    return [
        traced("emit", emit, **node),
        *rises,
        traced("drive", drive, t0=None, t1=None, node=None, hears=signals, edge=None, last=None),
        traced("next_stop", system.next_stop, t=None),
        traced("step_end", lambda t, stop: step_end(t, dt, stop), t=None, stop=None),
        traced("crossing", crossing, knots=5, threshold=None),
        traced("between", between, knots=5, fraction=None),
    ]


def _stencil_sum(weights: list[Array], heard: list[Array], lost: Array | None) -> Array:
    """What a plain node receives, with one product for the bands that share a weight."""
    total = jnp.zeros(())
    for weight in {id(weight): weight for weight in weights}.values():
        alike = [x for w, x in zip(weights, heard, strict=True) if w is weight]
        part = sum(alike) if lost is None else sum(alike) - len(alike) * lost
        total += weight * part
    return total
