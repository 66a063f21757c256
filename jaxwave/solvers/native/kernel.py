"""Running batches of one shape of lattice through its compiled loop."""

import ctypes
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

from jaxwave.errors import NativeUnavailableError
from jaxwave.media.record import Firings, Plan, Record
from jaxwave.solvers.native import build
from jaxwave.solvers.native.program import Program, source

# The widest vector. A batch is a multiple of it, and so of every narrower one.
LANES = 8

_SIZES = ("members", "nodes", "driven", "kept", "samples", "sampled_variables", "probes")
_INPUTS = ("tables", "starts", "senders", "driven_nodes", "probe_nodes", "hears", "cancelled")
_RESULTS = ("status", "count", "final", "first", "latest", "sampled")


class _Job(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in _SIZES),
        *((name, ctypes.c_void_p) for name in _INPUTS + _RESULTS),
    )


class Kernel:
    """`trace(shared, member)` gives a member's program and plan; the examples give the shapes."""

    def __init__(
        self, trace: Callable[[Any, Any], tuple[Program, Plan]], shared: Any, member: Any
    ) -> None:
        if not jax.config.read("jax_enable_x64"):
            raise NativeUnavailableError("it computes in 64-bit floats, and JAX is set to 32")
        traced = []

        def tables(shared: Any, member: Any) -> list[jax.Array]:
            traced.append(trace(shared, member))
            return traced[-1][0].tables

        jaxpr = jax.make_jaxpr(tables)(shared, member).jaxpr
        program, plan = traced[0]
        varying = _depends(jaxpr, on=jaxpr.invars[len(jax.tree.leaves(shared)) :])
        self.source = source(program, varying)
        self._prepare = jax.jit(
            jax.vmap(
                lambda shared, member: trace(shared, member)[0].tables,
                in_axes=(None, 0),
                out_axes=[0 if flag else None for flag in varying],
            )
        )
        sampling = plan.sampling
        self._variables, self._nodes = program.macros["VARIABLES"], len(program.rows.starts) - 1
        self._kept = plan.firings
        self._sampled = (0, 0, 0)
        if sampling is not None:
            self._sampled = (sampling.count, sampling.variables, len(sampling.nodes))
        self._structure = {
            "starts": program.rows.starts,
            "senders": program.rows.senders,
            "driven_nodes": program.driven[0].astype(np.int32),
            "hears": np.ascontiguousarray(program.driven[1]),
            "probe_nodes": np.array(() if sampling is None else sampling.nodes, np.int32),
        }

    def compiled(self) -> Callable[[Any, Any, np.ndarray], Record]:
        """A function of (shared, members, cancelled) that threads may call at the same time.

        Setting the one int32 of `cancelled` makes a call return early, with results to discard.
        """
        run = build.load(self.source).run
        return lambda *arguments: self._call(run, *arguments)

    def _call(self, run: Any, shared: Any, members: Any, cancelled: np.ndarray) -> Record:
        count, nodes = len(jax.tree.leaves(members)[0]), self._nodes
        assert count % LANES == 0
        tables = [np.ascontiguousarray(table) for table in self._prepare(shared, members)]
        addresses = [(t.ctypes.data, t.shape[1] if t.ndim == 2 else 0) for t in tables]
        firing_nodes = nodes if self._kept else 0
        arrays = self._structure | {
            "tables": np.array(addresses, np.uint64),
            "cancelled": cancelled,
            "status": np.empty(count, np.int32),
            "count": np.zeros((count, firing_nodes), np.int32),
            "final": np.empty((count, self._variables, nodes)),
            "first": np.full((count, firing_nodes), np.nan),
            "latest": np.full((count, firing_nodes, self._kept), np.nan),
            "sampled": np.zeros((count, *self._sampled)),
        }
        sizes = (count, nodes, len(arrays["driven_nodes"]), self._kept, *self._sampled)
        job = _Job(*sizes, *(arrays[name].ctypes.data for name in _INPUTS + _RESULTS))
        if run(ctypes.byref(job)):
            raise MemoryError("The native path could not allocate its working memory.")
        results: dict[str, Any] = arrays
        firings = Firings(results["first"], results["latest"], results["count"])
        return Record(
            results["status"],
            results["final"],
            firings if self._kept else None,
            results["sampled"] if self._sampled[0] else None,
        )


def _depends(jaxpr: Jaxpr, on: list) -> list[bool]:
    """Whether each result of `jaxpr` may depend on the variables `on`."""
    reached = set(on)

    def is_reached(var: Any) -> bool:
        return not isinstance(var, Literal) and var in reached

    for equation in jaxpr.eqns:
        if any(map(is_reached, equation.invars)):
            reached.update(equation.outvars)
    return list(map(is_reached, jaxpr.outvars))
