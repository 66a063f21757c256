"""A fitted network: its links by weight, and those that the data do not fix."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from jaxwave.media.couplings import Coupling
from jaxwave.plots.layout import layout
from jaxwave.plots.style import COLOURS, FAILED

_NAMED = 40
_ARROWS = 400
# Beyond so many links, a drawing of each is too heavy for a PDF.
_RASTERED = 3000
_HELD, _REMOVED = "0.55", "0.8"


def draw(coupling: Coupling, fitted: pd.DataFrame | None, ax: Axes) -> None:
    """`fitted` has a row for each free link, under its place in `coupling.links()`."""
    senders, receivers, weights = map(np.asarray, coupling.links())
    free, loose = np.zeros((2, len(weights)), bool)
    if fitted is not None:
        free[fitted.index] = True
        flags = fitted.select_dtypes("boolean").fillna(True).to_numpy(bool)
        loose[fitted.index] = ~flags.all(axis=1)
    shown = (weights != 0) | free
    senders, receivers, weights, free, loose = (
        each[shown] for each in (senders, receivers, weights, free, loose)
    )
    sizes, nodes = np.abs(weights), coupling.nodes
    places = layout(nodes, senders, receivers, sizes)
    kinds = {
        "at 0": (~loose & (sizes == 0), _REMOVED),
        "not fitted": (~free, _HELD if free.any() else COLOURS[0]),
        "fitted": (free & ~loose & (weights > 0), COLOURS[0]),
        "negative": (free & ~loose & (weights < 0), COLOURS[2]),
        "not fixed by the data": (loose, FAILED),
    }
    # One outlier must not make all other links faint.
    full = np.quantile(sizes[sizes > 0], 0.99) if sizes.any() else 1.0
    shares = np.minimum(sizes / full, 1)
    crowding = np.clip(np.sqrt(150 / max(shares.sum(), nodes)), 0.2, 1)
    widths = crowding * (0.4 + 2.4 * shares)
    is_dense = len(sizes) > 10 * nodes
    opacity = 0.02 + 0.9 * shares**0.7 if is_dense else 0.45 + 0.5 * shares
    if not is_dense:
        widths = np.where(loose, np.maximum(widths, 1.2 * crowding), widths)
        opacity = np.where(loose, 1.0, opacity)

    extent = max(np.ptp(places), 1.0)
    paths = _arcs(places[senders], places[receivers], extent)
    colours = np.zeros((len(sizes), 4))
    for chosen, colour in kinds.values():
        colours[chosen] = to_rgba_array(colour)
    colours[:, 3] = opacity
    order = np.lexsort((sizes, loose))
    rastered = len(sizes) > _RASTERED
    ax.add_collection(
        LineCollection(
            list(paths[order]), colors=colours[order], linewidths=widths[order], rasterized=rastered
        )
    )
    if len(sizes) <= _ARROWS:
        heads = _heads(paths, extent * crowding * (0.012 + 0.012 * shares))
        ax.add_collection(PolyCollection(list(heads), facecolors=colours, linewidths=0))
    elif loose.any():
        # Among so many, a thin line's colour does not show.
        size = np.clip(40 / np.sqrt(loose.sum()), 1.2, 5)
        middles = paths[loose, paths.shape[1] // 2].T
        ax.plot(*middles, "x", color=FAILED, ms=size, mew=size / 4, rasterized=rastered)

    _nodes(coupling, places, ax)
    handles = [
        Line2D([], [], color=colour, label=f"{label} ({chosen.sum():,})")
        for label, (chosen, colour) in kinds.items()
        if chosen.any() and free.any()
    ]
    if handles:
        ax.legend(
            handles=handles, frameon=False, ncols=3, loc="upper center", bbox_to_anchor=(0.5, 0)
        )
    title = f"{nodes:,} nodes and {np.count_nonzero(sizes):,} links, wider for more weight"
    ax.set_title(title)
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.06)
    ax.set_axis_off()


def _nodes(coupling: Coupling, places: np.ndarray, ax: Axes) -> None:
    nodes = coupling.nodes
    area = np.clip(1500 / nodes, 0.3, 30)
    ax.scatter(
        places[:, 0],
        places[:, 1],
        area,
        color="0.15",
        linewidths=0,
        zorder=3,
        rasterized=nodes > _RASTERED,
    )
    box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "0.4", "linewidth": 0.6}
    for (x, y), name in zip(places, coupling._names() or range(nodes), strict=True):
        if nodes <= _NAMED:
            label = f"{name!s:.16}".replace("$", r"\$")
            ax.text(x, y, label, ha="center", va="center", size=8, bbox=box, zorder=4)


def _arcs(starts: np.ndarray, ends: np.ndarray, extent: float) -> np.ndarray:
    """[links, points, 2]. Each keeps to its right, so that the way back does not cover it."""
    along = np.linspace(0, 1, 25 if len(starts) <= _ARROWS else 7)
    start, end = (each @ [1, 1j] for each in (starts, ends))
    # On a long ring or line, links are short and would hide behind their nodes.
    spans, bulges = np.abs(end - start) / extent + 1e-9, np.full(len(start), 0.4)
    if 0 < len(start) <= _RASTERED and (usual := np.median(spans)) < 1 / 60:
        bulges = np.maximum(bulges, np.minimum(1 / (12 * usual), 1 / (5 * spans)))
    bend = along - 1j * bulges[:, None] * along * (1 - along)
    points = start[:, None] + (end - start)[:, None] * bend
    # A link from a node to itself is a small loop.
    points[start == end] += 0.03j * extent * (1 - np.exp(2j * np.pi * along))
    return np.stack([points.real, points.imag], axis=-1)


def _heads(paths: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Two thirds of the way along, where no node's label hides them."""
    points = paths @ [1, 1j]
    at, step = points[:, 16], points[:, 17] - points[:, 15]
    corners = at[:, None] + (sizes * step / np.abs(step))[:, None] * [0.6, -0.6 + 0.4j, -0.6 - 0.4j]
    return np.stack([corners.real, corners.imag], axis=-1)
