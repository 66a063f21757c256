"""The waves that `speeds` found in a recording."""

import re
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxwave.errors import InputError
from jaxwave.files.headers import Header
from jaxwave.plots.style import COLOURS, FAILED, Panel, Tall


def panels(waves: pd.DataFrame) -> list[Panel]:
    if "shape" in waves and "arrivals" in waves.attrs:
        return _planar_panels(waves, waves.attrs["arrivals"].table)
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


def _planar_panels(waves: pd.DataFrame, arrivals: pd.DataFrame) -> list[Panel]:
    """The wave that reaches most places, and the others of its recording in time."""
    if waves.empty:
        return [Tall(_places, arrivals, "No wave was found")]
    wave = waves.iloc[int(np.argmax(waves.places))]
    wave = wave.rename(lambda name: re.sub("_(mm|ms|m_per_s|deg)$", "", name))
    for label in arrivals.columns[: list(arrivals).index("x")]:
        arrivals = arrivals[arrivals[label] == wave[label]]
    return [Tall(_front, wave, arrivals), partial(_travel, wave, arrivals)]


def _places(arrivals: pd.DataFrame, title: str, ax: Axes) -> None:
    size = np.clip(45_000 / len(arrivals), 0.5, 40)
    marker = "s" if size < 40 else "o"
    dots = ax.scatter(arrivals.x, arrivals.y, size, arrivals.time, marker=marker, lw=0)
    dots.set_rasterized(size < 40)
    ax.figure.colorbar(dots, ax=ax, label="arrival time")
    ax.set(xlabel="x", ylabel="y", title=title, aspect="equal")


def _front(wave: pd.Series, arrivals: pd.DataFrame, ax: Axes) -> None:
    own = arrivals[arrivals.wave == wave.trial]
    speed = f"{wave.speed:.4g} \u00b1 {wave.speed_error:.2g}"
    _places(own, f"Wave {wave.trial}: a {wave['shape']}, at a speed of {speed}", ax)
    x, y = np.meshgrid(*(np.linspace(z.min(), z.max(), 80) for z in (own.x, own.y)))
    ax.contour(x, y, _distances(wave, x, y), 6, colors="0.4", linewidths=0.6)
    if np.isnan(wave.direction):
        errors = 2 * wave.source_y_error, 2 * wave.source_x_error
        ax.errorbar(wave.source_x, wave.source_y, *errors, fmt="*", ms=10, color=FAILED)
    else:
        way = np.exp(1j * np.radians(wave.direction))
        ax.quiver(x.mean(), y.mean(), way.real, way.imag, color=FAILED, scale=5, pivot="middle")


def _distances(wave: pd.Series, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    if wave["shape"] == "ring":
        return np.hypot(x - wave.source_x, y - wave.source_y)
    return x * np.cos(np.radians(wave.direction)) + y * np.sin(np.radians(wave.direction))


def _travel(wave: pd.Series, arrivals: pd.DataFrame, ax: Axes) -> None:
    rows = arrivals.assign(far=_distances(wave, arrivals.x.to_numpy(), arrivals.y.to_numpy()))
    own = rows[rows.wave == wave.trial].sort_values("far")
    margin = np.ptp(own.time) / 2
    rest = rows[rows.time.between(own.time.min() - margin, own.time.max() + margin)].drop(own.index)
    size = float(np.clip(60 / np.sqrt(len(own)), 0.5, 3.5))
    ax.plot(own.far, own.time, "o", ms=size, mew=0, color=COLOURS[0], rasterized=size < 1)
    ax.plot(own.far, own.fitted, color=COLOURS[1])
    if len(rest):
        ax.plot(rest.far, rest.time, "x", ms=3, color="0.6", label="not in this wave")
        ax.legend(loc="lower right")
    along = "from the source" if wave["shape"] == "ring" else "along the wave's direction"
    ax.set(xlabel=f"distance {along}", ylabel="arrival time")
