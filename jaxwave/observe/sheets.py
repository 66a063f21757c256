"""The outputs of a sheet."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.media.record import Plan, Readout, Record, Values
from jaxwave.media.sheet import Sheet
from jaxwave.media.status import Status
from jaxwave.media.stimuli import PulseTrain, Recorded, Signal
from jaxwave.observe.activation import Activation, went_far
from jaxwave.observe.coarseness import stirring_level, too_coarse
from jaxwave.observe.pacing import Train
from jaxwave.observe.reentry import reentry

_SCALARS = {
    "propagates": "a wave went most of the way from its source, is advancing, or is sustained",
    "speed": "of the first wave along its normal, where it is late, straight and steady",
    "sustained": "cells were still firing again and again at the end, with no stimulus to cause it",
    "period": "of sustained activity: the mean of the latest intervals between a cell's firings",
}
_MAPS = {
    "first_firing": "each cell's first firing: 0 if it starts above threshold, NaN if it has none",
    "velocity_x": "the first wave's local velocity along x; NaN where waves begin or collide",
    "velocity_y": "the same along y",
}
# A cell's latest firings. A meandering spiral's period is a mean over the intervals between them.
_KEPT = 6


class SheetWaves(Readout):
    flags = ("propagates", "sustained")
    sheet: Sheet

    @property
    def meanings(self) -> dict[str, str]:
        # A sweep could not hold both a parameter and an output of one name.
        return {k: text for k, text in (_SCALARS | _MAPS).items() if k not in self.sheet.specs()}

    @property
    def dimensions(self) -> dict[str, str]:
        return dict.fromkeys(_MAPS, "row and column")

    def extent(self, output: str, nodes: int) -> dict[str, int]:
        return {"row": self.sheet.rows, "column": self.sheet.columns} if output in _MAPS else {}

    def plan(self) -> Plan:
        if not self.sheet.check_mesh:
            return Plan(firings=_KEPT)
        return Plan(
            firings=_KEPT, falls=True, levels=(stirring_level(lax.stop_gradient(self.sheet)),)
        )

    def read(self, record: Record) -> Values:
        assert record.firings is not None
        sheet, end = self.sheet, jnp.asarray(self.sheet.end_time(), float)
        tissue = sheet.tissue()
        first = jnp.where(tissue, record.firings.first.reshape(tissue.shape), jnp.nan)
        quiet, released, forced = jnp.zeros(()), jnp.zeros(tissue.shape), jnp.zeros_like(tissue)
        for cells, start, stop in _stimulation(sheet, end):
            quiet = jnp.maximum(quiet, stop)
            # A drive to all cells is a background, through which waves still run.
            if not cells[tissue].all():
                released = jnp.maximum(released, cells * stop)
                forced |= cells & (first >= start) & (first <= stop)
        source = forced | (first == jnp.where(first >= 0, first, jnp.inf).min())
        wave = Activation.of(first, (first > 0) & ~forced, sheet.coupling())
        delay, moved = wave.pace(end)
        travels = moved & (wave.advancing(end) | went_far(wave.reached, source, tissue))
        sustained, period = reentry(record.firings, tissue, released.ravel() > 0, quiet, end)
        along_x, along_y = (sheet.spacing() * each for each in wave.velocity())
        coarse = sheet.check_mesh and too_coarse(
            *lax.stop_gradient((sheet, record)), wave.reached, released, travels
        )
        return {
            "propagates": travels | sustained,
            "speed": jnp.where(travels, sheet.spacing() / delay, jnp.nan),
            "sustained": sustained,
            "period": period,
            "first_firing": first,
            "velocity_x": along_x,
            "velocity_y": along_y,
            "status": Status.NEEDS_FINER_MESH.when(coarse),
        }


def _stimulation(sheet: Sheet, end: Array) -> Iterator[tuple[np.ndarray, Array, Array]]:
    """Each signal's cells, and when it acts within the run. If it never does, it stops at 0."""
    own = [(stimulus, 0.0) for stimulus in sheet._on_nodes()[0]]
    for signal, added in (*own, *sheet.added_stimuli()):
        if not isinstance(signal, Signal):
            continue
        age, stop = sheet.start_age - added, signal.stop
        if isinstance(signal, PulseTrain):
            pulses = Train(signal, age).numbers(end)[1]
            stop = jnp.minimum(stop, signal.start + (pulses - 1) * signal.period + signal.width)
        elif isinstance(signal, Recorded):
            stop = jnp.minimum(stop, signal.start + signal.times[-1])
        start, stop = signal.start - age, jnp.clip(stop - age, 0.0, end)
        cells = np.zeros((sheet.rows, sheet.columns), bool)
        cells.flat[signal.nodes.array] = True
        acts = (signal.peak() > 0) & (start < stop)
        yield cells, *lax.stop_gradient((start, jnp.where(acts, stop, 0.0)))
