"""Waves as profiles, and as branches of speed against total weight."""

import itertools
from functools import partial

import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes

from jaxwave.errors import InputError, unknown
from jaxwave.media.model import Model
from jaxwave.plots.style import COLOURS, Panel
from jaxwave.waves.find import find_waves
from jaxwave.waves.wave import Wave, Waves

_MOST_PROFILES = 8
_MARKERS = "os^Dv"


def panels(waves: list[Wave], kind: str | None, totals: ArrayLike | None) -> list[Panel]:
    if kind not in (None, "profiles", "branches"):
        raise unknown("kind of picture", kind, ["profiles", "branches"], "waves")
    if not all(isinstance(wave, Wave) for wave in waves):
        raise InputError("plot can draw a list only if it is of waves.")
    if kind == "branches" or totals is not None:
        if not isinstance(waves, Waves):
            raise InputError("Branches are drawn from the whole result of find_waves.")
        return [partial(_branches, waves.model.title(), _scan(waves.model, totals))]
    if not waves:
        return [_nothing]
    return [partial(_profile, wave) for wave in waves[:_MOST_PROFILES]]


def _nothing(ax: Axes) -> None:
    ax.set(title="no travelling wave", xticks=[], yticks=[])


def _profile(wave: Wave, ax: Axes) -> None:
    times = np.sort(np.append(np.linspace(*wave.extent, 2000), 0.0))
    colours = itertools.cycle(COLOURS)
    for name, values in wave.profile(times).items():
        rows = np.atleast_2d(values)
        for phase, row in enumerate(rows):
            label = f"{name}, node {phase}" if len(rows) > 1 else name
            ax.plot(times, row, color=next(colours), label=label)
    verdict = "inadmissible" if wave.fault else "stable" if wave.stable else "not stable"
    ax.set(xlabel=wave.coordinate, ylabel=", ".join(wave.profile(times[:1])))
    ax.set_title(f"{wave.kind}, speed {wave.speed:.6g}, {verdict}", loc="left", fontsize="medium")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _scan(model: Model, totals: ArrayLike | None) -> list[tuple[float, Wave]]:
    name = model.kernel_name()
    if name is None:
        raise InputError(f"{model.title()} has no list of weights to scale. Use follow.")
    weights = getattr(model, name)
    if weights.ndim != 1 or not weights.sum():
        raise InputError(f"Branches need one list of {name}, not all 0, to scale.")
    totals = weights.sum() * np.linspace(0.6, 1.4, 81) if totals is None else np.ravel(totals)
    scaled = ((total, model.replace(**{name: weights * total / weights.sum()})) for total in totals)
    return [(total, wave) for total, one in scaled for wave in find_waves(one)]


def _branches(title: str, found: list[tuple[float, Wave]], ax: Axes) -> None:
    kinds = list(dict.fromkeys(wave.kind for _, wave in found))
    for kind, stable in dict.fromkeys((wave.kind, wave.stable) for _, wave in found):
        k = kinds.index(kind)
        colour, marker = COLOURS[k % len(COLOURS)], _MARKERS[k % len(_MARKERS)]
        points = [(x, w.speed) for x, w in found if (w.kind, w.stable) == (kind, stable)]
        ax.plot(
            *zip(*points, strict=True), marker, color=colour, mfc=colour if stable else "none",
            ms=3 if stable else 7, label=kind if stable else f"{kind}, not stable",
        )  # fmt: skip
    ax.set(xlabel="total weight", ylabel="speed", title=title if found else "no travelling wave")
    if found:
        ax.legend()
