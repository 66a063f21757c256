"""Building a kernel for a device, and running a batch on it in short launches."""

import functools
import hashlib
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxwave.engine.opencl.devices import Device, handle_of
from jaxwave.engine.opencl.division import Division, divided
from jaxwave.engine.opencl.kernels import SAVED_BYTES, Kernel
from jaxwave.errors import InputError

if TYPE_CHECKING:
    import pyopencl

# A display's watchdog allows a launch about two seconds.
_LAUNCH_SECONDS = 0.1
_GROWTH, _LAST_STEP = 8, 2**30

_building = threading.Lock()


class Built(NamedTuple):
    division: Division
    entry: "pyopencl.Kernel"
    # Of the source, the options, the device and its driver.
    digest: str


class _Queue(NamedTuple):
    commands: "pyopencl.CommandQueue"
    # A device has one batch at a time, while other threads prepare or read theirs.
    turn: threading.Lock


def run(
    kernel: Kernel,
    device: Device,
    tables: Sequence[np.ndarray],
    results: Sequence[np.ndarray],
    cancelled: Callable[[], bool],
) -> None:
    """Fill `results` with the outputs, or with their tangents if the kernel has those.

    The tangents of the tables that move come after the tables. Every array is flat after its
    leading axes, which are the batch's, or of length 1 to be shared.
    """
    import pyopencl as cl

    try:
        built, queue = build(kernel, device), _queue(device.number, handle_of(device))
        packed = _Packed(kernel, built.division, tables, results[0].shape[:-1])
        with queue.turn:
            _launch(built, device, queue.commands, packed, cancelled)
    except cl.Error as error:
        if isinstance(error, cl.MemoryError) or "OUT_OF_HOST_MEMORY" in str(error):
            raise MemoryError(str(error)) from error
        raise OSError(f"The driver of {device.name} failed: {error}") from error
    packed.unpack(results)


def build(kernel: Kernel, device: Device) -> Built:
    with _building:
        return _built(kernel, device)


def next_length(steps: int, seconds: float) -> int:
    """The steps of a launch, from those of the last one and how long it took."""
    return max(1, min(_GROWTH * steps, int(steps * _LAUNCH_SECONDS / max(seconds, 1e-9))))


