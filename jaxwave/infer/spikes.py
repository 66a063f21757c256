"""Grouping recorded spikes into waves."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxwave.errors import InputError, unknown
from jaxwave.files.table import Groups, Source, Table, listed, read_table
from jaxwave.infer.planar import reading as planar
from jaxwave.infer.planar.fronts import LEAST_PLACES, SHAPES
from jaxwave.infer.planar.images import read_images
from jaxwave.infer.planar.reading import Plane
from jaxwave.infer.planar.waves import waves_in
from jaxwave.infer.recordings import following
from jaxwave.infer.recordings.arrivals import Arrivals, is_known, read_arrivals
from jaxwave.infer.recordings.following import Rule, Train, Waves
from jaxwave.infer.recordings.geometry import distances_along
from jaxwave.infer.recordings.reading import Reading
from jaxwave.infer.recordings.sites import Sites
from jaxwave.limits import require_memory
from jaxwave.media.fields import Spec

_WAYS = ("forward", "backward")
# Where waves hold less than this share of the spikes, a short run of spikes may well be chance.
_CLEAN = 0.1


class _Spikes(NamedTuple):
    time: np.ndarray
    site: np.ndarray
    recording: Groups
    sites: Sites
    # Of each site.
    places: np.ndarray
    measure: str
    notes: list[str]


class _Line(NamedTuple):
    # One of its sites, which has its labels.
    site: int
    places: np.ndarray
    trains: list[Train]


def speeds(
    data: Source,
    *,
    max_step: float = 1.0,
    isolation: float = 3.0,
    positions: Source | None = None,
    mid_line: bool | None = None,
    columns: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    sheet: str | None = None,
    signal: str | None = None,
    spacing: float | str | None = None,
    shape: str | None = None,
) -> pd.DataFrame:
    """The waves in a list of spikes, with their speeds. No model is needed.

    Along a line, a forward wave takes the next spike at each following place from each spike at the
    first, and a backward wave the one before. Where `x` and `y` fill a plane, each wave is a plane
    or a ring, which is fitted to its arrivals.

    Args:
        data: a table with `time`, and `position`, `x` and `y`, `node` or `electrode`. In a plane,
            also a table of a signal with a row for each cell and frame, or an image of times.
        max_step: each step must be above 0 and below this, in ms.
        isolation: no spike after the first may have another at its place nearer than this, in ms.
        positions: a table of where each electrode or node is.
        mid_line: whether to keep waves that start at an inner place. By default they are kept
            if the waves hold at least a tenth of the spikes.
        columns: the columns' names in order, or "image" for a file that is an image of times.
        time_unit: the unit of times whose header has none, such as "s".
        sheet: which sheet of a workbook to read, if several hold something.
        signal: the column of the cells' signal, or "-name" if a wave lowers it.
        spacing: in a plane, the size of a pixel or of one unit of `x` and `y`, such as "0.65um".
        shape: in a plane, "plane" or "ring". By default, a ring if the front is clearly curved.

    Returns:
        A row for each wave, which `fit` reads: its `direction`, its signed `speed` from end to end,
        the `slope` of position against time, and its arrival times. `attrs["notes"]` says how the
        table was read, what was ignored, and where the spikes were lost if there is no wave.
        In a plane, a row has the wave's `shape`, `speed`, `direction_deg`, `source_x`, `source_y`
        and `start`, each with its standard error.
    """
    max_step = Spec(shape="scalar", above=0).accept("max_step", max_step)
    isolation = Spec(shape="scalar", at_least=0).accept("isolation", isolation)
    if mid_line not in (None, True, False):
        raise InputError(f"mid_line must be true, false or None, not {mid_line!r:.40}.")
    if shape not in (None, *SHAPES):
        raise unknown("shape", shape, SHAPES)
    reading = Reading(columns, time_unit, sheet, spacing, positions=positions, signal=signal)
    spikes = _read(data, reading, in_plane=shape is not None)
    if isinstance(spikes, Plane):
        if (max_step, isolation, mid_line) != (1.0, 3.0, None):
            spikes.notes.append("max_step, isolation and mid_line have no effect in a plane.")
        return waves_in(spikes, shape)
    if spacing is not None:
        spikes.notes.append("The spacing has no effect along a line.")
    rule = Rule(max_step, isolation, 1e-12 * max(1.0, spikes.time.max(), -spikes.time.min()))
    whole, partial = [], []
    for line in _lines(spikes):
        whole += [(line[:2], waves) for waves in following.whole_waves(line.trains, rule)]
        if mid_line in (None, True):
            found = following.mid_line_waves(line.trains, line.places, rule)
            partial += [(line[:2], waves) for waves in found]
    if count := sum(waves.times.shape[1] for _, waves in partial):
        share = sum(waves.times.size for _, waves in whole + partial) / len(spikes.time)
        if mid_line or share >= _CLEAN:
            whole += partial
            spikes.notes.append(
                f"Waves that start mid-line: {count:,}. One that spreads both ways counts as two."
            )
        else:
            spikes.notes.append(
                f"Left out waves that start mid-line ({count:,}), since only {share:.1%} of the "
                "spikes are in any wave, and short ones may be chance. --mid-line keeps them."
            )
    table = _table(spikes, [entry for entry in whole if entry[1].times.size])
    table.attrs["notes"] = spikes.notes + ([] if len(table) else _why_none(spikes, rule))
    return table


def read_spikes(
    data: Source,
    *,
    positions: Source | None = None,
    columns: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    sheet: str | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each spike as `speeds` understands it, and the notes."""
    spikes = _read(data, Reading(columns, time_unit, sheet, positions=positions))
    if isinstance(spikes, Plane):
        return spikes.frame[[*spikes.groups, "x", "y", "time"]], spikes.notes
    labels = _labels(spikes, spikes.site, spikes.recording.codes)
    if spikes.sites.axes and "label" in spikes.sites.frame:
        labels["electrode"] = spikes.sites.frame.label.to_numpy(object)[spikes.site]
    place = {"mm": "position_mm", "position": "position"}.get(spikes.measure, "node")
    frame = pd.DataFrame(labels | {place: spikes.places[spikes.site], "time_ms": spikes.time})
    return frame, spikes.notes


