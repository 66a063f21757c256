"""A run that is ready for the native path, whatever the values of its parameters."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxwave.engine.native import build, calling
from jaxwave.engine.native.loop import Loop
from jaxwave.engine.program.hoisting import require_pure
from jaxwave.engine.program.source import Mode
from jaxwave.engine.settings import Settings
from jaxwave.errors import NativeUnavailableError
from jaxwave.media.delay import Delay
from jaxwave.media.model import Model
from jaxwave.media.record import Plan, Record


def traced_run(model: Model, settings: Settings, plan: Plan, realization: Array) -> "TracedRun":
    """It raises NativeUnavailableError unless the loop for values has been built."""
    leaves, structure = jax.tree.flatten((model, settings, plan, realization))
    shapes = tuple(jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in leaves)
    return _traced_run(structure, shapes, build.compiler())


@functools.lru_cache(maxsize=64)
def _traced_run(
    structure: jax.tree_util.PyTreeDef, shapes: tuple[jax.ShapeDtypeStruct, ...], compiler: str
) -> "TracedRun":
    return TracedRun(*structure.unflatten(shapes))


class TracedRun:
    def __init__(self, model: Model, settings: Settings, plan: Plan, realization: Array) -> None:
        loops: list[Loop] = []

        def tables(model: Model, settings: Settings, plan: Plan, realization: Array) -> list[Array]:
            loops.append(_loop_for(model, settings, plan, realization))
            return loops[0].program.take_arrays()

        self._tables = jax.make_jaxpr(tables)(model, settings, plan, realization)
        require_pure(self._tables)
        if any(isinstance(const, jax.core.Tracer) for const in self._tables.consts):
            raise NativeUnavailableError("the model uses a traced value that is not its parameter")
        (self.loop,) = loops
        self._shapes = model, settings
        calling.target_for(self.loop, Mode.VALUE, len(self._tables.out_avals), ())

    def require(self, mode: Mode) -> None:
        """Raise if the loop cannot be printed in this mode, whichever parameters move."""
        if mode != Mode.VALUE:
            tables = self._tables.out_avals
            floats = [k for k, table in enumerate(tables) if table.dtype.kind == "f"]
            self.loop.source(mode, len(tables), floats)

    @functools.cached_property
    def jumps(self) -> bool:
        found: list[bool] = []
        jax.eval_shape(lambda model, settings: found.append(settings.jumps(model)), *self._shapes)
        return found[0]

    @functools.cached_property
    def shapes(self) -> Record:
        outputs = {k: jax.ShapeDtypeStruct(o.shape, float) for k, o in self.loop.outputs.items()}
        return jax.eval_shape(self.loop.record, self._tables.out_avals, outputs)

    def record(self, mode: Mode, leaves: Sequence[Array], status: Array | None) -> Record:
        tables = jaxpr_as_fun(self._tables)(*leaves)
        if status is not None:
            tables[self.loop.program.names["STATUS"]] = jnp.asarray(status, float)[None]
        return self.loop.record(tables, calling.outputs_from(self.loop, mode, tables))


def _loop_for(model: Model, settings: Settings, plan: Plan, realization: Array) -> Loop:
    # A first answer does not wait for the loops of other kinds to load.
    if isinstance(model, Delay):
        from jaxwave.engine.native.delay import DelayLoop

        return DelayLoop(model, settings, plan, realization, build.lanes())
    if settings.needs_room:
        from jaxwave.engine.native.links import DelayedLoop

        return DelayedLoop(model, settings, plan, realization, build.lanes())
    from jaxwave.engine.native.lattice import LatticeLoop

    return LatticeLoop(model, settings, plan, realization, build.lanes())
