"""How far a search has come: what it shows as it runs, and what is left if it is stopped."""

from collections.abc import Callable

import numpy as np

from jaxwave.infer.objective import Objective
from jaxwave.infer.points import Optimum, Point, errors, score


class Tracker:
    def __init__(self, objective: Objective, show: Callable[[str], None]) -> None:
        self.objective, self._show = objective, show
        self.best: Optimum | None = None
        self._least = np.inf
        # Refits of resampled data are no progress of the fit itself.
        self.closed = False

    def note(self, point: Point) -> None:
        objective = self.objective
        if self.closed or not len(objective.observed):
            return
        sizes = np.abs(errors(objective, point))
        # A firing that has jumped, or is missing, must not hide that the rest have come closer.
        roots = np.sqrt(objective.weights * np.nan_to_num(sizes, nan=np.ptp(objective.observed)))
        cost, missing = score(objective, point)
        if (measure := roots.sum() if objective.clocks is not None else cost) >= self._least:
            return
        if self.best is not None and objective.clocks is None and missing > self.best.missing:
            return
        self.best, self._least = Optimum(point, objective, cost, missing, False), measure
        median = f", median residual {np.nanmedian(sizes):.2g}" if missing < len(sizes) else ""
        self._show(f"cost {cost:.4g}{median}" + f", {missing} missing" * bool(missing))
