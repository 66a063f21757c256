"""Running batches of one shape of model through its compiled loop."""

import ctypes
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

from jaxwave.engine.native import build
from jaxwave.engine.native.delay import DelayProgram
from jaxwave.engine.native.lattice import LatticeProgram
from jaxwave.engine.native.program import Program
from jaxwave.engine.xla.delay.collocation import Collocation
from jaxwave.engine.xla.lattice.stepping import Stepping
from jaxwave.errors import NativeUnavailableError
from jaxwave.media.record import Plan, Record

# The widest vector. A batch is a multiple of it, and so of every narrower one.
LANES = 8


class Kernel:
    """`trace(shared, member)` gives a member's program; the examples give the shapes."""

    def __init__(self, trace: Callable[[Any, Any], Program], shared: Any, member: Any) -> None:
        if not jax.config.read("jax_enable_x64"):
            raise NativeUnavailableError("it computes in 64-bit floats, and JAX is set to 32")
        traced = []

        def tables(shared: Any, member: Any) -> list[jax.Array]:
            traced.append(trace(shared, member))
            return traced[-1].tables

        jaxpr = jax.make_jaxpr(tables)(shared, member).jaxpr
        varying = _depends(jaxpr, on=jaxpr.invars[len(jax.tree.leaves(shared)) :])
        self.source, self._job = traced[0].source(varying), traced[0].job
        self._prepare = jax.jit(
            jax.vmap(
                lambda shared, member: trace(shared, member).tables,
                in_axes=(None, 0),
                out_axes=[0 if flag else None for flag in varying],
            )
        )

    def compiled(self) -> Callable[[Any, Any, np.ndarray], Record]:
        """A function of (shared, members, cancelled) that threads may call at the same time.

        Setting the one int32 of `cancelled` makes a call return early, with results to discard.
        """
        run = build.load(self.source).run
        return lambda *arguments: self._call(run, *arguments)

    def _call(self, run: Any, shared: Any, members: Any, cancelled: np.ndarray) -> Record:
        count = len(jax.tree.leaves(members)[0])
        assert count % LANES == 0
        tables = [np.ascontiguousarray(table) for table in self._prepare(shared, members)]
        addresses = [(t.ctypes.data, t.shape[1] if t.ndim == 2 else 0) for t in tables]
        own, record = self._job(count)
        # Each field of `struct job` is one 64-bit word: a number, or an array's address.
        fields = [count, np.array(addresses, np.uint64), cancelled, *own]
        job = np.array(
            [f.ctypes.data if isinstance(f, np.ndarray) else f for f in fields], np.uint64
        )
        if run(ctypes.c_void_p(job.ctypes.data)):
            raise MemoryError("The native path could not allocate its working memory.")
        return record


def program_for(model: Any, settings: Any, plan: Plan, realization: jax.Array) -> Program:
    if isinstance(settings, Stepping):
        return LatticeProgram(model, settings, plan, realization)
    if isinstance(settings, Collocation):
        return DelayProgram(model, settings, plan, realization)
    raise NativeUnavailableError("it takes steps in time, and this model is an event map")


def _depends(jaxpr: Jaxpr, on: list) -> list[bool]:
    """Whether each result of `jaxpr` may depend on the variables `on`."""
    reached = set(on)

    def is_reached(var: Any) -> bool:
        return not isinstance(var, Literal) and var in reached

    for equation in jaxpr.eqns:
        if any(map(is_reached, equation.invars)):
            reached.update(equation.outvars)
    return list(map(is_reached, jaxpr.outvars))
