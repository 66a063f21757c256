"""A parameter's value from a file: a list, a matrix, or the links of a graph."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxwave.errors import InputError
from jaxwave.files.link_columns import link_columns
from jaxwave.files.links import read_links
from jaxwave.files.margins import LINKS_HINT
from jaxwave.files.matrices import read_matrix
from jaxwave.files.text import load_npy, read_sheet
from jaxwave.media.couplings import EdgeList
from jaxwave.media.fields import as_count, as_flag
from jaxwave.media.labels import Account, End


def read_array(
    path: str | os.PathLike,
    *,
    sheet: str | None = None,
    undirected: bool | None = None,
    rows: End | None = None,
    columns: str | Sequence[str] | None = None,
    first_node: int | None = None,
    named: bool = False,
    values: str | None = None,
) -> np.ndarray | EdgeList:
    """Read a parameter's value from a file: a list, a weight matrix or a graph's links.

    Whatever is ignored gives a warning, and a file that could mean two things is refused.

    Args:
        path: a text, xlsx or npy file. An npy file is read as it is.
        sheet: which sheet of a workbook to read, if several hold something.
        undirected: whether each link, or a triangle of a matrix, leads both ways.
        rows: whether a matrix's rows are "senders" or "receivers". By default they receive, unless
            the titles of its axes say otherwise.
        columns: for a list of links, the columns' names in order, as in "source,target,weight",
            with `-` for one to ignore.
        first_node: for a list of links, its number for node 0.
        named: for a list of links, take each node as a name, even if it is a number.
        values: for a list of links, the column to read in place of the weights, such as "length"
            for a model's `lengths`.

    Returns:
        An `EdgeList` for a list of links, a vector for one row or one column, and otherwise a
        matrix. In a square one, `[i, j]` leads from node j to node i, and the rows are aligned with
        the columns by their labels, which become the array's `names`.
    """
    value, account = explained_array(
        path,
        sheet=sheet,
        undirected=undirected,
        rows=rows,
        columns=columns,
        first_node=first_node,
        named=named,
        values=values,
    )
    account.warn()
    return value


def explained_array(
    path: str | os.PathLike,
    *,
    sheet: str | None = None,
    undirected: bool | None = None,
    rows: End | None = None,
    columns: str | Sequence[str] | None = None,
    first_node: int | None = None,
    named: bool = False,
    values: str | None = None,
    preferred: str | None = None,
) -> tuple[np.ndarray | EdgeList, Account]:
    """`read_array` without warnings. The account's `sentences` say how the file was understood.

    `preferred` is "length" or "delay" if such a column, where there is one, is what is wanted.
    """
    path, account, named = Path(path), Account(str(path)), as_flag("named", named)
    undirected = None if undirected is None else as_flag("undirected", undirected)
    first_node = None if first_node is None else as_count("first_node", first_node, at_least=0)
    if rows not in (None, "senders", "receivers"):
        raise InputError(f"rows must be 'senders' or 'receivers', not {rows!r:.60}.")
    if not isinstance(values, str | None):
        raise InputError(f"values must be the name of a column, not {values!r:.60}.")
    if path.suffix.lower() == ".npy":
        if named or any(x is not None for x in (undirected, rows, columns, first_node, values)):
            raise account.refusal("An npy file is read as it is, and takes no options.")
        array = load_npy(path)
        account.note(f"It is an array of shape {array.shape}, and is taken as it is.")
        return array, account
    cells = read_sheet(path, sheet)
    if found := link_columns(cells, columns, account, values, preferred):
        if rows is not None:
            raise account.refusal("It lists links, so rows does not apply. Use columns.")
        links = read_links(
            cells, found, account, first_node=first_node, undirected=undirected, named=named
        )
        return links, account
    if named or first_node is not None:
        raise account.refusal(f"first_node and named apply only to a list of links.{LINKS_HINT}")
    if values is not None:
        raise account.refusal(f"values applies only to a list of links.{LINKS_HINT}")
    return read_matrix(cells, account, undirected=undirected, rows=rows), account
