"""A table of named columns, from a file, an array or a DataFrame."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxwave.errors import InputError
from jaxwave.files.headers import LENGTHS, TIMES, Header
from jaxwave.files.text import Row, Sheet, is_number, load_npy, read_sheet, to_floats

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "<na>", "inf", "+inf", "infinity"}

_NAME_THEM = (
    "Name its columns with --columns, as in node,time or speed; --columns wide means a row for "
    "each wave and a column for each node."
)


class Table:
    """Cells stay text until they are asked for, so that a column that is not used does no harm."""

    def __init__(self, sheet: Sheet, names: Sequence[str], rows: list[Row]) -> None:
        self.sheet, self.headers = sheet, [Header.of(name) for name in names]
        if not rows:
            raise InputError(f"{sheet.source} has no rows of data.")
        for row in rows:
            if any(row.cells[len(names) :]):
                raise InputError(
                    f"{sheet.place(row.line)}: {len(row.cells)} values, but there are "
                    f"{len(names)} columns: {', '.join(names)}."
                )
        self.rows = rows

    def column(self, role: str) -> int | None:
        """The column with this name, or else the one with another name for the same thing."""
        named = [k for k, header in enumerate(self.headers) if header.name == role]
        found = named or [k for k, header in enumerate(self.headers) if header.role == role]
        if len(found) > 1:
            clash = " and ".join(repr(self.headers[k].text) for k in found)
            raise InputError(
                f"In {self.sheet.source}, the columns {clash} could each be the {role}. "
                "Rename the columns with --columns."
            )
        # An optional column that is left empty is as good as none.
        optional = role.endswith("_error") or role == "trial"
        return None if not found or (optional and self.is_empty(found[0]).all()) else found[0]

    def is_empty(self, column: int) -> np.ndarray:
        return np.array([cell.lower() in _MISSING for cell in self.labels(column)])

    def labels(self, column: int) -> np.ndarray:
        cells = (row.cells[column] if column < len(row.cells) else "" for row in self.rows)
        # An apostrophe keeps a label from being taken for a formula.
        return np.array([re.sub(r"^'(?=[-=+@])", "", cell) for cell in cells], dtype=object)

    def numbers(self, column: int) -> np.ndarray:
        """NaN where a cell is empty."""
        cells = self.labels(column)
        filled = np.flatnonzero(~self.is_empty(column)).tolist()
        for k in filled:
            if not is_number(cells[k]):
                raise self.fault(k, column, f"{cells[k]!r:.40} is not a plain number")
        values = np.full(len(cells), np.nan)
        lines = [self.rows[k].line for k in filled]
        others = (cell for row in self.rows for cell in row.cells)
        values[filled] = to_floats(self.sheet, lines, list(cells[filled]), others)
        for k in np.flatnonzero(np.isinf(values))[:1]:
            raise self.fault(k, column, f"{cells[k]} is too large")
        return values

    def fault(self, row: int, column: int, cause: str) -> InputError:
        place = self.sheet.place(self.rows[row].line)
        return InputError(f"{place}, column {self.headers[column].text!r}: {cause}.")

    def lacks(self, wanted: str) -> InputError:
        names = ", ".join(repr(header.text) for header in self.headers[:12])
        return InputError(
            f"{self.sheet.source} needs {wanted}, but its columns are {names}. "
            "Name them with --columns."
        )


def read_table(
    data: Any,
    known: Callable[[Header], bool],
    columns: str | Sequence[str] | None = None,
    sheet: str | None = None,
    if_headless: str = _NAME_THEM,
) -> Table:
    """`known` says which headers the caller can use, which tells the header from a title.

    `columns` names the columns in order, or is "wide" for one column for each node.
    """
    if isinstance(data, str | os.PathLike) and Path(data).suffix.lower() != ".npy":
        cells = read_sheet(Path(data), sheet)
        names, rows = _split(cells, known, named=columns is not None)
    else:
        cells, names = _of_arrays(data)
        rows = [row for row in cells.rows if any(c.lower() not in _MISSING for c in row.cells)]
    width = max((len(row.cells) for row in rows), default=0)
    if columns is not None:
        wide = [f"t{node}" for node in range(width)]
        given = (
            wide
            if columns == "wide"
            else columns.split(",")
            if isinstance(columns, str)
            else columns
        )
        names = [str(name).strip() for name in given]
    if names is None and rows:
        raise InputError(f"{cells.source} has no header. {if_headless}")
    if len(names or []) == 1 and cells.delimiter == ",":
        # One column may have decimal commas.
        joined = [Row(row.line, [",".join(row.cells)]) for row in rows]
        rows = joined if all(is_number(row.cells[0]) for row in joined) else rows
    return Table(cells, names or [], rows)


def _split(
    sheet: Sheet, known: Callable[[Header], bool], named: bool
) -> tuple[list[str] | None, list[Row]]:
    """The header, if there is one, and the rows below it."""

    def names(row: Row) -> list[str]:
        if sheet.delimiter != " ":
            return row.cells
        # "Time (s)" is one name.
        return re.findall(
            r"\S+(?: [(\[][^)\]]*[)\]])?", " ".join(c.replace(" ", "_") for c in row.cells)
        )

    def score(row: Row) -> float:
        headers = [Header.of(name) for name in names(row) if name]
        worded = [header for header in headers if not is_number(header.text)]
        recognised = sum(map(known, worded))
        # A header of nodes' numbers needs one name beside them, or an empty corner.
        numbered = len(headers) > len(worded) and all(
            h.text.isdecimal() for h in headers if h not in worded
        )
        counted = numbered and len(headers) > 2 and not row.cells[0] and headers[0].text in "01"
        return (recognised + counted) * (recognised + len(headers) - len(worded)) / len(headers)

    def is_data(row: Row) -> bool:
        filled = [cell for cell in row.cells if cell]
        numbers = sum(map(is_number, filled))
        is_title = sheet.delimiter == " " and 2 * numbers < len(filled)
        settings = len(filled) == 2 and not is_number(filled[0]) and filled[0].endswith(":")
        return numbers > 0 and not is_title and not settings and not score(row)

    # Titles may hold numbers, so the header is sought among all the first rows.
    top = [row for row in sheet.rows[:50] if not is_data(row)]
    header = max(reversed(top), key=score, default=None)
    if header is None or not score(header):
        first = next((row.line for row in sheet.rows if is_data(row)), np.inf)
        # NumPy writes its header as a comment.
        above = [row for row in sheet.comments if row.line < first and score(row)]
        above = above or [row for row in top if row.line < first]
        header = above[-1] if above else None
        if header is None or named:
            rows = [row for row in sheet.rows if row.line >= first]
            return None, rows
    found, rows = list(names(header)), [row for row in sheet.rows if row.line > header.line]
    units = [Header.of(f"x ({cell.strip('()[]')})").unit for cell in rows[0].cells] if rows else []
    if any(u in TIMES or u in LENGTHS or "_per_" in u for u in units) and not is_data(rows[0]):
        for k, unit in enumerate(units[: len(found)]):
            found[k] += f" ({unit})" if unit.strip("-") and not Header.of(found[k]).unit else ""
        rows = rows[1:]
    # Files that were joined repeat their header.
    return found, [row for row in rows if row.cells != header.cells]


def _of_arrays(data: Any) -> tuple[Sheet, list[str] | None]:
    source = "The table"
    if isinstance(data, str | os.PathLike):
        source, data = str(data), load_npy(Path(data))
    if hasattr(data, "to_frame"):
        data = data.to_frame()
    if hasattr(data, "columns") and any(name is not None for name in data.index.names):
        data = data.reset_index(drop=set(data.index.names) <= set(data.columns))
    names: list[str] | None = None
    if hasattr(data, "columns") or isinstance(data, Mapping):
        names, values = [str(name) for name in data], [np.atleast_1d(v) for _, v in data.items()]
    elif getattr(getattr(data, "dtype", None), "names", None):
        names, values = list(data.dtype.names), [data[name] for name in data.dtype.names]
    elif hasattr(data, "__len__") and np.asarray(data, object).ndim in (1, 2):
        values = list(np.atleast_2d(np.asarray(data, object).T))
    else:
        raise InputError(f"Expected a file, a DataFrame or a table of numbers, not {data!r:.60}.")
    if len({np.shape(column) for column in values}) > 1:
        raise InputError("The table's columns must be lists of one length.")
    cells = zip(
        *([str(cell).strip() for cell in column.tolist()] for column in values), strict=True
    )
    return Sheet(source, [Row(k, list(row)) for k, row in enumerate(cells)], "", []), names
