"""A sweep as curves with error bars, or as a heat map. Both mark where it failed."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from matplotlib.typing import ColorType

from jaxwave.errors import InputError, unknown
from jaxwave.media.record import Readout
from jaxwave.media.status import Status
from jaxwave.observe.beats import BEAT
from jaxwave.plots.samples import scatter
from jaxwave.plots.style import COLOURS, DEAD, FAILED, Panel
from jaxwave.sweeps.points.grid import POINT

# A second axis this short is drawn as a few curves, if the first is long enough to make one.
_FEW, _MANY = 4, 8
_MOST_POINTS = 250_000


def panels(grid: xr.Dataset, kind: str | None, output: str | None) -> list[Panel]:
    if kind not in (None, "curve", "map"):
        raise unknown("kind of picture", kind, ["curve", "map"], "a sweep")
    if "status" not in grid:
        raise InputError("This Dataset has no status, so it is not the result of a sweep.")
    # Zarr keeps no order among its arrays.
    names = [name for name in grid.attrs.get("outputs", "").split() if name in grid] + list(grid)
    drawable = [str(k) for k in dict.fromkeys(names) if grid[k].dims == grid.status.dims]
    if output is None:
        # A flag of an unfinished store is a float too.
        numbers = (k for k in drawable if grid[k].dtype.kind == "f" and k not in Readout.flags)
        output = next(numbers, "status")
    if output in grid and grid[output].dims == (*grid.status.dims, BEAT):
        return [_of_beats(grid, output)]
    if output not in drawable:
        raise unknown("output", output, drawable)
    if POINT in grid.status.dims:
        return [_samples(grid, output)]
    shown = _shown(_thinned(grid), output)
    sizes = shown.value.shape
    require_drawable(len(sizes))
    if kind == "map" and len(sizes) != 2:
        raise InputError("A map needs two axes with more than one value each.")
    if kind is None:
        kind = "curve" if len(sizes) == 1 or (min(sizes) <= _FEW and max(sizes) > _MANY) else "map"
    return [partial(_curves if kind == "curve" else _map, shown, output)]


def require_drawable(axes: int) -> None:
    if not 1 <= axes <= 2:
        raise InputError(
            f"A picture needs one or two axes that vary, and this sweep has {axes}. "
            "Hold the others with `jaxwave plot STORE --at NAME=VALUE`, or in Python with .sel()."
        )


def _thinned(grid: xr.Dataset) -> xr.Dataset:
    """No more points than a picture can show, since a store may not fit in memory."""
    lengths = {axis: n for axis, n in grid.status.sizes.items() if n > 1 and axis != "seed"}
    require_drawable(max(1, len(lengths)))
    most = _MOST_POINTS ** (1 / max(1, len(lengths)))
    return grid.isel(
        {axis: slice(None, None, int(np.ceil(n / most))) for axis, n in lengths.items()}
    )


def _marked(grid: xr.Dataset, output: str) -> xr.Dataset:
    """The value, its error, and why a point has none. Seeds are averaged as repeats."""
    value, good = grid[output].astype(float), grid.status == Status.OK
    waiting = grid.status == Status.NOT_COMPUTED
    marks = xr.Dataset(
        {
            "failed": ~good & ~waiting,
            "dead": (grid.get("propagates", good) == 0) & good,
            "waiting": waiting,
        },
        attrs={"title": grid.attrs.get("model", "")},
    )
    value = value.where(good | ((output == "status") & ~waiting))
    error = grid.get(f"{output}_std", value * np.nan)
    if value.sizes.get("seed", 1) > 1 and value.size > value.sizes["seed"]:
        value, error = value.mean("seed", skipna=False), value.std("seed", skipna=False)
        marks = marks.any("seed", keep_attrs=True)
    return marks.assign(value=value, error=error)


def _samples(grid: xr.Dataset, output: str) -> Panel:
    """The rows of a table, and any other axes, as dots."""
    shown = _marked(_thinned(grid), output)
    names = [str(k) for k in shown.coords if k != POINT and len(np.unique(shown[k])) > 1]
    require_drawable(len(names))
    return partial(scatter, shown, names, output)


def _of_beats(grid: xr.Dataset, output: str) -> Panel:
    """A dot for each beat, so that alternans shows as a fork."""
    varied = [name for name in grid.coords if name not in (BEAT, POINT)]
    varied = [name for name in varied if len(np.unique(grid[name])) > 1]
    if len(varied) != 1:
        raise InputError(
            f"A picture of {output} needs one axis that varies, and this sweep has {len(varied)}."
        )
    grid = _thinned(grid)

    def draw(ax: Axes) -> None:
        columns = xr.broadcast(grid[output], grid[varied[0]], grid[BEAT])
        y, x, beat = (column.values.ravel() for column in columns)
        dots = ax.scatter(x, y, c=beat, s=14, cmap="viridis_r")
        ax.figure.colorbar(dots, ax=ax, label=BEAT, ticks=MaxNLocator(integer=True))
        none = xr.zeros_like(grid.status)
        for marker, label, marked in (
            ("o", "a beat was blocked", grid.get("blocked_count", none) > 0),
            ("x", "no result", grid.status != Status.OK),
        ):
            where = grid[varied[0]].broadcast_like(marked).values[marked.values]
            if len(where):
                _at_foot(ax, where, 0.02, marker, "0.3", label)
                ax.legend()
        _label_axis(ax, "x", grid[varied[0]])
        ax.set(ylabel=output, title=grid.attrs.get("model", ""))
        ax.margins(y=0.1)

    return draw


def _shown(grid: xr.Dataset, output: str) -> xr.Dataset:
    """The marks on sorted axes, without those that do not vary."""
    shown = _marked(grid, output)
    for axis in shown.value.dims:
        shown = (
            shown.isel({axis: np.isfinite(shown[axis].values)}).sortby(axis).drop_duplicates(axis)
        )
    single = [axis for axis in shown.value.dims if shown.sizes[axis] == 1]
    return shown.squeeze(single[shown.value.size == 1 :], drop=True)


def _is_geometric(values: np.ndarray) -> bool:
    if len(values) < 4 or values[0] <= 0 or values[-1] < 3 * values[0]:
        return False
    return bool(np.allclose(np.diff(np.log(values)), np.log(values[1] / values[0]), rtol=0.05))


def _label_axis(ax: Axes, letter: str, coordinate: xr.DataArray) -> None:
    axis = getattr(ax, f"{letter}axis")
    axis.set_label_text(str(coordinate.name))
    if _is_geometric(coordinate.values):
        ax.set(**{f"{letter}scale": "log"})
        few_decades = coordinate.values[-1] < 2000 * coordinate.values[0]
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if few_decades else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    elif coordinate.dtype.kind == "i":
        axis.set_major_locator(MaxNLocator(integer=True))


def _at_foot(
    ax: Axes, x: np.ndarray, height: float, marker: str, colour: ColorType, label: str | None = None
) -> None:
    """Marks points that have no value, at a share of the axes' height."""
    y, frame = np.full(len(x), height), ax.get_xaxis_transform()
    ax.plot(x, y, marker, color=colour, mfc="white", ms=4, transform=frame, label=label)


