"""Arrivals at x and y, from electrodes, tracked cells or images."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxwave.errors import InputError
from jaxwave.files import units
from jaxwave.files.headers import Header, time_factor
from jaxwave.files.table import Table
from jaxwave.files.text import as_number, is_number
from jaxwave.infer.planar.images import Images
from jaxwave.infer.planar.tracks import rises_in
from jaxwave.infer.recordings.arrivals import Arrivals, marked, read_arrivals
from jaxwave.infer.recordings.columns import Columns
from jaxwave.infer.recordings.places import length_in_mm
from jaxwave.infer.recordings.reading import Reading, on_trial
from jaxwave.infer.recordings.sites import ALONG_PATH
from jaxwave.media.fields import Spec

_COUNTS = "px|pixels?|frames?"


class Plane(NamedTuple):
    """`frame` has a row for each arrival: its `x`, `y`, `time`, `site` and `trial`.

    A table's also have their `row`, and perhaps an `error` and a `label`. The columns in `groups`
    tell wells and recordings apart. A time of inf is never.
    """

    frame: pd.DataFrame
    source: str
    in_mm: bool
    in_ms: bool
    groups: list[str]
    notes: list[str]
    from_signal: bool = False


def pixel_size(spacing: float | str) -> tuple[float, bool]:
    """And whether it is in mm."""
    if isinstance(spacing, str) and not is_number(spacing):
        return length_in_mm(spacing), True
    size = as_number(spacing) if isinstance(spacing, str) else spacing
    return float(Spec(shape="scalar", above=0).accept("spacing", size)), False


def of_images(images: Images, reading: Reading, width: float | None = None) -> Plane:
    """Pixels are as large as `spacing` says, or else fill the `width`, or else have size 1."""
    for name in ("signal", "positions"):
        if getattr(reading, name) is not None:
            raise InputError(f"{name} applies to a table, and not to an image of times.")
    factor = time_factor(Header.of("time"), reading.time_unit)
    size, in_mm = (None, False) if reading.spacing is None else pixel_size(reading.spacing)
    frames, notes = [], list(images.notes)
    for trial, image in images.times.items():
        times = marked(notes, image)
        row, column = np.nonzero(~np.isnan(times))
        pitch = size or (1.0 if width is None else width / image.shape[1])
        place = {"x": (column + 0.5) * pitch, "y": (row + 0.5) * pitch}
        more = {"time": times[row, column] * (factor or 1.0), "site": np.arange(len(row))}
        frames.append(pd.DataFrame(place | more | {"trial": trial, "recording": trial}))
        notes.append(
            f"An image of times has {len(image)} rows of {image.shape[1]} pixels, each "
            f"{pitch:.6g}{' mm' * in_mm} wide. x is along a row, and 0 at the first pixel's edge."
        )
    frame = pd.concat(frames, ignore_index=True)
    if not np.isfinite(frame.time).any():
        raise InputError(f"{images.source} has no times.")
    groups = ["recording"] * (list(images.times) != [""])
    return Plane(frame, images.source, in_mm, factor is not None, groups, [*dict.fromkeys(notes)])


def in_pixels(table: Table) -> Table:
    """A copy in which pixels and frames count as no unit."""

    def plain(header: Header) -> Header:
        bare = header._replace(name=re.sub(f"_(?:in_)?(?:{_COUNTS})$", "", header.name))
        bare = bare._replace(unit=re.sub(f"(?i)^(?:{_COUNTS})$", "", header.unit))
        return bare if bare.axis or bare.role == "time" else header

    table = on_trial(table)
    table.headers = [plain(header) for header in table.headers]
    return table


def of_signal(table: Table, reading: Reading, taken: set[int]) -> tuple[Plane, Table] | None:
    """With the table's rows that hold the arrivals. None if it is no signal at x and y."""
    table = in_pixels(table)
    columns = Columns(table, taken)
    if len(columns.coordinates()) < 2 and reading.positions is None:
        if reading.signal is not None:
            raise table.lacks("the columns x and y, for a signal")
        return None
    if (rises := rises_in(columns, reading.signal)) is None:
        return None
    table.drop(~np.isin(np.arange(len(table)), rises.row))
    found, time = read_arrivals(table, reading.time_unit, taken, reading.positions), None
    if found is None or (time := table.column("time")) is None:
        raise table.lacks("the columns x and y, or electrode with --positions")
    header = table.headers[time]
    own = Columns(table, taken).factors("time", header, units.TIME)
    times = rises.time * ((time_factor(header, reading.time_unit) or 1.0) if own is None else own)
    plane = of_arrivals(table, found._replace(time=times[found.row]), reading)
    frame = plane.frame.assign(site=rises.track[found.row])
    return plane._replace(frame=frame, from_signal=True), table


def of_arrivals(table: Table, found: Arrivals, reading: Reading) -> Plane:
    sites, source = found.sites, table.sheet.source
    axes = sites.axes
    if len(axes) > 2:
        moving = [axis for axis in axes if sites.frame[axis].nunique() > 1]
        if len(moving) > 2:
            raise InputError(f"The places in {source} do not lie in a plane. {sites.fault}".strip())
        axes = moving if len(moving) == 2 else axes[:2]
        table.notes += [f"The plane is that of {' and '.join(axes)}."] * (axes != ["x", "y"])
    if len(axes) < 2:
        raise table.lacks("the columns x, y and time, or electrode and time with --positions")
    table.notes = [note for note in table.notes if not note.startswith(ALONG_PATH)]
    size, in_mm = 1.0, sites.in_mm
    if reading.spacing is not None and in_mm:
        table.notes.append("The spacing has no effect, since x and y have a unit.")
    elif reading.spacing is not None:
        size, in_mm = pixel_size(reading.spacing)
    x, y = size * sites.frame[axes].to_numpy(float).T
    site = pd.DataFrame({"x": x, "y": y}).groupby(["x", "y"]).ngroup().to_numpy()
    own = {"x": x, "y": y, "site": site}
    own |= {k: sites.frame[k].to_numpy(object) for k in (*sites.lines, "label") if k in sites.frame}
    frame = pd.DataFrame({name: values[found.site] for name, values in own.items()})
    frame = frame.assign(time=found.time, trial=found.trial, row=found.row)
    if found.error is not None:
        frame["error"] = found.error
    groups = list(sites.lines)
    if found.recording.names.any():
        frame["recording"] = found.recording.names[found.recording.codes]
        groups.append("recording")
    return Plane(frame, source, in_mm, found.has_time_unit, groups, [])
