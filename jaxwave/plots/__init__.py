"""Pictures of results."""

import os
from typing import TypeAlias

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
from jaxwave.plots.style import DPI, Panel, Tall
from jaxwave.runs.simulate import Run
from jaxwave.waves.wave import Wave

Drawable: TypeAlias = Run | xr.Dataset | Wave | list[Wave] | Fit | pd.DataFrame


def plot(
    result: Drawable,
    kind: str | None = None,
    *,
    output: str | None = None,
    totals: ArrayLike | None = None,
    ax: Axes | None = None,
    file: str | os.PathLike | None = None,
) -> Figure:
    """Draw the result of `simulate`, `sweep`, `find_waves`, `follow`, `fit` or `speeds`.

    | Result | `kind` |
    |---|---|
    | A run | "raster" of firings, "traces", "phase" plane, or "intervals" from node to node |
    | A sheet's run | "activation" (first firings), "latest", "tips", "snapshots" or "traces" |
    | A sweep | "curve" or "map", with marks where the wave died or the computation failed |
    | Waves | "profiles", or "branches" of speed against total weight |
    | A fit | "observed", "residuals", "estimates", "errors" (of a fitted map) or "network" |

    A branch from `follow` and a table from `speeds` have one kind of picture each.

    Args:
        result: what one of those functions returned, or a single wave. A sweep must have one or
            two axes that vary; hold any others with `.sel()`.
        kind: one picture from the table. By default, all that suit the result.
        output: the output of a sweep or branch, or the variable of a run, to draw; by default, the
            model's main one.
        totals: the total weights at which "branches" looks for waves; by default, from 0.6 to 1.4
            times the model's own.
        ax: Matplotlib axes to draw in, in place of a new figure. They get only the first panel.
        file: where to save the figure. For a sheet's run, a .gif is an animation.

    Returns:
        The Matplotlib figure.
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
    if ax is not None:
        axes = [ax]
    else:
        axes = _page(panels) if sheet is None else sheets.page(sheet, kind, len(panels))
    for draw, panel in zip(panels, axes, strict=False):
        draw(panel)
    figure = axes[0].get_figure(root=True)
    assert figure is not None
    if isinstance(result, Run) and kind == "animation" and file is not None:
        sheets.animate(result, output or result.model.variables[0], axes[0], figure, file)
    elif file is not None:
        figure.savefig(file, dpi=DPI)
    return figure


def _page(panels: list[Panel]) -> list[Axes]:
    """A new figure with the panels one below another."""
    heights = [3 if isinstance(panel, Tall) else 1 for panel in panels]
    size = (7.0, 2.6 + 1.8 * sum(heights) - 1.5 * (3 in heights))
    page = plt.figure(figsize=size, layout="constrained")
    return list(page.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0])
