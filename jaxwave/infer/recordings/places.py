"""From where a firing was recorded to where it is in the model."""

import re

import numpy as np
import pandas as pd

from jaxwave.errors import InputError
from jaxwave.files import units
from jaxwave.files.cells import plain_label
from jaxwave.files.headers import Header
from jaxwave.files.table import Table, listed
from jaxwave.files.text import is_number
from jaxwave.infer.recordings.arrivals import Arrivals
from jaxwave.infer.recordings.columns import LINES
from jaxwave.infer.recordings.sites import key_of
from jaxwave.media.cable import Cable
from jaxwave.media.couplings import EdgeList, Graph
from jaxwave.media.fields import Spec
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model

# Coordinates are rounded, so even steps may differ by this share.
_EVEN = 0.02


def node_names(model: Model) -> tuple[str, ...] | None:
    names = model.coupling()._names() if isinstance(model, Lattice) else None
    # A user's coupling may have its own use for the word.
    return names if names is not None and len(names) == model.node_count() else None


def as_nodes(
    model: Model,
    table: Table,
    times: Arrivals,
    spacing: float | str | None,
    first: int | None,
    notes: list[str],
) -> tuple[str, np.ndarray]:
    """Each firing's "node", or on a cable its "position"."""
    sites, frame = times.sites, times.sites.frame
    if "population" in frame and frame.population.nunique() > 1:
        raise InputError(
            f"{table.sheet.source} has the populations {listed(frame.population.unique())}, and "
            "the model's nodes are one. Keep the rows of one population."
        )
    for kind in (kind for kind in sites.lines if frame[kind].nunique() > 1):
        notes.append(f"Each {kind} is taken as another run of the same model.")
    unused = [f"The spacing of {spacing} has no effect, since the times are at {{}}."]
    unused *= spacing is not None
    if (named := _by_name(model, table, times, first, notes)) is not None:
        notes += [note.format("named nodes") for note in unused]
        if sites.axes:
            notes.append("The nodes go by their names, so their positions are not used.")
        return "node", named[times.site]

    places, measure = _places(model, table, times, spacing, notes)
    positions = measure in ("mm", "position")

    def refuse(wrong: np.ndarray, cause: str) -> None:
        for k in np.flatnonzero(wrong)[:1]:
            line = table.sheet.place(table.lines[times.row[k]])
            raise InputError(
                f"{line}: {'position' if positions else 'node'} {places[k]:g} {cause}."
            )

    if positions and isinstance(model, Cable):
        length = float(model.extent())
        refuse(
            (places < 0) | (places > length * (1 + 1e-9)), f"is outside the cable, 0 to {length:g}"
        )
        notes += [note.format("positions on a cable") for note in unused]
        return "position", places

    nodes = places
    if positions and spacing is not None:
        nodes = places / (length_in_mm(spacing) if measure == "mm" else _plain_length(spacing))
    elif measure == "mm":
        steps = np.diff(np.unique(places.round(12)))
        if not len(steps) or np.ptp(steps) > 1e-6 * steps.min():
            raise InputError("The positions are not evenly spaced. Give --spacing, as in 100um.")
        nodes = (places - places.min()) / steps.mean()
        notes.append(f"Each position is taken as a node: they are {steps.mean():g} mm apart.")
    else:
        notes += [note.format("numbered nodes") for note in unused]
    if first is None and measure == "sender" and places.min() > 0:
        first = 1
        notes.append("Senders are numbered from 1, as in NEST; first_node=0 says otherwise.")
    nodes = nodes - Spec(shape="scalar", whole=True).accept("first_node", first or 0)
    advice = ". Give the distance between nodes with --spacing" if positions else ""
    refuse(np.abs(nodes - nodes.round()) > 1e-6, f"lies between nodes{advice}")
    count = model.node_count()
    refuse(
        (nodes < -0.5) | (nodes > count - 0.5),
        f"is outside the model's nodes, 0 to {count - 1}{advice}",
    )
    return "node", nodes.round().astype(int)


