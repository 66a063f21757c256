"""A table's columns of outputs, such as speeds, and the rows that say the wave failed."""

import copy
import re

import numpy as np
import pandas as pd

from jaxwave.errors import InputError
from jaxwave.files import units
from jaxwave.files.headers import Header, time_factor
from jaxwave.files.table import Table
from jaxwave.infer.hints import branches_of
from jaxwave.infer.observed.own_columns import OwnHeader
from jaxwave.infer.recordings.places import length_in_mm
from jaxwave.infer.recordings.reading import Reading, backward_rows, wanted_rows
from jaxwave.media.cable import Cable
from jaxwave.media.events import EventLine
from jaxwave.media.model import Model
from jaxwave.observe import readout_of

PROPAGATES = "propagates"
_SPEEDS = ("speed", "mean_speed")
_MOMENTS = ("first_spike", "last_spike", "first_firing")
_SPANS = ("period", "hop", "width")
# Outputs in units of time, which --time-unit converts.
_OF_A_BEAT = ("apd", "di", "alternans", "beat_apd", "beat_di", "beat_start")
_DURATIONS = (*_SPANS, "gap", *_MOMENTS, *_OF_A_BEAT)
# A wave that fails has none of these.
_OF_A_WAVE = (*_SPEEDS, *_SPANS, "wake_speed", "gap", "area", "offsets")
_FAILED = r"(conduction )?block(ed)?|fail(s|ed|ure)?|die[sd]|never|no (wave|conduction|propagation)"
_FALSE = rf"0([.,]0*)?|f|false|falsch|faux|n|no|{_FAILED}"
_TRUE = r"1([.,]0*)?|t|true|wahr|vrai|y|yes|ok|(propagat|conduct)(e?s|ed)"
_FLAG = r"propagat(es?|ed|ing|ion)|conduct(s|ed)"
_OPPOSITE_FLAG = r"(conduction_)?block(ed)?|failed"


def is_output(model: Model, header: Header) -> bool:
    readout = readout_of(model)
    # An output such as c_max_std is a spread over realizations, and not an error.
    spread = header.name in readout.meanings and header.role != header.name
    stem = _stem(header.role)
    return stem in readout.meanings and stem not in readout.flags and not spread


def is_flag(model: Model, header: Header) -> bool:
    return _can_fail(model) and bool(re.fullmatch(f"{_FLAG}|{_OPPOSITE_FLAG}", header.name))


def read_outputs(
    model: Model, table: Table, taken: set[int], reading: Reading
) -> pd.DataFrame | None:
    """With the `row` of each observation, or None if the table has no such columns."""
    columns = [k for k, h in enumerate(table.headers) if is_output(model, h) and k not in taken]
    roles = {table.headers[k].role for k in columns if not table.headers[k].role.endswith("_error")}
    branches = branches_of(model) is not None and "speed" in roles
    if branches:
        # On a line with coexisting waves, these say which wave a speed belongs to.
        roles -= {r for r in roles if _stem(r) in ("period", "offsets", "mean_speed")}
    lives, fails = _flags(model, table, taken)
    if not roles and not (lives | fails).any():
        return None
    backward = backward_rows(table)
    wanted = wanted_rows(table, backward, reading.direction)
    where = {role: k for role in sorted(roles) if (k := table.column(role)) is not None}
    values = {}
    for role, column in where.items():
        values[role], failed = _values(model, table, column, backward)
        fails |= failed
    _require_agreement(table, where, values, lives, fails)

    parts, shown = [], np.zeros(len(table), bool)
    for role, column in where.items():
        of_wave = _kind(table.headers[column]) in _OF_A_WAVE
        known = ~np.isnan(values[role]) & wanted
        left_out = known & fails & of_wave
        why = f"{table.headers[column].text!r} where the wave failed"
        table.note_ignored(left_out & (values[role] != 0), why)
        rows = np.flatnonzero(known & ~left_out)
        shown[rows] |= of_wave
        factor = _factor(model, table, table.headers[column], reading)
        observed = values[role][rows] * factor
        part = pd.DataFrame({"row": rows, "quantity": role, "observed": observed})
        if (errors := table.column(f"{role}_error")) is not None and errors in columns:
            part["error"] = _errors(model, table, column, errors, part, reading)
        if branches and role == "speed":
            part["period"] = _periods(table, rows)
        parts.append(part)
    parts = [part for part in parts if len(part)]
    if len({"error" in part for part in parts}) > 1:
        raise table.lacks(f"an error for each of {', '.join(sorted(roles))}, or for none")
    # A wave that has a speed need not be said to propagate as well.
    rows = np.flatnonzero((fails | (lives & ~shown)) & wanted)
    parts.append(pd.DataFrame({"row": rows, "quantity": PROPAGATES, "observed": 1.0 * lives[rows]}))
    frame = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
    table.note_ignored(wanted & ~np.isin(np.arange(len(table)), frame.row), "as empty")
    return frame


def _flags(model: Model, table: Table, taken: set[int]) -> tuple[np.ndarray, np.ndarray]:
    """The rows that say that the wave propagated, and those that say that it did not."""
    lives, fails = np.zeros((2, len(table)), bool)
    for column, header in enumerate(table.headers):
        if column in taken or not is_flag(model, header):
            continue
        yes, no = (_says(table, column, words) for words in (_TRUE, _FALSE))
        other = ~(yes | no | table.is_empty(column))
        # "Block" may number the parts of an experiment, and "propagation" hold a remark.
        numbered = header.name == "block" and table.has_numbers(column)
        if numbered or (other.any() and header.name != PROPAGATES):
            table.used.discard(column)
            continue
        for row in np.flatnonzero(other)[:1]:
            text = table.labels(column)[row]
            raise table.fault(row, column, f"{text!r:.40} is neither true nor false")
        if re.fullmatch(_OPPOSITE_FLAG, header.name):
            failed = _says(table, column, _FAILED)
            yes, no = no & ~failed, _says(table, column, r"1([.,]0*)?|t|true|y|yes") | failed
        lives, fails = lives | yes, fails | no
    return lives, fails


