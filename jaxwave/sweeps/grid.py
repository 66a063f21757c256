"""The points of a sweep, grouped by the shape of their arrays."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxwave.errors import InputError
from jaxwave.limits import MAX_POINTS
from jaxwave.media.fields import Spec, as_floats, is_traced
from jaxwave.media.model import Model
from jaxwave.media.parameters import as_arrays
from jaxwave.media.paths import Path, resolve
from jaxwave.solvers.settings import Settings

_CHUNK = 2**12


class Axis(NamedTuple):
    name: str
    path: Path
    values: np.ndarray


class Family(eqx.Module):
    """Models of one shape, which differ in the floats at `paths`."""

    model: Model
    settings: Settings
    paths: tuple[Path, ...] = eqx.field(static=True)

    def at(self, point: Array) -> Model:
        model = self.model
        for k, path in enumerate(self.paths):
            model = path.put(model, point[k])
        return model


class Group(NamedTuple):
    """The points that share their sizes: `where` indexes them in the grid."""

    where: tuple[int | slice, ...]
    family: Family


class Grid:
    def __init__(self, model: Model, over: Mapping[str, Any]) -> None:
        if not isinstance(over, Mapping):
            raise InputError("over must map parameter names to values, as in {'J': [0.1, 0.2]}.")
        if is_traced((model, list(over.values()))):
            raise InputError("sweep cannot be traced. Under jit, vmap or grad, use measure.")
        self.model = model
        self.axes = [_axis(model, name, values) for name, values in over.items()]
        for one, other in itertools.combinations(self.axes, 2):
            if one.path.overlaps(other.path):
                raise InputError(f"The axes {one.name!r} and {other.name!r} set the same number.")
        self.shape = tuple(len(axis.values) for axis in self.axes)
        if math.prod(self.shape) > MAX_POINTS:
            raise InputError(
                f"The grid has {math.prod(self.shape):,} points, and the limit is {MAX_POINTS:,}."
            )
        self._traced = [axis for axis in self.axes if not axis.path.spec.static]
        self.group_shape = tuple(len(axis.values) for axis in self._traced)

    def points(self, numbers: np.ndarray) -> np.ndarray:
        """The floats of some of a group's points, a row for each."""
        if not self._traced:
            return np.zeros((len(numbers), 0))
        indices = np.unravel_index(numbers, self.group_shape)
        columns = [axis.values[index] for axis, index in zip(self._traced, indices, strict=True)]
        return np.stack(columns, axis=1, dtype=float)

    def groups(self, settings: Settings) -> list[Group]:
        """The groups whose sizes are valid. If none is, the first one's fault is raised."""
        groups, faults = [], []
        for where in self._size_combinations():
            try:
                model = self._sized(where)
                paths = tuple(resolve(model, axis.name) for axis in self._traced)
            except InputError as fault:
                faults.append(fault)
            else:
                family = as_arrays(Family(model, settings, paths))
                groups.append(Group(where, self._with_room(family)))
        if not groups:
            raise faults[0]
        return groups

    def _with_room(self, family: Family) -> Family:
        """The family with buffers that are large enough for every point."""
        if not family.settings.needs_room:
            return family
        count = math.prod(self.group_shape)
        chunks = (np.arange(start, start + _CHUNK) % count for start in range(0, count, _CHUNK))
        needed = max(float(_room_needed(family, self.points(numbers))) for numbers in chunks)
        return Family(family.model, family.settings.with_room(needed), family.paths)

    def _size_combinations(self) -> Iterator[tuple[int | slice, ...]]:
        choices: list[Any] = [
            range(len(axis.values)) if axis.path.spec.static else [slice(None)]
            for axis in self.axes
        ]
        return itertools.product(*choices)

    def _sized(self, where: tuple[int | slice, ...]) -> Model:
        model = self.model
        for axis, position in zip(self.axes, where, strict=True):
            if axis.path.spec.static:
                model = axis.path.put(model, axis.values[position], checked=True)
        return model


@jax.jit
def _room_needed(family: Family, points: Array) -> Array:
    return jax.vmap(lambda point: family.settings.room_needed(family.at(point)))(points).max()


def _axis(model: Model, name: str, values: Any) -> Axis:
    path = resolve(model, name)
    values = np.atleast_1d(as_floats(f"The axis {name}", values))
    if values.ndim != 1 or not values.size:
        raise InputError(f"The axis {name} must be a list of numbers, not shape {values.shape}.")
    if path.spec.whole:
        for value in values[(values != values.round()) | ~(abs(values) < 2**53)][:1]:
            Spec(whole=True, at_least=-(2**53), at_most=2**53 - 1).require(name, value)
        values = values.astype(np.int64)
    return Axis(name, path, values)
