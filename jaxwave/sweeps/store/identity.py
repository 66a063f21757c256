"""What makes two sweeps the same one, so that a store is never resumed with another."""

import json

import numpy as np

from jaxwave.media.parameters import plain
from jaxwave.sweeps.points.grid import Grid
from jaxwave.sweeps.store.fingerprint import UserCode, digest

_SHORT = 60


def identity_of(grid: Grid, settings: dict[str, object]) -> dict[str, str]:
    """For each thing that decides the results, its name and a short text that stands for it."""
    model = grid.model
    # A parameter that is swept as a whole has no value of its own.
    swept = {axis.name for axis in grid.axes}
    parameters = {k: v for k, v in plain(model.parameters()).items() if k not in swept}
    return {
        "the model": model.title(),
        "the dimensions": ", ".join(dimension.name for dimension in grid.dimensions),
        **{f"the axis {axis.name}": _of_values(axis.values) for axis in grid.axes},
        **{f"the parameter {name}": _short(value) for name, value in parameters.items()},
        **{f"the setting {name}": _short(value) for name, value in settings.items()},
        **{f"the code of {name}": mark for name, mark in UserCode(model).pieces.items()},
    }


def differences(stored: dict[str, str], asked: dict[str, str]) -> list[str]:
    if stored.get("the model") != asked["the model"]:
        return [f"the model is {asked['the model']}, not {stored.get('the model')}"]
    found = []
    for name in {**stored, **asked}:
        old, new = stored.get(name), asked.get(name)
        # A parameter that a later release adds has a default that changes nothing.
        if old == new or (name.startswith("the parameter") and None in (old, new)):
            continue
        if name.startswith("the code"):
            found.append(f"{name} has changed")
        else:
            found.append(f"{name} is {new or 'absent'}, not {old or 'absent'}")
    return found


def _short(value: object) -> str:
    text = json.dumps(value)
    return text if len(text) <= _SHORT else f"{text[: _SHORT - 20]}... ({digest(text)})"


def _of_values(values: np.ndarray) -> str:
    mark = digest(values.astype("<f8").tobytes())
    return f"{len(values)} values from {values[0]:.12g} to {values[-1]:.12g} ({mark})"
