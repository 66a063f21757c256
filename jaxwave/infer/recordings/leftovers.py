"""Columns that no form of observations asks for, but that could change a fit."""

import re

import numpy as np
import pandas as pd

from jaxwave.errors import InputError
from jaxwave.files.headers import Header
from jaxwave.files.table import Table
from jaxwave.infer.recordings.reading import on_trial

_COORDINATE = r"((pos|position|coord|coordinate|location)_)?[yz](_(pos|position|coord))?"
_POPULATION = r"population|pop|layer|cell_type"
_RECORDING = (
    "channel|condition|group|genotype|strain|drug|treatment|animal|subject|mouse|rat|well|slice|"
    "culture|axon|nerve|session|experiment|recording|protocol|day|date|file"
)
_SHOWN = 4


def _labels(table: Table, column: int) -> np.ndarray:
    """Without using the column. Here "none" is a label, and so is a blank with nothing above it."""
    aside = on_trial(table)
    labels = aside.labels(column)
    if labels[0] and (table.is_empty(column) == (labels == "")).all():
        codes, names = aside.groups(column)
        return names[codes]
    return pd.Series(labels).mask(labels == "").ffill().fillna("").to_numpy(object)


def _is_named(header: Header, names: str) -> bool:
    return bool(re.fullmatch(rf"({names})(_(id|name|number|no|label))?", header.name))


def _most(labels: pd.Series, keys: list[pd.Series]) -> int:
    """How many different labels the rows of one key have, at most."""
    return int(labels.groupby(keys).nunique().max())


def parted_trials(table: Table, frame: pd.DataFrame, place: str) -> pd.Series:
    """The trials of arrivals, parted wherever a label shows that two recordings share a place."""
    trials = frame.trial
    for column in table.unused():
        header = table.headers[column]
        if not _is_named(header, f"{_POPULATION}|{_RECORDING}|{_COORDINATE}"):
            continue
        labels = pd.Series(_labels(table, column)[frame.row], frame.index)
        if _most(labels, [trials, frame[place]]) == 1:
            continue
        if _is_named(header, _POPULATION):
            raise InputError(
                f"In {table.sheet.source}, the column {header.text!r} has several populations at "
                f"one {place}: {_shown(labels)}. Keep the rows of the one that fires in the model."
            )
        trials = (labels + " " + trials.astype(str)).str.strip()
        table.used.add(column)
        table.notes.append(
            f"Each {header.text!r} ({_shown(labels)}) is taken as a recording with its own clock. "
            "One model is fitted to them all."
        )
    return trials


def note_pooled(table: Table, frame: pd.DataFrame, columns: list[int]) -> None:
    """Say where rows that one of these columns tells apart are fitted as if they were alike."""
    places = [frame[name] for name in ("node", "position", "x", "y") if name in frame]
    for column in columns:
        header = table.headers[column]
        labels = pd.Series(_labels(table, column)[frame.row], frame.index)
        repeats = 2 * labels.nunique() <= frame.row.nunique() and header.role != "trial"
        # A label that goes with the place is another name for it.
        varies = _most(labels, places or [frame.quantity]) > 1
        if varies and (repeats or _is_named(header, f"{_POPULATION}|{_RECORDING}")):
            table.notes.append(
                f"The column {header.text!r} varies ({_shown(labels)}) but is no parameter of the "
                "model, so its rows are fitted as if they were alike."
            )


def _shown(labels: pd.Series) -> str:
    distinct = [f"{label or 'blank':.20}" for label in labels.unique()[: _SHOWN + 1]]
    return ", ".join(distinct[:_SHOWN]) + ", ..." * (len(distinct) > _SHOWN)
