"""What a table of observations leaves open, and which of its rows are wanted."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxwave.files.table import Source, Table


class Reading(NamedTuple):
    """The user's answers to what a table leaves open."""

    columns: str | Sequence[str] | None = None
    time_unit: str | None = None
    sheet: str | None = None
    spacing: float | str | None = None
    first_node: int | None = None
    direction: str | None = None
    positions: Source | None = None
    signal: str | None = None


def on_trial(table: Table) -> Table:
    """A copy whose reading leaves no mark in the table's account."""
    other = copy.copy(table)
    other.used, other.notes = set(table.used), list(table.notes)
    return other


def backward_rows(table: Table) -> np.ndarray:
    column = table.column("direction")
    if column is None or (empty := table.is_empty(column)).all():
        return np.zeros(len(table), bool)
    if empty[0]:
        # No group begins here, so only the exceptions are marked.
        table.notes.append(
            f"With no direction, taken as forward: {table.listed(*empty.nonzero())}."
        )
        labels = np.where(empty, "forward", table.labels(column))
    else:
        codes, names = table.groups(column)
        labels = names[codes]
    labels = np.char.lower(labels.astype(str))
    for row in np.flatnonzero(~np.isin(labels, ["forward", "backward"]))[:1]:
        raise table.fault(row, column, f"{labels[row]!s:.40} is neither forward nor backward")
    return labels == "backward"


def wanted_rows(table: Table, backward: np.ndarray, direction: str | None) -> np.ndarray:
    if direction is None:
        return np.ones(len(table), bool)
    wanted = backward == (direction == "backward")
    table.note_ignored(~wanted, f"as not {direction}")
    return wanted
