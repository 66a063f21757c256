"""Arrival times from a table, long (a row a firing) or wide (a row a wave)."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxwave.errors import InputError
from jaxwave.files import units
from jaxwave.files.cells import plain_label, written
from jaxwave.files.headers import Header, time_factor
from jaxwave.files.table import Groups, Source, Table
from jaxwave.infer.recordings import sites as where
from jaxwave.infer.recordings.columns import ELECTRODES, NAMES, Columns, combined
from jaxwave.infer.recordings.sites import Positions, Sites

ROLES = ("node", "position", "time", "time_error", "trial", "channel", "direction")
_OTHER_NAMES = ("population", "region", "track_id", "x_px", "y_px")
NEVER = ("never", "inf", "+inf", "infinity", "∞")
_SENTINEL = re.compile(r"-(9{2,}(\.9+)?|10{3,}|1e\+\d+)")


class Arrivals(NamedTuple):
    """One entry for each firing, and for each node that is marked as never firing."""

    row: np.ndarray
    # NaN where only `sites` can tell, as for a node's name.
    place: np.ndarray
    time: np.ndarray
    error: np.ndarray | None
    trial: np.ndarray
    # Of the places: "node", "sender", "position" (as written) or "mm".
    measure: str
    has_time_unit: bool
    # Where this is true, the time is inf.
    never: np.ndarray
    # Each entry's row in `sites`.
    site: np.ndarray
    sites: Sites
    # Like `trial`, except that the lines of one recording share a label.
    recording: Groups


class _Entries(NamedTuple):
    row: np.ndarray
    time: np.ndarray
    error: np.ndarray | None
    has_time_unit: bool
    site: np.ndarray
    sites: Sites
    # The header of the sites' labels, if the table is long.
    label: str | None


def is_known(header: Header) -> bool:
    """A node's name is not, or a row of data that has one would pass for a header."""
    usual = header.role in ROLES or header.name in (*ELECTRODES, *_OTHER_NAMES)
    return usual or header.place is not None


def read_arrivals(
    table: Table,
    time_unit: str | None,
    taken: set[int],
    positions: Source | None = None,
    names: Sequence[str] | None = None,
) -> Arrivals | None:
    """None if the table has no such columns, apart from those `taken`.

    `positions` is a table of the electrodes' places, and `names` are those of the model's nodes.
    """
    before = set(table.used), list(table.notes)
    columns = Columns(table, taken)
    given = None if positions is None else where.read_positions(positions)
    ids, key = where.id_columns(columns), None if given is None else given.ids[0]
    if given is not None:
        # Tables that have several ids are joined by one that both have.
        theirs = {given.table.headers[k].name: k for k in given.ids}
        own = ids[:1] + [k for k in ids if k not in columns.lines().values()]
        for k in [k for k in own if table.headers[k].name in theirs][:1]:
            ids, key = [k], theirs[table.headers[k].name]
    found = _long(columns, ids, time_unit, given is not None, names or ())
    found = found or _wide(columns, time_unit, names or (given.names() if given else None))
    if found is None:
        table.used, table.notes = before
        return None
    if len(found.row):
        found = _located(table, found, given, key)
    frame, sites = found.sites.frame, found.sites
    measure = "sender" if (found.label or "").startswith("sender") else "node"
    places = frame.get("number", np.full(len(frame), np.nan))
    if "distance" in frame:
        places, measure = frame.distance, "mm" if sites.in_mm else "position"
    recording, trials = _trials(columns, found)
    never = np.isinf(found.time)
    if never.any():
        table.notes.append(
            f"Marked as never firing, by -1 or the like: {never.sum():,} of the times, in "
            f"{table.listed(np.unique(found.row[never]))}."
        )
    return Arrivals(
        row=found.row,
        place=np.asarray(places)[found.site],
        time=found.time,
        error=found.error,
        trial=trials,
        measure=measure,
        has_time_unit=found.has_time_unit,
        never=never,
        site=found.site,
        sites=sites,
        recording=recording,
    )


