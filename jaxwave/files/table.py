"""A table of named columns, from a file, an array or a DataFrame."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxwave.errors import InputError
from jaxwave.files import axion, bulk
from jaxwave.files.cells import Cells, is_missing, plain_label
from jaxwave.files.headers import Header
from jaxwave.files.layout import split
from jaxwave.files.summaries import summary_rows
from jaxwave.files.text import Row, Sheet, is_number, load_npy, read_sheet, to_floats

Source: TypeAlias = str | os.PathLike | pd.DataFrame | Mapping[str, object] | np.ndarray

LISTED = 6
_NAME_THEM = (
    "Name its columns with --columns, as in node,time or speed; --columns wide means a row for "
    "each wave and a column for each node, and --columns image a map of times."
)


class Groups(NamedTuple):
    """A row's label is `names[codes[row]]`."""

    codes: np.ndarray
    names: np.ndarray


def first_rows(codes: np.ndarray) -> np.ndarray:
    """Where each code first appears, if they appear in order, as those of `pandas.factorize` do."""
    highest = np.maximum.accumulate(codes)
    return np.searchsorted(highest, np.arange(codes.max(initial=-1) + 1, dtype=codes.dtype))


def listed(items: Sequence[str] | np.ndarray, separator: str = ", ") -> str:
    """The first few, and how many more there are."""
    more = f" and {len(items) - LISTED:,} more" if len(items) > LISTED else ""
    return separator.join(map(str, items[:LISTED])) + more


