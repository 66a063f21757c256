"""What the labels of a matrix say: which node each row is, and which way its links lead."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxwave.errors import InputError
from jaxwave.media.names import Names, counts_from, folded, listed, repeated, warn

End = Literal["senders", "receivers"]

_ENDS: dict[End, str] = {
    "senders": "sender source from pre presynaptic presyn src origin sending",
    "receivers": "receiver target to post postsynaptic postsyn dst dest destination tgt receiving",
}
NODE_WORDS = "node neuron cell area region roi vertex id gid idx index name label root pt synaptic"
# Not compiled: a model's identity sees what it can reach, and cannot see through a pattern.
_SUMMARY = (
    r"(grand|row|col|column|in|out)?-?(total|sum|mean|average|avg|median|degree|strength)s?"
    r"-?(in|out)?:?|all|sd|std|sem|n|count|min|max|σ"  # noqa: RUF001
)
# The others may well be nodes: SUM is a nucleus of the hypothalamus.
_SURELY_SUMMARY = r"total|mean|average|degree|(row|col|column)sum"


@dataclasses.dataclass
class Account:
    """How something was understood, in sentences. The `cautions` among them must be seen."""

    source: str
    sentences: list[str] = dataclasses.field(default_factory=list)
    cautions: list[str] = dataclasses.field(default_factory=list)

    def note(self, sentence: str) -> None:
        self.sentences.append(sentence)

    def caution(self, sentence: str) -> None:
        self.sentences.append(sentence)
        self.cautions.append(sentence)

    def refusal(self, sentence: str) -> InputError:
        return InputError(f"{self.source}: {sentence}")

    def warn(self) -> None:
        for sentence in self.cautions:
            warn(f"{self.source}: {sentence}")


class Labelled(NamedTuple):
    """Numbers in two dimensions. An axis without labels has an empty list."""

    values: np.ndarray
    rows: list[str]
    columns: list[str]


def words_of(text: str) -> list[str]:
    """In lower case and in the singular."""
    parted = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[a-z])(?=[A-Z][a-z])", " ", text).lower()
    words = re.findall(r"[^\W\d_]+|\d+", parted)
    return [word.removesuffix("s") if len(word) > 3 or word == "ids" else word for word in words]


def ends_in(text: str) -> list[End]:
    return [end for word in words_of(text) for end, known in _ENDS.items() if word in known.split()]


def end_named(text: str) -> End | None:
    """The end of a link that a heading such as `pre` or `Target ID` stands for."""
    telling = [word for word in words_of(text) if word not in NODE_WORDS.split()]
    return next(iter(ends_in(telling[0])), None) if len(telling) == 1 else None


def rows_stand_for(row_title: str, column_title: str = "") -> End | None:
    """By the titles of the axes. A corner such as `from/to` gives the rows' title first."""
    ends = ends_in(row_title)
    if len(set(ends)) == 2 and not re.search(r"(?i)\bcol", row_title):
        return ends[0]
    across: dict[End | None, End] = {"senders": "receivers", "receivers": "senders"}
    return end_named(row_title) or across.get(end_named(column_title))


def may_be_summary(label: str) -> bool:
    return bool(re.fullmatch(_SUMMARY, folded(label)))


def without_summaries(table: Labelled, account: Account) -> Labelled:
    values, rows, columns = table
    kept_rows = _nodes(values, rows, columns, "row", account)
    kept_columns = _nodes(values.T, columns, rows, "column", account)
    return Labelled(
        values[np.ix_(kept_rows, kept_columns)],
        [rows[k] for k in kept_rows] if rows else [],
        [columns[k] for k in kept_columns] if columns else [],
    )


def _nodes(
    values: np.ndarray, labels: list[str], across: list[str], axis: str, account: Account
) -> list[int]:
    """Which rows are not totals and the like."""
    plain = [k for k, label in enumerate(labels) if not may_be_summary(label)]
    if len(plain) in (0, len(labels)):
        return list(range(len(values)))
    facing = set(map(folded, across))
    paired = all(folded(labels[k]) in facing for k in plain)
    sums, dropped = np.nansum(values[plain], axis=0), []
    for k in sorted(set(range(len(labels))) - set(plain)):
        label, filled = folded(labels[k]), ~np.isnan(values[k])
        adds_up = sums[filled].any() and np.allclose(values[k, filled], sums[filled], rtol=1e-2)
        is_sum = adds_up and label.startswith(("sum", "all", "σ")) and len(plain) > 1  # noqa: RUF001
        if re.search(_SURELY_SUMMARY, label) or is_sum or (paired and label not in facing):
            account.caution(f"The {axis} {labels[k]!r} is a summary, and is ignored.")
            dropped.append(k)
    return [k for k in range(len(labels)) if k not in dropped]


