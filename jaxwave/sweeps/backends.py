"""The two ways to compute a batch of members. A member is one realization at one point."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxwave.errors import NativeUnavailableError, unknown
from jaxwave.limits import usable_cores
from jaxwave.media.record import Record, Values
from jaxwave.observe import readout_of
from jaxwave.runs.measure import read, run_and_read
from jaxwave.solvers.native.kernel import LANES, Kernel, program_for
from jaxwave.solvers.native.program import Program
from jaxwave.sweeps.grid import Family

# A GPU wants this many cells at once.
_ACCELERATOR_CELLS = 2**22
_LARGEST_NATIVE_BATCH = 256
# Each core gets at least this many native batches, so that the last ones end together.
_BATCHES_PER_CORE = 16


class Members(NamedTuple):
    points: Any
    realizations: Any


class Backend(NamedTuple):
    name: str
    reason: str
    compute: Callable[[Family, Members, np.ndarray], Values]
    workers: int
    lanes: int

    def batch_size(self, members: int, family: Family) -> int:
        """A size that runs well, before memory is considered."""
        if self.name == "native":
            size = members // (_BATCHES_PER_CORE * self.workers)
            return min(_power_of_two(size), _LARGEST_NATIVE_BATCH)
        size = family.settings.cpu_batch_size(family.model)
        if jax.default_backend() != "cpu":
            size = _ACCELERATOR_CELLS // family.model.node_count()
        share = -(-members // self.workers)
        return min(_power_of_two(size), _power_of_two(2 * share - 1))


def _power_of_two(at_most: int) -> int:
    return 1 << (max(at_most, 1).bit_length() - 1)


def choose(wanted: str, families: list[Family]) -> list[Backend]:
    """A backend for each family. All are of one kind, so that one name describes the sweep."""
    if wanted not in ("auto", "xla", "native"):
        raise unknown("backend", wanted, ["auto", "xla", "native"])
    on_cpu = jax.default_backend() == "cpu"
    reason = "requested"
    if wanted == "auto" and not on_cpu:
        reason = f"JAX has a {jax.default_backend()} device"
    elif wanted == "auto" and not families[0].settings.takes_steps:
        reason = "event maps have no other path"
    elif wanted != "xla":
        try:
            reason = "requested" if wanted == "native" else "fastest on a CPU"
            # A spare thread keeps the cores busy while another waits for XLA to read its batch.
            threads = usable_cores() + (usable_cores() > 1)
            return [Backend("native", reason, _native(f), threads, LANES) for f in families]
        except NativeUnavailableError as error:
            reason = f"the native path cannot run: {error}"
            if wanted == "native":
                raise NativeUnavailableError(f"The native path cannot run: {error}.") from None
    workers = usable_cores() if on_cpu else 1
    return [Backend("xla", reason, lambda f, m, _: _xla(f, m), workers, 1)] * len(families)


@functools.partial(jax.jit, compiler_options={"xla_cpu_prefer_vector_width": 512})
def _xla(family: Family, members: Members) -> Values:
    def one(member: Members) -> Values:
        return run_and_read(family.at(member.points), family.settings, member.realizations)

    return jax.vmap(one)(members)


def _native(family: Family) -> Callable[[Family, Members, np.ndarray], Values]:
    leaves, structure = jax.tree.flatten(family)
    shapes = tuple(leaf.shape for leaf in leaves)
    integrate = _kernel(structure, shapes, jax.config.read("jax_enable_x64")).compiled()
    return lambda family, members, cancelled: _read(
        family, members.points, integrate(family, members, cancelled)
    )


@functools.lru_cache(maxsize=64)
def _kernel(structure: Any, shapes: tuple[tuple[int, ...], ...], x64: bool) -> Kernel:
    def program(family: Family, member: Members) -> Program:
        model = family.at(member.points)
        return program_for(model, family.settings, readout_of(model).plan(), member.realizations)

    family = structure.unflatten([jax.ShapeDtypeStruct(shape, float) for shape in shapes])
    return Kernel(program, family, Members(np.zeros(len(family.paths)), np.int64(0)))


@jax.jit
def _read(family: Family, points: Array, records: Record) -> Values:
    return jax.vmap(lambda point, record: read(family.at(point), record))(points, records)
