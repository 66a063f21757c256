"""A run as a space-time raster and as traces."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxwave.errors import InputError, unknown
from jaxwave.media.status import Status
from jaxwave.plots.style import COLOURS, Panel
from jaxwave.runs.simulate import Run

# With no more nodes than this, each gets rows of pixels of its own.
_DISTINCT_NODES = 300


def panels(run: Run, kind: str | None, output: str | None) -> list[Panel]:
    if np.ndim(run.status):
        raise InputError("This is a batch of runs; plot one of them.")
    if run.status != Status.OK:
        raise InputError(f"This run has nothing to draw: {Status(int(run.status)).label}.")
    drawings = {"raster": _raster, "traces": _traces, "intervals": _intervals}
    if kind is not None and kind not in drawings:
        raise unknown("kind of picture", kind, drawings, "a run")
    variable = run.model.variables[0] if output is None else output
    if variable not in run.model.variables:
        raise unknown("variable", variable, run.model.variables, run.model.title())
    if run.traces is None and (kind == "traces" or output is not None):
        raise InputError("This run kept no traces; use simulate(model, traces=True).")
    fitting = {
        "raster": True,
        "traces": run.traces is not None,
        "intervals": run.crossings is not None,
    }
    chosen = [kind] if kind else [name for name, fits in fitting.items() if fits]
    return [partial(drawings[name], run, variable) for name in chosen]


def _raster(run: Run, variable: str, ax: Axes) -> None:
    times = np.asarray(run.firing_times)
    nodes = len(times)
    span = (float(np.nanmin(times, initial=0.0)), float(run.end))
    if run.times is not None:
        span = (float(run.times[0]), float(run.times[-1]))
    if run.traces is not None and run.trace_nodes == tuple(range(nodes)):
        extent = (*span, -0.5, nodes - 0.5)
        values = np.asarray(run.traces[variable]).T
        image = ax.imshow(values, "Oranges", aspect="auto", origin="lower", extent=extent)
        if nodes <= _DISTINCT_NODES:
            image.set_interpolation("nearest")
        ax.figure.colorbar(image, ax=ax, label=variable)
    node, column = np.nonzero(~np.isnan(times))
    height = float(np.clip(150 / nodes, 1.2, 8))
    ax.plot(times[node, column], node, "|", color="black", markersize=height, clip_on=True)
    margin = 0.005 * (span[1] - span[0]) * (run.times is None)
    ax.set(xlim=(span[0] - margin, span[1]), ylim=(-0.5, nodes - 0.5), xlabel="time", ylabel="node")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_title(f"{run.model.title()}: {'firings' if len(node) else 'no node fired'}")


def _traces(run: Run, variable: str, ax: Axes) -> None:
    assert run.traces is not None
    count = len(run.trace_nodes)
    columns = range(count) if count <= len(COLOURS) else (0, count // 2, count - 1)
    for column, colour in zip(columns, COLOURS, strict=False):
        label = f"node {run.trace_nodes[column]}"
        trace = np.asarray(run.traces[variable][:, column])
        ax.plot(np.asarray(run.times), trace, color=colour, linewidth=1.2, label=label)
    ax.set(xlabel="time", ylabel=variable)
    ax.margins(x=0)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=len(COLOURS), frameon=False)


def _intervals(run: Run, variable: str, ax: Axes) -> None:
    intervals = np.diff(np.asarray(run.firing_times)[:, 0])
    ax.plot(np.arange(1, len(intervals) + 1), intervals, "o-", color=COLOURS[0], ms=3, lw=0.5)
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.set(xlabel="node", ylabel="interval since\nthe node before")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
