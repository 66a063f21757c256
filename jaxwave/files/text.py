"""The cells of a delimited text file or a spreadsheet, however it was saved."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from jaxwave.errors import InputError
from jaxwave.files.workbook import workbook_rows
from jaxwave.limits import MAX_FILE_BYTES

# UTF-32's marks begin like UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's error, such as #DIV/0!, is a cell and not a comment.
_COMMENT = re.compile(r"""[ "]*(#(?![A-Z/0]+[!?]|N/A)|%|//|```|sep=)""")
# In lines.
_LONGEST_CELL = 20
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
# What programs and people write for no value, in lower case.
NO_VALUE = frozenset(("", "-", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"))


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    source: str
    rows: list[Row]
    # Empty if the cells did not come from text.
    delimiter: str
    comments: list[Row]
    # If spaces part the cells, each line as it stands.
    spaced: Mapping[int, str] = MappingProxyType({})
    # How many empty columns were cut from the left.
    margin: int = 0

    def place(self, line: int) -> str:
        return f"{self.source}, {'line' if self.delimiter else 'row'} {line}"


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def as_number(cell: str) -> float:
    """Of a cell that `is_number`, with either decimal mark."""
    return float(cell.replace(",", "."))


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() in (".xlsx", ".xlsm")


def require_readable(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_FILE_BYTES >> 30} GiB for a file.")


def load_npy(path: Path) -> np.ndarray:
    require_readable(path)
    try:
        return np.asarray(np.load(path, allow_pickle=False))
    except (ValueError, EOFError, MemoryError) as error:
        raise InputError(f"{path} is not a NumPy array of numbers: {error}") from None


def read_sheet(path: Path, sheet: str | None = None) -> Sheet:
    """The rows that hold anything, without comments and without empty columns at either side."""
    require_readable(path)
    if not is_workbook(path):
        return text_sheet(path, records(_decoded(path)))
    rows = [Row(*row) for row in enumerate(workbook_rows(path, sheet), start=1)]
    return _trimmed(Sheet(str(path), [r for r in rows if not is_comment("".join(r.cells))], "", []))


def text_sheet(path: Path, lines: list[tuple[int, str]]) -> Sheet:
    """The sheet that some numbered lines of a file make."""
    kept = [(number, line) for number, line in lines if line.strip() and not is_comment(line)]
    delimiter = _delimiter([line for _, line in kept])
    rows = [Row(number, _cells(line, delimiter)) for number, line in kept]
    remarks = ((n, line.lstrip("#%/ ")) for n, line in lines[:200] if is_comment(line))
    comments = [
        Row(n, _cells(line, _delimiter([line]))) for n, line in remarks if line.strip(",;\t ")
    ]
    return _trimmed(Sheet(str(path), rows, delimiter, comments, dict(kept * (delimiter == " "))))


def _trimmed(sheet: Sheet) -> Sheet:
    rows = [row for row in sheet.rows if any(row.cells)]
    if not rows:
        raise InputError(f"{sheet.source} is empty.")
    used = {k for row in rows for k, cell in enumerate(row.cells) if cell}
    first, last = min(used), max(used)
    rows = [Row(row.line, row.cells[first : last + 1]) for row in rows]
    return sheet._replace(rows=rows, margin=first)


def to_floats(
    sheet: Sheet, lines: list[int], cells: list[str], others: Iterable[str] = ()
) -> list[float]:
    """Cells that are numbers, with either decimal mark. `others` may show which mark is meant."""
    # Where semicolons part the cells, a comma is decimal and a point may group thousands.
    mark = "." if sheet.delimiter == ";" else ","
    marked = [k for k, cell in enumerate(cells) if mark in cell]
    decimals = (c for c in others if mark in c and is_number(c) and not _GROUPED.fullmatch(c))
    if marked and all(_GROUPED.fullmatch(cells[k]) for k in marked) and not any(decimals):
        raise InputError(
            f"{sheet.place(lines[marked[0]])}: in {cells[marked[0]]!r}, the mark may be decimal or "
            "may group thousands. Save the file with commas between values and points for decimals."
        )
    commas, points = ([k for k, cell in enumerate(cells) if mark in cell] for mark in ",.")
    for k in (k for k in commas + points if commas and points and _GROUPED.fullmatch(cells[k])):
        raise InputError(
            f"{sheet.place(lines[k])}: {cells[k]!r} is among numbers with the other decimal mark. "
            "Save the file without marks for thousands."
        )
    return list(map(as_number, cells))


def records(text: str, first: int = 1) -> list[tuple[int, str]]:
    """Numbered lines. One that ends inside a quoted cell is joined to those that close it."""
    found: list[tuple[int, str]] = []
    lines, k = text.splitlines(), 0
    while k < len(lines):
        end = k
        if lines[k].count('"') % 2 and re.search(r'(^|[,;|\t]) *"([^"]|"")*$', lines[k]):
            later = range(k + 1, min(k + _LONGEST_CELL, len(lines)))
            end = next((j for j in later if lines[j].count('"') % 2), k)
        found.append((k + first, " ".join(lines[k : end + 1])))
        k = end + 1
    return found


def encoding_of(start: bytes) -> str:
    """The one to try first, by a file's first four bytes."""
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in start[:2]:
        return "utf-16-le" if start[0] else "utf-16-be"
    return encoding


def normalized(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    return text.replace("\u200b", "").replace("\ufeff", "").replace("\x1a", "")


def _decoded(path: Path) -> str:
    data = path.read_bytes()
    try:
        text = data.decode(encoding_of(data[:4]))
    except UnicodeDecodeError:
        # Digits are the same in every code page; at worst a label is misspelt.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as CSV, xlsx or npy.")
    return normalized(text)


def _delimiter(lines: list[str]) -> str:
    # The middle line is data: titles come first, and notes last.
    lines = [line for line in lines if line.strip(",;| \t")]
    numeric = [
        line
        for line in lines
        if 2 * sum(map(str.isalpha, line)) < len(line) and re.search(r"\d", line)
    ]
    # In a short table, a row may have only one cell, so the header above it counts too.
    line = max(numeric[len(numeric) // 2 :][:1] or lines[-1:], default="").strip(" ")
    if not re.search(r"[;|\t,]|\S +\S", line) or re.fullmatch(r"[-+]?\d+,\d+", line):
        line = next((other for other in lines if re.search(r"[;|\t]", other)), line)
    unquoted = re.sub(r'"[^"]*"', "0", line)
    for delimiter in ";|\t":
        if delimiter in unquoted and not (delimiter == "\t" and re.search(r",\t|\t,", unquoted)):
            return delimiter
    words = unquoted.split()
    spaced = len(words) > 1 and all(is_number(word) and word.strip(",") == word for word in words)
    return "," if "," in unquoted and not spaced else " "


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]
