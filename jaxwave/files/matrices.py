"""A list or a matrix from a table, by its labels."""

import re

import numpy as np

from jaxwave.errors import InputError
from jaxwave.files.grids import is_label, is_missing, numbers_in, text_of
from jaxwave.files.headers import Header
from jaxwave.files.margins import LINKS_HINT, Margins, margins_of
from jaxwave.files.text import Row, Sheet
from jaxwave.media.labels import (
    Account,
    End,
    Labelled,
    aligned,
    ends_in,
    oriented,
    rows_stand_for,
    without_summaries,
)
from jaxwave.media.names import NamedArray, counts_from, listed, repeated


def read_matrix(
    sheet: Sheet, account: Account, *, undirected: bool | None, rows: End | None
) -> np.ndarray:
    margins = margins_of(sheet, account)
    body = _squared(sheet, margins)
    named = margins.rows and all(any(map(is_label, row.cells[:1])) for row in body)
    hint = LINKS_HINT if named else ""

    def refuse_gaps() -> None:
        numbers_in(sheet, body, hint=hint)

    table = Labelled(_with_gaps(sheet, body, hint), margins.rows, margins.columns)
    table = without_summaries(table, account)
    if len(set(table.values.shape)) > 1 or table.values.size == 1:
        if np.isnan(table.values).any():
            refuse_gaps()
        if undirected is not None or rows is not None:
            raise account.refusal(
                f"It is no square matrix, so undirected and rows do not apply.{LINKS_HINT}"
            )
        return _not_square(table, margins, account)
    values, names = aligned(table, account)
    completed = _completed(values, bool(table.rows or table.columns), undirected, account)
    if completed is None:
        refuse_gaps()
    assert completed is not None
    _note_doubts(sheet, margins, completed, rows is not None, account)
    if rows is None:
        completed = oriented(
            completed, rows_stand_for(margins.row_title, margins.column_title), account
        )
    elif rows == "senders":
        account.note("The rows send, so the matrix is transposed.")
        completed = completed.T.copy()
    size = len(completed)
    account.sentences.insert(0, f"It is a {size} by {size} matrix; [i, j] leads from j to i.")
    return NamedArray.of(completed, names)


def _squared(sheet: Sheet, margins: Margins) -> list[Row]:
    """Rows of one length: those of a triangle are filled up with empty cells."""
    body, lengths = margins.body, [len(row.cells) for row in margins.body]
    width = len(margins.columns) or max(lengths)
    if not max(lengths):
        raise InputError(f"{sheet.source} holds no rows of numbers.")
    steps = set(np.diff(lengths).tolist())
    if steps in ({1}, {-1}) and len(body) == width and min(lengths) < 2 and max(lengths) <= width:
        return [
            Row(line, cells + gap if steps == {1} else gap + cells)
            for line, cells in body
            for gap in [[""] * (width - len(cells))]
        ]
    for line, cells in body:
        # A spreadsheet leaves out the empty cells at the end of a row.
        if len(cells) != lengths[0] and sheet.delimiter:
            raise InputError(
                f"{sheet.place(line)}: {len(cells)} values, but the first row has {lengths[0]}."
            )
    if max(lengths) > width or (sheet.delimiter and lengths[0] < width):
        raise InputError(
            f"{sheet.place(body[0].line)}: {max(lengths)} values, but {width} labels of columns."
        )
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in body]


def _with_gaps(sheet: Sheet, body: list[Row], hint: str) -> np.ndarray:
    """NaN where a cell is empty."""
    gaps = [list(map(is_missing, row.cells)) for row in body]
    filled = [
        Row(line, ["0" if gap else cell for cell, gap in zip(cells, row, strict=True)])
        for (line, cells), row in zip(body, gaps, strict=True)
    ]
    return np.where(gaps, np.nan, numbers_in(sheet, filled, hint=hint))


