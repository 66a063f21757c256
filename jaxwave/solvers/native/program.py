"""The C source for one shape of lattice, and the arrays that it takes as arguments."""

from collections.abc import Callable, Sequence
from importlib import resources
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from jaxwave.media.lattice import Lattice
from jaxwave.media.record import Plan
from jaxwave.solvers.crossing import evaluate, rising_root
from jaxwave.solvers.native.layout import Layout, lay_out, reach, uniform_bands
from jaxwave.solvers.native.operations import DEFINITIONS
from jaxwave.solvers.native.printer import Printer, Table
from jaxwave.solvers.lattice.rk4 import RK4
from jaxwave.solvers.lattice.stepping import Stepping
from jaxwave.solvers.lattice.system import System, step_end

# A lattice is written out node by node only if that leaves the compiler little to do.
_UNROLLED_NODES, _UNROLLED_OPERATIONS = 32, 1000


class Function(NamedTuple):
    signature: str
    args: list[str]
    jaxpr: ClosedJaxpr


class Program(NamedTuple):
    """One member's run, traced. Only `tables` depends on the values of the parameters."""

    functions: list[Function]
    tables: list[Array]
    named_tables: list[str]
    macros: dict[str, int]
    offsets: list[int]
    layout: Layout


def trace(model: Lattice, settings: Stepping, plan: Plan, realization: Array) -> Program:
    system, outlook = System.of(model, realization), settings.outlook(model)
    local = model.node_parameters()
    bands = uniform_bands(system.coupling)
    functions = _functions(system, list(local), outlook.dt, [weight for _, weight in bands])
    offsets = [offset for offset, _ in bands]
    sampling = plan.sampling
    layout, weights = lay_out(system, () if sampling is None else sampling.nodes)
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
    consts = [const for function in functions for const in function.jaxpr.consts]
    tables = [jnp.ravel(jnp.asarray(table, float)) for table in (*named.values(), *consts)]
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
        "FIRINGS": int(plan.firings > 0),
        "FALLS": int(plan.falls),
    }
    return Program(functions, tables, list(named), macros, offsets, layout)


def _functions(system: System, local: list[str], dt: Array, weights: list[Array]) -> list[Function]:
    def traced(name: str, function: Callable, **arguments: int | None) -> Function:
        """Each argument is one scalar (None) or a list of so many."""
        declared = [f"vec {k}" if n is None else f"const vec *{k}" for k, n in arguments.items()]
        names = [k if n is None else [f"{k}[{i}]" for i in range(n)] for k, n in arguments.items()]
        scalars = jax.tree.map(lambda _: jax.ShapeDtypeStruct((), jnp.float64), names)
        signature = f"{name}(CONSTANTS, {', '.join(declared)}, vec *restrict out)"
        return Function(signature, jax.tree.leaves(names), jax.make_jaxpr(function)(*scalars))

    def emit(state: list, values: list) -> Array:
        return jnp.asarray(system.emit(dict(zip(local, values, strict=True)), tuple(state)), float)

    def rise(state: list, values: list, coupled: Array, drive: Any, length: Array) -> list:
        rates = system.cell(dict(zip(local, values, strict=True)), tuple(state), coupled, drive)
        return [length * rate for rate in rates]

    def plain_rise(state: list, values: list, heard: list, own: Array, length: Array) -> list:
        coupled = _stencil_sum(weights, heard, own if system.coupling.diffusive else None)
        return rise(state, values, coupled, jnp.zeros(()), length)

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
    return [
        traced("emit", emit, **node),
        traced("rise", rise, **node, coupled=None, drive=None, length=None),
        traced("plain_rise", plain_rise, **node, heard=len(weights), own=None, length=None),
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


def source(program: Program, varying: Sequence[bool]) -> str:
    """The whole C file. `varying` says which tables differ from member to member."""
    printer, printed = Printer(), []
    index = len(program.named_tables)
    for signature, args, closed in program.functions:
        avals: list[Any] = [var.aval for var in closed.jaxpr.constvars]
        consts = [Table(index + k, a.shape, a.dtype == bool) for k, a in enumerate(avals)]
        printed.append(printer.function(signature, closed.jaxpr, consts, args))
        index += len(consts)
    macros = program.macros | {name: k for k, name in enumerate(program.named_tables)}
    macros |= {
        "TABLES": index,
        "HOISTED": len(printer.prologue),
        "SHARED_LINKS": int(not (varying[macros["WEIGHTS"]] or varying[macros["OUTFLOW"]])),
    }
    operations = program.layout.nodes * max(text.count(";") for text in printed[:3])
    small = (
        program.offsets
        and program.layout.nodes <= _UNROLLED_NODES
        and operations <= _UNROLLED_OPERATIONS
    )
    files = resources.files(__package__)
    return "\n".join(
        [
            *(f"#define {name} {value:d}" for name, value in macros.items()),
            f"#define FIXED_LAYOUT {program.layout.printed()}" if small else "",
            (files / "vectors.h").read_text(),
            *DEFINITIONS,
            f"static const int64_t OFFSETS[] = {{{', '.join(map(str, [*program.offsets, 0]))}}};",
            "INLINE void prologue(vec *restrict p, const struct table *tables) {",
            *(f"    {slot} = {expression};" for expression, slot in printer.prologue.items()),
            "}",
            *printed,
            (files / "lattice.c").read_text(),
        ]
    )
