"""Tables and strict JSON, on standard output."""

import json
import math
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxwave.media.parameters import brief
from jaxwave.media.status import Status

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from jax import Array

_UNLIMITED_WIDTH = 10_000


def cell(name: str, value: object) -> str:
    if name in ("status", "finer_status"):
        return Status(int(np.asarray(value))).label
    if isinstance(value, str) or value is None:
        return value or "-"
    array = np.asarray(value)
    if array.ndim:
        if name == "offsets":
            return ", ".join(cell("", entry) for entry in array[~np.isnan(array)]) or "-"
        if name.startswith("beat_"):
            known = 1 + np.flatnonzero(~np.isnan(array)).max(initial=0)
            return ", ".join(cell("", entry) for entry in array[:known])
        return brief(array)
    if array.dtype == bool:
        return "yes" if array else "no"
    return "-" if np.isnan(array) else str(array) if array.dtype.kind == "i" else f"{array:.7g}"


def print_outputs(outputs: "Mapping[str, Array]") -> None:
    """One run's, with their errors in a column if there are any."""
    from jaxwave.runs.accuracy import FINER_STATUS, doubts, error_name

    if FINER_STATUS not in outputs:
        rows = ((name, cell(name, value)) for name, value in outputs.items())
        return print_table(["output", "value"], rows, wrap=False)
    errors = {name: outputs[error_name(name)] for name in outputs if error_name(name) in outputs}
    shown = {name: _error_cell(outputs[name], error) for name, error in errors.items()}
    shown |= {FINER_STATUS: "", "status": ""}
    lines = ((name, cell(name, outputs[name]), error) for name, error in shown.items())
    print_table(["output", "value", "error"], lines, wrap=False)
    for doubt in doubts(outputs):
        print(f"Warning: {doubt}.", file=sys.stderr)


def _error_cell(value: "Array", error: "Array") -> str:
    known = np.asarray(error)[~np.isnan(error)]
    if not known.size:
        return "-"
    if value.dtype == bool:
        return "disagrees" if known.any() else "agrees"
    return f"{'up to ' * bool(value.ndim)}{known.max():.2g}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], wrap: bool = True) -> None:
    rows = list(rows)
    simple = all(text.isascii() and text.isprintable() for row in (header, *rows) for text in row)
    if simple and not wrap and _is_ordinary_output():
        _print_simply(header, rows)
    else:
        _print_with_rich(header, rows, wrap)


def _is_ordinary_output() -> bool:
    """Whether it takes the rule's character, and any escape codes, with no further care."""
    return os.name == "posix" and (sys.stdout.encoding or "").lower().startswith("utf")


def _print_simply(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """The layout of `_print_with_rich`, without the wait for rich to load."""
    widths = [max(1, *map(len, column)) for column in zip(header, *rows, strict=True)]
    top, *lines = ("   ".join(map(str.ljust, row, widths)) for row in (header, *rows))
    bold = sys.stdout.isatty() and os.environ.get("TERM") not in ("dumb", "unknown")
    print(f"\033[1m{top}\033[0m" if bold else top, "\u2500" * len(top), *lines, sep="\n")


def _print_with_rich(header: Sequence[str], rows: Iterable[Sequence[str]], wrap: bool) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(*header, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in rows:
        table.add_row(*row)
    # Numbers are never cut to fit the screen.
    Console(markup=False, highlight=False, width=None if wrap else _UNLIMITED_WIDTH).print(table)


def print_frame(frame: "pd.DataFrame") -> None:
    rows = (list(map(cell, frame, row)) for row in frame.itertuples(index=False))
    print_table(list(frame), rows, wrap=False)


def print_json(document: Mapping[str, object]) -> None:
    print(_as_json(dict(document)))


def print_points(result: "xr.Dataset", points: Iterable[object]) -> None:
    """A sweep or a branch as JSON: its attributes, and then `points`, each as it comes."""
    attrs = result.attrs | {"parameters": json.loads(result.attrs["parameters"])}
    print(_as_json(attrs | {"points": []}).removesuffix("]}"), end="")
    for k, point in enumerate(points):
        print(", " * (k > 0) + _as_json(point), end="")
    print("]}")


def _as_json(value: object) -> str:
    return json.dumps(_strict(value), allow_nan=False)


def _strict(value: object) -> object:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
