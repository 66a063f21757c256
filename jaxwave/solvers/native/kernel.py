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
        self._variables = program.macros["VARIABLES"]
        self._kept, self._falls = plan.firings, plan.falls
        self._sampled = (0, 0, 0)
        if sampling is not None:
            self._sampled = (sampling.count, sampling.variables, len(sampling.nodes))
        self._layout = program.layout

    def compiled(self) -> Callable[[Any, Any, np.ndarray], Record]:
        """A function of (shared, members, cancelled) that threads may call at the same time.

        Setting the one int32 of `cancelled` makes a call return early, with results to discard.
        """
        run = build.load(self.source).run
        return lambda *arguments: self._call(run, *arguments)

    def _call(self, run: Any, shared: Any, members: Any, cancelled: np.ndarray) -> Record:
        count, nodes = len(jax.tree.leaves(members)[0]), self._layout.nodes
        assert count % LANES == 0
        tables = [np.ascontiguousarray(table) for table in self._prepare(shared, members)]
        addresses = [(t.ctypes.data, t.shape[1] if t.ndim == 2 else 0) for t in tables]
        firing_nodes = nodes if self._kept else 0
        directory = np.array(addresses, np.uint64)
        results: list[Any] = [
            np.empty(count, np.int32),
            np.zeros((count, firing_nodes), np.int32),
            np.empty((count, self._variables, nodes)),
            np.full((count, firing_nodes), np.nan),
            np.full((count, firing_nodes, self._kept), np.nan),
            np.zeros((count, *self._sampled)),
            np.full((count, nodes * self._falls), np.nan),
        ]
        # Each field of `struct job` is one 64-bit word: a number, or an array's address.
        fields = [*self._layout.sizes, *self._layout.arrays, count, self._kept, *self._sampled[:2]]
        fields += [directory, cancelled, *results]
        job = np.array(
            [f.ctypes.data if isinstance(f, np.ndarray) else f for f in fields], np.uint64
        )
        if run(ctypes.c_void_p(job.ctypes.data)):
            raise MemoryError("The native path could not allocate its working memory.")
        status, fired, final, first, latest, sampled, first_fall = results
        first_fall = first_fall if self._falls else None
        firings = Firings(first, latest, fired, first_fall) if self._kept else None
        return Record(status, final, firings, sampled if self._sampled[0] else None)


def _depends(jaxpr: Jaxpr, on: list) -> list[bool]:
    """Whether each result of `jaxpr` may depend on the variables `on`."""
    reached = set(on)

    def is_reached(var: Any) -> bool:
        return not isinstance(var, Literal) and var in reached

    for equation in jaxpr.eqns:
        if any(map(is_reached, equation.invars)):
            reached.update(equation.outvars)
    return list(map(is_reached, jaxpr.outvars))
