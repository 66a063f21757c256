"""A sweep as a table, with a row for each point."""

import numpy as np
import pandas as pd
import xarray as xr


def as_table(grid: xr.Dataset) -> pd.DataFrame:
    """An output that is a list gives the columns `name.0`, `name.1`, and so on."""
    axes = grid.status.dims
    mesh = np.meshgrid(*(grid[axis].values for axis in axes), indexing="ij")
    columns = {axis: values.ravel() for axis, values in zip(axes, mesh, strict=True)}
    for name, output in sorted(grid.items(), key=lambda item: item[1].ndim):
        values = output.values.reshape(grid.status.size, -1)
        if output.dims == axes:
            columns[name] = values[:, 0]
        else:
            columns |= {f"{name}.{k}": column for k, column in enumerate(values.T)}
    return pd.DataFrame(columns)
