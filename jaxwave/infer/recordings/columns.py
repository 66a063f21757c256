"""Which columns of a recording say where a firing was, and in which run."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from jaxwave.errors import InputError
from jaxwave.files import units
from jaxwave.files.cells import is_missing
from jaxwave.files.headers import Header
from jaxwave.files.table import Groups, Table, first_rows

# Of several names for one thing, the first that a table has is used.
ELECTRODES = (
    *("electrode", "electrode_label", "electrode_name", "electrode_id", "electrode_number"),
    *("electrodes", "channel_label", "channel_id", "contact", "site"),
)
# These may be anything, so they name the nodes only if no other column says where a firing was.
NAMES = ("region", "roi", "area", "name", "label", "id")
# Each of these parts the electrodes into lines.
LINES = {
    "plate": ("plate", "plate_id"),
    "well": ("well", "well_label", "well_name", "well_id"),
    "population": ("population", "populations", "pop", "pop_name", "population_name"),
    "line": ("line", "axon", "axon_id", "microchannel", "shank"),
    "unit": ("unit", "unit_id", "cluster", "cluster_id"),
    "channel": ("channel", "channels", "ch", "chan"),
}
# Each of these parts recordings, as a trial does.
_RUNS = (
    *("recording", "session", "experiment", "file", "animal", "subject", "slice", "culture"),
    *("condition", "treatment", "compound_name", "dose_label", "dose"),
)


class Columns:
    """A table's columns, apart from those that are `taken` for something else."""

    def __init__(self, table: Table, taken: Collection[int] = ()) -> None:
        self.table, self.taken = table, set(taken)
        # Of "time" and "length": the unit that a column of units gives each row.
        self.units: dict[str, Groups] = {}
        for k in self._all(("unit", "units", "time_unit", "position_unit", "length_unit")):
            self._take_units(k)

    def role(self, role: str) -> int | None:
        found = self.table.column(role)
        return None if found in self.taken else found

    def named(self, names: Sequence[str]) -> int | None:
        return next(iter(self._all(names)), None)

    def node(self) -> int | None:
        # Brian2's index is a small i. A capital one is a current.
        free = (
            k for k, h in self.free() if h.text.strip() == "i" and self.named(["t"]) is not None
        )
        found = self.role("node")
        return next(free, None) if found is None else found

    def coordinates(self) -> list[int]:
        """The one column of distances along the line, or else a column for each axis."""
        axes: dict[str, int] = {}
        for k, header in self.free():
            if header.axis in axes:
                clash = f"{self.table.headers[axes[header.axis]].text!r} and {header.text!r}"
                raise self.table.lacks(f"one column for {header.axis}, not {clash}")
            if header.axis and not self.table.is_empty(k).all():
                axes[header.axis] = k
        along = [k for k, h in self.free() if h.role == "position" and not h.axis]
        if len(along) > 1:
            along = [k for k in [self.role("position")] if k is not None]
        if along and "x" in axes:
            return along
        if not along and len(axes) == 1 and "x" not in axes:
            # Beside nothing else, a bare y is more often a value than a place.
            axes = {axis: k for axis, k in axes.items() if self.table.headers[k].unit}
        grid = [self.named(["col", "column"]), self.named(["row"])]
        found = along + [axes[axis] for axis in sorted(axes)]
        return found or [k for k in grid if k is not None and None not in grid]

    def lines(self) -> dict[str, int]:
        found = {kind: self.named(names) for kind, names in LINES.items()}
        return {kind: k for kind, k in found.items() if k is not None}

    def runs(self) -> list[int]:
        return [k for k in self._all(_RUNS) if self.table.varies(k) or self.table.is_empty(k).any()]

    def parts(self, column: int) -> Groups:
        """Below a label, a blank is that label. Above the first, blanks are a group too."""
        return self.table.groups(column, fill=not self.table.is_empty(column)[0])

    def factors(self, kind: str, header: Header, target: str) -> np.ndarray | None:
        """For each row, from the unit that a column of units gives it to the `target`."""
        if kind not in self.units:
            return None
        codes, names = self.units[kind]
        sizes = np.array([units.factor(_unit(name), target) for name in names])
        if header.unit and (sizes != header.factor(target, kind)).any():
            raise InputError(f"The column {header.text!r} is not in {', '.join(names)}.")
        return sizes[codes]

    def free(self) -> list[tuple[int, Header]]:
        return [(k, h) for k, h in enumerate(self.table.headers) if k not in self.taken]

    def _all(self, names: Sequence[str]) -> list[int]:
        found = [k for name in names for k, header in self.free() if header.name == name]
        return [k for k in found if not self.table.is_empty(k).all()]

    def _take_units(self, column: int) -> None:
        was_used, found = column in self.table.used, self.parts(column)
        if not all(map(units.is_unit, map(_unit, found.names))):
            # A spike sorter's units.
            self.table.used -= set() if was_used else {column}
            return
        self.taken.add(column)
        for kind, target in (("time", units.TIME), ("length", units.LENGTH)):
            if all(units.factor(_unit(name), target) for name in found.names):
                self.units[kind] = found
                return
        self.table.used -= set() if was_used else {column}


def _unit(text: str) -> str:
    return "" if is_missing(text) else Header.of(f"x ({text})").unit


def combined(codes: Sequence[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
    """A code for each distinct combination of codes, and the row where each first appears."""
    key, size = np.zeros(count, np.int64), 1
    for part in codes:
        kinds = int(part.max(initial=0)) + 1
        if size * kinds >= 2**62:
            key, size = pd.factorize(key)[0], count
        key *= kinds
        key += part
        size *= kinds
    if size == 1:
        return np.zeros(count, np.int32), np.zeros(min(count, 1), int)
    key = pd.factorize(key)[0].astype(np.int32)
    return key, first_rows(key)
