"""The table of plane and ring waves that `speeds` gives for a two-dimensional array."""

import dataclasses
from typing import Self

import numpy as np
import pandas as pd

from jaxwave.infer.planar.fronts import LEAST_PLACES, Front
from jaxwave.infer.planar.grouping import Recording
from jaxwave.infer.planar.reading import Plane

# Each has an error beside it.
_MEASURED = ("speed", "direction", "source_x", "source_y", "start")
# If neighbours' misses agree so well, and are this share of the times' spread, the shape is wrong.
_ALIKE, _LARGE = 0.5, 0.05


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Members:
    """`table` has each arrival's `x`, `y` and `time`, its `wave` or -1, and that one's `fitted`."""

    table: pd.DataFrame

    def __deepcopy__(self, memo: dict) -> Self:
        # pandas copies a frame's attributes at every operation.
        return self


def waves_in(plane: Plane, shape: str | None) -> pd.DataFrame:
    frame = plane.frame[np.isfinite(plane.frame.time)].reset_index(drop=True)
    wave, fitted = np.full(len(frame), -1), np.full(len(frame), np.nan)
    rows, misshapen = list[dict[str, object]](), []
    for own in frame.groupby(plane.groups or np.zeros(len(frame)), sort=False).indices.values():
        recording, labels = Recording(frame.iloc[own]), frame[plane.groups].iloc[own[0]].to_dict()
        found = sorted(recording.waves(shape), key=lambda each: recording.times[each[0]].mean())
        for members, front in found:
            places, times = recording.places[members], recording.times[members]
            wave[own[members]], fitted[own[members]] = len(rows), front.times(places)
            if front.likeness > _ALIKE and front.noise > _LARGE * times.std():
                misshapen.append(str(len(rows)))
            rows.append({"trial": len(rows), **labels, **_described(front, places)})
    measured = [name + end for name in _MEASURED for end in ("", "_error")]
    names = ["trial", *plane.groups, "shape", *measured, "places", "residual"]
    table = pd.DataFrame(rows, columns=names).rename(columns=lambda name: _with_unit(name, plane))

    notes = list(plane.notes)
    if not (plane.in_mm and plane.in_ms):
        length = "mm" if plane.in_mm else "units of x"
        time = "ms" if plane.in_ms else "unit of time"
        notes.append(f"Speeds are in {length} per {time}. --spacing and --time-unit give m/s.")
    if not rows:
        notes.append(
            f"No wave was found: no plane or ring explains the arrivals at {LEAST_PLACES} places "
            "or more, not all in a line, better than chance or one common time would."
        )
    elif strays := int((wave < 0).sum()):
        notes.append(f"In no plane or ring wave: {strays:,} of the {len(wave):,} arrivals.")
    if misshapen:
        notes.append(
            f"Neighbours miss the front alike in wave {', '.join(misshapen[:12])}, so it is not "
            "quite a plane or a ring, and its speed is only an average. Fibres, slow regions and "
            "spirals do that; `fit` of a sheet takes them."
        )
    members = frame[[*plane.groups, "x", "y", "time"]].assign(wave=wave, fitted=fitted)
    table.attrs = {"notes": notes, "arrivals": Members(members)}
    return table


def _described(front: Front, places: np.ndarray) -> dict[str, object]:
    values, found = front.values, dict[str, object]()

    def add(name: str, value: float, slopes: list[float] | np.ndarray) -> None:
        variance = np.asarray(slopes) @ front.covariance @ np.asarray(slopes)
        found[name], found[f"{name}_error"] = value, np.sqrt(max(variance, 0.0))

    def add_direction(way: np.ndarray, sign: float) -> None:
        turn = np.degrees(sign * np.array([-way[1], way[0]]) / (way @ way))
        angle = np.degrees(np.arctan2(way[1], way[0]))
        add("direction", angle, np.append(np.zeros(len(values) - 2), turn))

    if front.is_ring:
        source, unit = front.centre + values[2:], np.eye(4)
        add("speed", 1 / values[1], unit[1] / values[1] ** 2)
        add("source_x", source[0], unit[2])
        add("source_y", source[1], unit[3])
        add("start", values[0], unit[0])
        # A ring from within the array goes every way.
        if (source < places.min(axis=0)).any() or (source > places.max(axis=0)).any():
            add_direction(-values[2:], -1.0)
    else:
        slowness, first = np.hypot(*values[1:]), places[np.argmin(front.times(places))]
        add("speed", 1 / slowness, np.append(0, values[1:]) / slowness**3)
        add("start", float(front.times(first)), np.append(1, first - front.centre))
        add_direction(values[1:], 1.0)
    shape = "ring" if front.is_ring else "plane"
    return found | {"shape": shape, "places": len(places), "residual": front.noise}


def _with_unit(name: str, plane: Plane) -> str:
    ms, mm = "_ms" * plane.in_ms, "_mm" * plane.in_mm
    units = {"speed": "_m_per_s" * bool(ms and mm), "direction": "_deg", "source": mm}
    return name + (units | {"start": ms, "residual": ms}).get(name.split("_")[0], "")
