"""Pictures of runs and sweeps."""

import os
from typing import Any

import xarray as xr
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxwave.errors import InputError
from jaxwave.plots import grids, runs
from jaxwave.plots.style import DPI
from jaxwave.runs.simulate import Run


def plot(
    result: Run | xr.Dataset,
    kind: str | None = None,
    *,
    output: str | None = None,
    ax: Axes | None = None,
    file: str | os.PathLike | None = None,
) -> Figure:
    """Draw the result of `simulate` or `sweep`, and return the Matplotlib figure.

    Args:
        kind: "raster" or "traces" for a run, "curve" or "map" for a sweep. By default, what fits.
        output: the output of a sweep to draw; by default, the model's main one.
        ax: axes to draw in, in place of a new figure.
        file: where to save the figure.
    """
    if isinstance(result, Run):
        panels = runs.panels(result, kind, output)
    elif isinstance(result, xr.Dataset):
        panels = grids.panels(result, kind, output)
    else:
        raise InputError(f"plot draws the result of simulate or sweep, not {result!r:.60}.")
    axes: Any = [ax]
    if ax is None:
        size = (7.0, 2.2 + 2.2 * len(panels))
        axes = plt.subplots(
            len(panels), figsize=size, sharex=True, squeeze=False, layout="constrained"
        )[1][:, 0]
    for draw, panel in zip(panels, axes, strict=False):
        draw(panel)
    figure = axes[0].get_figure(root=True)
    if file is not None:
        figure.savefig(file, dpi=DPI)
    return figure