class _Packed:
    """A batch's tables and outputs in one array of floats and one of integers; see cl/tables.h."""

    def __init__(
        self,
        kernel: Kernel,
        division: Division,
        tables: Sequence[np.ndarray],
        batch: tuple[int, ...],
    ) -> None:
        self.members, self._items = math.prod(batch), division.items
        self.padded = -(-self.members // division.members) * division.members
        self.room = kernel.room(division, tables)
        self.scratch_bytes = self.padded * self.room * kernel.real_bytes
        inputs, outputs = len(tables) - len(kernel.moving), kernel.scheme.outputs
        self.places = np.tile(np.array([-1, 0], np.int64), (inputs + len(outputs), 2, 1))
        parts: dict[bool, list[np.ndarray]] = {True: [], False: [np.zeros(1, np.int64)]}

        def add(number: int, twin: int, rows: np.ndarray, shared: bool) -> None:
            others = parts[rows.dtype.kind == "f"]
            self.places[number, twin] = sum(map(len, others)), 0 if shared else rows.shape[-1]
            others.append(rows.ravel())

        for k, (number, table) in enumerate(
            zip([*range(inputs), *kernel.moving], tables, strict=True)
        ):
            shared = math.prod(table.shape[:-1]) == 1
            rows = table if shared else np.broadcast_to(table, (*batch, table.shape[-1]))
            add(number, int(k >= inputs), rows, shared)
        self._wanted = self.places[inputs:, kernel.parts - 1]
        for twin in range(kernel.parts):
            for number, (name, output) in enumerate(outputs.items(), start=inputs):
                size = math.prod(output.shape) * (self._items if name == "VIGOUR" else 1)
                blank = kernel.dtype.type(0 if twin else output.blank)
                add(number, twin, np.broadcast_to(blank, (self.padded, size)), shared=False)
        self.numbers = np.concatenate(parts[True], dtype=kernel.dtype)
        self.wholes = np.concatenate(parts[False], dtype=np.int64)
        self.first_wanted = int(self._wanted[0, 0])

    def unpack(self, results: Sequence[np.ndarray]) -> None:
        for result, (start, size) in zip(results, self._wanted, strict=True):
            if size:
                rows = self.numbers[start : start + self.members * size]
                # Some outputs have a part from each work item.
                result[...] = rows.reshape(*result.shape[:-1], -1, result.shape[-1]).sum(axis=-2)


def _launch(
    built: Built,
    device: Device,
    queue: "pyopencl.CommandQueue",
    packed: _Packed,
    cancelled: Callable[[], bool],
) -> None:
    import pyopencl as cl

    _require_room(packed, built.division, device)
    flags, pending = cl.mem_flags, np.zeros(1, np.int32)
    numbers, wholes, places, flag = (
        cl.Buffer(queue.context, flags.READ_WRITE | flags.COPY_HOST_PTR, hostbuf=array)
        for array in (packed.numbers, packed.wholes, packed.places, pending)
    )
    scratch, saved = (
        cl.Buffer(queue.context, flags.READ_WRITE, size)
        for size in (packed.scratch_bytes, packed.padded * SAVED_BYTES)
    )
    buffers = [numbers, wholes, places, scratch, saved, flag]
    items, done, steps = built.division.items, 0, 1
    try:
        while not cancelled():
            began, to = time.perf_counter(), min(done + steps, _LAST_STEP)
            sizes = map(np.int32, (packed.members, done, to))
            built.entry.set_args(*buffers, np.int64(packed.room), *sizes)
            group = built.division.members * items
            cl.enqueue_nd_range_kernel(queue, built.entry, (packed.padded * items,), (group,))
            cl.enqueue_copy(queue, pending, flag)
            if pending[0] != to or to == _LAST_STEP:
                break
            done, steps = to, next_length(steps, time.perf_counter() - began)
        first = packed.first_wanted
        cl.enqueue_copy(
            queue, packed.numbers[first:], numbers, src_offset=first * packed.numbers.itemsize
        )
    finally:
        for buffer in buffers:
            buffer.release()


def _require_room(packed: _Packed, division: Division, device: Device) -> None:
    largest = max(packed.numbers.nbytes, packed.wholes.nbytes, packed.scratch_bytes)
    if largest <= device.buffer_bytes:
        return
    excess = f"{largest:,} bytes in one buffer, and {device.name} allows {device.buffer_bytes:,}"
    if packed.members > division.members:
        raise MemoryError(f"A batch needs {excess}.")
    raise InputError(f"OpenCL cannot run: one work group needs {excess}. Use fewer nodes.")


@functools.cache
def _queue(number: int, handle: "pyopencl.Device") -> _Queue:
    import pyopencl as cl

    return _Queue(cl.CommandQueue(cl.Context([handle])), threading.Lock())


@functools.lru_cache(maxsize=64)
def _built(kernel: Kernel, device: Device) -> Built:
    import pyopencl as cl

    handle = handle_of(device)
    options = ["-cl-std=CL1.2", "-cl-denorms-are-zero", "-w"]
    if kernel.dtype == np.float32:
        options += ["-cl-single-precision-constant"]
        options += ["-cl-fp32-correctly-rounded-divide-sqrt"] * device.divides_exactly
    division = divided(kernel.needs(), device)
    source = kernel.source(division)
    program = cl.Program(_queue(device.number, handle).commands.context, source)
    try:
        entry = cl.Kernel(program.build(options), "advance")
    except cl.RuntimeError as error:
        lines = [line for line in str(error).splitlines() if "error" in line.lower()]
        reason = (lines or [str(error)])[0].strip()
        raise InputError(
            f"OpenCL cannot run: the compiler of {device.name} failed: {reason}"
        ) from error
    # A kernel that needs many registers may have smaller groups than its device.
    allowed = entry.get_work_group_info(cl.kernel_work_group_info.WORK_GROUP_SIZE, handle)
    if division.members * division.items > allowed:
        return _built(kernel, device._replace(group_items=allowed))
    identity = repr((source, options, device.name, device.driver))
    return Built(division, entry, hashlib.sha256(identity.encode()).hexdigest()[:32])
