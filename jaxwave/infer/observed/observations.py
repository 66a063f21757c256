"""A table read as observations of one model."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxwave.errors import InputError
from jaxwave.files import units
from jaxwave.files.headers import Header
from jaxwave.files.parameters import (
    parameter_columns,
    parameter_in,
    parameter_values,
    refuse_misspelt,
)
from jaxwave.files.table import Source, Table, read_table
from jaxwave.infer.observed.outputs import PROPAGATES, is_flag, is_output, read_outputs
from jaxwave.infer.observed.own_columns import own_headers
from jaxwave.infer.observed.restitution import is_of_restitution, name_as_restitution
from jaxwave.infer.planar import reading as planar
from jaxwave.infer.planar import tissue
from jaxwave.infer.planar.images import read_images
from jaxwave.infer.recordings import arrivals
from jaxwave.infer.recordings.leftovers import note_pooled, parted_trials
from jaxwave.infer.recordings.places import as_nodes, node_names
from jaxwave.infer.recordings.reading import (
    Reading,
    backward_rows,
    on_trial,
    wanted_rows,
)
from jaxwave.media.cable import Cable, diffusion_profile
from jaxwave.media.model import Model
from jaxwave.media.paths import resolve
from jaxwave.media.sheet import Sheet
from jaxwave.observe import readout_of

# Speeds that were worked out from a table's own times are within this factor of them.
_DERIVED = 1.25


class Observations(NamedTuple):
    """`frame` has a row for each observation, in an order that the table's does not affect.

    Its columns are `quantity`, `observed`, perhaps `error`, and the parameters in `conditions`.
    Arrivals also have `trial`, `node` (on a cable `position`, on a sheet `x` and `y`) and
    `firing`, which counts a place's firings in a trial. Speeds of coexisting waves have `period`.

    An *outcome* is no measurement: it is `propagates`, as 0 or 1, or a time of inf for never.
    """

    frame: pd.DataFrame
    conditions: list[str]
    notes: list[str]

    @property
    def are_arrivals(self) -> bool:
        return "firing" in self.frame

    @property
    def is_outcome(self) -> np.ndarray:
        return np.asarray((self.frame.quantity == PROPAGATES) | np.isinf(self.frame.observed))

    @property
    def is_block(self) -> np.ndarray:
        return self.is_outcome & np.asarray(self.frame.observed != 1)

    @property
    def runs(self) -> np.ndarray:
        """For each row, a number that it shares with those under the same conditions."""
        return self.frame.assign(_all=0).groupby(["_all", *self.conditions]).ngroup().to_numpy()

    def measured(self) -> "Observations":
        frame = self.frame[~self.is_outcome].reset_index(drop=True)
        if self.are_arrivals:
            frame["clock"] = np.unique(frame.clock, return_inverse=True)[1]
        return self._replace(frame=frame)


def read_observations(model: Model, data: Source, reading: Reading) -> Observations:
    as_own = own_headers(model)

    def known(header: Header) -> bool:
        header = as_own(header)
        observed = arrivals.is_known(header) or is_output(model, header) or is_flag(model, header)
        return observed or bool(parameter_in(model, header)) or is_of_restitution(model, header)

    if reading.direction not in (None, "forward", "backward"):
        raise InputError(f"direction must be forward or backward, not {reading.direction!r}.")
    notes: list[str] = []
    if isinstance(model, Sheet) and (images := read_images(data, reading)) is not None:
        plane = tissue.over_sheet(model, images, reading)
        frame = tissue.within_tissue(model, tissue.observed(plane, notes), [], None, notes)
        return _ordered(frame, [], ["x", "y"], plane.notes + notes)
    if reading.signal is not None and not isinstance(model, Sheet):
        raise InputError(f"signal is for cells on a sheet, and {model.title()} is not one.")
    table = read_table(data, known, reading.columns, reading.sheet)
    table.headers = list(map(as_own, table.headers))
    name_as_restitution(model, table)
    conditions, sampled = parameter_columns(model, table), None
    if isinstance(model, Sheet):
        sampled = planar.of_signal(table, reading, set(conditions))
        table = planar.in_pixels(table) if sampled is None else sampled[1]
    times = None if sampled else _arrivals_if_meant(model, table, set(conditions), reading)
    if sampled:
        frame = tissue.observed(sampled[0], notes)
    elif times is not None and isinstance(model, Sheet) and times.sites.axes:
        frame = tissue.observed(planar.of_arrivals(table, times, reading), notes)
    elif times is not None:
        frame = _of_arrivals(model, table, times, reading, notes)
    else:
        frame = read_outputs(model, table, set(conditions), reading)
        notes += _idle_options(table, reading)
    if frame is None:
        outputs = ", ".join(name for name in readout_of(model).meanings if name != "settled")
        raise table.lacks(f"the columns node (or position) and time, or one of {outputs}")
    if frame.empty:
        raise InputError(f"{table.sheet.source} has no observations.")

    places = [name for name in ("node", "position", "x", "y") if name in frame]
    for column, name in conditions.items():
        frame[name] = _condition(model, table, column, name, frame.row.to_numpy())
    refuse_misspelt(model, table)
    if isinstance(model, Sheet) and "y" in places:
        frame = tissue.within_tissue(model, frame, list(conditions.values()), table, notes)
    unused = {k: table.headers[k] for k in table.unused()}
    note_pooled(table, frame, [k for k, header in unused.items() if not is_output(model, header)])
    for header in unused.values():
        if times is not None and is_flag(model, header) and header.name != "block":
            notes.append(
                f"Beside arrivals, {header.text!r} is not used. To say where a wave was blocked, "
                "give the nodes that never fired the time -1."
            )
    frame = frame.drop(columns="row")
    return _ordered(frame, list(conditions.values()), places, notes + table.account())


def _ordered(
    frame: pd.DataFrame, conditions: list[str], places: list[str], notes: list[str]
) -> Observations:
    """Only arrivals have `places`."""
    order = [name for name in ("trial", "quantity", *conditions, *places) if name in frame]
    frame = frame.sort_values([*order, "observed"], kind="stable", ignore_index=True)
    if places:
        # Rows under other conditions are other runs, with clocks of their own.
        frame["clock"] = frame.groupby(["trial", *conditions]).ngroup()
        frame["firing"] = frame.groupby(["clock", *places]).cumcount()
    return Observations(frame, conditions, notes)


def _idle_options(table: Table, reading: Reading) -> list[str]:
    """In a table of outputs, only a speed in metres or the like has to do with places."""
    speed = f"{units.LENGTH}/{units.TIME}"
    spaced = any(header.unit and units.factor(header.unit, speed) for header in table.headers)
    idle = ["first_node", "positions", *["spacing"] * (not spaced)]
    given = [name for name in idle if getattr(reading, name) is not None]
    return [f"{name} has no effect, since the table has no places or lengths." for name in given]


def _arrivals_if_meant(
    model: Model, table: Table, taken: set[int], reading: Reading
) -> arrivals.Arrivals | None:
    """Beside an output, a `cell` and a `time` may only say where and when it was measured."""
    headers = {k: header for k, header in enumerate(table.headers) if k not in taken}
    outputs = [k for k, header in headers.items() if is_output(model, header)]
    outputs = [k for k in outputs if not headers[k].role.endswith("_error")]
    outputs = [k for k in outputs if not table.is_empty(k).all()]
    names = ", ".join(repr(headers[k].text) for k in outputs)
    wide = sum(header.place is not None for header in headers.values()) > 1
    full = [k for k in outputs if not wide and 2 * table.is_empty(k).sum() < len(table)]
    attempt = on_trial(table)
    try:
        known = reading.positions, node_names(model)
        times = arrivals.read_arrivals(attempt, reading.time_unit, taken, *known)
    except InputError as error:
        if not full:
            raise
        table.notes.append(f"The table is read for {names}, and not as arrivals. {error}")
        return None
    if times is None:
        return None
    if full and not any(_follows(attempt, k, times) for k in full):
        table.notes.append(
            f"The table is read for {names}. Its places and times are not taken as a wave's "
            "arrivals, which would not give those values. To fit them, rename the other columns "
            "with --columns."
        )
        return None
    vars(table).update(vars(attempt))
    table.used -= set(outputs)
    if outputs:
        table.notes.append(f"The arrival times are fitted, and not {names}.")
    return times


def _follows(table: Table, column: int, times: arrivals.Arrivals) -> bool:
    """Whether a column of outputs could have been worked out from the arrivals."""
    header = table.headers[column]
    frame = pd.DataFrame({"trial": times.trial, "place": times.place, "time": times.time})
    frame["value"] = pd.to_numeric(table.labels(column)[times.row], errors="coerce")
    trials = frame[np.isfinite(frame.time)].sort_values("time").groupby("trial")
    if not (trials.place.nunique() > 1).any():
        return False
    length = units.LENGTH if times.measure == "mm" else "node"
    factor = units.factor(header.unit, f"{length}/{units.TIME}") if header.unit else 1.0
    if header.role == "speed" and factor is not None:
        slope = (trials.place.diff() / trials.time.diff()).abs().median()
        speed = factor * frame.value.abs().median()
        if speed / _DERIVED <= slope <= speed * _DERIVED:
            return True
        # Without units on both, the speeds may be in others than the times.
        if trials.ngroups == 1 and bool(header.unit) == times.has_time_unit:
            return False
    return bool((trials.value.nunique() <= 1).all())


def _condition(model: Model, table: Table, column: int, name: str, rows: np.ndarray) -> np.ndarray:
    path = resolve(model, name)
    values = parameter_values(model, table, column)[table.filled_down(column)][rows]
    for value, first in zip(*np.unique(values, return_index=True), strict=True):
        try:
            path.spec.require(name, value)
        except InputError as error:
            raise table.fault(rows[first], column, str(error).rstrip(".")) from None
    return values


def _of_arrivals(
    model: Model, table: Table, times: arrivals.Arrivals, reading: Reading, notes: list[str]
) -> pd.DataFrame:
    frame = pd.DataFrame({"row": times.row, "quantity": "time", "trial": times.trial})
    if frame.empty:
        return frame
    name, places = as_nodes(model, table, times, reading.spacing, reading.first_node, notes)
    backward, direction = backward_rows(table), reading.direction
    mirrored = backward[times.row]
    # A backward wave is the model's own, seen from the other end.
    frame[name] = np.where(mirrored, places.min() + places.max() - places, places)
    frame["observed"] = times.time
    if times.error is not None:
        frame["error"] = times.error
    frame["trial"] = parted_trials(table, frame, name)
    tapers = isinstance(model, Cable) and diffusion_profile(model) is not None
    differ = tapers or model.node_parameters()
    if direction is None and mirrored.any() and not mirrored.all() and differ:
        direction = "forward"
        notes.append(
            "Backward waves are left out, because the nodes differ and the model runs one way. "
            "Fit them with direction=backward."
        )
    wanted = wanted_rows(table, backward, direction)
    table.note_ignored(wanted & ~np.isin(np.arange(len(table)), times.row), "as having no time")
    return frame[wanted[times.row]]
