"""A sheet's map or mask from a file."""

from pathlib import Path

import numpy as np

from jaxwave.files.grids import numbers_in
from jaxwave.files.margins import margins_of
from jaxwave.files.text import Row, load_npy, read_sheet
from jaxwave.media.labels import Account, Labelled, without_summaries
from jaxwave.media.names import counts_from, listed

_FLAGS = {"true": "1", "false": "0"}


def explained_map(path: Path, sheet: str | None = None) -> tuple[np.ndarray, Account]:
    """Rows and columns stay in the file's order, where a graph's would be aligned by name."""
    account = Account(str(path))
    if path.suffix.lower() == ".npy":
        return load_npy(path), account
    table = read_sheet(path, sheet)
    rows = [Row(line, [_FLAGS.get(c.lower(), c) for c in cells]) for line, cells in table.rows]
    margins = margins_of(table._replace(rows=rows), account)
    found = Labelled(numbers_in(table, margins.body), margins.rows, margins.columns)
    values, *axes = without_summaries(found, account)
    if labels := [label for axis in axes if counts_from(axis) is None for label in axis]:
        account.caution(f"The labels {listed(labels)} are ignored: a map is taken in its order.")
    return values, account
