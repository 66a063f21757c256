"""Judging first firings that jump, as one does when a node misses its turn and fires on a later."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxwave.infer.objective import Objective
from jaxwave.infer.points import Point
from jaxwave.infer.territories import stirring
from jaxwave.infer.trials import Trials
from jaxwave.infer.unknowns import Unknowns

# The Cauchy loss has this many median residuals for its scale. Without a floor, of this share of
# the times' spread, a few links that are still wrong would count as outliers for ever.
_MEDIANS, _FLOOR = 3.0, 0.008
# Beyond this many scales, a residual is no noise: about six standard deviations.
_JUMP = 3.0
# A node that does not fire costs as much as one that is this many spreads late.
_NEVER = 4.0
# The links into a node that misses its turn grow by these shares, until it does not.
_STIRS = (0.005, 0.015, 0.04, 0.08, 0.16, 0.3)


def _misses(objective: Objective, values: np.ndarray) -> np.ndarray:
    """Weighted residuals, from each trial's median."""
    errors = pd.Series(values - objective.observed)
    return (
        objective.weights * (errors - errors.groupby(objective.clocks).transform("median")).values
    )


class Tolerance(NamedTuple):
    scale: float
    spread: float
    # The standard deviation that the median residual suggests.
    noise: float
    # For each observation, how many times the scale it has.
    widths: np.ndarray | float = 1.0

    @classmethod
    def at(
        cls, objective: Objective, values: np.ndarray, heeded: np.ndarray | bool = False
    ) -> Self:
        """The firings that are `heeded` do not count as outliers."""
        counted = objective.weights > 0
        signal = objective.weights * objective.centred(objective.observed, objective.weights)
        spread = float(np.sqrt(np.mean(signal[counted] ** 2))) or 1.0
        sizes = np.abs(_misses(objective, values))[counted]
        median = np.median(sizes[np.isfinite(sizes)]) if np.isfinite(sizes).any() else spread
        scale = max(_MEDIANS * float(median), _FLOOR * spread)
        widths = np.where(heeded, max(spread / scale, 1.0), 1.0)
        return cls(scale, spread, 1.4826 * float(median), widths)

    def _residuals(self, objective: Objective, values: np.ndarray) -> np.ndarray:
        """In scales, from the origin that the loss gives each trial."""
        z, weights = _misses(objective, values) / self.scale, objective.weights
        errors = np.nan_to_num(values - objective.observed)
        for _ in range(4):
            trust = np.nan_to_num(weights / np.sqrt(1 + z**2))
            z = np.where(np.isnan(z), z, weights * objective.centred(errors, trust) / self.scale)
        return z

    def cost(self, objective: Objective, point: Point) -> float:
        """For small residuals, the usual one."""
        z = np.nan_to_num(
            self._residuals(objective, point.values), nan=_NEVER * self.spread / self.scale
        )
        costs = (self.scale * self.widths) ** 2 * np.log1p((z / self.widths) ** 2)
        return float(costs @ (objective.weights > 0)) + objective.penalty(point.x)

    def weighing(self, objective: Objective, values: np.ndarray) -> Objective:
        """The least squares that have the same gradient."""
        z = np.nan_to_num(self._residuals(objective, values)) / self.widths
        return objective.changed(weights=objective.weights / np.sqrt(1 + z**2))

    def jumped(self, objective: Objective, values: np.ndarray) -> np.ndarray:
        """The firings that are far from where they were observed, or missing."""
        return ~(np.abs(self._residuals(objective, values)) <= _JUMP) & (objective.weights > 0)

    def early(self, objective: Objective, values: np.ndarray) -> np.ndarray:
        return (self._residuals(objective, values) < -1) & (objective.weights > 0)

    def spoilt(self, objective: Objective, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The firings that a step has taken far from where they were observed."""
        old, new = (np.abs(self._residuals(objective, values)) for values in (before, after))
        return (old <= _JUMP * self.widths) & (new > np.maximum(_JUMP, 2 * old))

    def overdue(self, objective: Objective, values: np.ndarray) -> np.ndarray:
        """For the firings that are missing or far too late, when they were due; else NaN."""
        z, weights = self._residuals(objective, values), objective.weights
        origins = pd.Series(values - objective.observed).groupby(objective.clocks)
        due = objective.observed + np.nan_to_num(origins.transform("median").to_numpy())
        return np.where((weights > 0) & ~(z <= _JUMP), due, np.nan)

    def is_met(self, objective: Objective, values: np.ndarray) -> bool:
        """Whether every residual is so small that the loss is as good as least squares."""
        return bool((np.abs(self._residuals(objective, values)) < 0.3)[objective.weights > 0].all())


def stirred(
    trials: Trials, objective: Objective, tolerance: Tolerance, x: np.ndarray, unknowns: Unknowns
) -> np.ndarray | None:
    """`x` with just enough more drive to the nodes that miss their turn; None if none gains."""
    start, sizes = x, np.maximum(np.abs(x), unknowns.scales(x))
    family, placement = trials.part.family, trials.predictor.placement
    overdue = None
    for share in _STIRS:
        arrivals = trials.at(x)
        due = tolerance.overdue(objective, arrivals.values)
        overdue = ~np.isnan(due) if overdue is None else overdue
        # Those after a trial's first may only be waiting for it.
        firsts = pd.Series(due)[overdue].dropna().groupby(trials.run[overdue & ~np.isnan(due)])
        slope = np.zeros_like(x)
        for run, row in firsts.idxmin().items():
            times = arrivals.fired[[run]].toarray()
            roles = ((times > 0) & (times < due[row])).astype(int)
            roles[0, trials.node[row]] = -1
            slope += stirring(family, placement, x, np.asarray(trials.part.points)[[run]], roles)
        if not (effects := np.abs(slope * sizes)).any():
            break
        x = x + share * sizes * np.sign(slope) * (effects > 1e-6 * effects.max())
        x = np.clip(x, unknowns.lower, unknowns.upper)
    if overdue is None or np.array_equal(x, start):
        return None
    mended = overdue & np.isnan(tolerance.overdue(objective, trials.at(x).values))
    return x if mended.any() else None
