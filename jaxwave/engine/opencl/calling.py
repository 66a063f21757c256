"""A run on an OpenCL device, as a call in an XLA program on the CPU.

JAX works out the tables before it and reads the record after it, and can batch it and take its
forward derivative.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.experimental.buffer_callback import buffer_callback

from jaxwave.engine.opencl.assignment import carry_out
from jaxwave.engine.opencl.kernels import DelayKernel, Kernel, LatticeKernel, SheetKernel
from jaxwave.engine.program.source import Mode
from jaxwave.engine.schemes.traced import Shapes, Traced, outline, solver_of
from jaxwave.engine.settings import Settings
from jaxwave.errors import InputError, NativeUnavailableError
from jaxwave.media.delay import Delay
from jaxwave.media.model import Model
from jaxwave.media.record import Plan, Record
from jaxwave.media.sheet import Sheet
from jaxwave.media.status import Status

_Arrays = list[Array]


def run(model: Model, settings: Settings, plan: Plan, realization: Array) -> Record:
    """`settings.stop_flag` is the ticket of an `Assignment`."""
    arguments = (model, settings, _with_an_end(plan), realization)
    traced = _traced(*outline(*arguments))
    tables = traced.tables(jax.tree.leaves(arguments))
    flat = zip(traced.scheme.outputs.items(), _outputs(traced, tables), strict=True)
    return traced.scheme.record(
        tables, {name: x.reshape(output.shape) for (name, output), x in flat}
    )


def require(model: Model, settings: Settings, plan: Plan, realization: Array, mode: Mode) -> None:
    """Raise, with the reason, unless there is a kernel for this run."""
    traced = _traced(*outline(model, settings, _with_an_end(plan), realization))
    traced.kernel(None)
    if mode != Mode.VALUE:
        traced.require_smooth()


def _with_an_end(plan: Plan) -> Plan:
    """So that a run that is cut short, as for a check, has the same kernel as a whole one."""
    return dataclasses.replace(plan, until=plan.ending(np.inf))


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except NativeUnavailableError as error:
        raise InputError(f'OpenCL cannot run: {error}. Use backend="xla" or "auto".') from None


@functools.lru_cache(maxsize=64)
def _traced(structure: jax.tree_util.PyTreeDef, shapes: Shapes) -> "_TracedRun":
    with _explained():
        return _TracedRun(*structure.unflatten(shapes))


def _kernel_for(model: Model, settings: Settings) -> type[Kernel]:
    if not settings.takes_steps:
        raise NativeUnavailableError("it takes steps in time, and this model is an event map")
    if isinstance(model, Delay):
        return DelayKernel
    if isinstance(model, Sheet):
        return SheetKernel
    if settings.needs_room:
        raise NativeUnavailableError("it has no kernel for delayed links")
    if (solver := solver_of(settings)) != "rk4":
        raise NativeUnavailableError(f"it has only the rk4 solver, not {solver}")
    return LatticeKernel


class _TracedRun(Traced):
    def __init__(self, model: Model, settings: Settings, plan: Plan, realization: Array) -> None:
        self._kind = _kernel_for(model, settings)
        super().__init__(model, settings, plan, realization)
        self._kernels: dict[tuple[int, ...] | None, Kernel] = {}

    def _prepare(self, settings: Settings) -> None:
        assert settings.stop_flag is not None
        self.scheme.program.tables("TICKET", settings.stop_flag)
        self._kind.prepare(self.scheme)

    def require_smooth(self) -> None:
        if self.jumps:
            raise InputError(
                "OpenCL cannot take this gradient: the model's rates jump at a switch, and only "
                'XLA locates those. Use backend="xla" or "auto".'
            )

    def kernel(self, moving: tuple[int, ...] | None) -> Kernel:
        if moving not in self._kernels:
            with _explained():
                self._kernels.setdefault(moving, self._kind(self.scheme, self.inputs, moving))
        return self._kernels[moving]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _outputs(traced: _TracedRun, tables: _Arrays) -> _Arrays:
    return _call(traced.kernel(None), tables)


def _outputs_jvp(
    traced: _TracedRun, primals: tuple[_Arrays], tangents: tuple[_Arrays]
) -> tuple[_Arrays, _Arrays]:
    traced.require_smooth()
    # The values come from a run of their own, since they must not have the tangents' batch axis.
    tables, outputs = list(primals[0]), _outputs(traced, *primals)
    moving = tuple(k for k in traced.floats if not isinstance(tangents[0][k], SymbolicZero))
    tables[traced.scheme.program.names["STATUS"]] = outputs[0]
    slopes = _call(traced.kernel(moving), [*tables, *(tangents[0][k] for k in moving)])
    return outputs, [jnp.where(outputs[0] == Status.OK, slope, jnp.nan) for slope in slopes]


_outputs.defjvp(_outputs_jvp, symbolic_zeros=True)


def _call(kernel: Kernel, tables: _Arrays) -> _Arrays:
    # Unlike `pure_callback`, this hands over the buffers as they are, whatever float type the
    # thread that it runs on is set to.
    def on_host(context: object, results: Sequence[object], *given: object) -> None:
        carry_out(kernel, list(map(np.asarray, given)), list(map(np.asarray, results)))

    sizes = (math.prod(output.shape) for output in kernel.scheme.outputs.values())
    shapes = [jax.ShapeDtypeStruct((size,), kernel.dtype) for size in sizes]
    return buffer_callback(on_host, shapes, vmap_method="expand_dims")(*tables)
