"""The OpenCL devices of this machine, what they report, and choosing among them."""

import functools
import re
from typing import TYPE_CHECKING, NamedTuple

from jaxwave.errors import InputError

if TYPE_CHECKING:
    import pyopencl

PREFIX = "opencl:"
# In the order of preference.
_KINDS = ("gpu", "accelerator", "cpu")
_NO_PYOPENCL = 'pyopencl is missing: pip install ".[opencl]" in a clone of jaxwave'
_NO_DRIVER = (
    "no OpenCL device was found: install your GPU's driver with its OpenCL part, or for the CPU "
    "PoCL, which Debian calls pocl-opencl-icd"
)


class Device(NamedTuple):
    number: int
    name: str
    kind: str
    # The platform, and the versions of its driver.
    driver: str
    doubles: bool
    compute_units: int
    group_items: int
    local_bytes: int
    global_bytes: int
    buffer_bytes: int
    # Whether it can round 32-bit quotients and roots correctly.
    divides_exactly: bool

    @property
    def label(self) -> str:
        """What a user gives as `device`."""
        return f"{PREFIX}{self.number}"


def obstacle() -> str | None:
    """What to install or change, unless a sweep can run here in some precision."""
    return _found()[1]


def listed() -> list[Device]:
    return [device for device, _ in _found()[0]]


def handle_of(device: Device) -> "pyopencl.Device":
    return _found()[0][device.number][1]


def chosen(wanted: str | None, doubles: bool) -> list[Device]:
    """Those that are named; or the best of a kind or of all, with any others just like it."""
    if (problem := obstacle()) is not None:
        raise InputError(f"OpenCL cannot run: {problem}.")
    devices, numbers = listed(), re.fullmatch(rf"{PREFIX}(\d+(?:,\d+)*)", str(wanted))
    if numbers:
        named = {int(number) for number in numbers[1].split(",")}
        matching = [devices[k] for k in sorted(named)] if max(named) < len(devices) else []
    else:
        matching = [device for device in devices if wanted in (None, device.kind)]
    if not matching:
        there = "; ".join(f"{d.label}, the {d.kind} {d.name}" for d in devices)
        raise InputError(f"There is no OpenCL device {wanted!r}. This machine has {there}.")
    # A laptop's GPU with no doubles is not passed over in silence for its CPU.
    kind = min((device.kind for device in matching), key=_KINDS.index)
    if not numbers:
        best = max((d for d in matching if d.kind == kind), key=_merit)
        matching = [d for d in matching if (d.name, d.driver) == (best.name, best.driver)]
    for device in (device for device in matching if doubles and not device.doubles):
        raise InputError(
            f'{device.name} has no 64-bit floats. Use precision="single", or choose another '
            "device from `jaxwave devices`."
        )
    return matching


def _merit(device: Device) -> tuple[bool, int]:
    return device.doubles, device.compute_units


@functools.cache
def _found() -> tuple[list[tuple[Device, "pyopencl.Device"]], str | None]:
    try:
        import pyopencl as cl
    except ImportError as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "pyopencl"
        return [], _NO_PYOPENCL if missing else f"pyopencl does not load ({error}): reinstall it"
    try:
        platforms = cl.get_platforms()
    except cl.Error:
        return [], _NO_DRIVER
    handles = []
    for platform in platforms:
        try:
            handles += [d for d in platform.get_devices() if d.available and d.compiler_available]
        except cl.Error:
            # A driver may be installed without its hardware.
            continue
    found = [(_described(number, handle), handle) for number, handle in enumerate(handles)]
    return found, None if found else _NO_DRIVER


def _described(number: int, handle: "pyopencl.Device") -> Device:
    import pyopencl as cl

    is_gpu, is_cpu = handle.type & cl.device_type.GPU, handle.type & cl.device_type.CPU
    return Device(
        number=number,
        # A store keeps a list of names, with commas between them.
        name=" ".join(handle.name.replace(",", " ").split()),
        kind="gpu" if is_gpu else "cpu" if is_cpu else "accelerator",
        driver=f"{handle.platform.name} {handle.driver_version}".strip(),
        doubles="cl_khr_fp64" in handle.extensions.split(),
        compute_units=handle.max_compute_units,
        group_items=min(handle.max_work_group_size, handle.max_work_item_sizes[0]),
        local_bytes=handle.local_mem_size,
        global_bytes=handle.global_mem_size,
        buffer_bytes=handle.max_mem_alloc_size,
        divides_exactly=bool(
            handle.single_fp_config & cl.device_fp_config.CORRECTLY_ROUNDED_DIVIDE_SQRT
        ),
    )
