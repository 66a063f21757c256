"""A run that is ready for the native path, whatever the values of its parameters."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxwave.engine.native import build, calling
from jaxwave.engine.native.delay import DelayLoop
from jaxwave.engine.native.lattice import LatticeLoop
from jaxwave.engine.native.loop import Loop
from jaxwave.engine.program.hoisting import require_pure
from jaxwave.engine.program.source import Mode
from jaxwave.engine.settings import Settings
from jaxwave.engine.xla.delay.collocation import Collocation
from jaxwave.engine.xla.lattice.stepping import Stepping
from jaxwave.errors import NativeUnavailableError
from jaxwave.media.delay import Delay
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.media.record import Plan, Record


class TracedRun:
    """It raises NativeUnavailableError unless the loop for values has been built."""

    def __init__(self, model: Model, settings: Settings, plan: Plan, realization: Array) -> None:
        build.compiler()
        loops: list[Loop] = []

        def tables(model: Model, settings: Settings, plan: Plan, realization: Array) -> list[Array]:
            loops.append(_loop_for(model, settings, plan, realization))
            return loops[0].program.take_arrays()

        self._tables = jax.make_jaxpr(tables)(model, settings, plan, realization)
        require_pure(self._tables)
        if any(isinstance(const, jax.core.Tracer) for const in self._tables.consts):
            raise NativeUnavailableError("the model uses a traced value that is not its parameter")
        (self.loop,) = loops
        calling.target_for(self.loop, Mode.VALUE, len(self._tables.out_avals), ())

    def shapes(self) -> Record:
        outputs = {k: jax.ShapeDtypeStruct(o.shape, float) for k, o in self.loop.outputs.items()}
        return jax.eval_shape(self.loop.record, self._tables.out_avals, outputs)

    def record(self, mode: Mode, leaves: Sequence[Array], status: Array | None) -> Record:
        tables = jaxpr_as_fun(self._tables)(*leaves)
        if status is not None:
            tables[self.loop.program.names["STATUS"]] = jnp.asarray(status, float)[None]
        return self.loop.record(tables, calling.outputs_from(self.loop, mode, tables))


def _loop_for(model: Model, settings: Settings, plan: Plan, realization: Array) -> Loop:
    if isinstance(settings, Stepping) and isinstance(model, Lattice):
        return LatticeLoop(model, settings, plan, realization, build.lanes())
    assert isinstance(settings, Collocation) and isinstance(model, Delay)
    return DelayLoop(model, settings, plan, build.lanes())
