"""Whether a table lists links, and what each of its columns is for."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxwave.errors import InputError
from jaxwave.files.grids import LONGEST_HEADING, is_label, note_titles
from jaxwave.files.text import Row, Sheet, is_number
from jaxwave.media.labels import NODE_WORDS, Account, end_named, ends_in, words_of
from jaxwave.media.names import folded, listed

_SKIP = "-"
_WEIGHTS = "weight w strength value count synapse conductance coupling"
_LENGTHS = {"length": "length len distance dist", "delay": "delay latency"}
_SPREAD = {"sd", "std", "se", "sem", "error", "err", "var", "unit"}
HOW_TO_DELAY = "To delay the links by it"
_COUNTING = "syn synaptic synapse edge link connection n num number of"
_LETTERS = (["a", "b"], ["u", "v"], ["i", "j"])
_TWO_WAY = {"directed": False, "undirected": True, "mutual": True, "bidirectional": True}
_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_REMARKS = "id key label name comment note"
_GROUPS = "subject animal case session trial condition group layer time day year"
_INHIBITS = re.compile(r"inh(ib\w*)?|gaba\w*|negative|-1?")


class Columns(NamedTuple):
    header: list[str]
    # The first row of links.
    start: int
    sender: int
    receiver: int
    weight: int | None
    # Whether the header says which end sends.
    directed: bool
    # Those that the user gave as `-`.
    skipped: tuple[int, ...] = ()
    # Whether the column of `weight` was asked for.
    chosen: bool = False

    def others(self) -> list[int]:
        taken = (self.sender, self.receiver, self.weight, *self.skipped)
        return [k for k in range(len(self.header)) if k not in taken]


def link_columns(
    sheet: Sheet,
    given: str | Sequence[str] | None,
    account: Account,
    values: str | None = None,
    preferred: str | None = None,
) -> Columns | None:
    """None if the table is no list of links.

    Its numbers are in the column `values`, or else in one like `preferred`, or else the weights.
    """
    found = _in_header(sheet)
    columns = found if given is None else _as_given(sheet, given, found, account)
    if columns is None:
        return None
    if values is None and preferred is not None:
        kinds = sorted(_LENGTHS, key=lambda kind: kind != preferred)
        values = next((kind for kind in kinds if _columns_like(kind, columns)), None)
    if values is not None:
        columns = columns._replace(weight=_asked_column(values, columns, account), chosen=True)
    note_titles(sheet.rows[: max(columns.start - 1, 0)], account)
    sender, receiver = columns.header[columns.sender], columns.header[columns.receiver]
    account.note(f"Each row joins the node in {sender!r} to the one in {receiver!r}.")
    if columns.weight is None:
        account.note("Every link has the weight 1.")
        return columns
    heading = columns.header[columns.weight]
    account.note(f"The {'numbers' if columns.chosen else 'weights'} are in {heading!r}.")
    texts = {heading, *(sheet.rows[columns.start - 1].cells[columns.weight :][:1] if given else ())}
    for text in texts if columns.start else [heading]:
        if re.search(r"[(\[%]", text) or (_telling(text)[:1] == ["weight"] and _telling(text)[1:]):
            account.caution(f"Any unit in {text!r} is ignored: the numbers are taken as they are.")
    return columns


def _in_header(sheet: Sheet) -> Columns | None:
    for k, row in enumerate(sheet.rows[:LONGEST_HEADING]):
        if columns := _columns(row.cells, k + 1, sheet.rows[k + 1 :]):
            return columns
    # NumPy writes a header as a comment.
    above = [row.cells for row in sheet.comments if row.line < sheet.rows[0].line]
    if above and len(above[-1]) == len(sheet.rows[0].cells):
        return _columns(above[-1], 0, sheet.rows)
    return None


def _columns(header: list[str], start: int, below: list[Row]) -> Columns | None:
    if any(map(is_number, header)):
        return None
    roles = list(map(end_named, header))
    directed = "senders" in roles and "receivers" in roles
    if directed:
        # Of `source_name` and `source`, the shorter is meant.
        by_length = sorted(range(len(header)), key=lambda k: len(words_of(header[k])))
        ends = [next(k for k in by_length if roles[k] == end) for end in ("senders", "receivers")]
    else:
        ends = _unordered_ends(header)
    if not ends:
        return None
    weight = _weight_column(header, ends)
    # A matrix may have nodes called pre and post, or node1 and node2.
    if {header[k] for k in ends} <= {row.cells[0] for row in below}:
        return None
    # So may the words of a title above it, where spaces part the cells.
    if sum(len(row.cells) <= max(ends) for row in below) > len(below) / 2:
        return None
    # Of two headers, the lower one counts.
    again = {cell for row in below[:1] for cell in row.cells if end_named(cell)}
    if len(again) > 1 and again.isdisjoint(cell for row in below[1:] for cell in row.cells):
        return None
    cells = [row.cells[k] for row in below[:LONGEST_HEADING] for k in ends if k < len(row.cells)]
    measured = all(map(is_number, cells)) and not all(folded(cell).isdecimal() for cell in cells)
    plainly = words_of(header[ends[0]]) in (["source"], ["sender"], ["from"])
    # Under node1 and node2, one row is a list, and two with an empty diagonal are a matrix.
    hollow = len(cells) == 4 and folded(cells[0]) == folded(cells[3]) == "0"
    tiny = not directed and (len(cells) == 2 or hollow) and all(map(is_number, cells))
    if weight is None and not plainly and (measured or tiny):
        return None
    return Columns(header, start, ends[0], ends[1], weight, directed)


def _unordered_ends(header: list[str]) -> list[int]:
    """Two columns such as node1 and node2, if there is no third."""
    words, known = list(map(words_of, header)), NODE_WORDS.split()
    nodes = [k for k, each in enumerate(words) if len(each) > 1 and each[0] in known]
    marks = [words[k][-1] for k in nodes]
    if marks in (["1", "2"], ["0", "1"], *_LETTERS):
        return nodes
    weighted = any(_is_weight(cell) and len(cell) > 1 for cell in header)
    filled = [k for k, cell in enumerate(header) if cell][:2]
    return filled if weighted and [header[k].lower() for k in filled] in _LETTERS else []


def _telling(heading: str) -> list[str]:
    words = words_of(re.sub(r"[(\[].*", "", heading))
    return [word for word in words if word not in _COUNTING.split()] or words[-1:]


def _is_weight(heading: str) -> bool:
    words = _telling(heading)
    return len(words) == 1 and words[0] in _WEIGHTS.split()


def _weight_column(header: list[str], ends: list[int]) -> int | None:
    """None if there is none, or if several are as likely."""
    others = [k for k in range(len(header)) if k not in ends]
    for found in (
        [k for k in others if _telling(header[k]) == ["weight"]],
        [k for k in others if _telling(header[k])[:1] == ["weight"]],
        [k for k in others if _is_weight(header[k])],
    ):
        if found := [k for k in found if _SPREAD.isdisjoint(words_of(header[k]))]:
            return found[0] if len(found) == 1 else None
    return None


def _length_kind(heading: str) -> str | None:
    words = set(words_of(heading))
    kinds = [kind for kind, known in _LENGTHS.items() if words.intersection(known.split())]
    return kinds[0] if kinds and _SPREAD.isdisjoint(words) else None


def _columns_like(name: str, columns: Columns) -> list[int]:
    header, wanted = columns.header, folded(name)
    free = columns._replace(weight=None).others()
    return (
        [k for k in free if folded(header[k]) == wanted]
        or [k for k in free if _length_kind(header[k]) == wanted]
        or [k for k in free if k == columns.weight and wanted == "weight"]
    )


def _asked_column(name: str, columns: Columns, account: Account) -> int:
    found = _columns_like(name, columns)
    if len(found) != 1:
        cause = "Several columns could be" if found else "No column is"
        headings = listed(columns.header[k] for k in found or range(len(columns.header)))
        raise account.refusal(f"{cause} {name!r}. Give one of {headings} as values.")
    return found[0]


def _as_given(
    sheet: Sheet, given: str | Sequence[str], found: Columns | None, account: Account
) -> Columns:
    header = [str(name).strip() for name in (given.split(",") if isinstance(given, str) else given)]
    roles = list(map(end_named, header))
    if roles.count("senders") != 1 or roles.count("receivers") != 1:
        raise InputError(
            "columns must name one source and one target, as in source,target,weight, with "
            f"{_SKIP} for each column to ignore, not {given!r:.80}."
        )
    ends = [roles.index("senders"), roles.index("receivers")]
    weight = _weight_column(header, ends)
    skipped = tuple(k for k, name in enumerate(header) if name == _SKIP)
    if skipped:
        account.note(f"Column {', '.join(str(k + 1) for k in skipped)} is ignored, as asked.")
    start = found.start if found else _first_link(sheet, ends, weight, account)
    return Columns(header, start, ends[0], ends[1], weight, True, skipped)


def _first_link(sheet: Sheet, ends: list[int], weight: int | None, account: Account) -> int:
    """Below a header that is not understood, if there is one."""
    used, rows = [*ends, *([] if weight is None else [weight])], sheet.rows
    full = [k for k, row in enumerate(rows) if max(used) < len(row.cells)]
    full = [k for k in full if all(rows[k].cells[column] for column in ends)]
    if not full:
        raise account.refusal("No row has a cell for each of the names in columns.")
    first, *rest = (rows[k].cells for k in full)
    numeric = [k for k in used if rest and all(is_number(cells[k]) for cells in rest)]
    if numeric and all(is_label(first[k]) for k in numeric):
        account.note(f"The header {listed(first)} is replaced by the given columns.")
        return full[0] + 1
    nodes = {cells[k] for cells in rest for k in ends}
    if not numeric and rest and nodes.isdisjoint(first[k] for k in ends):
        account.caution(f"The first row, {listed(first)}, is read as a link, and not as a header.")
    return full[0]


def _kinds(heading: str, cells: list[str]) -> list[bool | None] | None:
    """For a column such as Gephi's Type, whether each link is undirected."""
    name, plain = folded(heading).removeprefix("is"), list(map(folded, cells))
    if name in ("directed", "undirected"):
        return [None if c not in _FLAGS else _FLAGS[c] == (name == "undirected") for c in plain]
    if not {"type", "direction", "kind"}.isdisjoint(words_of(heading)) and _TWO_WAY.keys() & plain:
        return [_TWO_WAY.get(cell) for cell in plain]
    return None


