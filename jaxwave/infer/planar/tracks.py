"""Arrivals from a long table of a signal, with a row for each cell and frame."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxwave.errors import InputError, unknown
from jaxwave.files.table import Table
from jaxwave.infer.recordings.columns import ELECTRODES, Columns, combined

_TRACKS = re.compile(r"(track|particle|obj|object|cell|roi|label)_?(id|no|number|label)?|(.*_)?id")
_FRAMES = ("frame", "frames", "frame_number", "timepoint", "time_point", "position_t")
_LEAST_FRAMES = 8
# A rise must be this many times the noise, and this share of a usual cell's range.
_NOISES, _SHARE = 7.0, 0.35


class Rises(NamedTuple):
    """For each rise: the row just after it, its time as written, and its track."""

    row: np.ndarray
    time: np.ndarray
    track: np.ndarray


def rises_in(columns: Columns, signal: str | None) -> Rises | None:
    """None if no signal is named, and the table is no signal that was sampled in time."""
    table = columns.table
    frames = columns.named(_FRAMES)
    if columns.role("time") is None and frames is not None:
        table.headers[frames] = table.headers[frames]._replace(name="time")
    time, places = columns.role("time"), columns.coordinates()
    ids = [k for k, header in columns.free() if _TRACKS.fullmatch(header.name)]
    ids = [k for k in (columns.node(), columns.named((*ELECTRODES, "name"))) if k is not None] + ids
    # Labels may be given anew in each frame, but tracks are not.
    ids.sort(key=lambda k: not table.headers[k].name.startswith(("track", "particle")))
    groups = [k for k in (columns.role("trial"), *columns.runs()) if k is not None]
    groups += columns.lines().values()
    label = next((k for k in ids if k not in groups and not table.is_empty(k).all()), None)
    others = [
        k
        for k, header in columns.free()
        if k not in (time, frames, *ids, *places, *groups)
        and header.name
        and not header.name.startswith("unnamed")
        and not header.role.endswith("_error")
        and table.has_numbers(k)
        and table.varies(k)
    ]
    if time is None or (signal is None and not others):
        if signal is not None:
            raise table.lacks("a column time or frame")
        return None
    times = table.numbers(time)
    keys = [columns.parts(k).codes for k in groups]
    conditions = [k for k in columns.taken if table.has_numbers(k)]
    keys += [table.groups(k).codes for k in conditions]
    keys += [table.groups(k, fill=False).codes for k in (places if label is None else [label])]
    track = combined(keys, len(table))[0]
    order = np.lexsort((times, track))
    order = order[~np.isnan(times[order])]
    steps = np.diff(times[order])[np.diff(track[order]) == 0]
    if signal is None and not _is_sampled(times[order], steps, track.max() + 1):
        return None
    column, sign = _chosen(table, others, signal)
    values = sign * table.numbers(column)
    order = order[~np.isnan(values[order])]
    for k in np.flatnonzero((np.diff(times[order]) == 0) & (np.diff(track[order]) == 0))[:1]:
        raise table.fault(order[k + 1], time, "this cell has another row at the same time")
    tracks = np.split(order, np.flatnonzero(np.diff(track[order])) + 1)
    tracks = [rows for rows in tracks if len(rows) >= _LEAST_FRAMES]
    name = table.headers[column].text
    if not tracks:
        raise InputError(
            f"In {table.sheet.source}, no cell has {name!r} at {_LEAST_FRAMES} times or more. "
            "Cells that move need a column track."
        )
    usual = np.median([np.ptp(values[rows]) for rows in tracks])
    found = [
        (rows[k], times[rows[k]] - early * (times[rows[k]] - times[rows[k - 1]]))
        for rows in tracks
        for k, early in _half_heights(values[rows], _SHARE * usual)
    ]
    if not found:
        raise InputError(f"In {table.sheet.source}, {name!r} never rises clear of its noise.")
    rows, when = map(np.array, zip(*sorted(found), strict=True))
    table.notes.append(
        f"{name!r} is read as a signal in {len(tracks):,} cells. An arrival is where it "
        f"{'rises' if sign > 0 else 'falls'} through half its height from the cell's own "
        f"baseline: {len(rows):,} times, in {len(set(track[rows])):,} cells."
    )
    return Rises(rows, when, track[rows])


def _is_sampled(times: np.ndarray, steps: np.ndarray, tracks: int) -> bool:
    """Whether cells have a row at nearly every time, which those in a list of spikes do not."""
    frames = np.unique(times)
    if len(frames) < _LEAST_FRAMES or len(steps) < _LEAST_FRAMES * tracks / 2:
        return False
    return len(times) >= 4 * len(frames) and np.median(steps) <= 1.5 * np.median(np.diff(frames))


def _chosen(table: Table, others: list[int], signal: str | None) -> tuple[int, float]:
    names = {header.text.strip(): k for k, header in enumerate(table.headers)}
    if signal is None:
        if len(others) > 1:
            listed = ", ".join(repr(table.headers[k].text) for k in others[:12])
            raise InputError(
                f"{table.sheet.source} holds signals in time. Choose with --signal from {listed}."
            )
        return others[0], 1.0
    if not isinstance(signal, str):
        raise InputError(f"signal must be the name of a column, not {signal!r:.40}.")
    known = {header.name: k for k, header in enumerate(table.headers)} | names
    for name, sign in ((signal, 1.0), (signal.removeprefix("-"), -1.0)):
        if name in known:
            return known[name], sign
    raise unknown("column", signal, names, table.sheet.source)


def _half_heights(values: np.ndarray, least: float) -> Iterator[tuple[int, float]]:
    """The first sample above half of each rise, and by what share of a step that came earlier."""
    # It is slow to import.
    from scipy.signal import find_peaks

    noise = 1.4826 * np.median(np.abs(np.diff(values, 2))) / np.sqrt(6)
    least, start = max(least, _NOISES * noise, 1e-300), 0
    # A signal that stays up has risen too.
    for peak in find_peaks(np.append(values, values.min()), prominence=least)[0]:
        before, start, offset = values[start : peak + 1], peak, start
        trough, height = int(np.argmin(before)), before[-1] - before.min()
        resting = before[before <= before[trough] + height / 4]
        # A rise that began before the track did has no baseline.
        if height < least or (not offset and len(resting) < 2):
            continue
        half = (np.median(resting) + before[-1]) / 2
        k = trough + int(np.argmax(before[trough:] >= half))
        yield offset + k, (before[k] - half) / (before[k] - before[k - 1])
