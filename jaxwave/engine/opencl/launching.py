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
from jaxwave.engine.opencl.division import Division
from jaxwave.engine.opencl.kernels import SAVED_BYTES, Kernel
from jaxwave.errors import InputError

if TYPE_CHECKING:
    import pyopencl

# A display's watchdog allows a launch about two seconds.
_LAUNCH_SECONDS = 0.1
_GROWTH, _LAST_STEP = 8, 2**30
# A sheet's launches are queued without a wait. Those after the end of its run are wasted.
_MOST_QUEUED = 128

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
        packed = laid_out(kernel, device, tables, results)
        packed.pack()
        with queue.turn:
            _launch(built, queue.commands, packed, cancelled)
    except cl.Error as error:
        if isinstance(error, cl.MemoryError) or "OUT_OF_HOST_MEMORY" in str(error):
            raise MemoryError(str(error)) from error
        raise OSError(f"The driver of {device.name} failed: {error}") from error
    packed.unpack(results)


def laid_out(
    kernel: Kernel, device: Device, tables: Sequence[np.ndarray], results: Sequence[np.ndarray]
) -> "_Packed":
    """Raise if the device has no room for the batch. Nothing is copied yet."""
    division = build(kernel, device).division
    packed = _Packed(kernel, division, tables, results[0].shape[:-1])
    for needed, where, allowed in (
        (max(packed.bytes), "in one buffer", device.buffer_bytes),
        (sum(packed.bytes), "in all", device.global_bytes),
    ):
        if needed > allowed:
            excess = f"{needed:,} bytes {where}, and {device.name} allows {allowed:,}"
            if packed.members > division.members:
                raise MemoryError(f"A batch needs {excess}.")
            raise InputError(f"OpenCL cannot run: {kernel.least} needs {excess}. Use fewer nodes.")
    return packed


def build(kernel: Kernel, device: Device) -> Built:
    with _building:
        return _built(kernel, device)


def next_length(steps: int, seconds: float) -> int:
    """The steps until the next wait, from those since the last one and how long they took."""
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
        self.saved_bytes = self.padded * division.tiles * SAVED_BYTES
        inputs, outputs = len(tables) - len(kernel.moving), kernel.scheme.outputs
        self.places = np.tile(np.array([-1, 0], np.int64), (inputs + len(outputs), 2, 1))
        parts: dict[bool, list[np.ndarray]] = {True: [], False: [np.zeros(1, np.int64)]}

        def add(number: int, twin: int, rows: np.ndarray, shared: bool) -> None:
            others = parts[rows.dtype.kind == "f"]
            self.places[number, twin] = sum(map(np.size, others)), 0 if shared else rows.shape[-1]
            others.append(rows)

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
        self.first_wanted = int(self._wanted[0, 0])
        self._parts, self._dtype = parts, kernel.dtype
        numbers, wholes = (sum(map(np.size, parts[is_float])) for is_float in (True, False))
        # Of each large buffer.
        self.bytes = (
            numbers * kernel.dtype.itemsize,
            wholes * 8,
            self.scratch_bytes,
            self.saved_bytes,
        )

    def pack(self) -> None:
        self.numbers = np.concatenate(self._parts[True], axis=None, dtype=self._dtype)
        self.wholes = np.concatenate(self._parts[False], axis=None, dtype=np.int64)

    def unpack(self, results: Sequence[np.ndarray]) -> None:
        for result, (start, size) in zip(results, self._wanted, strict=True):
            if size:
                rows = self.numbers[start : start + self.members * size]
                # Some outputs have a part from each work item.
                result[...] = rows.reshape(*result.shape[:-1], -1, result.shape[-1]).sum(axis=-2)


def _launch(
    built: Built, queue: "pyopencl.CommandQueue", packed: _Packed, cancelled: Callable[[], bool]
) -> None:
    import pyopencl as cl

    flags, pending = cl.mem_flags, np.zeros(1, np.int32)
    blank = np.zeros(packed.saved_bytes, np.uint8)
    numbers, wholes, places, saved, flag = (
        cl.Buffer(queue.context, flags.READ_WRITE | flags.COPY_HOST_PTR, hostbuf=array)
        for array in (packed.numbers, packed.wholes, packed.places, blank, pending)
    )
    scratch = cl.Buffer(queue.context, flags.READ_WRITE, packed.scratch_bytes)
    buffers, division, entry = [numbers, wholes, places, scratch, saved, flag], *built[:2]
    items, group = (
        packed.padded * division.tiles * division.items,
        division.members * division.items,
    )
    done, steps = 0, 1
    try:
        entry.set_args(*buffers, np.int64(packed.room), *map(np.int32, (packed.members, 0, 0)))
        while not cancelled():
            began, starts = time.perf_counter(), _starts(division, done, steps)
            for start in starts:
                entry.set_arg(len(buffers) + 2, np.int32(start))
                entry.set_arg(len(buffers) + 3, np.int32(to := start + starts.step))
                cl.enqueue_nd_range_kernel(queue, entry, (items,), (group,))
            cl.enqueue_copy(queue, pending, flag)
            if pending[0] != to or to == _LAST_STEP:
                break
            done, steps = to, next_length(to - done, time.perf_counter() - began)
        first = packed.first_wanted
        cl.enqueue_copy(
            queue, packed.numbers[first:], numbers, src_offset=first * packed.numbers.itemsize
        )
    finally:
        for buffer in buffers:
            buffer.release()


def _starts(division: Division, done: int, steps: int) -> range:
    """The first steps of the launches that take about so many more."""
    steps = min(steps, _LAST_STEP - done)
    each = division.tiling.depth if division.tiling else steps
    return range(done, done + steps, each)[:_MOST_QUEUED]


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
    division = kernel.division(device)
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