class Table:
    """Cells stay text until they are asked for, so that a column that is not used does no harm.

    It remembers which were asked for, and `account` lists the others.
    """

    def __init__(
        self, sheet: Sheet, names: Sequence[str], columns: Sequence[Cells], lines: np.ndarray
    ) -> None:
        self.sheet, self.headers = sheet, [Header.of(name) for name in names]
        self.notes: list[str] = []
        self.used: set[int] = set()
        self._columns, self.lines = list(columns), lines
        self.drop(np.logical_and.reduce([cells.is_empty() for cells in columns]))
        if not len(self):
            raise InputError(f"{sheet.source} has no rows of data.")
        summaries = summary_rows(self._columns)
        self.note_ignored(summaries, "as summaries of the others")
        self.drop(summaries)

    def __len__(self) -> int:
        return len(self.lines)

    def drop(self, rows: np.ndarray) -> None:
        """Leave out the rows that are marked."""
        if rows.any():
            self._columns = [cells.rows(~rows) for cells in self._columns]
            self.lines = self.lines[~rows]

    def listed(self, rows: np.ndarray) -> str:
        """As in "lines 7, 8"."""
        word = ("line" if self.sheet.delimiter else "row") + "s" * (len(rows) > 1)
        return f"{word} {listed(self.lines[rows])}"

    def note_ignored(self, rows: np.ndarray, why: str) -> None:
        """Say that the rows that are marked do not count, if there are any."""
        if rows.any():
            self.notes.append(f"Ignored {why}: {self.listed(np.flatnonzero(rows))}.")

    def unused(self) -> list[int]:
        """The columns that hold something, and that nobody has asked for."""
        others = (k for k in range(len(self.headers)) if k not in self.used)
        return [k for k in others if not self.is_empty(k).all()]

    def account(self) -> list[str]:
        """Sentences on each choice that was made, and on all that was not used."""
        names = [self.headers[k].text or f"column {k + 1}" for k in self.unused()]
        ignored = [f"Ignored columns: {', '.join(map(repr, names))}."] if names else []
        return [*dict.fromkeys(self.notes), *ignored]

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
        return self._columns[column].is_empty()

    def has_numbers(self, column: int) -> bool:
        cells = self._columns[column]
        return bool((cells.where(is_number) | ((cells.codes < 0) & ~cells.is_empty())).any())

    def varies(self, column: int) -> bool:
        """Whether its filled cells differ. That does not count as using it."""
        cells = self._columns[column].rows(~self.is_empty(column))
        numbers = np.zeros(0) if cells.values is None else cells.values[cells.codes < 0]
        return any(len(x) and x.min() != x.max() for x in (cells.codes, numbers))

    def distinct(self, column: int) -> list[str]:
        """The texts of its filled cells. That does not count as using it."""
        cells = self._columns[column].as_texts()
        return [text for text in cells.texts[pd.unique(cells.codes)] if not is_missing(text)]

    def labels(self, column: int) -> np.ndarray:
        """Each cell's text, as it is written."""
        self.used.add(column)
        cells = self._columns[column].as_texts()
        return cells.texts[cells.codes]

    def groups(self, column: int, fill: bool = True) -> Groups:
        """Labels that differ only in case or spacing are one. To `fill`, a blank is that above."""
        self.used.add(column)
        cells = self._columns[column].as_texts()
        codes, present = pd.factorize(cells.codes[self.filled_down(column) if fill else ...])
        texts = cells.texts[present]
        merged, _ = pd.factorize(np.array([plain_label(text) for text in texts], object))
        names = texts[np.unique(merged, return_index=True)[1]]
        for text, name in zip(texts, names[merged], strict=True):
            if text != name:
                header = self.headers[column].text
                self.notes.append(f"In the column {header!r}, {text!r} is taken as {name!r}.")
        return Groups(merged.astype(np.int32)[codes], names)

    def filled_down(self, column: int) -> np.ndarray | slice:
        """For each row, the one that has its value, since merged cells export only their first."""
        empty = self.is_empty(column)
        if not empty.any():
            return slice(None)
        # "NaN" or "n/a" says that a value is unknown, not that it is the same.
        unknown = empty & self._columns[column].where(lambda text: text and self.sheet.rows)
        for row in np.flatnonzero(unknown | (empty & (np.arange(len(self)) == 0)))[:1]:
            raise self.fault(row, column, "the cell is empty")
        self.notes.append(
            f"The empty cells of {self.headers[column].text!r} take the value above them: "
            f"{self.listed(np.flatnonzero(empty))}."
        )
        return np.maximum.accumulate(np.where(empty, 0, np.arange(len(self))))

    def numbers(self, column: int, infinite: Collection[str] = ()) -> np.ndarray:
        """NaN where a cell is empty, and inf where it has one of the `infinite` words."""
        self.used.add(column)
        cells = self._columns[column]
        endless = cells.where(lambda text: text.lower() in infinite)
        worded = cells.where(lambda text: not (is_number(text) or is_missing(text)))
        for row in np.flatnonzero(worded & ~endless)[:1]:
            raise self.fault(
                row, column, f"{cells.texts[cells.codes[row]]!r:.40} is not a plain number"
            )
        rows = np.flatnonzero(cells.where(is_number))
        rows = rows[first_rows(pd.factorize(cells.codes[rows])[0])]
        codes = cells.codes[rows]
        others = (text for other in self._columns for text in other.texts)
        parsed = np.full(len(cells.texts) + 1, np.nan)
        lines, texts = self.lines[rows].tolist(), list(cells.texts[codes])
        parsed[codes] = to_floats(self.sheet, lines, texts, others)
        values = parsed[cells.codes]
        if cells.values is not None:
            np.copyto(values, cells.values, where=(cells.codes < 0) & (cells.values < np.inf))
        for row in np.flatnonzero(np.isinf(values))[:1]:
            raise self.fault(row, column, f"{self.labels(column)[row]} is too large")
        if infinite and cells.values is not None:
            endless |= cells.values == np.inf
        values[endless] = np.inf
        return values

    def fault(self, row: int, column: int, cause: str) -> InputError:
        place = self.sheet.place(self.lines[row])
        return InputError(f"{place}, column {self.headers[column].text!r}: {cause}.")

    def lacks(self, wanted: str) -> InputError:
        names = ", ".join(repr(header.text) for header in self.headers[:12])
        return InputError(
            f"{self.sheet.source} needs {wanted}, but its columns are {names}. "
            "Name them with --columns."
        )


