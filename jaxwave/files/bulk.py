"""Large text files: pandas reads the regular stretches, and the careful reader all the rest."""

import io
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np
import pandas as pd

from jaxwave.errors import InputError
from jaxwave.files import axion, text
from jaxwave.files.cells import Cells, written
from jaxwave.files.headers import Header
from jaxwave.files.text import Row, Sheet

LARGE_BYTES = 2**19
# In characters: what pandas gets at once, and what is not worth halving again.
_PIECE, _SMALL = 2**23, 2**14
_HEAD_LINES = 500
# Up to this many distinct whole numbers are held as codes, in a quarter of the memory or less.
_FEW = 1000
# Python ends a line at each of these but the first, and pandas does not.
_UNUSUAL = "\0\v\f\x1c\x1d\x1e\x85\u2028\u2029"
_WHOLE = re.compile(r"0|-?[1-9]\d{0,14}")

Layout = Callable[[Sheet], tuple[list[str], list[Row]]]


class Block(NamedTuple):
    lines: np.ndarray
    columns: list[Cells]


def sifted(path: Path, layout: Layout) -> tuple[Sheet, list[Block]] | None:
    """A sheet of the head, the tail and all irregular lines, and the blocks that lie between them.

    None if the whole file is for the careful reader.
    """
    text.require_readable(path)
    if text.is_workbook(path) or path.stat().st_size < LARGE_BYTES:
        return None
    with path.open("rb") as start:
        usual = text.encoding_of(start.read(4))
    for encoding, errors in ((usual, "strict"), ("cp1252", "replace")):
        try:
            with path.open(encoding=encoding, errors=errors) as file:
                return _sifted(path, file, layout)
        except UnicodeError:
            continue
        except InputError:
            # Only the whole file can show whether it is a fault.
            break
    return None


def merged(careful: Block, blocks: list[Block]) -> Block:
    """All rows in the order of their lines. It empties `blocks`, to free their memory."""
    if not blocks:
        return careful
    cuts = [0, *np.searchsorted(careful.lines, [block.lines[0] for block in blocks]), None]
    gaps = [slice(*ends) for ends in itertools.pairwise(cuts)]
    lines = [careful.lines[gaps[0]]]
    for block, gap in zip(blocks, gaps[1:], strict=True):
        lines += [block.lines, careful.lines[gap]]
    columns = []
    for cells in careful.columns:
        parts = [cells.rows(gaps[0])]
        for block, gap in zip(blocks, gaps[1:], strict=True):
            parts += [block.columns.pop(0), cells.rows(gap)]
        columns.append(Cells.joined([part for part in parts if len(part.codes)]))
    blocks.clear()
    return Block(np.concatenate(lines), columns)


def _sifted(path: Path, file: TextIO, layout: Layout) -> tuple[Sheet, list[Block]] | None:
    start = text.normalized("".join(itertools.islice(file, _HEAD_LINES)))
    head = text.text_sheet(path, text.records(start))
    names, rows = layout(head)
    parser = _Parser(head, names, rows)
    if len(names) < 2 or not parser.numeric:
        return None
    left: list[tuple[int, list[str]]] = [(1, [start])]
    blocks: list[Block] = []
    line, is_after_block = 1 + start.count("\n"), False
    for piece, is_tail in itertools.chain([(start, None)], _pieces(file)):
        if any(mark in piece for mark in _UNUSUAL):
            return None
        for part, columns in () if is_tail is None else parser.parts(piece, is_tail):
            count = part.count("\n") if columns is None else len(columns[0].codes)
            if columns is not None:
                blocks.append(Block(np.arange(line, line + count), columns))
            elif is_after_block:
                left.append((line, [part]))
            else:
                left[-1][1].append(part)
            line, is_after_block = line + count, columns is not None
    records = [record for first, parts in left for record in text.records("".join(parts), first)]
    sheet = text.text_sheet(path, records)
    is_alike = (sheet.delimiter, sheet.margin) == (head.delimiter, head.margin)
    return (sheet, blocks) if is_alike and layout(sheet)[0] == names else None


def _pieces(file: TextIO) -> Iterator[tuple[str, bool]]:
    """Whole lines, and whether they are the last ones, where a footer may be."""
    held = ""
    while piece := file.read(_PIECE):
        piece = held + text.normalized(piece + file.readline())
        cut = piece.rfind("\n", 0, max(0, len(piece) - _SMALL)) + 1
        held = piece[cut:]
        if cut:
            yield piece[:cut], False
    yield held, True


