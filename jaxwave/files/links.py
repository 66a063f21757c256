"""A graph from a table with a row for each link."""

import re
from collections import Counter

import numpy as np

from jaxwave.errors import InputError
from jaxwave.files.grids import is_missing, numbers_in, without_footer
from jaxwave.files.link_columns import Columns, check_unused, two_way_rows
from jaxwave.files.text import Row, Sheet, is_number
from jaxwave.limits import MAX_NODES
from jaxwave.media.couplings import EdgeList
from jaxwave.media.fields import Indices
from jaxwave.media.labels import Account, may_be_summary
from jaxwave.media.names import Names, folded, listed


def read_links(
    sheet: Sheet,
    columns: Columns,
    account: Account,
    *,
    first_node: int | None,
    undirected: bool | None,
    named: bool,
) -> EdgeList:
    rows = _link_rows(sheet, columns, account)
    ends = [Row(line, [cells[columns.sender], cells[columns.receiver]]) for line, cells in rows]
    if named or _has_names(sheet, ends):
        if first_node is not None:
            raise account.refusal("Its nodes have names, so first_node does not apply.")
        pairs, names = _by_name(ends, named, account)
    else:
        pairs, names = _by_number(sheet, ends, first_node, account)
    weights = np.ones(len(rows))
    if columns.weight is not None:
        picked = [Row(line, [cells[columns.weight]]) for line, cells in rows]
        weights = numbers_in(sheet, picked, first=columns.weight + 1).ravel()
    check_unused(columns, rows, pairs, account)
    if not columns.chosen and (repeats := len(pairs) - len(np.unique(pairs, axis=0))):
        account.note(f"Links that are listed again ({repeats:,} rows) add up.")
    two_way = two_way_rows(sheet, columns, rows, undirected, account)
    pairs, weights = _both_ways(sheet, rows, pairs, weights, two_way, account)
    nodes = int(pairs.max()) + 1
    account.sentences.insert(0, f"It lists {len(pairs):,} directed links among {nodes:,} nodes.")
    return EdgeList(
        nodes=nodes,
        senders=Indices("senders", pairs[:, 0]),
        receivers=Indices("receivers", pairs[:, 1]),
        weights=1.0 if columns.weight is None else weights,
        names=names,
    )


def _link_rows(sheet: Sheet, columns: Columns, account: Account) -> list[Row]:
    """The rows below the header, each as wide as it, without totals and notes."""
    width, rows = len(columns.header), list[Row]()
    for line, cells in without_footer(sheet.rows[columns.start :], account):
        if any(cells[width:]):
            raise InputError(f"{sheet.place(line)}: {len(cells)} values, but {width} columns.")
        cells = (cells + [""] * width)[:width]
        ends = cells[columns.sender], cells[columns.receiver]
        first = next(filter(None, cells))
        if cells == columns.header:
            account.note(f"Line {line} repeats the header.")
        elif not all(ends) and may_be_summary(first):
            account.caution(f"The row {first!r} is a summary, and is ignored.")
        elif not rows and all(map(is_missing, ends)) and not any(map(is_number, cells)):
            units = listed(cell for cell in cells if not is_missing(cell)) or "of units"
            account.caution(f"The row {units} is ignored: the numbers are taken as they are.")
        elif any(map(is_missing, ends)):
            raise InputError(
                f"{sheet.place(line)}: a link needs both its ends, not {listed(ends)}."
            )
        else:
            rows.append(Row(line, cells))
    if not rows:
        raise account.refusal("There are no rows of numbers or names below the header.")
    return rows


def _has_names(sheet: Sheet, ends: list[Row]) -> bool:
    text = [(line, cell) for line, cells in ends for cell in cells if not is_number(cell)]
    if len(text) == 1 and len(ends) > 1:
        raise InputError(
            f"{sheet.place(text[0][0])}: {text[0][1]!r:.40} is not a plain number, as every other "
            "node is. If they are all names, give named=True."
        )
    # Identifiers of many digits are no places in a list.
    return bool(text) or any(
        cell.isdecimal() and float(cell) > MAX_NODES for _, cells in ends for cell in cells
    )


