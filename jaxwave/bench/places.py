"""Which backends this machine has, and on what each of them runs."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxwave.bench.machine import describe
from jaxwave.bench.report import BACKENDS, Backend, Machine
from jaxwave.engine.native.primitive import NOT_A_CPU
from jaxwave.engine.opencl import devices as opencl
from jaxwave.errors import InputError, unknown
from jaxwave.limits import memory_budget
from jaxwave.sweeps.hosts.devices import Hardware


class Place(NamedTuple):
    backend: Backend
    device: str | None  # as `sweep` takes it
    name: str
    count: int  # type: ignore[assignment]
    room: int  # the bytes that the batches of one core or device may take


class Survey(NamedTuple):
    machine: Machine
    places: list[Place]
    # For each other backend, why it cannot run.
    missing: dict[str, str]


def survey(backends: Sequence[str] | None, device: str | None) -> Survey:
    """A backend or device that is asked for by name has to be here."""
    for name in backends or ():
        if name not in BACKENDS:
            raise unknown("backend", name, BACKENDS)
    places, missing = [], {}
    for backend in (name for name in BACKENDS if name in (backends or BACKENDS)):
        try:
            places.append(_place(backend, device))
        except InputError as error:
            if backends or (backend == "opencl" and _is_opencl(device)):
                raise
            missing[str(backend)] = str(error)
    if not places:
        raise InputError(missing["xla"])
    platform = next((place.device for place in places if place.backend == "xla"), "cpu")
    return Survey(describe(Hardware.here(platform)), places, missing)


def _is_opencl(device: str | None) -> bool:
    return str(device).startswith(opencl.PREFIX)


def _place(backend: Backend, device: str | None) -> Place:
    if backend == "opencl":
        hardware = Hardware.of_opencl(opencl.chosen(device, doubles=False))
        return Place(backend, device, hardware.kind, hardware.count, hardware.room)
    # Naming an OpenCL device says nothing about the other backends.
    device = None if _is_opencl(device) else device
    if backend == "native" and device not in (None, "cpu"):
        raise InputError(f"The native path cannot run on {device!r}: {NOT_A_CPU}.")
    hardware = Hardware.here("cpu" if backend == "native" else device)
    machine = describe(hardware)
    room = memory_budget() // (2 * machine.count) if machine.platform == "cpu" else hardware.room
    return Place(backend, machine.platform, machine.device, machine.count, room)
