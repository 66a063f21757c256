"""A run that is ready for the native path, whatever the values of its parameters."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxwave.engine.native import build, calling
from jaxwave.engine.native.loop import DelayLoop, Loop
from jaxwave.engine.program.source import Mode
from jaxwave.engine.schemes.traced import Shapes, Traced, outline
from jaxwave.engine.settings import Settings
from jaxwave.media.delay import Delay
from jaxwave.media.model import Model
from jaxwave.media.record import Plan, Record
from jaxwave.media.sheet import Sheet


def traced_run(model: Model, settings: Settings, plan: Plan, realization: Array) -> "TracedRun":
    """It raises NativeUnavailableError unless the loop for values has been built."""
    return _traced_run(*outline(model, settings, plan, realization), build.compiler())


@functools.lru_cache(maxsize=64)
def _traced_run(structure: jax.tree_util.PyTreeDef, shapes: Shapes, compiler: str) -> "TracedRun":
    return TracedRun(*structure.unflatten(shapes))


class TracedRun(Traced):
    loop: Loop

    def __init__(self, model: Model, settings: Settings, plan: Plan, realization: Array) -> None:
        self._kind = type(model)
        super().__init__(model, settings, plan, realization)
        calling.target_for(self.loop, Mode.VALUE, self.inputs, ())

    def _prepare(self, settings: Settings) -> None:
        if issubclass(self._kind, Delay):
            self.loop = DelayLoop(self.scheme, settings, build.lanes())
        elif issubclass(self._kind, Sheet):
            from jaxwave.engine.native.sheet import SheetLoop

            self.loop = SheetLoop(self.scheme, settings, build.lanes())
        else:
            from jaxwave.engine.native.lattice import LatticeLoop

            self.loop = LatticeLoop(self.scheme, settings, build.lanes())

    def require(self, mode: Mode) -> None:
        """Raise if the loop cannot be printed in this mode, whichever parameters move."""
        if mode != Mode.VALUE:
            self.loop.source(mode, self.inputs, self.floats)

    @functools.cached_property
    def shapes(self) -> Record:
        outputs = {k: jax.ShapeDtypeStruct(o.shape, float) for k, o in self.loop.outputs.items()}
        return jax.eval_shape(self.scheme.record, self._tables.out_avals, outputs)

    def record(self, mode: Mode, leaves: Sequence[Array], status: Array | None) -> Record:
        tables = self.tables(leaves)
        if status is not None:
            tables[self.scheme.program.names["STATUS"]] = jnp.asarray(status, float)[None]
        return self.scheme.record(tables, calling.outputs_from(self.loop, mode, tables))
