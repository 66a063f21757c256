"""Where a search stands, and its residuals there."""

from typing import NamedTuple

import numpy as np

from jaxwave.infer.search.objective import Objective
from jaxwave.infer.search.origins import centred, weighed
from jaxwave.infer.search.slopes import Slopes


class Point(NamedTuple):
    """The predictor's values and strains at `x`, one after the other, and their Jacobian."""

    x: np.ndarray
    values: np.ndarray
    jacobian: np.ndarray | Slopes
    # Where the Jacobian was computed, if it was carried over from there.
    origin: np.ndarray


class Optimum(NamedTuple):
    point: Point
    objective: Objective
    cost: float
    missing: int
    converged: bool
    # Whether it lies where a further step would contradict an outcome.
    held: bool = False


def errors(objective: Objective, point: Point) -> np.ndarray:
    """Fitted less observed, with the trials' origins removed; NaN where there is no value."""
    difference = point.values[: len(objective.observed)] - objective.observed
    known = np.isfinite(difference)
    filled = np.where(known, difference, 0.0)
    return np.where(known, centred(filled, objective.weights * known, objective.clocks), np.nan)


def residuals(objective: Objective, point: Point) -> np.ndarray:
    """All rows of the sum of squares, the data's first."""
    strains = objective.strain_weight() * point.values[len(objective.observed) :]
    own = objective.weights * np.nan_to_num(errors(objective, point))
    return np.concatenate([own, strains, objective.roughness @ point.x])


def variance_of(objective: Objective, point: Point, count: int) -> float:
    """Of a weighted residual, if `count` observations count. It is rough, but never 0."""
    rows = residuals(objective, point)[: len(objective.observed)]
    return float(rows @ rows) / max(count - len(point.x), 0.2 * count) + 1e-300


def slopes_of(objective: Objective, point: Point) -> np.ndarray:
    """The Jacobian of `residuals`, from one that is an array."""
    assert isinstance(point.jacobian, np.ndarray)
    own, strains = np.vsplit(point.jacobian, [len(objective.observed)])
    weights = objective.weights * ~np.isnan(errors(objective, point))
    slopes = weighed(own, weights, objective.clocks)
    return np.vstack([slopes, objective.strain_weight() * strains, objective.roughness])


def score(objective: Objective, point: Point) -> tuple[float, int]:
    """The cost, and how many of the observations that count have no value."""
    rows = residuals(objective, point)
    cost = np.nan_to_num(rows @ rows + objective.sparsity @ np.abs(point.x), nan=np.inf)
    return float(cost), int((np.isnan(errors(objective, point)) & (objective.weights > 0)).sum())