def aligned(table: Labelled, account: Account) -> tuple[np.ndarray, Names | None]:
    """A square matrix with its rows in the order of its columns, and the nodes' names."""
    values, rows, columns = table
    labels = columns or rows
    if rows and columns and rows != columns:
        order = _order(rows, columns, account)
        if order is None:
            return values, _names(_unpaired(rows, columns, account), account)
        if order != sorted(order):
            account.note("The rows are put in the order of the columns, by their labels.")
        values, rows = values[order], [rows[k] for k in order]
        respelt = [(r, c) for r, c in zip(rows, columns, strict=True) if r != c]
        if respelt:
            account.note(f"Labels such as {listed(respelt[0])} are taken for the same node.")
        # R rewrites the columns' labels, and leaves the rows' alone.
        if any(folded(row) != folded(column) for row, column in respelt):
            labels = rows
    elif labels and not (rows and columns):
        axis, other = ("columns", "rows") if columns else ("rows", "columns")
        account.note(f"Only the {axis} have labels. The {other} are taken in the same order.")
        _require_order(labels, account)
    return values, _names(labels, account)


def _as_r_writes(labels: Sequence[str]) -> list[str]:
    return [re.sub(r"^x(?=\d)|\W", "", folded(label)) for label in labels]


def _without_prefix(labels: Sequence[str]) -> list[str]:
    plain = _as_r_writes(labels)
    letters = zip(*plain, strict=False)
    shared = itertools.takewhile(lambda each: len(set(each)) == 1 and each[0].isalpha(), letters)
    length = len(list(shared))
    return [label[length:] for label in plain]


def _order(rows: list[str], columns: list[str], account: Account) -> list[int] | None:
    """For each column, the row of the same node. None if the labels have nothing in common."""
    spellings: list[Callable[[Sequence[str]], list[str]]]
    spellings = [list, lambda labels: list(map(folded, labels)), _as_r_writes, _without_prefix]
    for spelt in spellings:
        down, along = spelt(rows), spelt(columns)
        if down == along:
            return list(range(len(rows)))
        if set(down) == set(along) and not repeated(down):
            place = {label: k for k, label in enumerate(down)}
            return [place[label] for label in along]
    down, along = _as_r_writes(rows), _as_r_writes(columns)
    # pandas tells equal labels apart as A and A.1.
    if rows == [re.sub(r"\.\d+$", "", label) for label in columns]:
        return list(range(len(rows)))
    if set(down).isdisjoint(along) or _is_generic(columns, rows) or _is_generic(rows, columns):
        return None
    if twice := repeated(rows) or repeated(columns):
        raise account.refusal(
            f"The label {listed(twice)} is repeated, so the rows cannot be matched to the columns."
        )
    only_rows = [row for row, key in zip(rows, down, strict=True) if key not in along]
    only_columns = [column for column, key in zip(columns, along, strict=True) if key not in down]
    raise account.refusal(
        f"The labels of the rows and columns differ: only the rows have {listed(only_rows or rows)}"
        f", and only the columns have {listed(only_columns or columns)}."
    )


def _is_generic(labels: list[str], others: list[str]) -> bool:
    """Whether they only count, and the others are no attempt at the same count."""
    return counts_from(labels) is not None and (
        counts_from(others) is not None or not all(map(str.isdecimal, others))
    )


def _unpaired(rows: list[str], columns: list[str], account: Account) -> list[str]:
    """The labels that name the nodes, if those of the other axis only count."""
    for labels, others in ((columns, rows), (rows, columns)):
        _require_order(labels, account)
        if counts_from(_without_prefix(others)) is not None:
            account.note("Rows and columns are taken in the same order, as their labels count.")
            return labels if counts_from(labels) is None else []
    _require_order(rows, account)
    account.caution(
        f"The rows ({listed(rows[:2])}) and the columns ({listed(columns[:2])}) share no label. "
        "The labels are ignored, and both are taken in the same order."
    )
    return []


def _require_order(labels: list[str], account: Account) -> None:
    """Nodes' numbers out of order, as after a sort, which the other axis may not share."""
    numbers = sorted(labels, key=lambda label: (len(label), label))
    if counts_from(numbers) is not None and numbers != labels:
        raise account.refusal(
            f"The labels {listed(labels)} are numbers out of order, and the other axis does not "
            "have them. Label the rows and the columns alike."
        )


def _names(labels: list[str], account: Account) -> Names | None:
    if not labels or counts_from(labels) == 0:
        return None
    if twice := repeated(labels):
        account.caution(f"The label {listed(twice)} is repeated, so the nodes get no names.")
        return None
    account.note(f"The nodes are named {listed(labels)}, in this order.")
    return tuple(labels)


def oriented(values: np.ndarray, rows: End | None, account: Account) -> np.ndarray:
    """With a row for each receiver, given what the labels say that the rows are."""
    if rows != "senders":
        return values
    account.caution(
        "Its labels say that the rows send, so it is transposed: [i, j] now leads from j to i."
    )
    return values.T.copy()
