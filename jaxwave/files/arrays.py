"""A parameter's value from a file: a list, a matrix, or the links of a graph."""

import os
import re
from pathlib import Path

import numpy as np

from jaxwave.errors import InputError
from jaxwave.files.text import Row, Sheet, is_number, load_npy, read_sheet, to_floats
from jaxwave.media.couplings import EdgeList

_EDGE_COLUMNS = (("sender", "source", "from"), ("receiver", "target", "to"), ("weight",))
_NOT_LABELS = ("nan", "inf", "-inf", "na", "n/a", "null", "none")


def read_array(path: str | os.PathLike, *, sheet: str | None = None) -> np.ndarray | EdgeList:
    """A list, a weight matrix or a graph's links, from text, xlsx or npy.

    Titles, a header and row labels are skipped. One row or one column gives a list.
    """
    path = Path(path)
    if path.suffix.lower() == ".npy":
        return load_npy(path)
    cells = read_sheet(path, sheet)
    header, rows = _split(cells)
    names = [cell.lower().removesuffix("s") for cell in header]
    columns = [next((names.index(n) for n in known if n in names), None) for known in _EDGE_COLUMNS]
    if None in columns[:2]:
        numbers = _numbers(cells, _without_labels(header, rows))
        return numbers.ravel() if 1 in numbers.shape and numbers.size > 1 else numbers
    if columns[2] is None and len(header) > 2:
        raise InputError(f"{path} lists links, but none of its other columns is called weight.")
    wanted = [k for k in columns if k is not None]
    picked = [Row(row.line, [(row.cells + [""] * len(header))[k] for k in wanted]) for row in rows]
    senders, receivers, *weights = _numbers(cells, picked).T
    nodes = int(max(senders.max(), receivers.max())) + 1
    return EdgeList(nodes=nodes, senders=senders, receivers=receivers, weights=[*weights, 1.0][0])


def _is_label(cell: str) -> bool:
    return (
        bool(re.search(r"[^\W\d_]", cell))
        and not is_number(cell)
        and cell.lower() not in _NOT_LABELS
    )


def _split(sheet: Sheet) -> tuple[list[str], list[Row]]:
    """The header, if there is one, and the rows of numbers."""
    width = len(sheet.rows[-1].cells)

    def is_heading(cells: list[str]) -> bool:
        numbers = sum(map(is_number, cells))
        is_title = _is_label(cells[0]) and 2 * numbers < width - 1
        # pandas numbers the columns, under an empty corner.
        counts = not cells[0] and cells[1:] in (
            [str(k + start) for k in range(width - 1)] for start in (0, 1)
        )
        return is_title or counts or (not numbers and any(map(_is_label, cells)))

    start = next((k for k, row in enumerate(sheet.rows) if not is_heading(row.cells)), None)
    if start is None:
        raise InputError(f"{sheet.source} holds no rows of numbers.")
    return (sheet.rows[start - 1].cells if start else []), sheet.rows[start:]


def _without_labels(header: list[str], rows: list[Row]) -> list[Row]:
    width = len(rows[0].cells)
    named = all(_is_label(row.cells[0]) for row in rows)
    if width > 1 and (named or (len(header) == width and not header[0])):
        return [Row(row.line, row.cells[1:]) for row in rows]
    return rows


def _numbers(sheet: Sheet, rows: list[Row]) -> np.ndarray:
    for line, cells in rows:
        if len(cells) != len(rows[0].cells):
            raise InputError(
                f"{sheet.place(line)}: {len(cells)} values, "
                f"but the first row has {len(rows[0].cells)}."
            )
        for column, cell in enumerate(cells, start=1):
            if not is_number(cell):
                found = f"{cell!r:.40} is not a plain number" if cell else "the cell is empty"
                raise InputError(f"{sheet.place(line)}, value {column}: {found}.")
    lines = [row.line for row in rows for _ in row.cells]
    cells = [c for row in rows for c in row.cells]
    return np.reshape(to_floats(sheet, lines, cells), (len(rows), -1))
