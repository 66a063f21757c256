"""Computing one group of a grid, in batches of bounded memory on every core."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.limits import require_memory
from jaxwave.media.record import Values
from jaxwave.media.status import Status
from jaxwave.observe import readout_of
from jaxwave.runs.measure import combine
from jaxwave.runs.outputs import Outputs
from jaxwave.sweeps.backends import Backend, Members
from jaxwave.sweeps.grid import Family, Grid

# All batches in flight stay within this, unless the smallest batch is larger.
_CPU_BYTES = 2**28
_ACCELERATOR_BYTES = 2**31
# Points are ordered by cost, and their realizations combined, in slabs of about this many members.
_SLAB_MEMBERS = 2**16
_RETRY_BATCH = 8


def require_room(family: Family) -> int:
    """The bytes that one member needs; refused if the machine lacks them."""
    each = family.settings.bytes_per_run(family.model, readout_of(family.model).plan())
    require_memory(each, "Each run", "Use fewer nodes.")
    return each


class GroupRun:
    """Creating one checks the memory that it needs; `slabs` then does the work."""

    def __init__(
        self, grid: Grid, family: Family, backend: Backend, batch_size: int | None
    ) -> None:
        self.grid, self.family, self.backend = grid, family, backend
        model = family.model
        self.realizations = readout_of(model).realizations
        self.points = math.prod(grid.group_shape)
        self.members = self.points * self.realizations

        each = require_room(family)
        room = (
            _CPU_BYTES
            if backend.name == "native" or jax.default_backend() == "cpu"
            else _ACCELERATOR_BYTES
        )
        if batch_size is None:
            preferred = backend.batch_size(self.members, family)
            batch_size = max(1, min(preferred, room // (each * backend.workers)))
        self.size = backend.lanes * math.ceil(min(batch_size, 2 * self.members) / backend.lanes)
        self.workers = min(backend.workers, math.ceil(self.members / self.size))
        require_memory(
            each * self.size * self.workers,
            f"Running {self.workers} batches of {self.size} at a time",
            "Use fewer nodes or a smaller batch_size. The xla backend can run one at a time.",
        )
        # Light work on whole points goes in chunks of one size, which compile once.
        chunk = 256 if self.points <= 2**12 else 2**13
        self._chunk = max(1, min(chunk, room // each, _SLAB_MEMBERS // self.realizations))
        self._slab = max(
            1, min(_SLAB_MEMBERS, room // (8 * model.node_count())) // self.realizations
        )

    def slabs(self, advance: Callable[[int], None]) -> Iterator[tuple[np.ndarray, Outputs]]:
        """The numbers and outputs of all points, some at a time. `advance` counts members.

        A point that had too many events comes again, from a run with more room.
        """
        for start in range(0, self.points, self._slab):
            numbers = np.arange(start, min(start + self._slab, self.points))
            if self.family.settings.takes_steps:
                # Lanes of one vector run as long as the slowest, so like goes with like.
                costs = self._in_chunks(_costs, self.grid.points(numbers))
                numbers = numbers[np.argsort(-costs, kind="stable")]
            yield from self._compute(numbers, advance)

    def _compute(
        self, numbers: np.ndarray, advance: Callable[[int], None]
    ) -> Iterator[tuple[np.ndarray, Outputs]]:
        points = self.grid.points(numbers)
        outputs = self._in_chunks(_combine, points, self._run(points, advance))
        yield numbers, outputs
        crowded = numbers[outputs.status == Status.TOO_MANY_EVENTS]
        larger = self.family.model.enlarged()
        if crowded.size and larger is not None:
            family = dataclasses.replace(self.family, model=larger)
            # Few points need this, and each holds up the batch that it is in.
            retry = GroupRun(self.grid, family, self.backend, _RETRY_BATCH)
            yield from retry._compute(crowded, lambda count: None)

    def _run(self, points: np.ndarray, advance: Callable[[int], None]) -> Values:
        total = len(points) * self.realizations
        cancelled = np.zeros(1, np.int32)

        def batch(start: int) -> dict[str, np.ndarray]:
            numbers = np.arange(start, min(start + self.size, total))
            point, realization = np.divmod(_padded(numbers, self.size), self.realizations)
            values = self.backend.compute(
                self.family, Members(points[point], realization), cancelled
            )
            finished = {name: np.asarray(value)[: len(numbers)] for name, value in values.items()}
            advance(len(numbers))
            return finished

        parts = _in_threads(batch, range(0, total, self.size), self.workers, cancelled)
        return jax.tree.map(
            lambda *pieces: np.concatenate(pieces).reshape(len(points), -1, *pieces[0].shape[1:]),
            *parts,
        )

    def _in_chunks(self, function: Callable, points: np.ndarray, *more: Any) -> Any:
        numbers = np.arange(len(points))
        parts = []
        for start in numbers[:: self._chunk]:
            rows: Any = slice(start, start + self._chunk)
            if rows.stop > len(points):
                rows = _padded(numbers[rows], self._chunk)
            chunk = jax.tree.map(lambda array, rows=rows: array[rows], (points, *more))
            parts.append(function(self.family, *chunk))
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(points)], *parts)


def _padded(numbers: np.ndarray, length: int) -> np.ndarray:
    return numbers[np.minimum(np.arange(length), len(numbers) - 1)]


def _in_threads(work: Callable, items: Iterable, workers: int, cancelled: np.ndarray) -> list:
    """`work` on each item, in order. An error or Ctrl-C cancels what is left."""
    with ThreadPoolExecutor(workers, thread_name_prefix="jaxwave") as pool:
        try:
            return list(pool.map(work, items))
        except BaseException:
            cancelled[0] = 1
            pool.shutdown(cancel_futures=True)
            raise


@jax.jit
def _costs(family: Family, points: Array) -> Array:
    outlooks = jax.vmap(lambda point: family.settings.outlook(family.at(point)))(points)
    return jnp.where(outlooks.status == Status.OK, outlooks.steps, 0.0)


@jax.jit
def _combine(family: Family, points: Array, values: Values) -> Outputs:
    return jax.vmap(lambda point, values: combine(family.at(point), values))(points, values)
