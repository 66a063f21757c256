"""The points of a sweep, numbered in C order and grouped by the shape of their arrays."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array

from jaxwave.engine.scope import scope
from jaxwave.engine.settings import Settings
from jaxwave.errors import InputError
from jaxwave.limits import MAX_POINTS
from jaxwave.media.fields import Spec, as_floats, is_traced
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.media.parameters import as_arrays
from jaxwave.media.paths import Path, resolve
from jaxwave.observe.pacing import beats_in, leaves_room_open, with_room
from jaxwave.runs.family import Family
from jaxwave.runs.identity.known import identified

# The dimension along which the rows of a table lie.
POINT = "point"
# So many points are looked at together, or as many as have so many numbers in their models.
_CHUNK, _CHUNK_NUMBERS = 2**12, 2**19
# So many points are tried before a whole grid is refused.
_TRIED = 64


class Axis(NamedTuple):
    name: str
    path: Path
    values: np.ndarray

    @classmethod
    def of(cls, model: Model, name: str, values: npt.ArrayLike) -> "Axis":
        path = resolve(model, name)
        values = np.atleast_1d(as_floats(f"The axis {name}", values))
        if values.ndim != 1 or not values.size:
            raise InputError(
                f"The axis {name} must be a list of numbers, not shape {values.shape}."
            )
        if path.spec.whole:
            for value in values[(values != values.round()) | ~(abs(values) < 2**53)][:1]:
                Spec(whole=True, at_least=-(2**53), at_most=2**53 - 1).require(name, value)
            values = values.astype(np.int64)
        return cls(name, path, values)


class Dimension:
    """One axis, or the columns of a table, which vary together."""

    def __init__(self, name: str, axes: list[Axis]) -> None:
        self.name, self.axes, self.length = name, axes, len(axes[0].values)
        self.sizes = [axis for axis in axes if axis.path.spec.static]
        # The distinct rows of sizes, and which of them each position has.
        self.rows, self.row_of = np.zeros((1, 0)), np.broadcast_to(0, self.length)
        if self.sizes:
            table = np.transpose([axis.values for axis in self.sizes])
            self.rows, inverse = np.unique(table, axis=0, return_inverse=True)
            self.row_of = inverse.ravel()


class Grid:
    def __init__(
        self, model: Model, over: Mapping[str, npt.ArrayLike], table: Mapping[str, npt.ArrayLike]
    ) -> None:
        if is_traced((model, list(over.values()))):
            raise InputError("sweep cannot be traced. Under jit, vmap or grad, use measure.")
        self.model = model
        self.dimensions = [Dimension(name, [Axis.of(model, name, over[name])]) for name in over]
        if table:
            columns = [Axis.of(model, name, values) for name, values in table.items()]
            if len({len(column.values) for column in columns}) > 1:
                raise InputError("The columns of points must be of one length.")
            self.dimensions.insert(0, Dimension(POINT, columns))
        self.axes = [axis for dimension in self.dimensions for axis in dimension.axes]
        require_apart(self.axes)
        self.shape = tuple(dimension.length for dimension in self.dimensions)
        self.size = math.prod(self.shape)
        if self.size > MAX_POINTS:
            raise InputError(f"The grid has {self.size:,} points, and the limit is {MAX_POINTS:,}.")
        self.floats = [axis for axis in self.axes if not axis.path.spec.static]

    def _positions(self, numbers: np.ndarray) -> Iterable[tuple[Dimension, np.ndarray]]:
        return zip(self.dimensions, np.unravel_index(numbers, self.shape or 1), strict=False)

    def points(self, numbers: np.ndarray) -> np.ndarray:
        """The floats of some points, a row for each."""
        columns = [
            axis.values[position]
            for dimension, position in self._positions(numbers)
            for axis in dimension.axes
            if not axis.path.spec.static
        ]
        return np.stack(columns, axis=1, dtype=float) if columns else np.zeros((len(numbers), 0))

    def groups(self, numbers: np.ndarray) -> np.ndarray:
        """For some points, their places in `families`."""
        groups = np.zeros(len(numbers), int)
        for dimension, position in self._positions(numbers):
            if dimension.sizes:
                groups = groups * len(dimension.rows) + dimension.row_of[position]
        return groups

    def group_counts(self) -> list[int]:
        counts = (np.bincount(d.row_of) if d.sizes else [d.length] for d in self.dimensions)
        return [int(math.prod(each)) for each in itertools.product(*counts)]

    def families(self, settings: Settings, free: Axis | None = None) -> list[Family | None]:
        """One for each group, or None if its sizes are invalid. If all are, the fault is raised.

        `free` is one more float, after the grid's own, which stays between the values given.
        """
        families, faults = list[Family | None](), []
        varied = self.floats + ([] if free is None else [free])
        for rows in itertools.product(*(dimension.rows for dimension in self.dimensions)):
            try:
                model = self._sized(np.concatenate([np.zeros(0), *rows]))
                paths = tuple(resolve(model, axis.name) for axis in varied)
            except InputError as fault:
                faults.append(fault)
                families.append(None)
            else:
                family = as_arrays(Family(model, identified(model, settings), paths))
                families.append(self._with_room(self._with_beats(family, free), free))
        if len(faults) == len(families):
            raise faults[0]
        return families

    def _sized(self, values: np.ndarray) -> Model:
        axes = [axis for dimension in self.dimensions for axis in dimension.sizes]
        model = self.model
        # Sizes may fit only together, as a sheet's rows and columns do under a mask.
        for axis, value in zip(axes, values, strict=True):
            model = axis.path.put(model, int(value) if axis.path.spec.whole else value)
        for axis, value in zip(axes, values, strict=True):
            model = axis.path.put(model, value, checked=True)
        return model

    def require_precision(self, settings: Settings, families: list[Family | None]) -> None:
        """Raise if the floats in use are too coarse for the model, and no axis mends that."""
        try:
            settings.require_precision(self.model)
        except InputError:
            numbers = np.unique(np.linspace(0, self.size - 1, _TRIED).round().astype(int))
            for group, point in zip(self.groups(numbers), self.points(numbers), strict=True):
                if (family := families[group]) is not None:
                    # A boundary's own parameter keeps the model's value.
                    swept = Family(family.model, settings, family.paths[: len(point)])
                    with contextlib.suppress(InputError):
                        return settings.require_precision(swept.at(point))
            raise

    def _with_room(self, family: Family, free: Axis | None) -> Family:
        """The family with buffers that are large enough for every point."""
        if not family.settings.needs_room:
            return family
        needed = self._greatest(_room_needed, family, free)
        return Family(family.model, family.settings.with_room(needed), family.paths)

    def _with_beats(self, family: Family, free: Axis | None) -> Family:
        """The family with lists of beats that are long enough for every point."""
        if not leaves_room_open(family.model):
            return family
        model = with_room(family.model, self._greatest(_beats, family, free), self.size)
        return Family(model, family.settings, family.paths)

    def _greatest(
        self, over: Callable[[Family, np.ndarray], Array], family: Family, free: Axis | None
    ) -> float:
        needed, numbers = 0.0, sum(map(np.size, jax.tree.leaves(family.model)))
        chunk = min(_CHUNK, max(1, _CHUNK_NUMBERS // numbers))
        for start in range(0, self.size, chunk):
            points = self.points(np.arange(start, start + chunk) % self.size)
            ends = [points] if free is None else [with_column(points, end) for end in free.values]
            needed = max(needed, *(float(over(family, each)) for each in ends))
        return needed


def with_column(points: np.ndarray, values: npt.ArrayLike) -> np.ndarray:
    return np.c_[points, np.broadcast_to(values, len(points))]


def require_apart(axes: list[Axis]) -> None:
    for one, other in itertools.combinations(axes, 2):
        if one.path.overlaps(other.path):
            raise InputError(f"The axes {one.name!r} and {other.name!r} set the same number.")


@jax.jit
def _room_needed(family: Family, points: Array) -> Array:
    with scope(family.settings.identity):
        return jax.vmap(lambda point: family.settings.room_needed(family.at(point)))(points).max()


@jax.jit
def _beats(family: Family, points: Array) -> Array:
    def at(point: Array) -> Array:
        model = family.at(point)
        assert isinstance(model, Lattice)
        return jnp.where(model.valid(), jnp.nan_to_num(beats_in(model)), 0)

    with scope(family.settings.identity):
        return jax.vmap(at)(points).max()
