"""A branch of waves: solid where it is stable, and dashed where it is not."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxwave.errors import unknown
from jaxwave.plots.style import COLOURS, FAILED, Panel

# An axis whose values span more than this factor is logarithmic.
_WIDE = 30


def panels(branch: xr.Dataset, kind: str | None, output: str | None) -> list[Panel]:
    if kind not in (None, "branch"):
        raise unknown("kind of picture", kind, ["branch"], "a branch")
    along = branch.attrs["along"]
    outputs = [str(name) for name in branch if name not in (along, "stable", "fold")]
    if output is not None and output not in outputs and branch.sizes["point"]:
        raise unknown("output", output, outputs)
    # A delay equation has no space, so its speed is only its twin ring's.
    usual = ["period", "gap"] if "gap" in outputs else outputs[:2]
    shown = [output] if output in outputs else [n for n in usual if branch[n].notnull().any()]
    return [partial(_draw, branch, name, k == 0) for k, name in enumerate(shown or outputs[:1])]


def _draw(branch: xr.Dataset, name: str, first: bool, ax: Axes) -> None:
    along = branch.attrs["along"]
    x, y, stable, fold = (branch[column].values for column in (along, name, "stable", "fold"))
    ax.set(xlabel=along, ylabel=name)
    if not len(x):
        ax.set_title("no travelling wave")
        return
    # A fold belongs to the stretches on both of its sides.
    solid = (stable[:-1] | fold[:-1]) & (stable[1:] | fold[1:]) & (stable[:-1] | stable[1:])
    labels = {True: "stable", False: "unstable"}
    for links in np.split(np.arange(len(solid)), 1 + np.flatnonzero(np.diff(solid))):
        if len(links):
            points, is_solid = slice(links[0], links[-1] + 2), bool(solid[links[0]])
            style, colour = ("-", COLOURS[0]) if is_solid else ("--", COLOURS[1])
            ax.plot(x[points], y[points], style, color=colour, label=labels.pop(is_solid, None))
    if fold.any():
        ax.plot(x[fold], y[fold], "o", color=FAILED, label="fold")
    for values, set_scale in ((x, ax.set_xscale), (y[np.isfinite(y)], ax.set_yscale)):
        if len(values) and 0 < _WIDE * values.min() < values.max():
            set_scale("log")
    if first:
        ax.set_title(f"{branch.attrs['model']}: {branch.attrs['kind']}")
    if first and ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