def _long(
    columns: Columns, ids: list[int], unit: str | None, is_placed: bool, names: Sequence[str]
) -> _Entries | None:
    table, time, coordinates = columns.table, columns.role("time"), columns.coordinates()
    node, label = columns.node(), next(iter(ids), None)
    if coordinates and label in columns.lines().values():
        label = None
    if time is not None and node is None and not coordinates:
        choices = [k for k in (*ids, *(columns.named([name]) for name in NAMES)) if k is not None]
        label = next((k for k in choices if is_placed or _says_where(table, k, names)), None)
    if time is None or (label is None and not coordinates):
        return None
    header = table.headers[time]
    factor: np.ndarray | float | None = time_factor(header, unit)
    if (own := columns.factors("time", header, units.TIME)) is not None:
        if factor is not None and (own != factor).any():
            raise InputError(f"The column of units in {table.sheet.source} does not say {unit}.")
        factor = own
    if factor is None and header.name == "timestamps" and columns.named(["node_ids"]) is not None:
        factor = 1.0
        table.notes.append("The timestamps are taken to be in ms, as in SONATA.")
    times = marked(table.notes, table.numbers(time, NEVER))
    times *= 1.0 if factor is None else factor
    rows = np.flatnonzero(~np.isnan(times))
    some = slice(None) if len(rows) == len(table) else rows
    site, sites = where.sites_of(columns, some, label, label == node)
    errors = _errors(table, columns.role("time_error"), rows, times[some], factor, unit)
    name = "" if label is None else table.headers[label].name
    return _Entries(rows, times[some], errors, factor is not None, site, sites, name)


def _says_where(table: Table, column: int, names: Sequence[str]) -> bool:
    """Whether its labels are the model's names, or places on a maker's grid."""
    keys = set(map(where.key_of, names))
    labels = table.distinct(column)
    is_grid = where.is_grid(labels, table.headers[column].name)
    return is_grid or any(where.key_of(label) in keys for label in labels)


def _wide(columns: Columns, unit: str | None, names: Sequence[str] | None) -> _Entries | None:
    table, keyed = columns.table, {plain_label(name): name for name in names or ()}
    named = {k: n for k, h in enumerate(table.headers) if (n := _node_named(h, keyed)) is not None}
    wide = [k for k, header in columns.free() if header.place or k in named]
    if len(wide) < 2:
        return None
    for k in set(named) & columns.taken:
        raise InputError(f"The column {table.headers[k].text!r} names a node and a parameter.")
    headers = [named[k] if k in named else table.headers[k] for k in wide]
    places = [None if k in named else table.headers[k].place for k in wide]
    own = columns.factors("time", headers[0], units.TIME)
    factors = [time_factor(header, unit) if own is None else own for header in headers]
    lengths = {place[1] for place in places if place}
    if len(lengths) > 1 or len({factor is None for factor in factors}) > 1:
        raise InputError(f"In {table.sheet.source}, some columns of times have units and some not.")
    times = marked(table.notes, np.stack([table.numbers(k, NEVER) for k in wide], 1))
    for j, factor in enumerate(factors):
        times[:, j] *= 1.0 if factor is None else factor
    rows, which = np.nonzero(~np.isnan(times))
    times = times[rows, which]

    labels = [h.name if p is None else written(p[0]) for h, p in zip(headers, places, strict=True)]
    frame = pd.DataFrame({"label": labels})
    if all(places):
        numbers = [place[0] for place in places if place]
        if True in lengths or _are_positions(table, headers, numbers):
            frame = pd.DataFrame({"x": numbers})
        else:
            frame["number"] = numbers
    parts = {kind: columns.parts(k) for kind, k in columns.lines().items()}
    site, first = combined([which, *(part.codes[rows] for part in parts.values())], len(rows))
    lines = {kind: part.names[part.codes[rows[first]]] for kind, part in parts.items()}
    frame = frame.iloc[which[first]].reset_index(drop=True).assign(**lines)

    shared = columns.role("time_error")
    each = [columns.role(f"{table.headers[k].name}_error") for k in wide]
    each = [shared if k is None else k for k in each]
    errors = None
    if set(each) != {None}:
        if None in each:
            raise table.lacks("an error for each column of times, or for none")
        errors = np.zeros(len(rows))
        for column in dict.fromkeys(each):
            some, factor = np.array([k == column for k in each])[which], factors[each.index(column)]
            errors[some] = _errors(table, column, rows[some], times[some], factor, unit)
    sites = Sites(frame, True in lengths)
    return _Entries(rows, times, errors, factors[0] is not None, site, sites, None)


def _are_positions(table: Table, headers: list[Header], places: list[float]) -> bool:
    # `speeds` gives its slope no unit only if the places were positions without one.
    is_of_speeds = {"speed", "slope", "direction"} <= {header.text for header in table.headers}
    worded = all(re.search("x|position", header.name) for header in headers)
    return is_of_speeds or worded or any(place != round(place) for place in places)


def _node_named(header: Header, names: dict[str, str]) -> Header | None:
    """If it is a named node's column of times, as in `t_V1 (ms)`: the node's name, and the unit."""
    if not names or header.text.strip().isdecimal():
        return None
    unit = re.escape(header.unit).replace("u", "[uµμ]")
    bare = re.sub(rf"(?i)[\s_/]*[(\[]?{unit}[)\]]?\s*$", "", header.text) if unit else header.text
    for text, own in ((header.text, ""), (bare, header.unit)):
        for name in (text, re.sub(r"(?i)^\s*((t|time|arrival|node)[\s_]+)+", "", text)):
            if plain_label(name) in names:
                return Header(header.text, names[plain_label(name)], own)
    return None


