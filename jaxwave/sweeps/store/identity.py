"""What makes two sweeps the same one, so that a store is never resumed with another."""

import json
import math
from collections.abc import Iterator

import numpy as np

from jaxwave.engine.settings import Settings
from jaxwave.media.couplings import given_delays
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.media.parameters import plain
from jaxwave.runs.family import Family
from jaxwave.runs.identity.hashing import digest
from jaxwave.runs.identity.known import is_foreign
from jaxwave.runs.identity.program import sampled, traced, tracer
from jaxwave.sweeps.points.grid import Grid
from jaxwave.sweeps.store.fingerprint import UserCode

_SHORT = 60
_PROGRAM, _SAMPLE, _CODE, _TRACER = "the traced ", "the sampled ", "the code of ", "the tracer"
_WRAPPED = "the wrapped solver"
# Another compiler may round a sample otherwise.
_ROUNDING = {'"float64"': 1e-10, '"float32"': 1e-4}


def identity_of(grid: Grid, families: list[Family], settings: dict[str, object]) -> dict[str, str]:
    """For each thing that decides the results, its name and a short text that stands for it."""
    model = grid.model
    # A parameter that is swept as a whole has no value of its own.
    swept = {model._respelt(axis.name) for axis in grid.axes}
    parameters = {k: v for k, v in plain(model.parameters()).items() if k not in swept}
    code = UserCode(model).pieces
    return {
        "the model": model.title(),
        **model._source_marks(),
        "the dimensions": ", ".join(dimension.name for dimension in grid.dimensions),
        **{f"the axis {axis.name}": _of_values(axis.values) for axis in grid.axes},
        **{f"the parameter {name}": _short(value) for name, value in parameters.items()},
        # An older store has no such parameter, and was made without delays.
        **({"the delay of links": "given"} if _is_delayed(model) else {}),
        **{f"the setting {name}": _short(value) for name, value in settings.items()},
        _WRAPPED: " of ".join(_wrapped_solvers(families[0].settings)) or "none",
        **{_CODE + name: mark for name, mark in code.items()},
        **{_PROGRAM + name: mark for name, mark in _programs(families, code).items()},
        **{_SAMPLE + name: repr(value) for name, value in _samples(grid, families[0]).items()},
        _TRACER: tracer(),
    }


def _is_delayed(model: Model) -> bool:
    return isinstance(model, Lattice) and given_delays(model.coupling()) is not None


def _wrapped_solvers(settings: Settings) -> Iterator[str]:
    """By name, which an upgrade leaves alone."""
    solver = getattr(getattr(settings, "stepper", None), "method", None)
    while (solver := getattr(solver, "solver", None)) is not None:
        yield type(solver).__name__


def _programs(families: list[Family], code: dict[str, str]) -> dict[str, str]:
    programs = [traced(family.model, family.settings) for family in families]
    names = dict.fromkeys(name for program in programs for name in program.marks)
    marks = {name: digest(str([each.marks.get(name) for each in programs])) for name in names}
    calls_python = any(program.calls_python for program in programs)
    return marks | ({"callbacks": digest(str(sorted(code.items())))} if calls_python else {})


def _samples(grid: Grid, family: Family) -> dict[str, float]:
    """Only of a user's own model. A release vouches for those that it brings."""
    if not is_foreign(family.model, family.settings):
        return {}
    swept = Family(family.model, family.settings, family.paths[: len(grid.floats)])
    return sampled(swept.at(grid.points(np.array([grid.size // 2]))[0]), family.settings)


def differences(stored: dict[str, str], asked: dict[str, str]) -> list[str]:
    if stored.get("the model") != asked["the model"]:
        return [f"the model is {asked['the model']}, not {stored.get('the model')}"]
    changed = [name for name in {**stored, **asked} if stored.get(name) != asked.get(name)]
    found = [
        f"{name} is {asked.get(name, 'absent')}, not {stored.get(name, 'absent')}"
        for name in changed
        if not name.startswith((_PROGRAM, _SAMPLE, _CODE, _TRACER))
        # A parameter that a later release adds has a default that changes nothing.
        if not name.startswith(("the parameter", _WRAPPED)) or (name in stored and name in asked)
    ]
    # Other sizes and settings give another program too, which says nothing more.
    return found or [f"{name} has changed" for name in _edits(stored, asked, changed)]


def _edits(stored: dict[str, str], asked: dict[str, str], changed: list[str]) -> list[str]:
    program, samples, code = (
        [name for name in changed if name.startswith(kind)] for kind in (_PROGRAM, _SAMPLE, _CODE)
    )
    if _TRACER not in stored:
        # The first release kept only the marks of the source.
        return code
    if not program:
        return []
    if stored[_TRACER] == asked[_TRACER]:
        return code + program
    # An upgrade changes programs too, so the source and the values of the equations must tell.
    rounding = _ROUNDING[asked["the setting float_type"]]
    return code + [
        name
        for name in samples
        if name in stored
        if not math.isclose(float(stored[name]), float(asked.get(name, "nan")), rel_tol=rounding)
    ]


def _short(value: object) -> str:
    text = json.dumps(value)
    return text if len(text) <= _SHORT else f"{text[: _SHORT - 20]}... ({digest(text)})"


def _of_values(values: np.ndarray) -> str:
    mark = digest(values.astype("<f8").tobytes())
    return f"{len(values)} values from {values[0]:.12g} to {values[-1]:.12g} ({mark})"
