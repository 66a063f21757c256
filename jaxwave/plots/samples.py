"""A sweep over a table of points, as dots."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxwave.plots.style import COLOURS, FAILED

_MARKS = {
    "dead": ("no propagation", {"marker": "o", "color": "0.6", "mfc": "white"}),
    "failed": ("computation failed", {"marker": "x", "color": FAILED}),
    "waiting": ("not computed yet", {"marker": ".", "color": "0.8"}),
}


def scatter(shown: xr.Dataset, names: list[str], output: str, ax: Axes) -> None:
    """Against one parameter, or in colour over two."""

    def flat(name: str) -> np.ndarray:
        return shown[name].variable.set_dims(shown.value.sizes).values.ravel()

    places, value = [flat(name) for name in names], flat("value")
    size = float(np.clip(100 / np.sqrt(value.size), 1.5, 6))
    if len(names) == 2:
        dots = ax.scatter(places[0], places[1], s=size**2, c=value, linewidths=0)
        if np.isfinite(value).any():
            ax.figure.colorbar(dots, ax=ax, label=output)
        heights, frame = places[1], ax.transData
    else:
        ax.plot(places[0], value, "o", color=COLOURS[0], ms=size)
        heights, frame = np.full(value.size, 0.02), ax.get_xaxis_transform()
    for name, (label, style) in _MARKS.items():
        if (marked := flat(name)).any():
            x, y = places[0][marked], heights[marked]
            ax.plot(x, y, ls="none", ms=size, transform=frame, label=label, **style)  # type: ignore[arg-type]
    for letter, values in zip("xy", places, strict=False):
        low, middle, high = np.nanquantile(values, [0, 0.5, 1])
        if low > 0 and middle - low < 0.3 * (high - low):
            ax.set(**{f"{letter}scale": "log"})
    ax.set(xlabel=names[0], ylabel=[*names, output][1])
    ax.set_title(shown.title, loc="left")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small"
        )