def two_way_rows(
    sheet: Sheet, columns: Columns, rows: list[Row], undirected: bool | None, account: Account
) -> np.ndarray:
    """Whether each row is a link in both directions."""
    header, two_way = columns.header, np.full(len(rows), bool(undirected))
    says = False
    for k in columns.others():
        if kinds := _kinds(header[k], [row.cells[k] for row in rows]):
            for (line, cells), kind in zip(rows, kinds, strict=True):
                if kind is None or undirected not in (None, kind):
                    cause = "is neither directed nor undirected"
                    cause = cause if kind is None else f"contradicts undirected={undirected}"
                    raise InputError(f"{sheet.place(line)}: {header[k]} {cells[k]!r:.40} {cause}.")
            account.note(f"The column {header[k]!r} says which links are undirected.")
            says, two_way = True, np.array(kinds)
    choice = "Give undirected=True, or undirected=False if the first column sends."
    if undirected is None and not columns.directed and not two_way.all():
        ends = listed([header[columns.sender], header[columns.receiver]])
        raise account.refusal(f"The columns {ends} do not say the links' direction. {choice}")
    remarks = [
        cell for row in (*sheet.rows[: columns.start], *sheet.comments) for cell in row.cells
    ]
    if undirected is None and not says and "undirected" in words_of(" ".join(remarks)):
        raise account.refusal(f"A title or comment calls the graph undirected. {choice}")
    account.note(f"Of {len(rows):,} rows, {two_way.sum():,} lead both ways.")
    return two_way