def _read(data: Source, reading: Reading, in_plane: bool = False) -> _Spikes | Plane:
    if (images := read_images(data, reading)) is not None:
        return planar.of_images(images, reading)
    table = read_table(data, is_known, reading.columns, reading.sheet)
    if (sampled := planar.of_signal(table, reading, set())) is not None:
        plane, rows = sampled
        places = np.unique(plane.frame[["x", "y"]], axis=0)
        if in_plane or reading.signal is not None or distances_along(places) is None:
            return plane._replace(notes=rows.account())
    if all(header.role != "node" for header in table.headers):
        table = planar.in_pixels(table)
    found = read_arrivals(table, reading.time_unit, set(), reading.positions)
    if found is None:
        raise table.lacks("the columns position (or node, or electrode with --positions) and time")
    if in_plane or (found.sites.fault and len(found.sites.frame) >= LEAST_PLACES):
        plane = planar.of_arrivals(table, found, reading)
        _ignore_errors(table)
        return plane._replace(notes=table.account())
    return _on_lines(table, found)


def _ignore_errors(table: Table) -> None:
    """They are read for a fit's sake, and play no part here."""
    table.used -= {k for k, header in enumerate(table.headers) if header.role.endswith("_error")}


def _on_lines(table: Table, found: Arrivals) -> _Spikes:
    source = table.sheet.source
    if not found.has_time_unit:
        is_brian = {"i", "t"} <= {header.text for header in table.headers}
        hint = " Brian2's are in s, unless they were divided by ms." * is_brian
        raise InputError(
            f"{source} does not say what unit its times are in. Give --time-unit.{hint}"
        )
    sites, frame = found.sites, found.sites.frame
    if sites.fault:
        raise InputError(sites.fault)
    if len(frame) and not sites.axes and "number" not in frame:
        raise InputError(
            f"{source} does not say where {listed(frame.label.unique())} are. Give --positions, or "
            "name the column node if it holds the numbers of evenly spaced nodes."
        )
    places = np.zeros(len(frame))
    places[found.site] = found.place
    places = places.round(12)
    if sites.axes and "label" in frame:
        spots = frame.assign(on=sites.line_numbers())[frame.label != ""]
        spots = spots.drop_duplicates(["on", "distance", "label"]).sort_values(["on", "distance"])
        for k in np.flatnonzero(spots.duplicated(["on", "distance"]))[:1]:
            raise InputError(
                f"The electrodes {spots.label.iloc[k - 1]} and {spots.label.iloc[k]} are at the "
                "same position. Add a column `channel` that says which line each is on."
            )
    fired = ~found.never if found.never.any() else slice(None)
    if len(np.unique(places)) < 2 or found.never.all():
        raise InputError(f"{source} needs spikes at two places or more.")
    if kinds := " and ".join(kind for kind in sites.lines if frame[kind].nunique() > 1):
        if pd.Series(places).groupby(sites.line_numbers()).nunique().max() < 2:
            raise InputError(
                f"In {source}, each {kinds} has only one place. If the waves pass from one to "
                "another, rename that column with --columns."
            )
        table.notes.append(f"Each {kinds} is a line of its own.")
    if found.measure == "sender" and places.min() > 0:
        places -= 1
        table.notes.append("Senders are numbered from 1, as in NEST, and nodes from 0.")
    _ignore_errors(table)
    runs = found.recording._replace(codes=found.recording.codes[fired])
    time, site = found.time[fired], found.site[fired]
    return _Spikes(time, site, runs, sites, places, found.measure, table.account())


