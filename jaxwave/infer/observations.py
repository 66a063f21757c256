"""A table read as observations of one model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxwave.errors import InputError
from jaxwave.files import units
from jaxwave.files.headers import Header, time_factor
from jaxwave.files.parameters import (
    parameter_columns,
    parameter_in,
    parameter_values,
    refuse_misspelt,
)
from jaxwave.files.table import Table, read_table
from jaxwave.infer import arrivals
from jaxwave.infer.hints import branches_of
from jaxwave.infer.places import as_nodes, length_in_mm
from jaxwave.media.cable import Cable
from jaxwave.media.model import Model
from jaxwave.media.paths import resolve
from jaxwave.observe import readout_of

_NOT_MEASURED = ("propagates", "settled")
# Outputs in units of time, which --time-unit converts.
_DURATIONS = ("period", "hop", "gap", "width", "first_spike", "last_spike", "first_firing")


class Reading(NamedTuple):
    """The user's answers to what a table leaves open."""

    columns: str | Sequence[str] | None = None
    time_unit: str | None = None
    sheet: str | None = None
    spacing: float | str | None = None
    first_node: int | None = None
    direction: str | None = None


class Observations(NamedTuple):
    """`frame` has a row for each observed number, in an order that the table's does not affect.

    Its columns are `quantity`, `observed`, perhaps `error`, and the parameters in `conditions`.
    Arrivals also have `trial`, `node` (or on a cable `position`) and `firing`, which counts a
    node's firings in a trial. Speeds of coexisting waves have `period`.
    """

    frame: pd.DataFrame
    conditions: list[str]
    notes: list[str]

    @property
    def are_arrivals(self) -> bool:
        return "firing" in self.frame


def read_observations(model: Model, data: object, reading: Reading) -> Observations:
    outputs = [name for name in readout_of(model).meanings if name not in _NOT_MEASURED]

    def is_output(header: Header) -> bool:
        # An output such as c_max_std is a spread over realizations, and not an error.
        spread = header.name in outputs and header.role != header.name
        return header.role.removesuffix("_error").partition(".")[0] in outputs and not spread

    def known(header: Header) -> bool:
        return arrivals.is_known(header) or is_output(header) or bool(parameter_in(model, header))

    if reading.direction not in (None, "forward", "backward"):
        raise InputError(f"direction must be forward or backward, not {reading.direction!r}.")
    table = read_table(data, known, reading.columns, reading.sheet)
    conditions = parameter_columns(model, table)
    notes: list[str] = []
    times = arrivals.read_arrivals(table, reading.time_unit, set(conditions))
    if times is not None:
        frame = _of_arrivals(model, table, times, reading, notes)
    else:
        measured = [k for k, h in enumerate(table.headers) if is_output(h) and k not in conditions]
        frame = _of_outputs(model, table, measured, reading)
    if frame is None:
        raise table.lacks(
            f"the columns node (or position) and time, or one of {', '.join(outputs)}"
        )
    if frame.empty:
        raise InputError(f"{table.sheet.source} has no observations.")

    for column, name in conditions.items():
        frame[name] = _condition(model, table, column, name, frame.row.to_numpy())
    refuse_misspelt(model, table)
    order = [
        name
        for name in ("trial", "quantity", *conditions.values(), "node", "position")
        if name in frame
    ]
    frame = frame.sort_values([*order, "observed"], kind="stable", ignore_index=True)
    if times is not None:
        # Rows under other conditions are other runs, with clocks of their own.
        frame["clock"] = frame.groupby(["trial", *conditions.values()]).ngroup()
        frame["firing"] = frame.groupby(
            ["clock", "node" if "node" in frame else "position"]
        ).cumcount()
    return Observations(
        frame.drop(columns="row"), list(conditions.values()), notes + table.account()
    )


def _condition(model: Model, table: Table, column: int, name: str, rows: np.ndarray) -> np.ndarray:
    path = resolve(model, name)
    values = parameter_values(model, table, column)[table.filled_down(column)][rows]
    for value, first in zip(*np.unique(values, return_index=True), strict=True):
        try:
            path.spec.require(name, value)
        except InputError as error:
            raise table.fault(rows[first], column, str(error).rstrip(".")) from None
    return values


