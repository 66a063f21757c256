"""A sweep as a table with a row for each point, or as one NetCDF file."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from jaxwave.errors import InputError
from jaxwave.limits import memory_budget
from jaxwave.sweeps.points.grid import POINT
from jaxwave.sweeps.store.reading import blocks

# The classic NetCDF format holds no larger variable.
_NETCDF_BYTES = 2**31 - 4


def as_table(grid: xr.Dataset) -> pd.DataFrame:
    """An output that is a list gives the columns `name.0`, `name.1`, and so on.

    A map gives `name.row.column`.
    """
    status, columns = grid.status, {}
    for dimension in status.dims:
        for name in (name for name in grid.coords if grid[name].dims == (dimension,)):
            if name != POINT:
                columns[name] = grid[name].variable.set_dims(status.sizes).values.ravel()
    for name, output in sorted(grid.items(), key=lambda item: item[1].ndim):
        values = output.values.reshape(status.size, -1)
        if output.dims == status.dims:
            columns[name] = values[:, 0]
        else:
            places = (".".join(map(str, k)) for k in np.ndindex(output.shape[status.ndim :]))
            columns |= {f"{name}.{k}": x for k, x in zip(places, values.T, strict=True)}
    return pd.DataFrame(columns)


def some_rows(grid: xr.Dataset, count: int) -> pd.DataFrame:
    """Evenly spaced rows of `as_table`, without the outputs that are lists."""
    status = grid.status
    single = grid[[name for name in grid if grid[name].dims == status.dims]]
    if status.size <= count:
        return as_table(single)
    numbers = np.arange(count) * (status.size - 1) // (count - 1)
    rows = zip(*np.unravel_index(numbers, status.shape), strict=True)
    boxes = ({name: [k] for name, k in zip(status.dims, row, strict=True)} for row in rows)
    return pd.concat([as_table(single.isel(box)) for box in boxes], ignore_index=True)


def export(grid: xr.Dataset, path: Path) -> None:
    """To CSV, a block at a time, or to NetCDF, as the name says."""
    if path.suffix.lower() == ".csv":
        with path.open("w", newline="") as file:
            for k, block in enumerate(blocks(grid)):
                as_table(block).to_csv(file, header=not k, index=False)
        return
    require_netcdf_room([output.nbytes for output in grid.values()])
    # The format has no 64-bit integers, and a seed may need more than 32 bits.
    wide = {
        name: axis.astype(float)
        for name, axis in grid.coords.items()
        if axis.dtype.kind == "i" and np.abs(axis).max() >= 2**31
    }
    grid.assign_coords(wide).drop_encoding().to_netcdf(path, engine="scipy")


def require_netcdf_room(sizes: list[int]) -> None:
    """Given the bytes of each variable."""
    if max(sizes) > _NETCDF_BYTES or 3 * sum(sizes) > memory_budget():
        raise InputError(
            f"These results take {sum(sizes) / 1e9:.1f} GB, which is too much for a NetCDF file. "
            "Keep them in a .zarr store, or as CSV."
        )
