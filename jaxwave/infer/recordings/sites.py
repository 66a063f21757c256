"""The distinct places of a recording: what each is called, where it is, and on which line."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxwave.errors import InputError
from jaxwave.files.cells import is_missing, plain_label, written
from jaxwave.files.table import Source, Table, listed, read_table
from jaxwave.files.text import as_number, is_number
from jaxwave.files.units import LENGTH
from jaxwave.infer.recordings.columns import ELECTRODES, LINES, NAMES, Columns, combined
from jaxwave.infer.recordings.geometry import distances_along

_AXES = ["x", "y", "z"]
# The well, and the electrode's column and row.
_AXION = re.compile(r"([A-Za-z]\d{1,2})_(\d\d)")
ALONG_PATH = "Positions are distances along the path"


class Sites(NamedTuple):
    """`frame` has a row for each site, with whichever of these columns the table gives.

    They are a `label`, a node's `number`, the coordinates x, y and z, the `distance` along the
    line, and the labels that `lines` lists.
    """

    frame: pd.DataFrame
    in_mm: bool = False
    # Why there is no distance, though there are coordinates.
    fault: str = ""

    @property
    def lines(self) -> list[str]:
        return [kind for kind in LINES if kind in self.frame]

    @property
    def axes(self) -> list[str]:
        return [axis for axis in _AXES if axis in self.frame]

    def line_numbers(self) -> np.ndarray:
        """For each site. They follow the order of the lines' labels."""
        if not self.lines:
            return np.zeros(len(self.frame), int)
        return self.frame.groupby(self.lines).ngroup().to_numpy()


class Positions(NamedTuple):
    table: Table
    columns: Columns
    ids: list[int]

    def names(self) -> list[str]:
        return list(self.table.groups(self.ids[0], fill=False).names)


def read_positions(data: Source) -> Positions:
    names = (*ELECTRODES, *LINES["channel"])
    table = read_table(
        data,
        lambda header: header.role in ("node", "position", *names) or bool(header.axis),
        if_headless="Give it one, as in electrode,x_um,y_um.",
    )
    if table.sheet.source == "The table":
        table.sheet = table.sheet._replace(source="The table of positions")
    columns = Columns(table)
    ids = id_columns(columns) or [k for k in [columns.named(NAMES)] if k is not None]
    if not ids or not columns.coordinates():
        raise InputError(
            f"{table.sheet.source} needs the columns electrode (or node), and position or x and y, "
            f"but its columns are {', '.join(repr(header.text) for header in table.headers[:12])}."
        )
    return Positions(table, columns, ids)


def id_columns(columns: Columns) -> list[int]:
    """The columns that could say which node or electrode a row is of, the likeliest first."""
    names = (*ELECTRODES, *LINES["channel"], *LINES["unit"])
    return [k for k in (columns.node(), *(columns.named([n]) for n in names)) if k is not None]


def key_of(label: str) -> str:
    """Labels match regardless of case and spacing, and numbers however they are written."""
    return written(as_number(label)) if is_number(label) else plain_label(label)


def sites_of(
    columns: Columns, rows: np.ndarray | slice, label: int | None, is_node: bool = False
) -> tuple[np.ndarray, Sites]:
    """Each of these rows' site, and the sites."""
    table, every = columns.table, np.arange(len(columns.table))[rows]
    parts = {kind: columns.parts(k) for kind, k in columns.lines().items() if k != label}
    if label is not None:
        parts["label"] = table.groups(label, fill=False)
    coded = {name: (codes[rows], names) for name, (codes, names) in parts.items()}
    axes, lengths = dict(zip(_AXES, columns.coordinates(), strict=False)), set()
    for axis, k in axes.items():
        header, own = table.headers[k], columns.factors("length", table.headers[k], LENGTH)
        values = table.numbers(k)
        values *= header.factor(LENGTH, "length") if own is None else own
        coded[axis] = pd.factorize(values[rows], use_na_sentinel=False)
        lengths.add(bool(header.unit) or own is not None)
    if len(lengths) > 1:
        raise InputError(f"In {table.sheet.source}, some coordinates have units and some not.")
    site, first = combined([codes for codes, _ in coded.values()], len(every))
    frame = pd.DataFrame({name: names[codes[first]] for name, (codes, names) in coded.items()})
    for name, k in (axes | ({} if label is None else {"label": label})).items():
        # A position says enough without an electrode's name.
        empty = frame[name].isna() if name in axes else frame[name].map(is_missing)
        for row in every[first[empty.to_numpy(bool)]][: name in axes or is_node or not axes]:
            raise table.fault(row, k, "the cell is empty")
    frame[list(axes)] = frame[list(axes)].round(12)
    if is_node and label is not None:
        factor = table.headers[label].factor("node", "number of nodes")
        if all(map(is_number, frame.label)):
            frame["number"] = table.numbers(label)[every[first]] * factor
    return site, Sites(frame, True in lengths)