def _by_name(ends: list[Row], exactly: bool, account: Account) -> tuple[np.ndarray, Names | None]:
    """Sorted, so that the order of the rows does not matter."""
    counts = Counter(cell for _, cells in ends for cell in cells)
    usual: dict[str, str] = {}
    spelling = {
        name: name if exactly else usual.setdefault(folded(name), name)
        for name in sorted(counts, key=lambda name: (-counts[name], name))
    }
    if respelt := [name for name in spelling if spelling[name] != name]:
        account.caution(
            f"{listed(respelt)} and {listed(spelling[name] for name in respelt)} differ only in "
            "case or spacing, and are taken for the same. To keep them apart, give named=True."
        )
    names = tuple(sorted(set(spelling.values()), key=_naturally))
    account.note(f"The nodes are named {listed(names)}, in this order.")
    place = {name: k for k, name in enumerate(names)}
    return np.array([[place[spelling[cell]] for cell in cells] for _, cells in ends]), names


def _naturally(name: str) -> tuple[str, str]:
    """So that V2 comes before V10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(30), name.casefold()), name


def _by_number(
    sheet: Sheet, ends: list[Row], first_node: int | None, account: Account
) -> tuple[np.ndarray, Names | None]:
    first = first_node or 0
    numbers = numbers_in(sheet, ends) - first
    wrong = (numbers != numbers.round()) | (numbers < 0) | (numbers >= MAX_NODES)
    for row, column in np.argwhere(wrong)[:1]:
        raise InputError(
            f"{sheet.place(ends[row].line)}: a node must be a whole number from {first} to "
            f"{MAX_NODES - 1 + first:,}, not {ends[row].cells[column]}. If it is a name, give "
            "named=True."
        )
    pairs = numbers.astype(int)
    nodes, linked = int(pairs.max()) + 1, len(np.unique(pairs))
    if first_node is None and pairs.min() > 0:
        account.caution(
            "No link has node 0, but the nodes are counted from 0, so it has no links. If they "
            "count from 1, give first_node=1; if not, first_node=0; if they are names, named=True."
        )
    elif linked < nodes:
        report = account.caution if first_node is None and 2 * linked < nodes else account.note
        report(f"Only {linked:,} of {nodes:,} nodes have links. For names, give named=True.")
    if not first:
        account.note("The nodes are counted from 0.")
        return pairs, None
    account.note(f"The file's node {first} is node 0, and has the name '{first}'.")
    return pairs, tuple(map(str, range(first, first + nodes)))


def _both_ways(
    sheet: Sheet,
    rows: list[Row],
    pairs: np.ndarray,
    weights: np.ndarray,
    two_way: np.ndarray,
    account: Account,
) -> tuple[np.ndarray, np.ndarray]:
    """With the way back for each undirected link, unless the file has it already."""
    mirrored = two_way & (pairs[:, 0] != pairs[:, 1])
    chosen = list(zip(np.flatnonzero(mirrored).tolist(), pairs[mirrored].tolist(), strict=True))
    totals: dict[tuple[int, int], float] = {}
    for k, (start, end) in chosen:
        totals[start, end] = totals.get((start, end), 0.0) + weights[k]
    twice = [(k, start, end) for k, (start, end) in chosen if (end, start) in totals]
    for k, start, end in twice:
        there, back = totals[start, end], totals[end, start]
        if abs(there - back) > 1e-12 * abs(there):
            raise InputError(
                f"{sheet.place(rows[k].line)}: this undirected link has the weight {there:g}, but "
                f"is also listed the other way with {back:g}."
            )
        mirrored[k] = False
    if twice:
        account.caution("An undirected link that is listed both ways counts once, and not twice.")
    return np.vstack([pairs, pairs[mirrored, ::-1]]), np.append(weights, weights[mirrored])
