"""The two ways to compute a batch of members. A member is one realization at one point."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxwave.engine.native.kernel import LANES, Kernel, program_for
from jaxwave.engine.native.program import Program
from jaxwave.errors import NativeUnavailableError, unknown
from jaxwave.media.model import Model
from jaxwave.media.record import Record, Values
from jaxwave.observe import readout_of
from jaxwave.runs.family import Family
from jaxwave.runs.measure import combine, read, run_and_read
from jaxwave.sweeps.hosts.devices import Hardware, in_precision

# A GPU wants this many cells at once.
_ACCELERATOR_CELLS = 2**22
_LARGEST_NATIVE_BATCH = 256
# On CPUs, sizes do not depend on the number of cores or workers, so neither does a result's last
# bit. A sweep has at least this many batches, if it can, so that they end together.
_NATIVE_BATCHES, _XLA_BATCHES = 128, 4
# An event line streams through a dozen arrays at once. If their length is a large power of two,
# they compete for the same cache sets, which costs 40%.
_CROWDED, _STAGGER = 256, 24

jit_for_batches = functools.partial(jax.jit, compiler_options={"xla_cpu_prefer_vector_width": 512})


class Members(NamedTuple):
    points: Any
    realizations: Any


class Backend(NamedTuple):
    name: str
    reason: str
    hardware: Hardware
    precision: str
    # How many workers have such hardware.
    machines: int = 1

    @property
    def lanes(self) -> int:
        return LANES if self.name == "native" else 1

    def batch_size(self, members: int, family: Family) -> int:
        """A size that runs well, before memory is considered."""
        if self.name == "native":
            return min(power_of_two(members // _NATIVE_BATCHES), _LARGEST_NATIVE_BATCH)
        size, parts = family.settings.cpu_batch_size(family.model), _XLA_BATCHES
        if self.hardware.platform != "cpu":
            size = _ACCELERATOR_CELLS // family.model.node_count()
            parts = self.hardware.count * self.machines
        size = min(power_of_two(size), power_of_two(2 * -(-members // parts) - 1))
        streams = self.hardware.platform == "cpu" and not family.settings.takes_steps
        return size + _STAGGER if streams and size >= _CROWDED else size

    def values(self, family: Family, members: Members, cancelled: np.ndarray) -> Values:
        """Each member's values; or if a point has only one member, its outputs."""
        if self.name == "xla":
            return _xla(family, members)
        return _read(family, members.points, _native(family)(family, members, cancelled))


def power_of_two(at_most: int) -> int:
    return 1 << (max(at_most, 1).bit_length() - 1)


def choose(
    wanted: str, families: list[Family], device: str | None, precision: str, gradient: bool
) -> Backend:
    """The backend for all families, on the machine that calls this."""
    if wanted not in ("auto", "xla", "native"):
        raise unknown("backend", wanted, ["auto", "xla", "native"])
    hardware = Hardware.here("cpu" if wanted == "native" and device is None else device)
    reason = "requested"
    if wanted == "auto" and hardware.platform != "cpu":
        reason = f"JAX has a {hardware.platform} device"
    elif wanted == "auto" and not families[0].settings.takes_steps:
        reason = "event maps have no other path"
    elif wanted == "auto" and (gradient or precision == "single"):
        reason = f"only XLA computes {'gradients' if gradient else 'in 32-bit floats'}"
    elif wanted != "xla":
        try:
            if gradient or hardware.platform != "cpu":
                raise NativeUnavailableError("it computes only values, and only on a CPU")
            with in_precision(precision):
                for family in families:
                    _native(family)
        except NativeUnavailableError as error:
            reason = f"the native path cannot run: {error}"
            if wanted == "native":
                raise NativeUnavailableError(f"The native path cannot run: {error}.") from None
        else:
            reason = "requested" if wanted == "native" else "fastest on a CPU"
            return Backend("native", reason, hardware, precision)
    return Backend("xla", reason, hardware, precision)


@jit_for_batches
def _xla(family: Family, members: Members) -> Values:
    def one(member: Members) -> Values:
        model = family.at(member.points)
        return _finished(model, run_and_read(model, family.settings, member.realizations))

    return jax.vmap(one)(members)


def _native(family: Family) -> Callable[[Family, Members, np.ndarray], Record]:
    leaves, structure = jax.tree.flatten(family)
    shapes = tuple(leaf.shape for leaf in leaves)
    return _kernel(structure, shapes, jax.numpy.result_type(float)).compiled()


@functools.lru_cache(maxsize=64)
def _kernel(structure: Any, shapes: tuple[tuple[int, ...], ...], floats: Any) -> Kernel:
    def program(family: Family, member: Members) -> Program:
        model = family.at(member.points)
        return program_for(model, family.settings, readout_of(model).plan(), member.realizations)

    family = structure.unflatten([jax.ShapeDtypeStruct(shape, floats) for shape in shapes])
    return Kernel(program, family, Members(np.zeros(len(family.paths)), np.int64(0)))


@jax.jit
def _read(family: Family, points: Array, records: Record) -> Values:
    def one(point: Array, record: Record) -> Values:
        model = family.at(point)
        return _finished(model, read(model, record))

    return jax.vmap(one)(points, records)


def _finished(model: Model, values: Values) -> Values:
    if readout_of(model).realizations > 1:
        return values
    return dict(combine(model, jax.tree.map(lambda value: value[None], values)))