def _completed(
    values: np.ndarray, labelled: bool, undirected: bool | None, account: Account
) -> np.ndarray | None:
    """With no gaps, or None if they are neither the diagonal nor half of the matrix."""
    gaps, apart = np.isnan(values), ~np.eye(len(values), dtype=bool)
    is_half = (gaps ^ gaps.T)[apart].all() and (len(values) > 2 or labelled or bool(undirected))
    if gaps.any() and not is_half and (gaps[apart].any() or not labelled):
        return None
    if is_half and undirected is None:
        raise account.refusal(
            "Only one triangle of the matrix is filled. Give undirected=True to mirror it, or "
            "undirected=False if an empty cell is no link."
        )
    values = np.where(gaps, 0.0, values)
    if is_half and not labelled and values.diagonal().any():
        raise account.refusal(
            "It is not clear whether this triangle has the diagonal. Label the rows and columns."
        )
    if gaps.diagonal().any():
        account.note("An empty cell on the diagonal is no link.")
    sides = [np.count_nonzero(side) for side in (np.triu(values, 1), np.tril(values, -1))]
    if undirected and (is_half or 0 in sides):
        account.note("The triangle is mirrored, so that each link leads both ways.")
        return values + np.where(apart, values.T, 0.0)
    if undirected and not np.allclose(values, values.T, rtol=1e-9, atol=0):
        raise account.refusal("undirected=True, but the matrix is not symmetric, nor a triangle.")
    if undirected is None and 0 in sides and sum(sides) >= len(values):
        account.caution(
            "One triangle is all 0, so each link leads one way. If it stands for a symmetric "
            "matrix, give undirected=True, and otherwise undirected=False."
        )
    return values


def _note_doubts(
    sheet: Sheet, margins: Margins, values: np.ndarray, told: bool, account: Account
) -> None:
    titles = [row for row in sheet.rows if row.line < margins.body[0].line] + sheet.comments
    for row in [] if told else titles:
        if re.search(r"(?i)\b(row|column)s?\b", text_of(row)) and ends_in(text_of(row)):
            account.caution(
                f"Line {row.line}, {text_of(row)!r:.80}, may give the links' direction. "
                "Give rows='senders' or rows='receivers' to be sure."
            )
    _note_unit(margins.row_title, account)
    if margins.rows or margins.columns or len(values) < 4:
        return
    count = np.arange(len(values))
    if (values[0] == count).all() and (values[:, 0] == count).all():
        account.caution("The first row and column are data. If they are labels, empty the corner.")
    sums = values[:-1].sum(axis=0), values[:, :-1].sum(axis=1)
    if values[-1, -1] and np.allclose(sums, (values[-1], values[:, -1]), rtol=1e-6, atol=0):
        account.caution("The last row and column look like totals, but have no label and are data.")


def _note_unit(heading: str, account: Account) -> None:
    if heading and (Header.of(heading).unit or "%" in heading):
        account.caution(f"The unit in {heading!r} is ignored: the numbers are taken as they are.")


def _not_square(table: Labelled, margins: Margins, account: Account) -> np.ndarray:
    values, rows, columns = table
    if 1 not in values.shape or values.size == 1:
        account.sentences.insert(0, f"It is a {len(values)} by {values.shape[1]} matrix.")
        if labels := [x for axis in (columns, rows) if counts_from(axis) is None for x in axis]:
            account.caution(f"It is not square, so the labels {listed(labels)} are ignored.")
        return values
    account.sentences.insert(0, f"It is a list of {values.size:,} numbers.")
    labels, headings = (columns, rows) if len(values) == 1 else (rows, columns)
    for heading in (*headings, margins.row_title):
        _note_unit(heading, account)
    if not labels or counts_from(labels) == 0:
        return values.ravel()
    if repeated(labels):
        account.caution(f"The label {listed(repeated(labels))} is repeated, so all are ignored.")
        return values.ravel()
    _note_unit(labels[0], account)
    account.note(f"They are named {listed(labels)}, in this order.")
    return NamedArray.of(values.ravel(), tuple(labels))