def _backward(table: Table) -> np.ndarray:
    column = table.column("direction")
    if column is None:
        return np.zeros(len(table), bool)
    labels = np.char.lower(table.labels(column).astype(str))
    for row in np.flatnonzero(~np.isin(labels, ["", "forward", "backward"]))[:1]:
        raise table.fault(row, column, f"{labels[row]!s:.40} is neither forward nor backward")
    return labels == "backward"


def _of_arrivals(
    model: Model, table: Table, times: arrivals.Arrivals, reading: Reading, notes: list[str]
) -> pd.DataFrame:
    frame = pd.DataFrame({"row": times.row, "quantity": "time", "trial": times.trial})
    if frame.empty:
        return frame
    name, places = as_nodes(model, table, times, reading.spacing, reading.first_node, notes)
    backward, direction = _backward(table)[times.row], reading.direction
    # A backward wave is the model's own, seen from the other end.
    frame[name] = np.where(backward, places.min() + places.max() - places, places)
    frame["observed"] = times.time
    if times.error is not None:
        frame["error"] = times.error
    if direction is None and backward.any() and not backward.all() and model.node_parameters():
        direction = "forward"
        notes.append(
            "Backward waves are left out, because the nodes differ and the model runs one way. "
            "Fit them with direction=backward."
        )
    return frame if direction is None else frame[backward == (direction == "backward")]


def _of_outputs(model: Model, table: Table, columns: list[int], reading: Reading) -> pd.DataFrame:
    roles = {table.headers[k].role for k in columns if not table.headers[k].role.endswith("_error")}
    branches = branches_of(model) is not None and "speed" in roles
    periods = table.column("period") if branches else None
    # On a line with coexisting waves, these say which wave a speed belongs to.
    roles -= {
        r for r in roles if branches and r.partition(".")[0] in ("period", "offsets", "mean_speed")
    }
    backward, parts = _backward(table), []
    for role in sorted(roles):
        column, errors = table.column(role), table.column(f"{role}_error")
        assert column is not None
        errors = errors if errors in columns else None
        factor = _factor(model, table.headers[column], reading)
        values = table.numbers(column) * factor
        wanted = (
            True if reading.direction is None else backward == (reading.direction == "backward")
        )
        rows = np.flatnonzero(~np.isnan(values) & wanted)
        values = np.where(backward & (role == "speed"), np.abs(values), values)
        part = pd.DataFrame({"row": rows, "quantity": role, "observed": values[rows]})
        if errors is not None:
            own = (
                _factor(model, table.headers[errors], reading)
                if table.headers[errors].unit
                else factor
            )
            part["error"] = arrivals.positive(table, errors, rows) * own
        if branches and role == "speed":
            part["period"] = (
                1.0 if periods is None else np.nan_to_num(table.numbers(periods)[rows], nan=1)
            )
            for row in rows[part.observed <= 0][:1]:
                raise table.fault(row, column, "a speed must be above 0")
            for row in rows[(part.period < 1) | (part.period % 1 > 0)][:1]:
                raise table.fault(row, periods or 0, "a period is a whole number of nodes")
        parts.append(part)
    if len({"error" in part for part in parts}) > 1:
        raise table.lacks(f"an error for each of {', '.join(sorted(roles))}, or for none")
    return pd.concat(parts, ignore_index=True) if parts else None


def _factor(model: Model, header: Header, reading: Reading) -> float:
    """From a column's unit to the model's."""
    role, on_cable = header.role.removesuffix("_error").partition(".")[0], isinstance(model, Cable)
    if role == "width" and on_cable:
        return header.factor(units.LENGTH, "length")
    if role in _DURATIONS:
        return time_factor(header, reading.time_unit) or 1.0
    if not role.endswith("speed"):
        return 1.0
    if not header.unit:
        return 1 / (time_factor(header, reading.time_unit) or 1)
    for per_node in (f"node/{units.TIME}", f"1/{units.TIME}"):
        if (factor := units.factor(header.unit, per_node)) is not None:
            return factor
    factor = header.factor(f"{units.LENGTH}/{units.TIME}", "speed")
    if on_cable:
        return factor
    if reading.spacing is None:
        raise InputError(
            f"The column {header.text!r} is not in nodes. Give the distance between nodes, "
            "as in --spacing 100um."
        )
    return factor / length_in_mm(reading.spacing)
