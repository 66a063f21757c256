"""A run as a space-time raster and as traces."""

import dataclasses
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxwave.errors import InputError, unknown
from jaxwave.media.cable import Cable
from jaxwave.media.sheet import Sheet
from jaxwave.media.status import Status
from jaxwave.plots import sheets
from jaxwave.plots.style import COLOURS, Panel
from jaxwave.runs.simulate import Run

# With no more nodes than this, each gets rows of pixels of its own.
_DISTINCT_NODES = 300


def panels(run: Run, kind: str | None, output: str | None) -> list[Panel]:
    if np.ndim(run.status):
        raise InputError("This is a batch of runs; plot one of them.")
    if run.failure is not None and run.failure.time > 0:
        return [partial(_marked, run, draw) for draw in panels(_until_failure(run), kind, output)]
    if run.status != Status.OK:
        raise InputError(f"This run has nothing to draw: {Status(int(run.status)).label}.")
    drawings = {"raster": _raster, "traces": _traces, "intervals": _intervals, "phase": _phase}
    variable = run.model.variables[0] if output is None else output
    if variable not in run.model.variables:
        raise unknown("variable", variable, run.model.variables, run.model.title())
    if isinstance(run.model, Sheet) and kind != "traces":
        return sheets.panels(run, kind, variable)
    if kind is not None and kind not in drawings:
        raise unknown("kind of picture", kind, drawings, "a run")
    if run.traces is None and (kind in ("traces", "phase") or output is not None):
        raise InputError("This run kept no traces; use simulate(model, traces=True).")
    if kind == "phase" and len(run.model.variables) < 2:
        raise InputError(f"A phase plane needs two variables, and {run.model.title()} has one.")
    alone = run.model.node_count() == 1 and run.traces is not None
    fitting = {
        "raster": not alone,
        "traces": run.traces is not None,
        "intervals": run.crossings is not None,
        "phase": alone and len(run.model.variables) > 1,
    }
    chosen = [kind] if kind else [name for name, fits in fitting.items() if fits]
    return [partial(drawings[name], run, variable) for name in chosen]


def _until_failure(run: Run) -> Run:
    assert run.failure is not None
    kept = {name: getattr(run.failure, name) for name in ("firing_times", "times", "traces")}
    if kept["times"] is not None and len(kept["times"]) < 2:
        kept |= {"times": None, "traces": None}
    kept |= {"status": Status.OK, "end": run.failure.time, "final": None, "failure": None}
    return dataclasses.replace(run, **kept)


def _marked(run: Run, draw: Panel, ax: Axes) -> None:
    assert run.failure is not None
    draw(ax)
    words = f"FAILED after t = {run.failure.time:.4g}: {run.failure.status.label}"
    ax.text(
        0.02,
        0.96,
        words,
        transform=ax.transAxes,
        va="top",
        color="white",
        bbox={"color": "firebrick"},
    )


def _places(run: Run) -> tuple[str, float, float]:
    """What a node's place is called, the first one's, and the distance to the next."""
    if isinstance(run.model, Cable):
        return "x", float(run.model.spacing()) / 2, float(run.model.spacing())
    return "node", 0, 1


def _raster(run: Run, variable: str, ax: Axes) -> None:
    times = np.asarray(run.firing_times)
    nodes, (label, first, spacing) = len(times), _places(run)
    ends = (first - spacing / 2, first + (nodes - 0.5) * spacing)
    span = (float(np.nanmin(times, initial=0.0)), float(run.end))
    if run.times is not None:
        span = (float(run.times[0]), float(run.times[-1]))
    if run.traces is not None and run.trace_nodes == tuple(range(nodes)):
        extent = (*span, *ends)
        values = np.asarray(run.traces[variable]).T
        image = ax.imshow(values, "Oranges", aspect="auto", origin="lower", extent=extent)
        if nodes <= _DISTINCT_NODES:
            image.set_interpolation("nearest")
        ax.figure.colorbar(image, ax=ax, label=variable)
    node, column = np.nonzero(~np.isnan(times))
    height = float(np.clip(150 / nodes, 1.2, 8))
    ax.plot(
        times[node, column],
        first + spacing * node,
        "|",
        color="black",
        markersize=height,
        clip_on=True,
    )
    margin = 0.005 * (span[1] - span[0]) * (run.times is None)
    ax.set(xlim=(span[0] - margin, span[1]), ylim=ends, xlabel="time", ylabel=label)
    ax.yaxis.set_major_locator(MaxNLocator(integer=label == "node"))
    ax.set_title(f"{run.model.title()}: {'firings' if len(node) else 'no node fired'}")


def _traces(run: Run, variable: str, ax: Axes) -> None:
    assert run.traces is not None and run.times is not None
    count = len(run.trace_nodes)
    columns = range(count) if count <= len(COLOURS) else (0, count // 2, count - 1)
    name, first, spacing = _places(run)
    for column, colour in zip(columns, COLOURS, strict=False):
        place = first + spacing * run.trace_nodes[column]
        label = f"node {place}" if name == "node" else f"x = {place:.3g}"
        if isinstance(run.model, Sheet):
            x, y = (float(z.ravel()[run.trace_nodes[column]]) for z in run.model.positions())
            label = f"x = {x:.3g}, y = {y:.3g}"
        trace = np.asarray(run.traces[variable][:, column])
        ax.plot(np.asarray(run.times), trace, color=colour, linewidth=1.2, label=label)
    ax.set(xlabel="time", ylabel=variable)
    ax.margins(x=0)
    if run.model.node_count() == 1:
        firings = np.asarray(run.firing_times[0])
        ax.plot(firings, np.full_like(firings, getattr(run.model, "threshold", 0)), "k.", ms=4)
        ax.set(xlim=(run.times[0], run.times[-1]), title=f"{run.model.title()}: dots are firings")
        return
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=len(COLOURS), frameon=False)


def _phase(run: Run, variable: str, ax: Axes) -> None:
    assert run.traces is not None
    other = next(name for name in run.model.variables if name != variable)
    across, up = (np.asarray(run.traces[name][:, 0]) for name in (variable, other))
    ax.plot(across, up, ".", color=COLOURS[0], markersize=0.6, rasterized=True)
    ax.set(xlabel=variable, ylabel=other)


def _intervals(run: Run, variable: str, ax: Axes) -> None:
    intervals = np.diff(np.asarray(run.firing_times)[:, 0])
    ax.plot(np.arange(1, len(intervals) + 1), intervals, "o-", color=COLOURS[0], ms=3, lw=0.5)
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.set(xlabel="node", ylabel="interval since\nthe node before")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
