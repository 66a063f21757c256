"""Grouping recorded spikes into waves, by the rule of Costa et al. (eLife, 2020)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxwave.errors import InputError
from jaxwave.files.table import Table, read_table
from jaxwave.infer.arrivals import Arrivals, is_known, read_arrivals
from jaxwave.media.fields import Spec


def speeds(
    data: Any,
    *,
    max_step: float = 1.0,
    isolation: float = 3.0,
    columns: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """The waves in a list of spikes, with their speeds. No model is needed.

    From each spike at the first place, a forward wave takes the next spike at each following place,
    and a backward wave the one before.

    Args:
        data: a table with `position` or `node`, `time`, and perhaps `channel` or `trial`.
        max_step: each step must be above 0 and below this, in ms.
        isolation: no spike after the first may have another at its place nearer than this, in ms.
        columns, time_unit, sheet: as for `fit`.

    Returns:
        A row for each wave, which `fit` reads: its `direction`, its signed `speed` from end to end,
        the `slope` of position against time, and its arrival times.
    """
    max_step = Spec(shape="scalar", above=0).accept("max_step", max_step)
    isolation = Spec(shape="scalar", at_least=0).accept("isolation", isolation)
    table = read_table(data, is_known, columns, sheet)
    spikes = read_arrivals(table, time_unit, set())
    if spikes is None:
        raise table.lacks("the columns position (or node) and time")
    if not spikes.has_time_unit:
        raise InputError(
            f"{table.sheet.source} does not say what unit its times are in. Give --time-unit."
        )
    frame = pd.DataFrame({"place": spikes.place.round(12), "time": spikes.time})
    frame["channel"], frame["recording"] = _channels(table, spikes), spikes.trial
    if frame.place.nunique() < 2:
        raise InputError(f"{table.sheet.source} needs spikes at two places or more.")

    rows = []
    for channel, line in frame.groupby("channel"):
        places = np.unique(line.place)
        for recording, part in line.groupby("recording"):
            trains = [np.sort(part.time[part.place == place]) for place in places]
            for direction, sign in (("forward", 1), ("backward", -1)):
                for times in _followed(trains, sign, max_step, isolation):
                    labels = {"channel": channel, "recording": recording, "direction": direction}
                    rows.append(labels | _measured(places, times, spikes.measure))
    everywhere = np.unique(frame.place)
    names = ["channel", "recording", "direction"]
    names += list(_measured(everywhere, everywhere, spikes.measure))
    waves = pd.DataFrame(rows, columns=names)
    waves = waves.drop(columns=[name for name in names[:2] if (frame[name] == "").all()])
    waves.insert(0, "trial", np.arange(len(waves)))
    return waves


def _channels(table: Table, spikes: Arrivals) -> np.ndarray:
    column, electrode = table.column("channel"), table.column("electrode")
    names = (
        np.full(len(spikes.row), "", object) if column is None else table.labels(column)[spikes.row]
    )
    frame = pd.DataFrame({"channel": names, "place": spikes.place})
    if column is not None and frame.groupby("channel").place.nunique().max() == 1:
        # Here a channel is an electrode, as on a recording system.
        electrode, frame["channel"] = column, ""
    if electrode is not None:
        frame["electrode"] = table.labels(electrode)[spikes.row]
        for _, shared in frame.groupby(["channel", "place"]).electrode.unique().items():
            if len(shared) > 1:
                raise InputError(
                    f"The electrodes {shared[0]} and {shared[1]} are at the same position. "
                    "Add a column `channel` that says which line each is on."
                )
    return frame.channel.to_numpy(object)


def _followed(trains: list[np.ndarray], sign: int, max_step: float, isolation: float) -> np.ndarray:
    """[waves, places]. A backward wave is a forward one with time reversed."""
    if len(trains) < 2 or not all(map(len, trains)):
        return np.zeros((0, len(trains)))
    trains = [np.sort(sign * train) for train in trains]
    # Times lie on a sampling grid, so a step may equal a limit but for rounding.
    slack = 1e-12 * max(1.0, *(np.abs(train).max() for train in trains))
    path, kept = [trains[0]], np.ones(len(trains[0]), bool)
    for train in trains[1:]:
        gaps = np.diff(train, prepend=-np.inf, append=np.inf)
        alone = np.minimum(gaps[:-1], gaps[1:]) >= isolation - slack
        taken = np.minimum(np.searchsorted(train, path[-1] - slack), len(train) - 1)
        step = train[taken] - path[-1]
        kept &= (step > slack) & (step < max_step - slack) & alone[taken]
        path.append(train[taken])
    return (sign * np.stack(path, axis=1)[kept])[::sign]


def _measured(places: np.ndarray, times: np.ndarray, measure: str) -> dict[str, float]:
    unit = {"mm": "_m_per_s", "position": ""}.get(measure, "_nodes_per_ms")
    since = times - times.mean()
    # NEST numbers its nodes from 1.
    names = places - (measure == "sender" and places[0] > 0)
    return {
        f"speed{unit}": (places[-1] - places[0]) / (times[-1] - times[0]),
        f"slope{unit}": since @ places / (since @ since),
        **{
            f"t_{1000 * name:.10g}um_ms" if measure == "mm" else f"t_{name:.10g}_ms": time
            for name, time in zip(names, times, strict=True)
        },
    }
