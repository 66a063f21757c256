"""A sheet's fitted maps, hatched where the data say nothing."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxwave.errors import InputError
from jaxwave.infer.result import Fit
from jaxwave.media.sheet import Sheet
from jaxwave.plots.style import DEAD, Panel, Tall

# More places than this would hide the map.
_MARKED = 300


def names(fit: Fit) -> list[str]:
    maps = [name for name, value in fit.estimate.items() if np.ndim(value) == 2]
    return maps if isinstance(fit.model, Sheet) else []


def panels(fit: Fit, *, errors: bool) -> list[Panel]:
    if not names(fit):
        raise InputError("This fit has no map. The picture of its estimates shows their errors.")
    return [Tall(_draw, fit, name, errors) for name in names(fit)]


def _draw(fit: Fit, name: str, errors: bool, ax: Axes) -> None:
    sheet = fit.model
    assert isinstance(sheet, Sheet)
    width, height = float(sheet.length), float(sheet.spacing()) * sheet.rows
    values = np.asarray((fit.stderr if errors else fit.estimate)[name])
    blind = np.isinf(fit.stderr[name])
    extent = 0, width, 0, height
    shade = partial(ax.contourf, levels=[0.5, 1.5], origin="lower", extent=extent)
    image = ax.imshow(values, cmap="magma" if errors else "viridis", origin="lower", extent=extent)
    ax.figure.colorbar(image, ax=ax, label=f"standard error of {name}" if errors else name)
    keys = []
    if blind.any():
        # A contour of a finer copy follows the entries' edges.
        fine = np.kron(blind, np.ones((8, 8)))
        shade(fine, colors=[(1, 1, 1, 0.6)], hatches=["//"])
        keys.append(Patch(facecolor="white", hatch="//", label="the data say nothing"))
    if not (tissue := sheet.tissue()).all():
        shade(np.kron(~tissue, np.ones((2, 2))), colors=[DEAD])
        keys.append(Patch(facecolor=DEAD, label="no tissue"))
    places = fit.table.filter(["x", "y"]).drop_duplicates()
    if "y" in places and len(places) <= _MARKED:
        ax.plot(places.x, places.y, "o", ms=2.5, mfc="white", mec="black", mew=0.4)
    if keys:
        ax.legend(handles=keys, loc="upper right", fontsize="small")
    title = f"{'Errors of the' if errors else 'The'} fitted map of {name}"
    ax.set(xlabel="x", ylabel="y", title=title, xlim=(0, width), ylim=(0, height))