def with_wells(sites: Sites, notes: list[str]) -> Sites:
    """Axion's name for an electrode, as in A1_23, has its well in it."""
    frame = sites.frame
    if "label" not in frame or "well" in frame or not all(map(_AXION.fullmatch, frame.label)):
        return sites
    notes.append("An electrode's name is read as Axion's: A1_23 is electrode 23 of well A1.")
    return sites._replace(frame=frame.assign(well=[x.split("_")[0].upper() for x in frame.label]))


def is_grid(labels: Collection[str], header: str) -> bool:
    """Whether each ends in its column and row, as Axion's and Multi Channel Systems' do."""
    label = re.compile("[1-8]{2}") if header == "channel_label" else _AXION
    return len(labels) > 0 and all(map(label.fullmatch, labels))


def on_grid(sites: Sites, notes: list[str]) -> Sites:
    notes.append(
        "Electrode 23 is taken to be in column 2 and row 3, so distances are in steps of the grid. "
        "A table of --positions gives them in mm."
    )
    x, y = np.array([list(label[-2:]) for label in sites.frame.label], float).T
    return sites._replace(frame=sites.frame.assign(x=x, y=y))


def placed(sites: Sites, positions: Positions, label: int, notes: list[str]) -> Sites:
    """With the coordinates in a table of positions, and without the sites that it lacks."""
    table = positions.table
    known = sites_of(positions.columns, slice(None), label)[1]
    shared = [kind for kind in known.lines if kind in sites.frame]
    index: dict[tuple[str, ...], int] = {}
    for k, labels in enumerate(known.frame[[*shared, "label"]].to_numpy()):
        if index.setdefault(tuple(map(key_of, labels)), k) != k:
            raise InputError(f"{table.sheet.source} has {labels[-1]!r} twice, at different places.")

    def row_of(labels: np.ndarray) -> int:
        *line, name = map(key_of, labels)
        # One layout may serve every well.
        within = re.sub(_AXION, r"\2", name)
        return index.get((*line, name), index.get((*line, key_of(within)), -1))

    rows = np.array([row_of(labels) for labels in sites.frame[[*shared, "label"]].to_numpy()], int)
    lacking = listed(sites.frame.label[rows < 0].unique())
    if (rows < 0).all():
        raise InputError(
            f"{table.sheet.source} has {listed(known.frame.label.unique())}, "
            f"but the times are from {lacking}."
        )
    notes += [f"Ignored the times at {lacking}, which have no position."] * bool(lacking)
    notes += [f"In the positions: {note}" for note in table.account()]
    added = [*known.axes, *(kind for kind in known.lines if kind not in shared)]
    values = {name: known.frame[name].to_numpy()[rows[rows >= 0]] for name in added}
    return Sites(sites.frame[rows >= 0].assign(**values), known.in_mm)


def along_lines(sites: Sites, notes: list[str]) -> Sites:
    """With each site's `distance`, if it has coordinates."""
    where = sites.axes or ["label"]
    for kind in ("channel", "unit"):
        others = [other for other in sites.lines if other not in ("channel", "unit")]
        places = sites.frame.drop_duplicates([*others, kind, *where]) if kind in sites.lines else ()
        if len(places) and not pd.DataFrame(places).duplicated([*others, kind]).any():
            # Each has one place, so it is no line: a channel is then an electrode.
            frame = sites.frame.drop(columns=kind)
            if kind == "channel" and "label" not in frame:
                frame["label"] = sites.frame.channel
            notes += ["The units at one electrode are taken together."] * (kind == "unit")
            sites = sites._replace(frame=frame)
    if not sites.axes or sites.frame.empty:
        return sites
    frame, lines = sites.frame, sites.line_numbers()
    moving = [axis for axis in sites.axes if frame[axis].groupby(lines).nunique().max() > 1]
    if len(moving) < 2:
        return sites._replace(frame=frame.assign(distance=frame[(moving or sites.axes)[0]]))
    distances = np.zeros(len(frame))
    for members in frame.groupby(lines).indices.values():
        points, which = np.unique(frame[moving].to_numpy()[members], axis=0, return_inverse=True)
        if (along := distances_along(points)) is None:
            line = "".join(f" of {kind} {frame[kind].iloc[members[0]]}" for kind in sites.lines)
            return sites._replace(
                fault=f"By their {' and '.join(moving)}, the {len(points):,} places{line} do not "
                "lie along one path. Add a column `channel` that says which line each is on, or "
                "`distance` along it, or give --positions for only those on a path."
            )
        distances[members] = along[which]
    notes.append(
        f"{ALONG_PATH} through {' and '.join(moving)}, from the end where {moving[0]} is lower."
    )
    return sites._replace(frame=frame.assign(distance=distances.round(12)))
