"""The C source for one shape of lattice, and the arrays that it takes as arguments."""

from collections.abc import Callable, Sequence
from importlib import resources
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxwave.media.lattice import Lattice
from jaxwave.media.record import Plan
from jaxwave.solvers.crossing import evaluate, rising_root
from jaxwave.solvers.native.operations import DEFINITIONS
from jaxwave.solvers.native.printer import Printer, Table
from jaxwave.solvers.rk4 import RK4
from jaxwave.solvers.settings import Settings
from jaxwave.solvers.system import System

# With this many links into a node or fewer, all rows are padded to one length and unrolled.
_UNROLLED_DEGREE = 8


class Function(NamedTuple):
    signature: str
    args: list[str]
    jaxpr: ClosedJaxpr


class Rows(NamedTuple):
    """The links into each node; `degree` is their common number, or 0 if that varies."""

    starts: np.ndarray
    senders: np.ndarray
    degree: int


class Program(NamedTuple):
    """One member's run, traced. Only `tables` depends on the values of the parameters."""

    functions: list[Function]
    tables: list[Array]
    named_tables: list[str]
    macros: dict[str, int]
    rows: Rows
    driven: tuple[np.ndarray, np.ndarray]


def trace(model: Lattice, settings: Settings, plan: Plan, realization: Array) -> Program:
    system, outlook = System.of(model, realization), settings.outlook(model)
    local = model.node_parameters()
    functions = _functions(system, list(local), outlook.dt)
    rows, weights = _rows(system)
    sampling = plan.sampling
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
        "DEGREE": rows.degree,
        "FIRINGS": int(plan.firings > 0),
    }
    return Program(functions, tables, list(named), macros, rows, system.driven())


def _functions(system: System, local: list[str], dt: Array) -> list[Function]:
    def traced(name: str, function: Callable, **arguments: int | None) -> Function:
        """Each argument is one scalar (None) or a list of so many."""
        declared = [f"vec {k}" if n is None else f"const vec *{k}" for k, n in arguments.items()]
        names = [k if n is None else [f"{k}[{i}]" for i in range(n)] for k, n in arguments.items()]
        scalars = jax.tree.map(lambda _: jax.ShapeDtypeStruct((), jnp.float64), names)
        signature = f"{name}(CONSTANTS, {', '.join(declared)}, vec *restrict out)"
        return Function(signature, jax.tree.leaves(names), jax.make_jaxpr(function)(*scalars))

    def emit(state: list, values: list) -> Array:
        return jnp.asarray(system.emit(dict(zip(local, values, strict=True)), tuple(state)), float)

    def cell(state: list, values: list, coupled: Array, drive: Array) -> Any:
        return system.cell(dict(zip(local, values, strict=True)), tuple(state), coupled, drive)

    def drive(t0: Array, t1: Array, node: Array, hears: list) -> list[Array]:
        middle = t0 + (t1 - t0) / 2
        return list(map(system.node_drive(middle, node, hears), (t0, middle, t1)))

    def crossing(knots: list, threshold: Array) -> Array:
        start, *higher = RK4().polynomial(knots)
        return rising_root([start - threshold, *higher])

    def between(knots: list, fraction: Array) -> Array:
        return evaluate(RK4().polynomial(knots), fraction)

    variables = len(system.initial)
    return [
        traced("emit", emit, state=variables, local=len(local)),
        traced("cell", cell, state=variables, local=len(local), coupled=None, drive=None),
        traced("drive", drive, t0=None, t1=None, node=None, hears=len(system.signals)),
        traced("step_end", lambda t: system.step_end(t, dt), t=None),
        traced("crossing", crossing, knots=5, threshold=None),
        traced("between", between, knots=5, fraction=None),
    ]


def _rows(system: System) -> tuple[Rows, Array]:
    """The links sorted by receiver, and their weights in that order."""
    nodes = system.coupling.nodes
    senders, receivers, weights = system.coupling.links()
    order = np.argsort(receivers, kind="stable")
    counts = np.bincount(receivers, minlength=nodes)
    degree = max(1, int(counts.max())) if counts.max() <= _UNROLLED_DEGREE else 0
    if degree:
        # The padding is a link of weight 0 from the node to itself.
        real = np.arange(degree) < counts[:, None]
        padded_senders, padded = np.indices(real.shape)[0], np.full(real.shape, len(order))
        padded_senders[real], padded[real] = senders[order], order
        senders, order, counts = padded_senders.ravel(), padded.ravel(), np.full(nodes, degree)
    else:
        senders = senders[order]
    rows = Rows(np.append(0, counts.cumsum()).astype(np.int64), senders.astype(np.int32), degree)
    return rows, jnp.append(weights, 0.0)[order]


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
        "PRELOADED": len(printer.preloaded),
        "SHARED_LINKS": int(not (varying[macros["WEIGHTS"]] or varying[macros["OUTFLOW"]])),
    }
    preloads = (
        f"    p[{slot}] = entry(tables[{table}], {position});"
        for (table, position), slot in printer.preloaded.items()
    )
    files = resources.files(__package__)
    return "\n".join(
        [
            *(f"#define {name} {value:d}" for name, value in macros.items()),
            (files / "vectors.h").read_text(),
            *DEFINITIONS,
            "INLINE void preload(vec *restrict p, const struct table *tables) {",
            *preloads,
            "}",
            *printed,
            (files / "lattice.c").read_text(),
        ]
    )
