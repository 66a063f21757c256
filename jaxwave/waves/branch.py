"""A branch of waves along one parameter."""

import itertools
import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxwave.engine.scope import scope
from jaxwave.errors import InputError, NotConvergedError
from jaxwave.media.fields import as_count, as_range, is_traced
from jaxwave.media.model import Model, require_model
from jaxwave.media.parameters import plain
from jaxwave.media.paths import Path, resolve
from jaxwave.waves.continuation import NoLongerAWaveError, Step, trace
from jaxwave.waves.equations import identity_of
from jaxwave.waves.find import find_waves, leading_wave
from jaxwave.waves.newton import Route, solved
from jaxwave.waves.wave import Wave

# A step changes the parameter by at most this share of the way between the bounds.
_SHARE, _LONGEST = 0.05, 0.4
_OTHER_STARTS = (0.5, 0.9, 0.1)
_MEANINGS = {
    "stable": "whether small disturbances die out; false at a fold",
    "multiplier": "how much the worst disturbance grows in a period, or on a cable in unit time",
    "fold": "whether the branch turns back here",
}


class _End(NamedTuple):
    reason: str
    # Whether the branch itself ends here, and not only the work on it.
    proper: bool


_CLOSED = _End("it is a closed loop", True)


def follow(
    model: Model,
    parameter: str,
    bounds: tuple[float, float],
    *,
    wave: Wave | None = None,
    max_points: int = 500,
) -> xr.Dataset:
    """Continue a wave in `parameter`, both ways and through folds, until it leaves `bounds`.

    It starts at the model's own value, or elsewhere within the bounds if there is no wave there.
    Folds are located exactly, and other changes of stability to within a step. It cannot be traced
    by `jit`, `vmap` or `grad`.

    Args:
        model: a ring, a delay equation or a piecewise-linear cable.
        parameter: the name of one number, such as "J" or "weights.0".
        bounds: its lowest and highest value.
        wave: which of `find_waves(model)` to follow; by default, the fastest stable one.
        max_points: the most points in each direction.

    Returns:
        An xarray Dataset of the parameter, the wave's outputs, `stable`, `multiplier` and `fold`,
        in order along the dimension `point`. The attributes `first_end` and `last_end` say why it
        stops there, and `complete` is 0 if the solver gave up or `max_points` was reached. With no
        wave to start from, there are no points.
    """
    require_model(model)
    if is_traced(model):
        raise InputError("follow cannot be traced. Under jit, vmap or grad, use wave.at(model).")
    path, max_points = _path(model, parameter), as_count("max_points", max_points)
    low, high = as_range(parameter, bounds, path.spec)
    first = _first_wave(model, path, low, high, wave)
    attrs = {"model": model.title(), "parameters": json.dumps(plain(model.parameters()))}
    attrs |= {"along": parameter}
    if first is None:
        ends = dict.fromkeys(["first_end", "last_end"], "no wave was found to start from")
        empty = {name: np.zeros(0, bool) for name in ("stable", "fold")}
        return _dataset(empty | {parameter: [], "speed": []}, attrs | ends | {"complete": 1}, path)

    start, value = first
    axis = _Axis(start, model, path, low, high)
    with scope(identity_of(model)):
        up, last_end = _one_way(start, axis, 1.0, max_points)
        down, first_end = (
            ([], last_end) if last_end == _CLOSED else _one_way(start, axis, -1.0, max_points)
        )
    rows = [*down[::-1], _row(start, value, ""), *up]
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    columns = {parameter: columns.pop("")} | columns
    attrs |= {"kind": start.kind, "first_end": first_end.reason, "last_end": last_end.reason}
    return _dataset(columns, attrs | {"complete": int(first_end.proper and last_end.proper)}, path)


class _Axis:
    """The parameter as a route from the first wave, on which the bounds lie a set way apart."""

    def __init__(self, start: Wave, model: Model, path: Path, low: float, high: float) -> None:
        self.low, self.high, origin = low, high, start.tracker.first.p
        ends = [np.asarray(start.tracker.floats(path.put(model, end))) for end in (low, high)]
        route, length = Route.between(*ends)
        self.entry = int(np.flatnonzero(route.pace)[0])
        self.route = route._replace(origin=origin, pace=route.pace * length * _SHARE / _LONGEST)
        values, value = np.array([low, high]), origin[self.entry]
        change = np.log(values / value) if route.geometric[self.entry] else values - value
        self.bounds = tuple(change / self.route.pace[self.entry])

    def read(self, step: Step) -> tuple[Wave, float]:
        solution = step.point.solution(self.route)
        if step.mark == "bound":
            solution.p[self.entry] = self.high if step.point.t >= self.bounds[1] else self.low
        return Wave.of(solution), float(solution.p[self.entry])


def _one_way(
    start: Wave, axis: _Axis, heading: float, most: int
) -> tuple[list[dict[str, object]], _End]:
    rows, mark = [], "bound"
    try:
        point = solved(start.tracker.first, axis.route, rough=False, heading=heading)
        for step in itertools.islice(trace(point, axis.route, axis.bounds, _LONGEST, False), most):
            rows.append(_row(*axis.read(step), mark := step.mark))
    except NoLongerAWaveError as ending:
        return rows, _End(f"the wave ends: {ending}", True)
    except NotConvergedError as error:
        return rows, _End(f"the solver gave up: {error}", False)
    cut_short = _End(f"it has max_points = {most} points in this direction", False)
    return rows, {"bound": _End("it reached a bound", True), "closed": _CLOSED}.get(mark, cut_short)


def _row(wave: Wave, value: float, mark: str) -> dict[str, object]:
    row = {"": value} | wave.summary() | {"fold": mark == "fold"}
    del row["kind"]
    # A fold has a multiplier of exactly 1, which rounding would put on either side.
    return row | {"stable": False, "multiplier": max(1.0, wave.multiplier)} if row["fold"] else row


def _dataset(
    columns: Mapping[str, np.ndarray | list], attrs: dict[str, object], path: Path
) -> xr.Dataset:
    meanings = _MEANINGS | {attrs["along"]: path.spec.doc}
    return xr.Dataset(
        {
            name: (
                "point",
                np.array(values),
                {"description": meanings[name]} if name in meanings else {},
            )
            for name, values in columns.items()
        },
        attrs=attrs,
    )


def _path(model: Model, name: str) -> Path:
    path = resolve(model, name)
    if path.spec.static or path.spec.whole:
        raise InputError(f"{name} is a whole number, so a branch cannot run along it.")
    in_stimulus = path.steps[0] == "stimulus" and len(path.steps) > 1
    if in_stimulus or path.steps[0] in ("start_state", "start_clock"):
        raise InputError(f"{name} only starts a run, so the wave does not depend on it.")
    if path.entry and not np.ndim(path._replace(entry=()).get(model)):
        raise InputError(f"Changing {name} would make one node differ, so no wave keeps its shape.")
    return path


def _first_wave(
    model: Model, path: Path, low: float, high: float, wave: Wave | None
) -> tuple[Wave, float] | None:
    own = float(np.clip(path.get(model), low, high))
    spaced = np.geomspace if low * high > 0 else np.linspace
    others = (
        [] if wave is not None else [spaced(low, high, 11)[round(10 * s)] for s in _OTHER_STARTS]
    )
    for value in [own, *others]:
        moved = path.put(model, value, checked=True)
        found = (
            leading_wave(moved) if wave is None else next(iter(find_waves(moved, near=wave)), None)
        )
        if found is not None:
            return found, float(value)
    return None
