"""The one way to run a model, and the choice of the backend that does it."""

import contextlib
import logging
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray

from jaxwave.engine.native import primitive
from jaxwave.engine.native.traced import TracedRun, traced_run
from jaxwave.engine.program.source import Mode
from jaxwave.engine.scope import scope
from jaxwave.engine.settings import Settings
from jaxwave.errors import InputError, NativeUnavailableError
from jaxwave.media.model import Model
from jaxwave.media.precision import in_single
from jaxwave.media.record import Plan, Record

_log = logging.getLogger("jaxwave")
_JUMPS = "the model's rates jump at a switch, and only XLA locates those"
_FOR_SWEEPS = (
    "The opencl backend is for sweeps, since one run cannot fill a GPU. Use `sweep`, or leave the "
    "backend out."
)


class Backend(NamedTuple):
    """Where a run is computed, and why there.

    Attributes:
        name: "native" (compiled C, on a CPU), "xla" (JAX's own compiler) or "opencl".
        reason: Why it was chosen, such as what keeps a faster one from running the model.
    """

    name: str
    reason: str


def run(model: Model, settings: Settings, plan: Plan, realization: Array) -> Record:
    """One run, which JAX can batch and differentiate."""
    if settings.backend == "opencl":
        return _opencl(settings).run(model, settings, plan, realization)
    backend, traced = _chosen(model, settings, plan, realization)
    if traced is None:
        _log.info("%s runs on xla: %s", model.title(), backend.reason)
        return settings.run(model, plan, realization)
    leaves, structure = jax.tree.flatten((model, settings, plan, realization))
    paths = _Paths(model.title(), settings.backend, backend.reason, structure, traced)
    return jax.tree.unflatten(paths.record, primitive.run(paths, leaves))


def choose(model: Model, settings: Settings, plan: Plan, mode: Mode = Mode.VALUE) -> Backend:
    """What `run` would use, on JAX's default device."""
    if settings.backend == "native" and _platform() != "cpu":
        return _without_native("native", primitive.NOT_A_CPU)
    with scope(settings.identity):
        if settings.backend == "opencl":
            _opencl(settings).require(model, settings, plan, jnp.zeros((), int), mode)
            return Backend("opencl", "requested")
        return _chosen(model, settings, plan, jnp.zeros((), int), mode)[0]


def placed(backend: str) -> contextlib.AbstractContextManager:
    """Makes the CPU the default device, if `backend` runs nowhere else. Not for sweeps."""
    if backend == "opencl":
        raise InputError(_FOR_SWEEPS)
    if backend == "native" and _platform() != "cpu":
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


def _opencl(settings: Settings) -> ModuleType:
    if settings.stop_flag is None:
        raise InputError(_FOR_SWEEPS)
    # A first answer on another backend does not wait for this to load.
    from jaxwave.engine.opencl import calling

    return calling


def _chosen(
    model: Model, settings: Settings, plan: Plan, realization: Array, mode: Mode = Mode.VALUE
) -> tuple[Backend, TracedRun | None]:
    wanted, platform = settings.backend, _platform()
    if wanted == "xla":
        return Backend("xla", "requested"), None
    if wanted == "auto" and platform != "cpu":
        return Backend("xla", f"JAX has a {platform} device"), None
    if wanted == "auto" and not settings.takes_steps:
        return Backend("xla", "event maps have no other path"), None
    if wanted == "auto" and in_single():
        return Backend("xla", "only XLA computes in 32-bit floats"), None
    try:
        if not settings.takes_steps:
            raise NativeUnavailableError("it takes steps in time, and this model is an event map")
        if in_single():
            raise NativeUnavailableError("it computes in 64-bit floats, and JAX is set to 32")
        if primitive.is_sharded(jax.tree.leaves((model, settings, plan, realization))):
            raise NativeUnavailableError("the model is sharded")
        traced = traced_run(model, settings, plan, realization)
        if mode != Mode.VALUE and traced.jumps:
            return Backend("xla", _JUMPS), None
        traced.require(mode)
    except NativeUnavailableError as error:
        return _without_native(wanted, str(error)), None
    return Backend("native", "requested" if wanted == "native" else "fastest on a CPU"), traced


def _without_native(wanted: str, obstacle: str) -> Backend:
    if wanted == "native":
        raise NativeUnavailableError(f"The native path cannot run: {obstacle}.") from None
    return Backend("xla", f"the native path cannot run: {obstacle}")


def _platform() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


class _Paths:
    def __init__(
        self,
        title: str,
        wanted: str,
        reason: str,
        arguments: jax.tree_util.PyTreeDef,
        traced: TracedRun,
    ) -> None:
        self._title, self._wanted, self._reason = title, wanted, reason
        self._arguments, self._traced = arguments, traced
        shapes, self.record = jax.tree.flatten(traced.shapes)
        self.results: Sequence[ShapedArray] = [ShapedArray(x.shape, x.dtype) for x in shapes]

    def xla(self, leaves: Sequence[Array]) -> Sequence[Array]:
        model, settings, plan, realization = jax.tree.unflatten(self._arguments, leaves)
        # This may be traced long after the call that asked for the run.
        with scope(settings.identity):
            return jax.tree.leaves(settings.run(model, plan, realization))

    def native(self, mode: Mode, leaves: Sequence[Array], status: Array | None) -> Sequence[Array]:
        return jax.tree.leaves(self._traced.record(mode, leaves, status))

    def needs_xla_to_differentiate(self) -> bool:
        if self._traced.jumps:
            level = logging.WARNING if self._wanted == "native" else logging.INFO
            _log.log(level, "%s runs on xla, for derivatives: %s", self._title, _JUMPS)
        return self._traced.jumps

    def took(self, mode: Mode, obstacle: str | None) -> None:
        backend = Backend("native", self._reason)
        if obstacle is not None:
            backend = _without_native(self._wanted, obstacle)
        _log.info(
            "%s runs on %s, for %s: %s", self._title, backend.name, mode.value, backend.reason
        )
