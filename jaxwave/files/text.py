"""The cells of a delimited text file, however it was saved."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from jaxwave.errors import InputError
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
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    path: Path
    rows: list[Row]
    delimiter: str


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def require_readable(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    if path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_FILE_BYTES >> 30} GiB for a file.")


def read_sheet(path: Path) -> Sheet:
    """The rows that hold anything, without comments and without empty columns at either side."""
    require_readable(path)
    lines = [
        (number, line)
        for number, line in enumerate(_decoded(path).splitlines(), start=1)
        if line.strip() and not _COMMENT.match(line)
    ]
    delimiter = _delimiter([line for _, line in lines])
    rows = [Row(number, _cells(line, delimiter)) for number, line in lines]
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise InputError(f"{path} is empty.")
    used = [k for row in rows for k, cell in enumerate(row.cells) if cell]
    first, last = min(used), max(used)
    return Sheet(path, [Row(row.line, row.cells[first : last + 1]) for row in rows], delimiter)


def _decoded(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every code page; at worst a label is misspelt.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as CSV or .npy.")
    return unicodedata.normalize("NFKC", text).translate(
        {0x2212: "-", 0x200B: "", 0xFEFF: "", 0x1A: ""}
    )


def _delimiter(lines: list[str]) -> str:
    # The middle line is data: titles come first, and notes last.
    line = lines[len(lines) // 2].strip() if lines else ""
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
