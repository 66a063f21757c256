"""Arrival times from a table, long (a row a firing) or wide (a row a wave)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxwave.errors import InputError
from jaxwave.files.headers import Header, time_factor
from jaxwave.files.table import Table
from jaxwave.files.units import LENGTH

ROLES = ("node", "position", "time", "time_error", "trial", "channel", "direction")


class Arrivals(NamedTuple):
    """One entry for each firing."""

    row: np.ndarray
    place: np.ndarray
    time: np.ndarray
    error: np.ndarray | None
    trial: np.ndarray
    # Of the places: "node", "sender", "position" (as written) or "mm".
    measure: str
    has_time_unit: bool


def is_known(header: Header) -> bool:
    return header.role in ROLES or header.place is not None


def read_arrivals(table: Table, time_unit: str | None, taken: set[int]) -> Arrivals | None:
    """None if the table has no such columns, apart from those `taken`."""

    def column(role: str) -> int | None:
        found = table.column(role)
        return None if found in taken else found

    time, node, position = column("time"), column("node"), column("position")
    wide = [k for k, header in enumerate(table.headers) if header.place and k not in taken]
    if time is not None and (node, position) != (None, None):
        return _long(table, time, node, position, time_unit)
    return _wide(table, wide, time_unit) if len(wide) > 1 else None


def _long(
    table: Table, time: int, node: int | None, position: int | None, unit: str | None
) -> Arrivals:
    factor = time_factor(table.headers[time], unit)
    times = table.numbers(time) * (factor or 1.0)
    rows = np.flatnonzero(~np.isnan(times))
    where = position if node is None else node
    assert where is not None
    header = table.headers[where]
    places = table.numbers(where) * (
        header.factor(LENGTH, "length")
        if node is None
        else header.factor("node", "number of nodes")
    )
    for row in rows[np.isnan(places[rows])][:1]:
        raise table.fault(row, where, "the cell is empty")
    measure = "sender" if header.name.startswith("sender") else "node"
    if node is None:
        measure = "mm" if header.unit else "position"
    errors = _errors(table, rows, factor, unit)
    trials = _trials(table, rows, np.full(len(times), "", object))
    return Arrivals(rows, places[rows], times[rows], errors, trials, measure, factor is not None)


def _wide(table: Table, columns: list[int], unit: str | None) -> Arrivals:
    headers = [table.headers[k] for k in columns]
    places, lengths = zip(*(header.place or (0, False) for header in headers), strict=True)
    factors = [time_factor(header, unit) for header in headers]
    if len(set(lengths)) > 1 or len({factor is None for factor in factors}) > 1:
        raise InputError(f"In {table.sheet.source}, some columns of times have units and some not.")
    times = np.stack(
        [table.numbers(k) * (f or 1.0) for k, f in zip(columns, factors, strict=True)], 1
    )
    rows, which = np.nonzero(~np.isnan(times))
    # Each row is a wave of its own, whatever it is called.
    names = pd.Series(_trials(table, rows, np.arange(len(times)).astype(str).astype(object)))
    shared = pd.Series(rows).groupby(names).transform("nunique") > 1
    trials = names.where(~shared, names + " " + rows.astype(str)).to_numpy(object)
    whole = all(place == round(place) for place in places)
    measure = "mm" if lengths[0] else "node" if whole else "position"
    errors = _errors(table, rows, factors[0], unit)
    return Arrivals(
        rows,
        np.array(places)[which],
        times[rows, which],
        errors,
        trials,
        measure,
        factors[0] is not None,
    )


def _errors(
    table: Table, rows: np.ndarray, factor: float | None, unit: str | None
) -> np.ndarray | None:
    column = table.column("time_error")
    if column is None:
        return None
    return positive(table, column, rows) * (time_factor(table.headers[column], unit) or factor or 1)


def positive(table: Table, column: int, rows: np.ndarray) -> np.ndarray:
    values = table.numbers(column)[rows]
    for row in rows[~(values > 0)][:1]:
        raise table.fault(row, column, "an error must be a number above 0")
    return values


def _trials(table: Table, rows: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    column = table.column("trial")
    if column is None:
        return otherwise[rows]
    codes, names = table.groups(column)
    return names[codes[rows]]
