"""The cost near a point, as its Jacobian predicts it."""

import copy

import numpy as np
from scipy import sparse

from jaxwave.infer.search.objective import Objective
from jaxwave.infer.search.points import Point, errors
from jaxwave.infer.search.slopes import Blocks, Slopes


class Quadratic:
    def __init__(self, objective: Objective, point: Point) -> None:
        own, jacobian = errors(objective, point), point.jacobian
        weights, penalty = objective.weights * ~np.isnan(own), sparse.csr_array(objective.roughness)
        self.x = point.x
        self.jacobian = (
            jacobian if isinstance(jacobian, Slopes) else Blocks.of(jacobian[: len(own)])
        )
        self.slopes = self.jacobian.weighed(weights, objective.clocks)
        self.normal = self.slopes.normal(penalty)
        self._objective, self._weights, self._penalty = objective, weights, penalty
        self._slope = self._slope_at(point)

    def _slope_at(self, point: Point) -> np.ndarray:
        rows = self._weights * np.nan_to_num(errors(self._objective, point))
        return self.slopes.pull(rows) + self._penalty.T @ (self._penalty @ point.x)

    def moved_to(self, point: Point) -> "Quadratic":
        """With the residuals of another point, and the same Jacobian."""
        moved = copy.copy(self)
        moved.x, moved._slope = point.x, self._slope_at(point)
        return moved

    def step(
        self, sparsity: np.ndarray, ridge: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        """The next point, between these limits."""
        x = self.x
        # With sparsity, 0 is a bound for each unknown on the side that it is on, or is drawn to.
        side = np.where(x != 0, np.sign(x), -np.sign(self._slope)) * (sparsity > 0)
        low = np.where(side > 0, np.clip(0, lower, upper), lower) - x
        high = np.where(side < 0, np.clip(0, lower, upper), upper) - x
        move = self.normal.step(self._slope + sparsity * side / 2, ridge, low, high)
        return np.clip(x + move, lower, upper)

    def gain(self, sparsity: np.ndarray, x: np.ndarray) -> float:
        move, penalty = x - self.x, sparsity @ (np.abs(x) - np.abs(self.x))
        return float(-move @ (2 * self._slope + self.normal @ move) - penalty)
