"""A recorded stimulus from a table."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxwave.errors import InputError
from jaxwave.files.headers import time_factor
from jaxwave.files.table import Source, read_table
from jaxwave.media.stimuli import Recorded

_VALUES = ("value", "values", "drive", "stimulus", "current", "amplitude", "signal")


def read_stimulus(
    data: Source,
    *,
    columns: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    sheet: str | None = None,
    **options: Any,
) -> Recorded:
    """Read a recorded stimulus from a table. Whatever is ignored gives a warning.

    Args:
        data: a text, xlsx or npy file, a DataFrame or a dict of columns. It has `time`, and one
            other column or one called `value`. Rows with no value are left out.
        columns: the columns' names in order, if the table has no header that is understood.
        time_unit: the unit of times whose header has none, such as "s". They are converted to ms.
        sheet: which sheet of a workbook to read, if several hold something.
        **options: those of `Recorded`, such as `nodes`, `start` and `amplitude`.

    Returns:
        A stimulus that joins the samples by straight lines, for a model's `stimulus`.
    """
    table = read_table(data, lambda header: header.role in ("time", *_VALUES), columns, sheet)
    time = table.column("time")
    others = [k for k, header in enumerate(table.headers) if k != time and header.name]
    others = [k for k in others if table.headers[k].name in _VALUES] or others
    if time is None or len(others) != 1:
        raise table.lacks("the columns time and value")
    times = table.numbers(time) * (time_factor(table.headers[time], time_unit) or 1.0)
    values = table.numbers(others[0])
    for row in np.flatnonzero(np.isnan(times) & ~np.isnan(values))[:1]:
        raise table.fault(row, time, "the cell is empty")
    order = [k for k in np.argsort(times, kind="stable") if not np.isnan(values[k])]
    if (np.diff(times[order]) == 0).any():
        raise InputError(f"{table.sheet.source} has two values for one time.")
    header = table.headers[others[0]]
    if header.unit:
        table.notes.append(f"A drive has no unit, so {header.text!r} is taken as it stands.")
    for sentence in table.account():
        warnings.warn(sentence, stacklevel=2)
    return Recorded(times=times[order], values=values[order], **options)