def check_unused(columns: Columns, rows: list[Row], pairs: np.ndarray, account: Account) -> None:
    """Report each other column, or refuse one without which the graph could be another."""
    header, links = columns.header, list(map(tuple, pairs.tolist()))
    populations: set[str] = set()
    usual_weight = _weight_column(header, [columns.sender, columns.receiver])
    for k in columns.others():
        cells, words = [row.cells[k] for row in rows], set(words_of(header[k]))
        if not any(cells) or _kinds(header[k], cells):
            continue
        remark = not words - {"unnamed", "0", "index", *_REMARKS.split()}
        numeric = all(is_number(cell) for cell in cells if cell)
        splits = len(set(zip(links, cells, strict=True))) > len(set(links))
        if words & {"population", "pop"}:
            populations |= set(cells)
        if len(populations) > 1:
            cause = "puts the nodes in several populations, which may number them alike"
        elif _splits_nodes(header[k], cells, pairs):
            cause = "tells apart nodes that would be taken for one"
        elif words & {"direction", "reciprocal", "bidirectional", "symmetric", "mutual"}:
            cause = "may give the links' direction, in words that are not understood"
        elif _gives_signs(words, cells):
            cause = "may give the links' signs, which belong in the weights"
        elif splits and not remark and (not numeric or words & set(_GROUPS.split())):
            cause = "tells apart rows of one link, which would be added up"
        elif columns.weight is None and numeric and not (remark and (header[k] or k == 0)):
            cause = "holds numbers, but no single column is called weight"
        elif columns.chosen and (_length_kind(header[k]) or k == usual_weight):
            account.note(f"The column {header[k]!r} is ignored, as asked.")
            continue
        else:
            how = f" {HOW_TO_DELAY}, read the file for lengths too, with values={header[k]!r}."
            hint = how if numeric and _length_kind(header[k]) else ""
            account.caution(f"The column {header[k] or k + 1!r} is ignored.{hint}")
            continue
        usual = {columns.sender: "source", columns.receiver: "target", columns.weight: "weight"}
        example = ",".join(usual.get(j, _SKIP) for j in range(len(header)))
        raise account.refusal(
            f"The column {header[k] or k + 1!r} {cause}. Change the file, or say what to use and "
            f"what to ignore, as in columns={example!r}."
        )


def _splits_nodes(heading: str, cells: list[str], pairs: np.ndarray) -> bool:
    """As a column `source_hemisphere` does, if V1 has two."""
    ends = ends_in(heading)
    if len(ends) != 1 or (not end_named(heading) and all(map(is_number, cells))):
        return False
    nodes = pairs[:, int(ends[0] == "receivers")].tolist()
    return len(set(zip(nodes, cells, strict=True))) > len(set(nodes))


def _gives_signs(words: set[str], cells: list[str]) -> bool:
    if words & {"sign", "polarity", "inhibitory", "excitatory"}:
        return len(set(cells)) > 1 or bool(_INHIBITS.fullmatch(cells[0].lower()))
    kind = words & {"type", "kind", "effect"}
    return bool(kind) and any(_INHIBITS.fullmatch(c.lower()) for c in set(cells) - {"-"})
