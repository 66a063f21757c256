"""Opening a sweep that was saved, and going through one that need not fit in memory."""

import contextlib
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxwave.errors import InputError
from jaxwave.media.status import Status

FORMAT_KEY, FORMAT = "jaxwave_store_format", 1
# A smaller store is read at once, so that the result outlives its files.
_LOADED_BYTES = 2**27
_BLOCK_BYTES = 2**25


def attributes_of(path: Path) -> dict[str, Any]:
    """A store's attributes, if it is one that this release can read."""
    if not path.exists():
        raise InputError(f"There is no store {path}.")
    try:
        attrs = json.loads((path / "zarr.json").read_text())["attributes"]
        version = attrs[FORMAT_KEY]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not the store of a jaxwave sweep.") from None
    if version != FORMAT:
        raise InputError(
            f"{path} has the store format {version}, and this jaxwave reads {FORMAT}. Upgrade it."
        )
    return attrs


def open_store(path: str | os.PathLike) -> xr.Dataset:
    """A store, finished or not, or a NetCDF export. A large store is read on demand."""
    path = Path(path).expanduser()
    if path.suffix.lower() == ".nc" and path.is_file():
        try:
            return xr.load_dataset(path, engine="scipy")
        except (TypeError, ValueError, IndexError):
            raise InputError(f"{path} is not a NetCDF file that jaxwave wrote.") from None
    attrs = attributes_of(path)
    outputs = attrs["outputs"].split()
    # A chunk that is gone would read as blanks, which `status` would then pass for results.
    chunks = {name: len(_chunks(path / name)) for name in reversed(outputs)}
    if min(chunks.values()) < (max(chunks.values()) if attrs["complete"] else chunks["status"]):
        raise _damaged(path)
    with damage_reported(path):
        grid = xr.open_zarr(path, chunks=None, decode_timedelta=False)[outputs]
        return grid.load() if grid.nbytes <= _LOADED_BYTES else grid


@contextlib.contextmanager
def damage_reported(path: object) -> Iterator[None]:
    try:
        yield
    except (ValueError, RuntimeError) as error:
        if "checksum" not in str(error).lower() and "zstd" not in str(error).lower():
            raise
        raise _damaged(path) from error


def _damaged(path: object) -> InputError:
    return InputError(
        f"A chunk of {path} is damaged or missing. Run its sweep again to compute that part anew."
    )


def _chunks(folder: Path) -> list[Path]:
    return [file for file in folder.rglob("*") if file.is_file() and not file.suffix]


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
