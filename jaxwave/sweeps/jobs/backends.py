"""A sweep's backend, and the batches that suit it. A member is one realization at one point."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwave.engine import door
from jaxwave.engine.opencl import devices as opencl
from jaxwave.engine.program.source import Mode
from jaxwave.media.record import Values
from jaxwave.media.sheet import Sheet
from jaxwave.observe import readout_of
from jaxwave.runs.family import Family
from jaxwave.runs.measure import combine, run_and_read
from jaxwave.sweeps.hosts.devices import Hardware, in_precision, least_busy

# The widest vector of any processor, since a cluster's may differ from this one's.
_LANES = 8
# A GPU wants this many cells at once.
_ACCELERATOR_CELLS = 2**22
_LARGEST_NATIVE_BATCH = 256
# An OpenCL device wants so many for each compute unit: several turns of all that it holds at once.
_UNIT_CELLS = 2**13
# On CPUs, sizes do not depend on the number of cores or workers, so neither does a result's last
# bit. A sweep has at least this many batches, if it can, so that they end together.
_NATIVE_BATCHES, _XLA_BATCHES = 128, 4
# An event line streams through a dozen arrays at once. If their length is a large power of two,
# they compete for the same cache sets, which costs 40%.
_CROWDED, _STAGGER = 256, 24

jit_for_batches = functools.partial(jax.jit, compiler_options={"xla_cpu_prefer_vector_width": 512})


class Members(NamedTuple):
    """For each, the floats of its point and the number of its realization."""

    points: np.ndarray
    realizations: np.ndarray


class Backend(NamedTuple):
    name: str
    reason: str
    hardware: Hardware
    precision: str
    # How many workers have such hardware.
    machines: int = 1
    # For OpenCL: the devices as the user named them, and the compute units of one.
    device: str | None = None
    compute_units: int = 0

    def lanes(self, family: Family) -> int:
        shared = self.name == "native" and not family.settings.runs_alone(family.model)
        return _LANES if shared else 1

    def batch_size(self, members: int, family: Family) -> int:
        """A size that runs well, before memory is considered."""
        if self.name == "native":
            return min(power_of_two(members // _NATIVE_BATCHES), _LARGEST_NATIVE_BATCH)
        size, parts = family.settings.cpu_batch_size(family.model), _XLA_BATCHES
        if self.hardware.platform != "cpu":
            cells = _UNIT_CELLS * self.compute_units or _ACCELERATOR_CELLS
            # A sheet has work groups for many compute units, and any other member has one.
            fewest = 1 if isinstance(family.model, Sheet) else 2 * self.compute_units
            size = max(cells // family.model.node_count(), fewest)
            parts = self.hardware.count * self.machines
        size = min(power_of_two(size), power_of_two(2 * -(-members // parts) - 1))
        streams = self.hardware.platform == "cpu" and not family.settings.takes_steps
        return size + _STAGGER if streams and size >= _CROWDED else size

    def opencl_devices(self) -> list[opencl.Device]:
        """Those of the machine that calls this."""
        return opencl.chosen(self.device, self.precision == "double")


def power_of_two(at_most: int) -> int:
    return 1 << (max(at_most, 1).bit_length() - 1)


def choose(
    wanted: str, families: list[Family], device: str | None, precision: str, gradient: bool
) -> Backend:
    """The backend for all families, on the machine that calls this."""
    units = 0
    if wanted == "opencl":
        devices = opencl.chosen(device, precision == "double")
        hardware, units = Hardware.of_opencl(devices), devices[0].compute_units
    else:
        hardware = Hardware.here("cpu" if wanted == "native" and device is None else device)
    with in_precision(precision), least_busy(hardware.platform):
        for family in families:
            settings = in_batches(family, wanted, stop_flag=0).settings
            mode = Mode.TANGENT if gradient else Mode.VALUE
            name, reason = door.choose(
                family.model, settings, readout_of(family.model).plan(), mode
            )
            if name == "xla":
                break
    return Backend(name, reason, hardware, precision, device=device, compute_units=units)


def in_batches(family: Family, backend: str, stop_flag: int) -> Family:
    """The family, set to run on a backend; see `Settings.stop_flag`."""
    flag = None if backend == "xla" else np.asarray(stop_flag, float)
    settings = dataclasses.replace(
        family.settings, backend=backend, in_batches=True, stop_flag=flag
    )
    return dataclasses.replace(family, settings=settings)


@jit_for_batches
def values_of(family: Family, members: Members) -> Values:
    """Each member's values; or if a point has only one member, its outputs."""

    def one(member: Members) -> Values:
        model, settings = family.run(family.at(member.points))
        values = run_and_read(model, settings, jnp.asarray(member.realizations))
        if readout_of(model).realizations > 1:
            return values
        return dict(combine(model, jax.tree.map(lambda value: value[None], values)))

    return jax.vmap(one)(members)
