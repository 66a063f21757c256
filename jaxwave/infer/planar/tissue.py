"""Arrivals at x and y as observations of a sheet."""

import numpy as np
import pandas as pd

from jaxwave.errors import InputError
from jaxwave.files.table import Table
from jaxwave.infer.planar.corners import corners
from jaxwave.infer.planar.grouping import Recording
from jaxwave.infer.planar.images import Images
from jaxwave.infer.planar.reading import Plane, of_images
from jaxwave.infer.recordings.reading import Reading
from jaxwave.media.paths import resolve
from jaxwave.media.sheet import Sheet


def over_sheet(sheet: Sheet, images: Images, reading: Reading) -> Plane:
    for rows, columns in (image.shape for image in images.times.values()):
        if reading.spacing is None and abs(rows - columns * sheet.rows / sheet.columns) >= 1:
            raise InputError(
                f"An image of {rows} rows and {columns} columns does not cover a sheet of "
                f"{sheet.rows} by {sheet.columns}. Transpose it, or give a pixel's size as spacing."
            )
    return of_images(images, reading, float(sheet.length))


def observed(plane: Plane, notes: list[str]) -> pd.DataFrame:
    """Of a signal, only each trial's main wave, since cells also fire alone."""
    frame = plane.frame
    if plane.from_signal:
        trials = frame.groupby("trial").indices.values()
        kept = np.concatenate([own[Recording(frame.iloc[own]).main_wave()] for own in trials])
        notes.append(
            f"Of the {len(frame):,} arrivals, {len(kept):,} follow from neighbour to neighbour in "
            "a trial's main wave. They are fitted, as first firings."
        )
        frame = frame.iloc[np.sort(kept)]
    frame = frame.rename(columns={"time": "observed"}).assign(quantity="time")
    return frame.filter(["row", "label", "quantity", "trial", "x", "y", "observed", "error"])


def within_tissue(
    sheet: Sheet, frame: pd.DataFrame, conditions: list[str], table: Table | None, notes: list[str]
) -> pd.DataFrame:
    """Raises for an arrival outside it. A place that is marked as never firing may well be."""
    kept = np.ones(len(frame), bool)
    for own in frame.groupby(conditions or np.zeros(len(frame))).indices.values():
        rows, model = frame.iloc[own], sheet
        for name in conditions:
            model = resolve(sheet, name).put(model, rows[name].iloc[0], checked=True)
        spacing, mesh = float(model.spacing()), np.array([model.columns, model.rows])
        cells = rows[["x", "y"]].to_numpy() / spacing
        beyond = (np.abs(cells - mesh / 2) > mesh * (0.5 + 1e-9)).any(axis=1)
        outside = beyond | ~np.asarray(corners(model, cells)[1]).any(axis=1)
        for k in np.flatnonzero(outside & np.isfinite(rows.observed))[:1]:
            extent = "x runs from 0 to {:g} and y from 0 to {:g}".format(*(mesh * spacing))
            count = len(rows[outside].drop_duplicates(["x", "y"]))
            raise InputError(
                f"{_named(rows.iloc[k], table)} is outside the tissue: "
                f"{extent if beyond[k] else 'the mask is false there'}."
                + f" So are {count - 1:,} other places." * (count > 1)
                + " Give such pixels the time NaN." * (table is None)
            )
        kept[own] = ~outside
    if not kept.all():
        notes.append(f"Ignored {(~kept).sum():,} places outside the tissue, which never fired.")
    return frame[kept].drop(columns="label", errors="ignore")


def _named(row: pd.Series, table: Table | None) -> str:
    place = f"at x = {row.x:g}, y = {row.y:g}"
    if table is None:
        return f"The pixel {place}" + f" of trial {row.trial}" * bool(row.trial)
    label = f"{row.label!r} " if row.get("label") else ""
    return f"{table.sheet.place(table.lines[row['row']])}: the electrode {label}{place}"
