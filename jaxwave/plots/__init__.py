"""Pictures of results."""

import os
from typing import Any

import pandas as pd
import xarray as xr
from jax.typing import ArrayLike
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxwave.errors import InputError
from jaxwave.infer.result import Fit
from jaxwave.media.sheet import Sheet
from jaxwave.plots import branches, fits, grids, recordings, runs, sheets, waves
from jaxwave.plots.style import DPI, Tall
from jaxwave.runs.simulate import Run
from jaxwave.waves.wave import Wave


def plot(
    result: Run | xr.Dataset | Wave | list[Wave] | Fit | pd.DataFrame,
    kind: str | None = None,
    *,
    output: str | None = None,
    totals: ArrayLike | None = None,
    ax: Axes | None = None,
    file: str | os.PathLike | None = None,
) -> Figure:
    """Draw the result of `simulate`, `sweep`, `find_waves`, `follow`, `fit` or `speeds`.

    Args:
        kind: "raster", "traces", "intervals" or "phase" for a run, "curve" or "map" for a sweep,
            "profiles" or "branches" for waves, and "observed", "residuals", "estimates", "errors"
            (of a map) or "network" for a fit. A sheet's run has "activation", "latest", "tips",
            "snapshots" and "traces". By default, what suits the result.
        output: the output of a sweep or branch to draw; by default, the model's main one.
        totals: the total weights at which "branches" looks for waves.
        ax: axes to draw in, in place of a new figure.
        file: where to save the figure. For a sheet's run, a .gif is an animation.
    """
    sheet = result.model if isinstance(result, Run) and isinstance(result.model, Sheet) else None
    moves = file is not None and str(file).lower().endswith(".gif") and kind in (None, "animation")
    if sheet is not None and moves:
        kind = "animation"
    elif kind == "animation":
        raise InputError("An animation needs a sheet's run, and a file whose name ends in .gif.")
    if isinstance(result, Run):
        panels = runs.panels(result, kind, output)
    elif isinstance(result, xr.Dataset) and "along" in result.attrs:
        panels = branches.panels(result, kind, output)
    elif isinstance(result, xr.Dataset):
        panels = grids.panels(result, kind, output)
    elif isinstance(result, Wave | list):
        panels = waves.panels([result] if isinstance(result, Wave) else result, kind, totals)
    elif isinstance(result, Fit):
        panels = fits.panels(result, kind)
    elif isinstance(result, pd.DataFrame):
        panels = recordings.panels(result)
    else:
        raise InputError(
            "plot draws the result of simulate, sweep, find_waves, follow, fit or speeds, "
            f"not {result!r:.60}."
        )
    axes: Any = [ax]
    if ax is None and sheet is not None:
        axes = sheets.page(sheet, kind, len(panels))
    elif ax is None:
        heights = [3 if isinstance(panel, Tall) else 1 for panel in panels]
        size = (7.0, 2.6 + 1.8 * sum(heights) - 1.5 * (3 in heights))
        page = plt.figure(figsize=size, layout="constrained")
        axes = page.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0]
    for draw, panel in zip(panels, axes, strict=False):
        draw(panel)
    figure = axes[0].get_figure(root=True)
    if isinstance(result, Run) and kind == "animation" and file is not None:
        sheets.animate(result, output or result.model.variables[0], axes[0], figure, file)
    elif file is not None:
        figure.savefig(file, dpi=DPI)
    return figure
