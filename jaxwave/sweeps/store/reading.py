"""Opening a sweep that was saved, and going through one that need not fit in memory."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from jaxwave.errors import InputError
from jaxwave.media.status import Status
from jaxwave.sweeps.store.damage import damage_reported, require_whole

# A smaller store is read at once, so that the result outlives its files.
_LOADED_BYTES = 2**27
_BLOCK_BYTES = 2**25


def open_store(path: str | os.PathLike) -> xr.Dataset:
    """A store, finished or not, or a NetCDF export. A large store is read on demand."""
    path = Path(path).expanduser()
    if path.suffix.lower() == ".nc" and path.is_file():
        try:
            return xr.load_dataset(path, engine="scipy")
        except (TypeError, ValueError, IndexError):
            raise InputError(f"{path} is not a NetCDF file that jaxwave wrote.") from None
    outputs = require_whole(path)["outputs"].split()
    with damage_reported(path):
        grid = xr.open_zarr(path, chunks=None, decode_timedelta=False)[outputs]
        return grid.load() if grid.nbytes <= _LOADED_BYTES else grid


def blocks(grid: xr.Dataset) -> Iterator[xr.Dataset]:
    """The sweep in C order, a part at a time."""
    names, lengths = grid.status.dims, grid.status.shape
    room = max(1, _BLOCK_BYTES * grid.status.size // max(1, grid.nbytes))
    whole = next(k for k in range(len(names) + 1) if math.prod(lengths[k:]) <= room)
    if not whole:
        yield grid
        return
    step = room // math.prod(lengths[whole:])
    for *outer, part in np.ndindex(*lengths[: whole - 1], -(-lengths[whole - 1] // step)):
        box = [*([k] for k in outer), slice(part * step, (part + 1) * step)]
        yield grid.isel(dict(zip(names, box, strict=False)))


def status_counts(grid: xr.Dataset) -> dict[Status, int]:
    counts = np.zeros(len(Status), int)
    for block in blocks(grid[["status"]]):
        counts += np.bincount(block.status.values.ravel(), minlength=len(Status))
    return {status: int(counts[status]) for status in Status if counts[status]}
