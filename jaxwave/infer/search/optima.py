"""Which of several optima is the best."""

import numpy as np

from jaxwave.infer.search.objective import Objective
from jaxwave.infer.search.points import Optimum, errors


def equal_within(best: Optimum, variance: float) -> float:
    """A difference in cost that the data cannot tell."""
    signal = best.objective.signal()
    return max(4 * np.nan_to_num(variance), 1e-14 * signal @ signal)


def best_first(optima: list[Optimum], objective: Objective, loss: str) -> list[Optimum]:
    """The earlier wins a tie."""

    def cost(optimum: Optimum) -> float:
        # Reweighted costs cannot be compared, but the sizes of the residuals can.
        sizes = np.abs(objective.weights * errors(optimum.objective, optimum.point))
        return optimum.cost if loss == "squares" else float(np.nansum(np.sqrt(sizes)))

    least = min(optima, key=lambda optimum: (optimum.missing, cost(optimum)))
    margin = cost(least) * 1e-9 + equal_within(least, 0.0) * 1e-6
    ties = [o for o in optima if o.missing == least.missing and cost(o) <= cost(least) + margin]
    best = next((optimum for optimum in ties if optimum.converged), ties[0])
    return [best, *(optimum for optimum in optima if optimum is not best)]
