"""How far a search has come: what it shows as it runs, and what is left if it is stopped."""

from collections.abc import Callable

import numpy as np

from jaxwave.infer.search.objective import Objective
from jaxwave.infer.search.points import Optimum, Point, errors, score


class Tracker:
    def __init__(self, objective: Objective, show: Callable[[str], None]) -> None:
        self.objective, self._show = objective, show
        self.best: Optimum | None = None
        self._least: tuple[float, ...] = (np.inf,)

    def note(self, point: Point) -> None:
        objective = self.objective
        if not len(objective.observed):
            return
        (cost, missing), sizes = score(objective, point), np.abs(errors(objective, point))
        measure: tuple[float, ...] = (missing, cost)
        if objective.clocks is not None:
            # A firing that has jumped, or is missing, must not hide that the rest have come closer.
            bounded = np.nan_to_num(sizes, nan=np.ptp(objective.observed))
            measure = (np.sqrt(objective.weights * bounded).sum(),)
        if measure < self._least:
            self.best, self._least = Optimum(point, objective, cost, missing, False), measure
            median = f", median residual {np.nanmedian(sizes):.2g}" if missing < len(sizes) else ""
            self._show(f"cost {cost:.4g}{median}" + f", {missing} missing" * bool(missing))

    def close(self, best: Optimum) -> None:
        """Refits of resampled data are no progress of the fit itself."""
        self.best, self._least = best._replace(converged=False), (-np.inf,)