def _located(
    table: Table, found: _Entries, positions: Positions | None, key: int | None
) -> _Entries:
    sites = where.with_wells(found.sites, table.notes)
    if positions is not None and key is not None:
        if sites.axes:
            raise InputError(
                f"{table.sheet.source} has positions of its own. Leave out --positions."
            )
        sites = where.placed(sites, positions, key, table.notes)
        site = np.full(len(found.sites.frame), -1, np.int32)
        site[sites.frame.index] = np.arange(len(sites.frame))
        site = site[found.site]
        kept = site >= 0 if site.min() < 0 else slice(None)
        error = None if found.error is None else found.error[kept]
        found = found._replace(row=found.row[kept], time=found.time[kept], error=error)
        found = found._replace(site=site[kept])
        sites = sites._replace(frame=sites.frame.reset_index(drop=True))
    elif not sites.axes and where.is_grid(sites.frame.label, found.label or ""):
        sites = where.on_grid(sites, table.notes)
    return found._replace(sites=where.along_lines(sites, table.notes))


def marked(notes: list[str], times: np.ndarray) -> np.ndarray:
    """With inf in place of each number that stands for "never"."""
    negative = np.unique(times[times < 0])
    marks = [value for value in negative[:3].tolist() if _SENTINEL.fullmatch(written(value))]
    others = negative[~np.isin(negative, [*marks, -1])]
    # Among times that are negative in earnest, a mark must lie far below them all.
    marks = [mark for mark in marks if mark < 10 * others.min(initial=0)]
    if len(marks) + (-1 in negative) == len(negative):
        marks = negative.tolist()
    elif -1 in negative:
        notes.append("Other times are negative too, so -1 is taken as a time.")
    if marks:
        times[np.isin(times, marks)] = np.inf
    return times


def _errors(
    table: Table,
    column: int | None,
    rows: np.ndarray,
    times: np.ndarray,
    factor: np.ndarray | float | None,
    unit: str | None,
) -> np.ndarray | None:
    if column is None:
        return None
    header, fired = table.headers[column], np.isfinite(times)
    errors = _positive(table, column, rows[fired])
    if header.unit == "%":
        errors *= np.abs(times[fired]) / 100
        if errors.any() and not errors.all():
            errors[errors == 0] = errors[errors > 0].min()
            table.notes.append(
                "A time of 0 has no error in %, so it takes the least of the others."
            )
        for row in rows[fired][errors == 0][:1]:
            raise table.fault(row, column, "a time of 0 has no error in %")
    elif (own := time_factor(header, unit) or factor) is not None:
        errors *= np.broadcast_to(own, len(table))[rows[fired]]
    # A node that never fired needs no error of its own.
    every = np.full(len(rows), np.median(errors) if len(errors) else 1.0)
    every[fired] = errors
    return every


def _positive(table: Table, column: int, rows: np.ndarray) -> np.ndarray:
    values = table.numbers(column)[rows]
    for row in rows[~(values > 0)][:1]:
        raise table.fault(row, column, "an error must be a number above 0")
    return values


def _trials(columns: Columns, found: _Entries) -> tuple[Groups, np.ndarray]:
    """The recordings, and each entry's trial: each line of each recording has its own clock."""
    table, rows, column = columns.table, found.row, columns.role("trial")
    if column is not None:
        codes, names = table.groups(column)
        runs = Groups(codes[rows], names)
    else:
        runs = Groups(np.zeros(len(rows), np.int32), np.array([""], object))
    others = [columns.parts(k) for k in columns.runs()]
    if found.label is None:
        # Each row is a wave of its own, whatever it is called.
        runs = _parted(runs, Groups(rows, np.arange(len(table)).astype(str).astype(object)))
        if column is None and len(table) == 1:
            runs = runs._replace(names=np.array(["0"], object))
    for codes, names in others:
        runs = _parted(runs, Groups(codes[rows], names))
    trials, frame = runs, found.sites.frame
    for kind in found.sites.lines:
        codes, names = pd.factorize(frame[kind].to_numpy(object))
        if len(names) > 1:
            trials = _parted(trials, Groups(codes.astype(np.int32)[found.site], names))
    return runs, trials.names[trials.codes]


def _parted(groups: Groups, by: Groups) -> Groups:
    """A group in which the second label varies takes it after its own."""
    codes, first = combined([groups.codes, by.codes], len(by.codes))
    own = groups.codes[first]
    names, is_split = groups.names[own], np.bincount(own)[own] > 1
    pairs = zip(names[is_split], by.names[by.codes[first[is_split]]], strict=True)
    names[is_split] = [f"{name} {other}".strip() for name, other in pairs]
    return Groups(codes, names)
