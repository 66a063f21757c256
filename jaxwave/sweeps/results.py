"""Collecting a sweep's outputs into an xarray Dataset."""

import functools
import json
import math
import platform
from importlib import metadata
from typing import Any

import jax
import numpy as np
import xarray as xr

import jaxwave
from jaxwave.errors import InputError
from jaxwave.limits import require_memory
from jaxwave.media.parameters import plain
from jaxwave.media.status import Status
from jaxwave.observe import readout_of
from jaxwave.observe.pattern import LONGEST_PERIOD
from jaxwave.runs.outputs import Outputs
from jaxwave.sweeps.grid import Grid, Group


class Results:
    """Every point starts as a bad parameter, which is what those of no group remain."""

    def __init__(self, grid: Grid, groups: list[Group]) -> None:
        self.grid = grid
        models = [group.family.model for group in groups]
        self.readout = readout_of(models[0])
        self.extents = {
            "node": max(model.node_count() for model in models),
            "phase": LONGEST_PERIOD,
        }
        self.dimensions = self.readout.dimensions
        self.meanings = self.readout.all_meanings()
        for axis in grid.axes:
            if axis.name in self.meanings or axis.name in self.dimensions.values():
                raise InputError(f"The axis {axis.name!r} has the name of an output.")
        width = len(self.meanings) + sum(map(self.extents.__getitem__, self.dimensions.values()))
        require_memory(8 * width * math.prod(grid.shape), "The grid's results", "Use fewer points.")
        self.arrays: dict[str, np.ndarray] = {}

    def add(self, group: Group, numbers: np.ndarray, outputs: Outputs) -> None:
        free = iter(
            np.unravel_index(numbers, self.grid.group_shape) if self.grid.group_shape else ()
        )
        where = [
            next(free) if isinstance(k, slice) else np.full(len(numbers), k) for k in group.where
        ]
        flat = np.ravel_multi_index(where, self.grid.shape) if where else numbers
        for name, values in outputs.items():
            if name not in self.arrays:
                missing = (
                    Status.BAD_PARAMETER if name == "status" else values.dtype != bool and np.nan
                )
                extent = [self.extents[self.dimensions[name]]] if name in self.dimensions else []
                self.arrays[name] = np.full(
                    (math.prod(self.grid.shape), *extent), missing, values.dtype
                )
            self.arrays[name][flat, *map(slice, values.shape[1:])] = values

    def dataset(self, settings: dict[str, Any]) -> xr.Dataset:
        names = [axis.name for axis in self.grid.axes]
        coords: dict[str, Any] = {
            axis.name: (axis.name, axis.values.copy(), {"description": axis.path.spec.doc})
            for axis in self.grid.axes
        }
        coords |= {name: np.arange(self.extents[name]) for name in self.dimensions.values()}
        variables: dict[str, Any] = {
            name: (
                [*names, self.dimensions[name]] if name in self.dimensions else names,
                array.reshape(self.grid.shape + array.shape[1:]),
                {"description": self.meanings[name]},
            )
            for name, array in self.arrays.items()
        }
        variables["status"][2]["flag_meanings"] = " ".join(status.name.lower() for status in Status)
        variables["status"][2]["flag_values"] = [status.value for status in Status]
        model = self.grid.model
        attrs = {
            "model": model.title(),
            "parameters": json.dumps(plain(model.parameters())),
            **settings,
            "float_type": jax.numpy.result_type(float).name,
            **_versions(),
        }
        return xr.Dataset(variables, coords, attrs)


@functools.cache
def _versions() -> dict[str, str]:
    packages = ("jax", "jaxlib", "diffrax", "numpy", "xarray")
    return {
        "jaxwave_version": jaxwave.__version__,
        **{f"{package}_version": metadata.version(package) for package in packages},
        "python_version": platform.python_version(),
    }