def read_table(
    data: Source,
    known: Callable[[Header], bool],
    columns: str | Sequence[str] | None = None,
    sheet: str | None = None,
    if_headless: str = _NAME_THEM,
) -> Table:
    """`known` says which headers the caller can use, which tells the header from a title.

    `columns` names the columns in order, or is "wide" for one column for each node.
    """
    if isinstance(data, str | os.PathLike) and Path(data).suffix.lower() != ".npy":
        return _of_file(Path(data), known, columns, sheet, if_headless)
    cells, names, values = _of_arrays(data)
    names = _named(cells, names, columns, len(values), if_headless)
    count = len(values[0]) if values else 0
    parts = [Cells.of(column) for column in values]
    if any(not part.is_empty().all() for part in parts[len(names) :]):
        raise InputError(f"{cells.source} has {len(parts)} columns, not only {', '.join(names)}.")
    parts += [Cells.of([""] * count)] * (len(names) - len(parts))
    return Table(cells, names, parts[: len(names)], np.arange(count))


def _of_file(
    path: Path,
    known: Callable[[Header], bool],
    given: str | Sequence[str] | None,
    page: str | None,
    advice: str,
) -> Table:
    def laid_out(sheet: Sheet) -> tuple[list[str], list[Row]]:
        body = sheet._replace(rows=sheet.rows[: axion.footer_start(sheet)])
        found, rows = split(body, known, named=given is not None)
        width = max((len(row.cells) for row in rows), default=0)
        return _named(sheet, found, given, width, advice), rows

    sheet, blocks = bulk.sifted(path, laid_out) or (read_sheet(path, page), [])
    names, rows = laid_out(sheet)
    lines = np.array([row.line for row in rows])
    lines, columns = bulk.merged(bulk.Block(lines, _columns_of(sheet, names, rows)), blocks)
    beside = axion.settings_columns(names)
    table = Table(sheet, names[beside:], columns[beside:], lines)
    if beside:
        table.notes.append("Ignored the first two columns, where Axion lists its settings.")
    for row in sheet.rows[axion.footer_start(sheet) :][:1]:
        word = "line" if sheet.delimiter else "row"
        table.notes.append(f"Ignored Axion's footer about the wells, from {word} {row.line}.")
    return table


def _named(
    sheet: Sheet,
    found: list[str] | None,
    given: str | Sequence[str] | None,
    width: int,
    advice: str,
) -> list[str]:
    if not width:
        raise InputError(f"{sheet.source} has no rows of data.")
    if isinstance(given, str):
        given = [f"t{node}" for node in range(width)] if given == "wide" else given.split(",")
    if given is not None:
        return [str(name).strip() for name in given]
    if found is None:
        raise InputError(f"{sheet.source} has no header. {advice}")
    return found


def _columns_of(sheet: Sheet, names: list[str], rows: list[Row]) -> list[Cells]:
    if len(names) == 1 and sheet.delimiter == ",":
        # One column may have decimal commas.
        joined = [Row(row.line, [",".join(row.cells)]) for row in rows]
        rows = joined if all(is_number(row.cells[0]) for row in joined) else rows
    for row in rows:
        if any(row.cells[len(names) :]):
            raise InputError(
                f"{sheet.place(row.line)}: {len(row.cells)} values, but there are "
                f"{len(names)} columns: {', '.join(names)}."
            )
    return [
        Cells.of([row.cells[k] if k < len(row.cells) else "" for row in rows])
        for k in range(len(names))
    ]


def _of_arrays(data: Any) -> tuple[Sheet, list[str] | None, list[np.ndarray]]:
    """From whatever behaves as a DataFrame, a Series, a dict of columns or an array."""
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
    return Sheet(source, [], "", []), names, values