class _Parser:
    """Reads lines that are like the head's."""

    def __init__(self, head: Sheet, names: list[str], rows: list[Row]) -> None:
        self.delimiter, self.margin, self.width = head.delimiter, head.margin, len(names)
        # Extra columns are read too, to see that they are empty. Categories would turn 07 into 7.
        self.kinds = dict.fromkeys(range(self.margin + self.width + 16), "object")
        self.blanks = {k: [""] for k in self.kinds}
        self.numeric: list[str] = []
        self.whole: set[int] = set()
        for k, header in enumerate(map(Header.of, names)):
            cells = [row.cells[k] for row in rows if k < len(row.cells) and row.cells[k]]
            numbers = list(filter(text.is_number, cells))
            is_time = header.role == "time" or header.place is not None
            is_place = header.role == "position" or bool(header.axis)
            is_whole = all(map(_WHOLE.fullmatch, numbers))
            # Labels keep their spelling, as 07 or 1.10, unless they are too many to be labels.
            if 2 * len(numbers) > len(cells) and (
                is_time or is_place or is_whole or 2 * len(set(numbers)) > len(cells)
            ):
                # This raises if the head does not settle what its marks mean.
                others = (cell for row in rows for cell in row.cells)
                text.to_floats(head, [0] * len(numbers), numbers, others)
                # Among semicolons, a point that comes later may group thousands.
                is_strict = is_whole and self.delimiter == ";"
                self.kinds[self.margin + k] = "int64" if is_strict else "float64"
                self.blanks[self.margin + k] += ["nan", "NaN", "NA"] * is_time
                self.numeric += numbers
                self.whole |= {self.margin + k} if is_whole and not is_time else set()
        has_commas = self.delimiter != "," and any("," in cell for cell in self.numeric)
        self.decimal = "," if has_commas else "."

    def parts(self, piece: str, is_tail: bool) -> Iterator[tuple[str, list[Cells] | None]]:
        """Halves a piece until what is irregular in it is small. That part has no columns."""
        columns = None if is_tail else self._columns(piece)
        cut = piece.find("\n", len(piece) // 2) + 1
        if columns is not None or is_tail or len(piece) < _SMALL or cut == len(piece):
            yield piece, columns
        else:
            yield from self.parts(piece[:cut], False)
            yield from self.parts(piece[cut:], False)

    def _columns(self, piece: str) -> list[Cells] | None:
        data = piece.encode()
        try:
            with np.errstate(invalid="ignore"):
                frame = pd.read_csv(
                    io.BytesIO(data),
                    sep=r"\s+" if self.delimiter == " " else self.delimiter,
                    header=None,
                    dtype=self.kinds,
                    decimal=self.decimal,
                    na_values=self.blanks,
                    keep_default_na=False,
                    skipinitialspace=True,
                    skip_blank_lines=False,
                    low_memory=False,
                )
        except (ValueError, OverflowError):
            return None
        own = range(self.margin, self.margin + self.width)
        if (
            len(frame) != np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))
            or any(frame[k].notna().any() for k in frame if k not in own)
            or (self.delimiter == " " and (frame.shape[1] < own.stop or frame.isna().any().any()))
        ):
            return None
        blank = Cells(np.zeros(len(frame), np.int8), np.array([""], object))
        columns = [_cells(frame[k], k in self.whole) if k in frame else blank for k in own]
        if any(text.is_comment(cell) or axion.starts_footer(cell) for cell in columns[0].texts):
            return None
        is_odd = any(c.values is not None and (c.values == -np.inf).any() for c in columns)
        return None if is_odd else columns


def _cells(column: pd.Series, is_label: bool) -> Cells:
    if column.dtype == object:
        found, texts = pd.factorize(column.to_numpy())
    else:
        values = column.to_numpy(float)
        if not is_label or np.isinf(values).any() or (values != values.round()).any():
            return Cells.of(values)
        found, numbers = pd.factorize(values)
        if len(numbers) > _FEW:
            return Cells.of(values)
        texts = map(written, numbers.tolist())
    # An empty cell has the code -1, and so takes the last text.
    distinct = Cells.of([*texts, ""])
    codes = distinct.codes.astype(np.min_scalar_type(-len(distinct.codes)))
    return Cells(codes[found], distinct.texts)
