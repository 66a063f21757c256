"""A sheet's trials, each run only until its wave has passed the electrodes."""

from dataclasses import replace

import jax
import numpy as np
from jax import Array

from jaxwave.infer.forward.electrodes import SheetFirings
from jaxwave.infer.forward.prediction import Predictor
from jaxwave.infer.forward.unknowns import Unknowns
from jaxwave.infer.search.objective import Objective
from jaxwave.infer.search.points import Point
from jaxwave.infer.search.polish import Polisher
from jaxwave.infer.search.tracking import Tracker
from jaxwave.media.status import Status
from jaxwave.runs.measure import outputs_of

# A run lasts this many times as long as its firings took at the point before, or at the same one.
_LEEWAY, _MARGIN = 1.2, 1.03


def are_passes(predictor: Predictor) -> bool:
    """Whether it predicts arrivals on sheets of one size."""
    return len(predictor.parts) == 1 and isinstance(predictor.parts[0], SheetFirings)


def is_map_fit(unknowns: Unknowns, predictor: Predictor) -> bool:
    maps = (len(block.shape) == 2 and len(block.entries) > 1 for block in unknowns.blocks)
    return any(isinstance(part, SheetFirings) for part in predictor.parts) and any(maps)


class SheetPolisher(Polisher):
    def __init__(self, unknowns: Unknowns, objective: Objective, tracker: Tracker) -> None:
        super().__init__(unknowns, len(unknowns.start), True, tracker)
        self.predictor, (part,) = objective.predictor, objective.predictor.parts
        assert isinstance(part, SheetFirings)
        self.part, self.run = part, np.asarray(part.run)[self.predictor.order]
        self._x, self._values = np.zeros(0), np.zeros(0)
        self._ends = np.full(len(part.points), np.inf)

    def values(self, objective: Objective, x: np.ndarray) -> np.ndarray:
        if not np.array_equal(x, self._x):
            until = np.where(self._ends > 0, _LEEWAY * self._ends, np.inf)
            values, ends = map(np.asarray, _passed(self.predictor.ending(until), x))
            if np.isnan(values).any() and np.isfinite(until).any():
                values, ends = map(np.asarray, _passed(self.predictor.ending(until + np.inf), x))
            self._x, self._values, self._ends = x.copy(), values, ends
        return self._values

    def shortened(self, objective: Objective, x: np.ndarray) -> Predictor:
        """The predictor, with runs that are just long enough at `x`."""
        self.values(objective, x)
        return self.predictor.ending(np.where(self._ends > 0, _MARGIN * self._ends, np.inf))

    def at(self, objective: Objective, x: np.ndarray, values: np.ndarray | None = None) -> Point:
        short = replace(objective, predictor=self.shortened(objective, x))
        return Point(x, self._values, super().at(short, x, self._values).jacobian, x)

    def mesh_is_too_coarse(self, x: np.ndarray) -> bool:
        if not getattr(self.unknowns.model, "check_mesh", False):
            return False
        return Status.NEEDS_FINER_MESH in np.asarray(_statuses(self.predictor, x))


@jax.jit
def _statuses(predictor: Predictor, x: Array) -> Array:
    (part,) = predictor.parts
    family = predictor.fitted(part, x)
    return jax.lax.map(lambda at: outputs_of(family.at(at), family.settings)["status"], part.points)


@jax.jit
def _passed(predictor: Predictor, x: Array) -> tuple[Array, Array]:
    (part,) = predictor.parts
    assert isinstance(part, SheetFirings)
    values, ends = part.with_ends(*part.runs(predictor.fitted(part, x), x)[:2])
    return values[predictor.order], ends
