"""The waves that `speeds` found in a recording."""

from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from jaxwave.errors import InputError
from jaxwave.files.headers import Header
from jaxwave.plots.style import COLOURS, Panel


def panels(waves: pd.DataFrame) -> list[Panel]:
    if "direction" not in waves:
        raise InputError("This table has no direction, so it is not the result of speeds.")
    return [partial(_arrivals, waves)]


def _arrivals(waves: pd.DataFrame, ax: Axes) -> None:
    places = {name: place for name in waves if (place := Header.of(name).place)}
    times = waves[list(places)].sub(waves[list(places)].min(axis=1), axis=0)
    for way, colour, marker in zip(("forward", "backward"), COLOURS, "os", strict=False):
        rows = times[waves.direction == way].to_numpy(float)
        where = [place for place, _ in places.values()]
        lines = ax.plot(where, rows.T, color=colour, marker=marker, ms=3, lw=0.7, alpha=0.7)
        if lines:
            lines[0].set_label(f"{len(rows)} {way}")
            ax.legend(frameon=False)
    in_mm = any(has_unit for _, has_unit in places.values())
    measure = "position, mm" if in_mm else "position" if "slope" in waves else "node"
    ax.set(xlabel=measure, ylabel="time since the first arrival, ms")
    ax.set_title("Waves in the recording" if len(waves) else "No wave was found")
