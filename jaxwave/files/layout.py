"""Finding a sheet's header among its titles, and the cells of a table that spaces align."""

import re
from collections.abc import Callable

import numpy as np

from jaxwave.errors import InputError
from jaxwave.files.headers import Header
from jaxwave.files.text import Row, Sheet, is_number
from jaxwave.files.units import is_unit

# "Time (s)" is one name.
_WORD = re.compile(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?')


def split(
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
    # Files that were joined repeat their header.
    rows = [row for row in rows if row.cells != header.cells]
    if sheet.delimiter == " " and header.line in sheet.spaced and rows:
        found, rows = _aligned(sheet, header.line, rows)
    units = [cell.strip("()[]-") for cell in rows[0].cells] if rows else []
    plain = [Header.of(f"x ({unit})").unit for unit in units]
    if any(map(is_unit, plain)) and not any(is_number(unit) and unit != "1" for unit in units):
        for k, unit in enumerate(units[: len(found)]):
            own = Header.of(found[k]).unit
            if own and unit and own.lower() != plain[k].lower():
                raise InputError(f"{sheet.place(rows[0].line)}: {found[k]!r} is not in {unit}.")
            found[k] += f" ({unit})" if unit and not own else ""
        rows = rows[1:]
    return found, rows


def _aligned(sheet: Sheet, line: int, rows: list[Row]) -> tuple[list[str], list[Row]]:
    """A unit or a second word joins its name, and a short row's cells stay under theirs."""
    text, width = sheet.spaced[line], max(len(row.cells) for row in rows)
    spans = [found.span() for found in _WORD.finditer(text)]
    wide = [found.span() for found in re.finditer(r"\S+(?: \S+)*", text)]
    for k in reversed(range(1, len(spans))):
        if len(spans) > width and is_unit(word := text[slice(*spans[k])]) and len(word) < 12:
            spans[k - 1 : k + 1] = [(spans[k - 1][0], spans[k][1])]
    spans = wide if len(spans) > len(wide) == width else spans
    names = [text[slice(*span)].strip('"') for span in spans]

    # A column reaches as far as its name does, and its cells in the full rows.
    reach = np.array(spans)
    for row in [row for row in rows if len(row.cells) == len(spans)][:200]:
        own = np.array(_spans(sheet, row))
        if own.shape == reach.shape:
            reach = np.c_[np.minimum(reach, own)[:, 0], np.maximum(reach, own)[:, 1]]
    is_aligned = bool((reach[1:, 0] > reach[:-1, 1]).all())

    def placed(row: Row) -> Row:
        gapped = re.search(r"^ |  ", sheet.spaced[row.line].rstrip())
        if len(row.cells) >= len(spans) or not gapped:
            return row
        under = [
            np.flatnonzero((reach[:, 0] < end) & (reach[:, 1] > start))
            for start, end in _spans(sheet, row)
        ]
        places = [int(found[0]) for found in under if len(found) == 1]
        if not is_aligned or len(set(places)) != len(row.cells):
            if not any(map(is_number, row.cells)):
                return row
            raise InputError(
                f"{sheet.place(row.line)}: a value is missing, and the spaces do not show which. "
                "Write NaN in its place."
            )
        cells = dict(zip(places, row.cells, strict=True))
        return Row(row.line, [cells.get(k, "") for k in range(len(spans))])

    return names, list(map(placed, rows))


def _spans(sheet: Sheet, row: Row) -> list[tuple[int, int]]:
    return [found.span() for found in re.finditer(r'"[^"]*"|\S+', sheet.spaced[row.line])]
