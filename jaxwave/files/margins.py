"""Which cells around a list or a matrix are its labels, even if they look like numbers."""

import re
from typing import NamedTuple

from jaxwave.files.grids import (
    LONGEST_HEADING,
    is_label,
    is_missing,
    note_titles,
    text_of,
    without_footer,
)
from jaxwave.files.text import Row, Sheet, is_number
from jaxwave.media.labels import Account, end_named, may_be_summary
from jaxwave.media.names import counts_from, folded

LINKS_HINT = " If it lists links, add a header, or give columns='source,target,weight'."


class Margins(NamedTuple):
    # Without their labels.
    body: list[Row]
    rows: list[str]
    columns: list[str]
    row_title: str
    column_title: str


def margins_of(sheet: Sheet, account: Account) -> Margins:
    rows = without_footer(sheet.rows, account, _keys_above(sheet.rows))
    at = _paired_header(rows)
    if at is None:
        start = _first_data(rows, account)
        at = start - 1
        labelled = _has_row_labels(rows[at].cells if start else [], rows[start:], account)
    else:
        start, labelled, known = at + 1, True, set(map(folded, rows[at].cells))
        # pandas prints the rows' title on a line of its own.
        while start < len(rows) - 1 and _is_subheading(rows[start].cells, known):
            start += 1
    header, body = _trimmed(rows[at].cells) if start else [], rows[start:]
    labels = [row.cells[0] for row in body] if labelled else []
    body = [Row(line, cells[labelled:]) for line, cells in body]
    corner, columns = _split_header(header, labels, max(len(row.cells) for row in body))
    titles = [*rows[: max(at + (not columns), 0)], *rows[at + 1 : start]]
    note_titles(titles, account)
    # A lone word above the header, or to the left below it, may say what an axis is.
    above = text_of(rows[at - 1]) if at > 0 and columns and not rows[at - 1].cells[0] else ""
    if at + 1 < start and end_named(text_of(rows[at + 1])):
        corner, above = text_of(rows[at + 1]), corner
    return Margins(body, labels, columns, corner, above)


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def _is_empty_corner(cell: str) -> bool:
    return is_missing(cell) or bool(re.fullmatch(r"Unnamed: 0|\.\.\.1", cell))


def _keys_above(rows: list[Row]) -> set[str]:
    wide = (row for row in rows[: min(LONGEST_HEADING, len(rows) - 1)] if any(row.cells[1:]))
    return {folded(cell) for row in wide for cell in row.cells if " " in cell}


def _paired_header(rows: list[Row]) -> int | None:
    """The row that has the same labels as the first column below it."""
    firsts = [folded(row.cells[0]) for row in rows]
    for k, row in enumerate(rows[: min(LONGEST_HEADING, len(rows) - 1)]):
        cells, below = _trimmed(row.cells), set(firsts[k + 1 :])
        if len(cells) < 2:
            continue
        shared = [cell for cell in cells if cell and folded(cell) in below]
        if (
            2 * len(shared) >= len(cells)
            and any(map(is_label, shared))
            and any(map(is_label, cells[1:] if len(shared) < len(cells) else cells))
        ):
            return k
        if _is_numeric_header(cells, rows[k + 1 :]):
            return k
        if all(map(is_number, cells)) and len(cells) == len(rows[-1].cells):
            break
    return None


def _is_numeric_header(cells: list[str], below: list[Row]) -> bool:
    """Its labels must all recur, and its corner must be one that a row of data could not have."""
    down = sorted(folded(row.cells[0]) for row in below if not may_be_summary(row.cells[0]))

    def recur(labels: list[str]) -> bool:
        along = sorted(folded(label) for label in labels if not may_be_summary(label))
        return along == down and len(set(along)) == len(along) > 1

    if recur(cells):
        return max(len(_trimmed(row.cells)) for row in below) == len(cells) + 1
    if is_number(cells[0]) or not recur(cells[1:]):
        return False
    # A symmetric matrix with an empty diagonal looks just the same.
    hollow = all(is_missing("".join(row.cells[k : k + 1])) for k, row in enumerate(below, 1))
    return is_label(cells[0]) or not hollow or counts_from(cells[1:]) is not None


def _is_subheading(cells: list[str], labels: set[str]) -> bool:
    return folded(cells[0]) not in labels - {""} and not any(map(is_number, cells))


def _first_data(rows: list[Row], account: Account) -> int:
    width = len(rows[-1].cells)

    def is_heading(k: int) -> bool:
        cells, below = rows[k].cells, len(rows) - k - 1
        numbers = sum(map(is_number, cells))
        if not numbers:
            return any(map(is_label, cells))
        if is_label(cells[0]) and 2 * numbers < width - 1:
            # The top of a lower triangle is as short as a title.
            longer = rows[k + 1].cells if below == width - len(cells) > 0 else []
            return len(longer) != len(cells) + 1 or not is_number(longer[-1])
        if _is_empty_corner(cells[0]) and len(cells) == width:
            # pandas numbers the columns, under an empty corner.
            return counts_from(cells[1:]) is not None or any(map(is_label, cells[1:]))
        if below != width or len(cells) != width or not is_number(rows[-1].cells[0]):
            return False
        if any(map(is_label, cells)) or (width > 2 and counts_from(cells) is not None):
            account.caution(f"Line {rows[k].line} is taken for labels, which leaves a square.")
            return True
        return False

    start = next((k for k in range(len(rows)) if not is_heading(k)), None)
    if start is None:
        raise account.refusal(f"It holds no rows of numbers.{LINKS_HINT}")
    return start


def _has_row_labels(header: list[str], body: list[Row], account: Account) -> bool:
    width, firsts = max(len(row.cells) for row in body), [row.cells[0] for row in body]
    if width < 2:
        return False
    if all(map(is_label, firsts)) or (len(header) == width and _is_empty_corner(header[0])):
        return True
    if len(body) != width - 1 or len(body) < 2:
        return False
    if len(_trimmed(header)) == width - 1 and counts_from(firsts) is not None:
        return True
    if width > 3 and (any(map(is_label, firsts)) or counts_from(firsts) is not None):
        account.caution("The first column is taken for labels, which leaves a square.")
        return True
    return False


def _split_header(header: list[str], rows: list[str], width: int) -> tuple[str, list[str]]:
    """The corner and the columns' labels. Neither, if it is only a title."""
    known = set(map(folded, rows))
    # R leaves the corner out, and a triangle may leave out a whole column.
    starts_at_once = bool(header) and bool(header[0]) and folded(header[0]) in known
    cornered = bool(rows) and len(header) > 1 and not starts_at_once
    spare = bool(rows) and len(header) == width + 1 and (cornered or len(header) > len(rows))
    if spare or (cornered and known & set(map(folded, header[1:])) and len(header) != width):
        corner, columns = header[0], header[1:]
    elif cornered and _is_empty_corner(header[0]):
        corner, columns = "", header[1:]
    else:
        corner, columns = "", header
    paired = len(columns) > 1 and not known.isdisjoint(map(folded, columns))
    return (corner, columns) if paired or (len(columns) == width and all(columns)) else ("", [])
