"""The layout of a sweep's results, and keeping them in memory."""

import dataclasses
import functools
import math
import platform
from collections.abc import Iterator
from importlib import metadata
from typing import NamedTuple, Protocol

import numpy as np
import numpy.typing as npt
import xarray as xr

from jaxwave.errors import InputError
from jaxwave.limits import require_memory
from jaxwave.media.status import Status
from jaxwave.sweeps.points.grid import POINT, Grid
from jaxwave.sweeps.store.documents import Document
from jaxwave.version import __version__

# A slab has at most this many units and bytes, unless a few tasks need more.
_SLAB_UNITS, _SLAB_BYTES = 2**16, 2**25


class Variable(NamedTuple):
    meaning: str
    dtype: npt.DTypeLike
    # The dimension of an output that is a list, with its length.
    extent: dict[str, int]

    @property
    def blank(self) -> bool | float:
        """What it holds until it is computed."""
        return {"b": False, "i": Status.NOT_COMPUTED.value}.get(np.dtype(self.dtype).kind, np.nan)

    def blanks(self, count: int) -> np.ndarray:
        return np.full((count, *self.extent.values()), self.blank, self.dtype)


@dataclasses.dataclass(eq=False)
class Slab:
    """Consecutive points that make a box in the grid, with their results so far."""

    box: tuple[slice, ...]
    start: int
    arrays: dict[str, np.ndarray]

    def waiting(self) -> np.ndarray:
        return self.arrays["status"] == Status.NOT_COMPUTED

    def put(self, rows: np.ndarray, outputs: dict[str, np.ndarray]) -> None:
        span: slice | np.ndarray = rows
        if len(rows) and (np.diff(rows) == 1).all():
            span = slice(rows[0], rows[-1] + 1)
        # `status` goes last, in case of a Ctrl-C in between.
        for name, values in sorted(outputs.items(), key=lambda item: item[0] == "status"):
            if name not in self.arrays:
                # The store was begun by a release that had no such output.
                continue
            # A list is shorter on a smaller lattice.
            place: tuple[slice | np.ndarray, ...] = (span, *map(slice, values.shape[1:]))
            self.arrays[name][place] = values


class Layout:
    def __init__(self, grid: Grid, variables: dict[str, Variable], attrs: Document) -> None:
        self.grid, self.variables, self.attrs = grid, variables, attrs | _versions()
        self.names = [dimension.name for dimension in grid.dimensions]
        self.extents = {k: n for variable in variables.values() for k, n in variable.extent.items()}
        for axis in grid.axes:
            if axis.name in variables or axis.name in self.extents or axis.name == POINT:
                raise InputError(f"The axis {axis.name!r} has the name of an output.")
        self.bytes_each = sum(variable.blanks(1).nbytes for variable in variables.values())

    def slab_shape(self, units_a_point: int, units_a_task: int) -> tuple[int, ...]:
        """The last dimensions whole, and an even share of the one before them."""
        room = min(_SLAB_UNITS // units_a_point, _SLAB_BYTES // self.bytes_each)
        room, shape = max(room, 4 * units_a_task // units_a_point, 1), []
        for length in reversed(self.grid.shape):
            shape.append(math.ceil(length / math.ceil(length / max(room, 1))))
            room = room // length
        return tuple(reversed(shape))

    def boxes(self, shape: tuple[int, ...]) -> Iterator[tuple[tuple[slice, ...], int, int]]:
        """Each slab's box, its first point and its number of points."""
        lengths = self.grid.shape
        for index in np.ndindex(*(-(-n // step) for n, step in zip(lengths, shape, strict=True))):
            box = tuple(
                slice(k * step, min(n, (k + 1) * step))
                for k, step, n in zip(index, shape, lengths, strict=True)
            )
            first = np.ravel_multi_index([edge.start for edge in box], lengths) if box else 0
            yield box, int(first), math.prod(edge.stop - edge.start for edge in box)

    def coordinates(self) -> dict[str, tuple[str, np.ndarray, dict[str, str]]]:
        found = {
            axis.name: (dimension.name, axis.values.copy(), {"description": axis.path.spec.doc})
            for dimension in self.grid.dimensions
            for axis in dimension.axes
        }
        counted = self.extents | ({POINT: self.grid.shape[0]} if POINT in self.names else {})
        return found | {name: (name, np.arange(count), {}) for name, count in counted.items()}

    def attributes(self, name: str) -> dict[str, object]:
        attrs: dict[str, object] = {"description": self.variables[name].meaning}
        if name == "status":
            attrs["flag_meanings"] = " ".join(status.name.lower() for status in Status)
            attrs["flag_values"] = [status.value for status in Status]
        return attrs


class Results(Protocol):
    """Where a sweep's results go: memory, or a store."""

    def slabs(self) -> Iterator[Slab]: ...

    def changed(self, slab: Slab) -> None:
        """`slab` has new results."""

    def save(self, at_once: bool = False) -> float | None:
        """Keep what has changed, or else return the seconds after which to be called again."""

    def dataset(self) -> xr.Dataset: ...


class InMemory:
    """The `Results` of a sweep that has no store."""

    def __init__(self, layout: Layout, slab_shape: tuple[int, ...]) -> None:
        self.layout, self.slab_shape, size = layout, slab_shape, layout.grid.size
        advice = "Use fewer points, or a store on disk."
        require_memory(layout.bytes_each * size, "The grid's results", advice)
        self.arrays = {name: each.blanks(size) for name, each in layout.variables.items()}

    def slabs(self) -> Iterator[Slab]:
        for box, start, count in self.layout.boxes(self.slab_shape):
            yield Slab(box, start, {k: v[start : start + count] for k, v in self.arrays.items()})

    def changed(self, slab: Slab) -> None:
        pass

    def save(self, at_once: bool = False) -> float | None:
        return None

    def dataset(self) -> xr.Dataset:
        layout = self.layout
        variables = {
            name: (
                [*layout.names, *layout.variables[name].extent],
                array.reshape(layout.grid.shape + array.shape[1:]),
                layout.attributes(name),
            )
            for name, array in self.arrays.items()
        }
        return xr.Dataset(variables, layout.coordinates(), layout.attrs)


@functools.cache
def _versions() -> dict[str, str]:
    packages = ("jax", "jaxlib", "diffrax", "numpy", "xarray")
    return {
        "jaxwave_version": __version__,
        **{f"{package}_version": metadata.version(package) for package in packages},
        "python_version": platform.python_version(),
    }
