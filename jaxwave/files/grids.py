"""What the readers of matrices and of links share: telling labels from numbers and from remarks."""

import re
from collections.abc import Container

import numpy as np

from jaxwave.errors import InputError
from jaxwave.files.text import NO_VALUE, Row, Sheet, is_number, to_floats
from jaxwave.media.labels import Account
from jaxwave.media.names import folded

# In rows.
LONGEST_HEADING = 50
# A printed matrix has dashes on its diagonal.
_MISSING = NO_VALUE | {"--", "\u2013", "\u2014"}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_label(cell: str) -> bool:
    return (
        bool(re.search(r"[^\W\d_]", cell))
        and not is_number(cell)
        and not is_missing(cell)
        and cell.lower() not in ("inf", "-inf")
        and not re.fullmatch(r"#[A-Z/0]+[!?]", cell)
    )


def text_of(row: Row) -> str:
    return " ".join(filter(None, row.cells))


def note_titles(rows: list[Row], account: Account) -> None:
    for row in rows:
        unit = ", with its unit" if re.search(r"[(\[][^\d\s]{1,4}[)\]]", text_of(row)) else ""
        # With numbers in it, it could be data.
        report = account.caution if unit or any(map(is_number, row.cells)) else account.note
        report(f"Line {row.line}, {text_of(row)!r:.80}, is ignored as a title{unit}.")


def without_footer(rows: list[Row], account: Account, labels: Container[str] = ()) -> list[Row]:
    """Without the phrases that stand alone below a table. One word may be a row that is cut off."""
    end = len(rows)
    while end > 1 and sum(map(bool, rows[0].cells)) + sum(map(bool, rows[1].cells)) > 2:
        first, *rest = rows[end - 1].cells
        if any(rest) or not is_label(first) or " " not in first or folded(first) in labels:
            break
        end -= 1
    for row in rows[end:]:
        account.caution(f"Line {row.line}, {text_of(row)!r:.80}, is taken for a note, and ignored.")
    return rows[:end]


def numbers_in(sheet: Sheet, rows: list[Row], first: int = 1, hint: str = "") -> np.ndarray:
    """Rows of equal length. A message calls the first cell of each value number `first`."""
    for line, cells in rows:
        if len(cells) != len(rows[0].cells):
            raise InputError(
                f"{sheet.place(line)}: {len(cells)} values, "
                f"but the first row has {len(rows[0].cells)}."
            )
        for column, cell in enumerate(cells, start=first):
            if not is_number(cell):
                found = f"{cell!r:.40} is not a plain number" if cell else "the cell is empty"
                raise InputError(f"{sheet.place(line)}, value {column}: {found}.{hint}")
    lines = [row.line for row in rows for _ in row.cells]
    cells = [c for row in rows for c in row.cells]
    return np.reshape(to_floats(sheet, lines, cells), (len(rows), -1))