def _lines(spikes: _Spikes) -> Iterator[_Line]:
    """Those with two places or more, in the order of their labels."""
    keys = np.c_[spikes.sites.line_numbers(), spikes.places]
    spots, first, spot = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    # NumPy sorts small integers in linear time.
    spot = spot.astype(np.min_scalar_type(len(spots)))[spikes.site]
    order = np.argsort(spot, kind="stable")
    ends = np.append(0, np.cumsum(np.bincount(spot, minlength=len(spots))))
    runs = spikes.recording.codes if len(spikes.recording.names) > 1 else None
    for own in np.split(np.arange(len(spots)), np.flatnonzero(np.diff(spots[:, 0])) + 1):
        members = (order[ends[k] : ends[k + 1]] for k in own)
        trains = [Train.of(spikes.time[at], None if runs is None else runs[at]) for at in members]
        if len(own) > 1:
            yield _Line(first[own[0]], spots[own, 1], trains)


def _labels(spikes: _Spikes, site: np.ndarray, run: np.ndarray) -> dict[str, np.ndarray]:
    frame = spikes.sites.frame
    labels = {kind: frame[kind].to_numpy(object)[site] for kind in spikes.sites.lines}
    if spikes.recording.names.any():
        labels["recording"] = spikes.recording.names[run]
    return labels


def _table(spikes: _Spikes, found: list[tuple[tuple[int, np.ndarray], Waves]]) -> pd.DataFrame:
    everywhere = np.unique(spikes.places)
    counts = [waves.times.shape[1] for _, waves in found]
    total = sum(counts)
    require_memory(
        8.0 * total * len(everywhere),
        f"A table of {total:,} waves at {len(everywhere):,} places",
        "Read fewer lines at a time.",
    )
    site = np.repeat([site for (site, _), _ in found], counts).astype(np.int32)
    is_backward = np.repeat([waves.is_backward for _, waves in found], counts).astype(np.int8)
    run, starts = np.zeros(total, np.int32), np.zeros(total)
    ends = np.cumsum(counts)
    spans = [slice(end - count, end) for end, count in zip(ends, counts, strict=True)]
    for (_, waves), span in zip(found, spans, strict=True):
        run[span], starts[span] = 0 if waves.run is None else waves.run, waves.times[0]
    ranks = np.argsort(np.argsort(spikes.recording.names))
    order = np.lexsort((starts, is_backward, ranks[run], spikes.sites.line_numbers()[site]))
    rows = np.empty_like(order)
    rows[order] = np.arange(total)

    values = np.full((2 + len(everywhere), total), np.nan)
    for ((_, places), waves), span in zip(found, spans, strict=True):
        times, own = waves.times, rows[span]
        places = places[waves.first :][: len(times)]
        since = times - times.mean(axis=0)
        values[0, own] = (places[-1] - places[0]) / (times[-1] - times[0])
        values[1, own] = (places - places.mean()) @ since / np.einsum("pw,pw->w", since, since)
        for column, arrivals in zip(np.searchsorted(everywhere, places), times, strict=True):
            values[2 + column, own] = arrivals
    unit = {"mm": "_m_per_s", "position": ""}.get(spikes.measure, "_nodes_per_ms")
    names = [
        f"t_{1000 * x:.10g}um_ms" if spikes.measure == "mm" else f"t_{x:.10g}_ms"
        for x in everywhere
    ]
    table = pd.DataFrame(values.T, columns=[f"speed{unit}", f"slope{unit}", *names], copy=False)
    labels = {"trial": np.arange(total)} | _labels(spikes, site[order], run[order])
    labels["direction"] = np.array(_WAYS, object)[is_backward[order]]
    for k, (name, column) in enumerate(labels.items()):
        table.insert(k, name, column)
    return table


def _why_none(spikes: _Spikes, rule: Rule) -> list[str]:
    """At which rule the spikes of each line's first place were lost, and where most of them."""
    lost: dict[tuple[bool, str], dict[float, list[np.ndarray]]] = defaultdict(dict)
    for line in _lines(spikes):
        for loss in following.losses(line.trains, rule):
            at = lost[loss.is_backward, loss.rule]
            at.setdefault(line.places[loss.place], []).append(loss.steps)
    if not lost:
        return ["No wave was found: no line has spikes at its first place and at another."]
    notes = ["No wave was found."]
    for is_backward, way in enumerate(_WAYS):
        reasons = {
            "max_step": f"no spike came {'before' if is_backward else 'next'} within max_step, "
            f"{rule.max_step:g} ms",
            "tie": "the step took no time",
            "isolation": f"another spike was nearer than isolation, {rule.isolation:g} ms",
        }
        clauses = []
        for name, reason in reasons.items():
            steps = {x: np.concatenate(s) for x, s in lost[bool(is_backward), name].items()}
            if not steps:
                continue
            worst = max(steps, key=lambda x: len(steps[x]))
            known = steps[worst][np.isfinite(steps[worst])] if name == "max_step" else ()
            place = {"mm": "{:g} mm", "position": "position {:g}"}.get(spikes.measure, "node {:g}")
            usual = f", where the median step is {np.median(known):.3g} ms" if len(known) else ""
            count = sum(map(len, steps.values()))
            clauses.append((count, f"{count:,} as {reason} (most at {place.format(worst)}{usual})"))
        causes = "; ".join(clause for _, clause in sorted(clauses, reverse=True))
        notes.append(f"Going {way} from the first place, spikes were lost: {causes}.")
    return notes
