"""What is computed at each point of one family. A job can travel to another process."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.engine.scope import scope
from jaxwave.errors import InputError, ran_out_of_memory
from jaxwave.limits import require_memory
from jaxwave.media.paths import Path
from jaxwave.media.record import Values
from jaxwave.media.status import Status
from jaxwave.observe import readout_of
from jaxwave.runs.accuracy import bytes_for
from jaxwave.runs.checks import enlarged
from jaxwave.runs.family import Family
from jaxwave.runs.identity.program import Program, traced, tracer
from jaxwave.runs.measure import combine
from jaxwave.sweeps.hosts.devices import Hardware, in_precision, least_busy
from jaxwave.sweeps.hosts.job import Arrays, Units
from jaxwave.sweeps.jobs.backends import Backend, Members, in_batches, power_of_two, values_of

# Light work on whole points goes in chunks of one size, which compile once.
_CHUNK = 256
# Few members overflow, and each holds up the batch that it is in.
_RETRY_BATCH = 8
# Event lines are so quick that a task has several batches of them.
_EVENT_BATCHES = 8


def require_room(family: Family) -> int:
    """The bytes that one member needs; refused if the machine lacks them."""
    each = bytes_for(family.model, family.settings, family.fineness)
    require_memory(each, "Each run", "Use fewer nodes.")
    return each


class Measuring:
    """`measure` at each point. A *unit* is what a batch holds one of: here, a member."""

    # The parameters in which it differentiates.
    paths: tuple[Path, ...] = ()

    def __init__(self, family: Family, backend: Backend, points: int, size: int | None) -> None:
        self.family, self.backend = family, backend
        # In another process, and until it is checked: the sender's tracer and program.
        self._sent: tuple[str, Program] | None = None
        self.realizations = readout_of(family.model).realizations
        members, each = points * self.batch_share, self.bytes_each()
        if size is None:
            fits = power_of_two(backend.hardware.room // each)
            size = min(backend.batch_size(members, family), fits)
        lanes = backend.lanes(family)
        self.size = lanes * math.ceil(min(size, 2 * members) / lanes)
        self.bytes = each * self.size
        if backend.hardware.platform in ("cpu", "opencl"):
            require_memory(
                self.bytes,
                f"A batch of {self.size}",
                "Use fewer nodes or a smaller batch_size. The xla backend can run one at a time.",
            )

    def __getstate__(self) -> dict[str, object]:
        with in_precision(self.backend.precision):
            sent = self._sent or (tracer(), traced(self.family.model, self.family.settings))
        return vars(self) | {"_sent": sent}

    def _require_as_sent(self) -> None:
        """What is installed does not travel, and nor does a change made to it."""
        if (sent := self._sent) is not None and sent[0] == tracer():
            marks = traced(self.family.model, self.family.settings).marks
            for name in (name for name, mark in sent[1].marks.items() if marks.get(name) != mark):
                raise InputError(
                    f"A worker has another {self.family.model.title()}, which differs in its "
                    f"{name}. Make the same change there, or make it in a subclass."
                )
        self._sent = None

    @property
    def hardware(self) -> Hardware:
        return self.backend.hardware

    @property
    def pauses(self) -> bool:
        # Its batches are short, and between two of them a task waits for Python.
        return self.backend.name == "native"

    @property
    def batch_share(self) -> int:
        """How many places in batches one point takes."""
        return self.realizations

    @property
    def units_a_point(self) -> int:
        return self.batch_share

    @property
    def units_a_task(self) -> int:
        on_cpu = self.backend.hardware.platform == "cpu"
        return self.size * (
            _EVENT_BATCHES if on_cpu and not self.family.settings.takes_steps else 1
        )

    @property
    def resolution(self) -> float:
        """How far a result may be off even if its runs are exact."""
        return 0.0

    def bytes_each(self) -> int:
        return require_room(self.family)

    def costs(self, points: np.ndarray) -> np.ndarray | None:
        """About how many steps each point takes, or None if they do not differ."""
        if not self.family.settings.takes_steps:
            return None
        with scope(self.family.settings.identity):
            return in_chunks(lambda chunk: {"": _costs(self.family, chunk)}, _CHUNK, points)[""]

    def run(self, units: Units, cancelled: np.ndarray) -> Arrays:
        """One task. If a point is one unit, these are its outputs; otherwise see `finish`."""
        with in_precision(self.backend.precision), least_busy(self.backend.hardware.platform):
            self._require_as_sent()
            return self.compute(Members(*units), cancelled)

    def compute(self, units: Members, cancelled: np.ndarray) -> Arrays:
        """A job whose units are not members replaces this."""
        return self.values(units, cancelled)

    def finish(self, points: np.ndarray, values: Arrays) -> Arrays:
        """The outputs of whole points, from the values of their members in order."""
        if self.realizations == 1:
            return values
        grouped = {k: v.reshape(len(points), -1, *v.shape[1:]) for k, v in values.items()}
        chunk = max(1, _CHUNK // self.realizations)
        with scope(self.family.settings.identity):
            return in_chunks(lambda *both: _combine(self.family, *both), chunk, points, grouped)

    def batch(self, family: Family, members: Members) -> Values:
        return values_of(family, members)

    def values(self, members: Members, cancelled: np.ndarray) -> Arrays:
        """In batches. A member that had too many events is run again with more room."""
        if self.backend.name == "opencl":
            return self._on_opencl(members, cancelled)
        family = in_batches(self.family, self.backend.name, cancelled.ctypes.data)
        values = self._within_memory(functools.partial(self.batch, family), members)
        while (crowded := np.flatnonzero(values["status"] == Status.TOO_MANY_EVENTS)).size:
            if (larger := enlarged(family.model)) is None:
                break
            family = dataclasses.replace(family, model=larger)
            again = Members(*(column[crowded] for column in members))
            batch = functools.partial(self.batch, family)
            for name, new in self._within_memory(batch, again, _RETRY_BATCH).items():
                values[name][crowded] = new
        return values

    def _on_opencl(self, members: Members, cancelled: np.ndarray) -> Arrays:
        # Other sweeps do not wait for this to load.
        from jaxwave.sweeps.jobs import checking

        with checking.on_a_device(self.backend, self.family, self.paths, cancelled) as checked:
            return self._within_memory(functools.partial(checked, self.batch), members)

    def _within_memory(
        self, batch: Callable[[Members], Values], members: Members, most: int | None = None
    ) -> Arrays:
        lanes = self.backend.lanes(self.family)
        while True:
            size = min(self.size, most or self.size)
            try:
                with scope(self.family.settings.identity):
                    return in_chunks(batch, size, members)
            except Exception as error:
                if not ran_out_of_memory(error):
                    raise
                if size <= lanes:
                    raise MemoryError(
                        f"The {self.backend.hardware.kind} ran out of memory even with a batch of "
                        f"{size}. Use fewer nodes, or free the device."
                    ) from error
                # It stays halved, for the batches to come.
                self.size = min(self.size, lanes * max(1, size // lanes // 2))


def in_chunks(function: Callable, size: int, *rows: object) -> Arrays:
    """`function` of exactly `size` rows at a time, the last chunk being padded."""
    count, parts = len(jax.tree.leaves(rows)[0]), []
    for start in range(0, count, size):
        taken: slice | np.ndarray = slice(start, start + size)
        if start + size > count:
            taken = np.minimum(np.arange(start, start + size), count - 1)
        parts.append(function(*jax.tree.map(lambda array, taken=taken: array[taken], rows)))
        # Waiting here keeps one batch at a time on the device.
        parts[-1] = {name: np.asarray(value) for name, value in parts[-1].items()}
    return {name: np.concatenate([part[name] for part in parts])[:count] for name in parts[0]}


@jax.jit
def _costs(family: Family, points: Array) -> Array:
    outlooks = jax.vmap(lambda point: family.settings.outlook(family.at(point)))(points)
    return jnp.where(outlooks.status == Status.OK, outlooks.steps, 0.0)


@jax.jit
def _combine(family: Family, points: Array, values: Values) -> Values:
    def at(point: Array, values: Values) -> Values:
        return dict(combine(family.fineness.model(family.at(point)), values))

    return jax.vmap(at)(points, values)
