"""Images of arrival times, with x along a row."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxwave.errors import InputError
from jaxwave.files.grids import is_missing, numbers_in
from jaxwave.files.text import Row, is_number, load_npy, read_sheet
from jaxwave.infer.recordings.arrivals import NEVER
from jaxwave.infer.recordings.reading import Reading

# A narrower array is more likely a table that lacks its header.
_LEAST_SIDE = 5


class Images(NamedTuple):
    source: str
    # For each trial. NaN is a pixel with no time.
    times: dict[str, np.ndarray]
    notes: list[str]


def read_images(data: object, reading: Reading) -> Images | None:
    """None if it is a table. A text file or a workbook is one, unless `columns` is "image"."""
    asked = isinstance(reading.columns, str) and reading.columns == "image"
    if reading.columns is not None and not asked:
        return None
    source = "The image"
    if isinstance(data, str | os.PathLike):
        if Path(data).suffix.lower() != ".npy":
            return _of_file(Path(data), reading.sheet) if asked else None
        source, data = str(data), load_npy(Path(data))
    if not asked and (hasattr(data, "columns") or not hasattr(data, "__len__")):
        return None
    arrays = _by_trial(data)
    if arrays and (asked or all(min(x.shape) >= _LEAST_SIDE for x in arrays.values())):
        return Images(source, arrays, [])
    if asked:
        raise InputError(f"{source} must be an array of rows and columns of times, or several.")
    return None


def _by_trial(data: object) -> dict[str, np.ndarray]:
    def floats(values: object) -> np.ndarray:
        return np.ma.filled(np.ma.array(values, float, copy=True), np.nan)

    try:
        if isinstance(data, Mapping):
            named = {str(name): values for name, values in data.items()}
        elif isinstance(data, list | tuple) and data and np.ndim(data[0]) == 2:
            named = {str(k): values for k, values in enumerate(data)}
        elif np.ndim(data) == 3:  # type: ignore[arg-type]
            named = {str(k): values for k, values in enumerate(floats(data))}
        else:
            named = {"": data}
        if any(np.ndim(values) != 2 for values in named.values()):
            return {}
        return {name: floats(values) for name, values in named.items()}
    except (TypeError, ValueError):
        return {}


def _of_file(path: Path, page: str | None) -> Images:
    sheet = read_sheet(path, page)
    rows, notes = sheet.rows, []
    while len(rows) > 1 and not any(is_number(x) or (x and is_missing(x)) for x in rows[0].cells):
        notes.append(f"Ignored {sheet.place(rows[0].line)} as a title.")
        rows = rows[1:]
    # A spreadsheet leaves out the empty cells at the end of a row.
    width = 0 if sheet.delimiter else max(len(row.cells) for row in rows)
    rows = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    filled = [
        Row(line, ["0" if is_missing(x) or x.lower() in NEVER else x for x in cells])
        for line, cells in rows
    ]
    times, texts = numbers_in(sheet, filled), np.char.lower([row.cells for row in rows])
    times[np.vectorize(is_missing)(texts)], times[np.isin(texts, NEVER)] = np.nan, np.inf
    for name, edge in (("row", times[0, 1:]), ("column", times[1:, 0])):
        if texts[0, 0] == "" and len(edge) > 2 and (np.diff(edge) == 1).all() and edge[0] <= 1:
            raise InputError(f"The first {name} of {sheet.source} looks like labels. Remove it.")
    if (texts == "").any():
        for gap in np.flatnonzero(np.diff([row.line for row in rows]) > 1)[:1]:
            raise InputError(
                f"{sheet.place(rows[gap].line + 1)} is empty, which may be a row of pixels or not. "
                "Remove it, or fill it with NaN."
            )
        notes.append("Empty rows and columns around the image do not count. Those of NaN do.")
    return Images(sheet.source, {"": times}, notes)