def _stem(role: str) -> str:
    return role.removesuffix("_error").partition(".")[0]


def _kind(header: Header) -> str:
    """The usual output that it holds. One of the model's own may mean anything, by any name."""
    return "" if isinstance(header, OwnHeader) else _stem(header.role)


def _can_fail(model: Model) -> bool:
    return PROPAGATES in readout_of(model).meanings


def _says(table: Table, column: int, words: str) -> np.ndarray:
    codes, texts = pd.factorize(table.labels(column))
    return np.array([bool(re.fullmatch(words, text.lower())) for text in texts], bool)[codes]


def _numbers(table: Table, column: int, rows: np.ndarray) -> np.ndarray:
    """Of these rows, in the table's order, whatever the others hold."""
    part = copy.copy(table)
    part.drop(~np.isin(np.arange(len(table)), rows))
    return part.numbers(column)


def _values(
    model: Model, table: Table, column: int, backward: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A column's numbers, with inf for a moment that never came; and where the wave failed."""
    header = table.headers[column]
    stem, values = _kind(header), np.full(len(table), np.nan)
    marks = stem in _MOMENTS or (stem in _OF_A_WAVE and _can_fail(model))
    marked = _says(table, column, _FAILED + r"|\+?inf(inity)?" * (stem in _MOMENTS)) & marks
    values[~marked] = _numbers(table, column, np.flatnonzero(~marked))
    if stem in _SPEEDS:
        values = np.where(backward, np.abs(values), values)
        for row in np.flatnonzero((values < 0) & isinstance(model, EventLine))[:1]:
            raise table.fault(row, column, "a speed must be above 0, or 0 where the wave failed")
        marked |= (values == 0) & marks
    elif marks and stem in (*_MOMENTS, *_SPANS):
        negative = np.unique(values[values < 0])
        if len(negative) == 1 and negative[0] % 1 == 0:
            table.notes.append(f"In the column {header.text!r}, {negative[0]:g} is taken as never.")
            marked |= values < 0
        for row in np.flatnonzero((values < 0) & ~marked)[:1]:
            raise table.fault(row, column, f"{stem} cannot be negative")
    values[marked] = np.inf if stem in _MOMENTS else np.nan
    return values, marked & (stem not in _MOMENTS)


def _require_agreement(
    table: Table,
    columns: dict[str, int],
    values: dict[str, np.ndarray],
    lives: np.ndarray,
    fails: np.ndarray,
) -> None:
    for role in (role for role in columns if role in _SPEEDS):
        lives = lives | ~np.isnan(values[role])
    for row in np.flatnonzero(lives & fails)[:1]:
        raise InputError(
            f"{table.sheet.place(table.lines[row])}: the row says both that the wave failed, and "
            "that it propagated or had a speed."
        )


def _errors(
    model: Model, table: Table, column: int, errors: int, part: pd.DataFrame, reading: Reading
) -> np.ndarray:
    header, own = table.headers[column], table.headers[errors]
    measured = np.isfinite(part.observed.to_numpy())
    sizes = np.full(len(part), np.nan)
    sizes[measured] = _numbers(table, errors, part.row.to_numpy()[measured])
    if own.unit == "%" and header.unit != "%":
        sizes *= np.abs(part.observed.to_numpy()) / 100
        table.notes.append(f"The column {own.text!r} is taken as a share of each value.")
    elif own.unit and header.unit and not _has_dimension(header):
        sizes *= own.factor(header.unit, f"multiple of {header.unit}")
        sizes *= _factor(model, table, header, reading)
    else:
        sizes *= _factor(model, table, own if own.unit else header, reading)
    for row in part.row[measured & ~(sizes > 0)][:1]:
        raise table.fault(row, errors, "an error must be a number above 0")
    return sizes


def _periods(table: Table, rows: np.ndarray) -> np.ndarray:
    if (column := table.column("period")) is None:
        return np.ones(len(rows))
    table.headers[column].factor("node", "number of nodes")
    periods = np.nan_to_num(_numbers(table, column, rows), nan=1)
    for row in rows[(periods < 1) | (periods % 1 > 0)][:1]:
        raise table.fault(row, column, "a period is a whole number of nodes")
    return periods


def _has_dimension(header: Header) -> bool:
    stem = _kind(header)
    return stem in (*_DURATIONS, "cv", "beat_cv") or stem.endswith("speed")


def _factor(model: Model, table: Table, header: Header, reading: Reading) -> float:
    """From a column's unit to the model's."""
    role, on_cable = _kind(header), isinstance(model, Cable)
    if role == "width" and on_cable:
        return header.factor(units.LENGTH, "length")
    if role in _DURATIONS:
        return time_factor(header, reading.time_unit) or 1.0
    if not _has_dimension(header):
        if header.unit == "%":
            raise InputError(
                f"In {table.sheet.source}, {header.text!r} does not say what 100 % is."
            )
        if header.unit:
            lack = "unit of time or length" if role else "known unit"
            table.notes.append(
                f"{_stem(header.role)} has no {lack}, so the column {header.text!r} is taken as "
                f"it stands, as if the model were in {header.unit}."
            )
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