def _curves(shown: xr.Dataset, output: str, ax: Axes) -> None:
    along, *others = sorted(shown.value.dims, key=lambda axis: -shown.sizes[axis])
    lines = [shown.isel({axis: k}) for axis in others for k in range(shown.sizes[axis])] or [shown]
    colours: list[ColorType] = list(COLOURS)
    if len(lines) > len(COLOURS):
        colours = list(colormaps["viridis"](np.linspace(0, 0.9, len(lines))))
    x = shown[along].values
    for k, (line, colour) in enumerate(zip(lines, colours, strict=False)):
        label = f"{others[0]} = {line[others[0]].item():.6g}" if others else None
        error = line.error.values if np.isfinite(line.error).any() else None
        ax.errorbar(x, line.value, error, color=colour, marker="o", ms=4, capsize=2, label=label)
        dead = line.dead.values
        ax.plot(x[dead], line.value[dead], "o", color=colour, mfc="white", ms=4, zorder=3)
        for marker, missing in (
            ("o", dead & np.isnan(line.value.values)),
            ("x", line.failed.values),
            ("|", line.waiting.values),
        ):
            _at_foot(ax, x[missing], 0.02 + 0.02 * k, marker, colour)
    for marker, label, name in (
        ("o", "no propagation", "dead"),
        ("x", "computation failed", "failed"),
        ("|", "not computed yet", "waiting"),
    ):
        if shown[name].any():
            ax.plot([], [], marker, color="0.3", mfc="white", ms=4, label=label)
    _label_axis(ax, "x", shown[along])
    spread = " (bars: standard deviation)" if np.isfinite(shown.error).any() else ""
    ax.set(ylabel=output + spread, title=shown.title)
    ax.margins(y=0.1)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()


def _edges(centres: np.ndarray) -> np.ndarray:
    if _is_geometric(centres):
        return np.exp(_edges(np.log(centres) - np.log(centres[-1]))) * centres[-1]
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _map(shown: xr.Dataset, output: str, ax: Axes) -> None:
    across, up = shown.value.dims
    x, y = shown[across].values, shown[up].values
    value, dead, failed = (
        shown[k].transpose(up, across).values for k in ("value", "dead", "failed")
    )
    mesh = ax.pcolormesh(_edges(x), _edges(y), value, cmap="viridis", rasterized=True)
    if np.isfinite(value).any():
        ax.figure.colorbar(mesh, ax=ax, label=output)
    legend: list[Artist] = []
    if dead.any():
        # Where a dead wave still has a value, hatching lets it show through.
        hatched = np.isfinite(value[dead]).any()
        face, edge, hatch = ("none", "0.75", "////") if hatched else (DEAD, "none", None)
        rows, columns = np.nonzero(dead)
        xs, ys = (
            _edges(x)[columns[:, None] + np.array([0, 1, 1, 0])],
            _edges(y)[rows[:, None] + np.array([0, 0, 1, 1])],
        )
        cells = list(np.stack([xs, ys], axis=-1))
        shading = PolyCollection(
            cells, facecolor=face, edgecolor=edge, hatch=hatch, linewidth=0, antialiased=False
        )
        ax.add_collection(shading)
        legend.append(
            Patch(facecolor=face, edgecolor=edge, hatch=hatch, linewidth=0, label="no propagation")
        )
    if failed.any():
        rows, columns = np.nonzero(failed)
        legend += ax.plot(x[columns], y[rows], "x", color=FAILED, label="computation failed")
    if shown.waiting.any():
        legend.append(Patch(facecolor="white", edgecolor="0.6", label="not computed yet"))
    _label_axis(ax, "x", shown[across])
    _label_axis(ax, "y", shown[up])
    ax.set_title(shown.title, loc="left")
    if legend:
        ax.legend(
            handles=legend,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=3,
            columnspacing=1,
            fontsize="small",
            frameon=False,
            borderaxespad=0,
        )
