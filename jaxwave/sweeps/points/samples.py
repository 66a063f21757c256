"""Points that are not on a grid: a user's table, and Sobol samples."""

import os
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import numpy.typing as npt
import pandas as pd

from jaxwave.errors import InputError, unknown
from jaxwave.files.headers import Header
from jaxwave.files.parameters import parameter_columns, parameter_in, parameter_values
from jaxwave.files.table import read_table
from jaxwave.limits import require_memory
from jaxwave.media.fields import as_count, as_range
from jaxwave.media.model import Model
from jaxwave.media.paths import resolve


def sobol(
    ranges: Mapping[str, Sequence[float | str]], count: int, *, seed: int = 0
) -> pd.DataFrame:
    """A table of `count` points that fill a box evenly, for `sweep(model, points=...)`.

    They are a scrambled Sobol sequence, which covers many parameters with far fewer points than a
    grid.

    Args:
        ranges: `(low, high)` for each parameter, or `(low, high, "log")` to spread its logarithm.
        count: how many. A power of 2 is the most even, and a larger count extends a smaller one.
        seed: of the scrambling. The same seed gives the same points.

    Returns:
        A DataFrame with a column for each parameter and a row for each point.
    """
    from scipy.stats import qmc

    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError("ranges must map parameter names to ends, as in {'J': (0.1, 1)}.")
    count, seed = as_count("count", count), as_count("seed", seed, 0)
    require_memory(32 * count * len(ranges), "This sample", "Use fewer points.")
    unit = qmc.Sobol(len(ranges), seed=seed).random_base2((count - 1).bit_length())[:count]
    columns = {}
    for (name, given), shares in zip(ranges.items(), unit.T, strict=True):
        geometric = isinstance(given, list | tuple) and list(given[2:]) == ["log"]
        low, high = as_range(name, given[:2] if geometric else given)
        if geometric and low * high <= 0:
            raise InputError(f"The log range of {name} cannot touch or cross 0.")
        columns[name] = low * (high / low) ** shares if geometric else low + (high - low) * shares
    return pd.DataFrame(columns)


def columns_of(model: Model, points: object) -> dict[str, npt.ArrayLike]:
    """A table's columns, each named after a parameter."""
    if isinstance(points, Mapping | pd.DataFrame):
        if not len(points.keys()):
            raise InputError("points has no columns.")
        named = {name: parameter_in(model, Header.of(str(name))) for name in points}
        if all(found in (name, "") for name, found in named.items()):
            return dict(points.items())
    elif not isinstance(points, str | os.PathLike):
        raise InputError(f"points must be a DataFrame, a dict or a file, not {points!r:.60}.")
    columns, account = read_points(model, points)
    for sentence in account:
        warnings.warn(sentence, stacklevel=4)
    return dict(columns)


def read_points(
    model: Model, points: object, sheet: str | None = None
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The columns, and how the table was understood."""
    advice = "Give it a first row with the parameters' names."
    table = read_table(points, lambda h: bool(parameter_in(model, h)), None, sheet, advice)
    columns = {}
    for k, name in parameter_columns(model, table).items():
        columns[name] = parameter_values(model, table, k)
        for row in np.flatnonzero(np.isnan(columns[name]))[:1]:
            raise table.fault(row, k, "the cell has no finite number")
    # Row numbers and remarks are skipped, but other numbers may be a misspelt parameter.
    for k in table.unused():
        if table.headers[k].text.strip() and table.has_numbers(k):
            if model._why_idle(name := table.headers[k].name):
                resolve(model, name)
            raise unknown("column", table.headers[k].text, model.specs(), table.sheet.source)
    return columns, table.account()
