"""A sheet's run as labelled maps, and as the paths of its tips."""

from typing import TYPE_CHECKING, Protocol

import numpy as np
from jax import Array

from jaxwave.errors import InputError
from jaxwave.media.fields import is_traced
from jaxwave.media.model import Model
from jaxwave.media.sheet import Sheet
from jaxwave.media.status import Status
from jaxwave.observe.tips import tip_paths

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class SheetRun(Protocol):
    """What these need of a `Run`."""

    model: Model
    status: Array
    firing_times: Array
    final: dict[str, Array] | None
    times: Array | None
    traces: dict[str, Array] | None
    trace_nodes: tuple[int, ...]
    fall_times: Array | None
    level_rise_times: Array | None
    level_fall_times: Array | None


def fields_of(run: SheetRun) -> "xr.Dataset":
    import xarray as xr

    sheet = _sheet_of(run, "fields")
    tissue = sheet.tissue()

    def laid(values: Array) -> np.ndarray:
        return np.where(
            tissue, np.asarray(values).reshape(*values.shape[:-1], *tissue.shape), np.nan
        )

    firings = laid(run.firing_times.T)
    firings = firings[: max(1, np.isfinite(firings).any(axis=(1, 2)).sum())]
    x, y = (np.asarray(each) for each in sheet.positions())
    maps = {"first_firing": firings[0]} | {
        f"final_{k}": laid(v) for k, v in (run.final or {}).items()
    }
    found = xr.Dataset({k: (("y", "x"), v) for k, v in maps.items()}, {"x": x[0], "y": y[:, 0]})
    found["firing_times"] = ("firing", "y", "x"), firings
    if run.traces is not None and run.trace_nodes == tuple(range(sheet.node_count())):
        found.coords["time"] = np.asarray(run.times)
        for name, values in run.traces.items():
            # A variable may well be called x or y, as some gates are.
            taken = name in found.variables or name in found.dims
            found[f"{name}_" if taken else name] = ("time", "y", "x"), laid(values)
    return found


def tips_of(run: SheetRun) -> "pd.DataFrame":
    import pandas as pd

    sheet, rises, falls = _sheet_of(run, "tips"), run.firing_times, run.fall_times
    if run.level_rise_times is not None:
        rises, falls = run.level_rise_times, run.level_fall_times
    if falls is None:
        raise InputError("Tips are found from rises and falls: use simulate(model, falls=True).")
    return pd.DataFrame(tip_paths(sheet, np.asarray(rises), np.asarray(falls)))


def _sheet_of(run: SheetRun, method: str) -> Sheet:
    if not isinstance(run.model, Sheet):
        raise InputError(f"{method} is for sheets, and {run.model.title()} is not one.")
    if is_traced(run.status) or np.ndim(run.status):
        raise InputError(f"{method} needs one run, outside jit, vmap and grad.")
    if run.status != Status.OK:
        raise InputError(f"This run has no {method}: {Status(int(run.status)).label}.")
    return run.model
