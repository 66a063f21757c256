"""The devices of this process: finding them, sharing them out, and their float type."""

import collections
import contextlib
import threading
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax

from jaxwave.engine.opencl import devices as opencl
from jaxwave.errors import InputError, unknown
from jaxwave.limits import memory_budget

PRECISIONS = ("double", "single")
_PLATFORMS = ("cpu", "gpu", "tpu")
_INSTALL = {
    "gpu": 'the cuda extra, with pip install ".[cuda]" in a clone of jaxwave',
    "tpu": "jax[tpu]",
}
# A batch on a CPU stays within this, and on an accelerator that does not tell its memory.
_CPU_BYTES, _ASSUMED_BYTES = 2**27, 2**31

# While one thread's batch is on an OpenCL device, another prepares or reads its own.
OPENCL_THREADS = 2

_Device = TypeVar("_Device", bound=Hashable)

_busy: collections.Counter[Hashable] = collections.Counter()
_lock = threading.Lock()


class Hardware(NamedTuple):
    platform: str
    kind: str
    count: int  # type: ignore[assignment]
    room: int  # the bytes that one batch may take

    @classmethod
    def here(cls, wanted: str | None) -> "Hardware":
        if str(wanted).startswith(opencl.PREFIX):
            raise InputError(f'The device {wanted!r} needs backend="opencl".')
        if wanted is not None and wanted not in _PLATFORMS:
            raise unknown("device", wanted, _PLATFORMS)
        try:
            devices = jax.local_devices(backend=wanted)
        except RuntimeError:
            remedy = (
                f" Install {_INSTALL[wanted]}, and check its driver." if wanted in _INSTALL else ""
            )
            raise InputError(f"JAX finds no {str(wanted).upper()} here.{remedy}") from None
        first = devices[0]
        on_cpu = min(_CPU_BYTES, memory_budget() // 2)
        room = on_cpu if first.platform == "cpu" else min(map(_room, devices))
        return cls(first.platform, first.device_kind, len(devices), room)

    @classmethod
    def of_opencl(cls, devices: Sequence[opencl.Device]) -> "Hardware":
        """A batch passes through the host's memory too."""
        room = memory_budget() // (2 * OPENCL_THREADS * len(devices))
        for device in devices:
            own = _CPU_BYTES if device.kind == "cpu" else device.global_bytes // 2
            room = min(room, own, device.buffer_bytes)
        kind = " and ".join(dict.fromkeys(device.name for device in devices))
        return cls("opencl", kind, len(devices), room)


def _room(device: jax.Device) -> int:
    """Half of what is free, since a member's memory is only an estimate."""
    stats = device.memory_stats() or {}
    if "bytes_limit" not in stats:
        return _ASSUMED_BYTES
    return (stats["bytes_limit"] - stats.get("bytes_in_use", 0)) // 2


@contextlib.contextmanager
def least_busy(platform: str) -> Iterator[jax.Device]:
    """Makes the device with the fewest batches this thread's default.

    Each device has batches of its own. One program sharded over all of them would wait, at every
    step of a loop, for its slowest member.
    """
    # What JAX does around an OpenCL kernel, it does on the CPU.
    devices = jax.local_devices(backend="cpu" if platform == "opencl" else platform)
    with claimed(devices) as device, jax.default_device(device):
        yield device


@contextlib.contextmanager
def claimed(devices: Sequence[_Device]) -> Iterator[_Device]:
    """The one with the fewest batches, which has one more for the time being."""
    with _lock:
        device = min(devices, key=_busy.__getitem__)
        _busy[device] += 1
    try:
        yield device
    finally:
        with _lock:
            _busy[device] -= 1


def precision_of(wanted: str | None) -> str:
    if wanted is not None and wanted not in PRECISIONS:
        raise unknown("precision", wanted, PRECISIONS)
    return wanted or ("double" if jax.config.jax_enable_x64 else "single")  # type: ignore[attr-defined]


def in_precision(precision: str) -> contextlib.AbstractContextManager:
    """For this thread only."""
    return jax.enable_x64(precision == "double")