def _by_name(
    model: Model, table: Table, times: Arrivals, first: int | None, notes: list[str]
) -> np.ndarray | None:
    """Each site's node, or None if the sites do not go by the model's names."""
    frame, names = times.sites.frame, node_names(model) or ()
    has_numbers = "number" in frame
    if "label" not in frame or (has_numbers and first is not None):
        return None
    # A name as it is written comes first, since 1 and 01 may both be names.
    index = {key(name): k for key in (key_of, plain_label) for k, name in enumerate(names)}
    nodes = np.array([index.get(plain_label(x), index.get(key_of(x), -1)) for x in frame.label])
    if (nodes >= 0).all():
        if has_numbers and (nodes != frame.number).any():
            notes.append("The nodes go by their names; first_node=0 would take them as numbers.")
        return nodes
    if (nodes < 0).all() and (has_numbers or times.sites.axes):
        notes += ["The nodes go by their numbers, and not by name."] * (has_numbers and bool(names))
        return None
    # In a column of numbers, the fault is the cell that is not one.
    odd = (nodes < 0) & ~frame.label.map(is_number).to_numpy(bool)
    k = np.flatnonzero((odd if odd.any() else nodes < 0)[times.site])[0]
    line, label = table.sheet.place(table.lines[times.row[k]]), frame.label[times.site[k]]
    if not names:
        raise InputError(
            f"{line}: {label!r:.40} is not the number of a node, and the model's nodes have no "
            "names. Give --positions."
        )
    advice = " If the table numbers the nodes, give --first-node." * has_numbers
    raise InputError(f"{line}: {label!r:.40} is none of the nodes {listed(names)}.{advice}")


def _places(
    model: Model, table: Table, times: Arrivals, spacing: float | str | None, notes: list[str]
) -> tuple[np.ndarray, str]:
    """The positions or the nodes' numbers, whichever the model needs, and their measure."""
    sites, frame = times.sites, times.sites.frame
    if not sites.axes:
        # A header such as t_10 does not say that it is a node's.
        headers = [table.headers[k] for k in table.used if table.headers[k].place]
        is_open = headers and not any(re.search("n|cell", header.name) for header in headers)
        step = float(spacing) if spacing is not None and is_number(str(spacing)) else 0
        if is_open and step > 1 and not (times.place % step).any():
            notes.append("The numbers in the header are taken as positions, to fit the spacing.")
            return times.place, "position"
        return times.place, times.measure
    is_graph = isinstance(model, Lattice) and isinstance(model.coupling(), Graph | EdgeList)
    if "number" in frame and not isinstance(model, Cable) and (spacing is None or is_graph):
        if not is_graph and not _are_even(frame, sites.axes):
            raise InputError(
                f"In {table.sheet.source}, the nodes' positions do not follow their numbers in "
                "even steps. Give --spacing to go by position, or leave out the positions."
            )
        notes.append(
            "The nodes go by their numbers, since a graph has no positions."
            if is_graph
            else "The nodes go by their numbers, with which their positions agree."
        )
        is_nest = any(table.headers[k].name.startswith("sender") for k in table.used)
        return frame.number.to_numpy()[times.site], "sender" if is_nest else "node"
    if sites.fault:
        raise InputError(sites.fault)
    return times.place, times.measure


def _are_even(frame: pd.DataFrame, axes: list[str]) -> bool:
    lines = [kind for kind in LINES if kind in frame]
    ordered = frame.sort_values([*lines, "number"])
    within = ordered.duplicated(lines).to_numpy()[1:] if lines else slice(None)
    hops = np.diff(ordered.number)[within]
    steps = np.linalg.norm(np.diff(ordered[axes], axis=0), axis=1)[within]
    each = steps[hops > 0] / hops[hops > 0]
    return not steps[hops == 0].any() and (not len(each) or np.ptp(each) <= _EVEN * each.mean())


def length_in_mm(spacing: float | str) -> float:
    found = re.fullmatch(r"\s*([\d.eE+-]+)\s*(\D+)", str(spacing))
    unit = "" if found is None else Header.of(f"x ({found[2]})").unit
    if found is None or (factor := units.factor(unit, units.LENGTH)) is None:
        raise InputError(
            f"The table has units, so the spacing needs one, as in 100um, not {spacing}."
        )
    return _plain_length(found[1]) * factor


def _plain_length(spacing: float | str) -> float:
    try:
        value = float(spacing)
    except ValueError:
        raise InputError(
            f"The spacing must be a number in the table's unit, not {spacing}."
        ) from None
    return Spec(shape="scalar", above=0).accept("spacing", value)
