"""Judging first firings that jump, as one does when a node misses its turn and fires on a later."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from jaxwave.infer.forward.unknowns import Unknowns
from jaxwave.infer.networks.territories import stirring, surveyed, widened
from jaxwave.infer.networks.trials import Trials
from jaxwave.infer.search.objective import Objective
from jaxwave.infer.search.origins import centred
from jaxwave.infer.search.points import Point, score

# The Cauchy loss has this many median residuals for its scale. Without a floor, of this share of
# the times' spread, a few links that are still wrong would count as outliers for ever.
_MEDIANS, FLOOR = 3.0, 0.008
# For a last look at data with next to no noise. It is still above the solver's error.
LOWER_FLOOR = 1e-4
# Beyond this many scales, a residual is no noise: about six standard deviations.
_JUMP = 3.0
# A node that does not fire costs as much as one that is this many spreads late.
_NEVER = 4.0
# The links into a node that has jumped change by these shares until that is too much, and are then
# bisected so often.
_LADDER, _HALVINGS = (0.05, 0.2, 0.45, 0.8, 1.5), 7


def _origins(objective: Objective, values: np.ndarray) -> np.ndarray:
    """For each observation, the median lateness of its trial."""
    errors = pd.Series(values - objective.observed)
    return errors.groupby(objective.clocks).transform("median").to_numpy()


def _misses(objective: Objective, values: np.ndarray) -> np.ndarray:
    """Weighted residuals, from each trial's median."""
    return objective.weights * (values - objective.observed - _origins(objective, values))


class Tolerance(NamedTuple):
    scale: float
    spread: float
    # The standard deviation that the median residual suggests.
    noise: float

    @classmethod
    def at(cls, objective: Objective, values: np.ndarray, floor: float = FLOOR) -> Self:
        counted = objective.weights > 0
        spread = float(np.sqrt(np.mean(objective.signal()[counted] ** 2))) or 1.0
        sizes = np.abs(_misses(objective, values))[counted]
        median = np.median(sizes[np.isfinite(sizes)]) if np.isfinite(sizes).any() else spread
        scale = max(_MEDIANS * float(median), floor * spread)
        return cls(scale, spread, 1.4826 * float(median))

    def _residuals(self, objective: Objective, values: np.ndarray) -> np.ndarray:
        """In scales, from the origin that the loss gives each trial."""
        z, weights = _misses(objective, values) / self.scale, objective.weights
        errors = np.nan_to_num(values - objective.observed)
        for _ in range(4):
            trust = np.nan_to_num(weights / np.sqrt(1 + z**2))
            misses = weights * centred(errors, trust, objective.clocks)
            z = np.where(np.isnan(z), z, misses / self.scale)
        return z

    def cost(self, objective: Objective, point: Point) -> float:
        """For small residuals, the usual one."""
        z = np.nan_to_num(
            self._residuals(objective, point.values), nan=_NEVER * self.spread / self.scale
        )
        cost = self.scale**2 * np.log1p(z**2) @ (objective.weights > 0)
        return float(cost) + objective.penalty(point.x)

    def rank(self, objective: Objective, point: Point) -> tuple[int, float]:
        return score(objective, point)[1], self.cost(objective, point)

    def weighing(self, objective: Objective, values: np.ndarray) -> Objective:
        """The least squares that have the same gradient."""
        z = np.nan_to_num(self._residuals(objective, values))
        return replace(objective, weights=objective.weights / np.sqrt(1 + z**2))

    def jumped(self, objective: Objective, values: np.ndarray) -> np.ndarray:
        """The firings that are far from where they were observed, or missing."""
        return ~(np.abs(self._residuals(objective, values)) <= _JUMP) & (objective.weights > 0)

    def spoilt(
        self, objective: Objective, before: np.ndarray, after: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The firings that a step has made miss their turn, and those that it has thrown off."""
        old, new = (self._residuals(objective, values) for values in (before, after))
        missed = (old <= _JUMP) & ~(new <= np.maximum(self.spread / self.scale, np.abs(old)))
        missed |= np.isnan(new) & ~np.isnan(old)
        return missed, (np.abs(old) <= _JUMP) & (np.abs(new) > np.maximum(_JUMP, 2 * np.abs(old)))

    def is_met(self, objective: Objective, values: np.ndarray) -> bool:
        """Whether every residual is so small that the loss is as good as least squares."""
        return bool((np.abs(self._residuals(objective, values)) < 0.3)[objective.weights > 0].all())


def restarted(trials: Trials, jumped: np.ndarray, x: np.ndarray, start: np.ndarray) -> np.ndarray:
    """`x` with its `start` again near the firings that have `jumped`.

    While those did not count, the links there have drifted in ways that no other firing shows.
    """
    nodes = np.isin(np.arange(trials.model.node_count()), trials.node[jumped])
    near = widened(sparse.csr_array(nodes[None]), trials.joined, 1).toarray()
    points = np.asarray(trials.part.points)[:1]
    survey = surveyed(trials.part.family, trials.predictor.placement, x, points, near)
    return np.where(survey.met[0], start, x)


def retimed(
    trials: Trials, objective: Objective, jumped: np.ndarray, x: np.ndarray, unknowns: Unknowns
) -> np.ndarray | None:
    """`x` with each trial's first firing that has `jumped` put on time; None if none can be.

    Derivatives cannot say what such a node lacks. So the links from the senders that have fired
    before it are raised or lowered together, by bisection.
    """
    arrivals, sizes = trials.at(x), np.maximum(np.abs(x), unknowns.scales(x))
    due = objective.observed + np.nan_to_num(_origins(objective, arrivals.values))
    sooner = pd.Series(np.fmin(arrivals.values, due))[jumped]
    family, placement = trials.part.family, trials.predictor.placement
    # For each unknown, the row that it serves, and the direction that hastens that one.
    owners, signs = np.full(len(x), -1), np.zeros(len(x))
    for run, row in sooner.groupby(trials.run[jumped]).idxmin().items():
        times = arrivals.fired[[run]].toarray()
        roles = ((times > 0) & (times < sooner[row])).astype(int)
        roles[0, trials.node[row]] = -1
        point = np.asarray(trials.part.points)[[run]]
        effects = np.asarray(stirring(family, placement, x, point, roles)) * sizes
        taken = (np.abs(effects) > 1e-6 * np.abs(effects).max()) & (owners < 0)
        owners[taken], signs[taken] = row, np.sign(effects[taken])
    if (owners < 0).all():
        return None

    def moved(shares: np.ndarray) -> np.ndarray:
        return np.clip(x + shares * signs * sizes, unknowns.lower, unknowns.upper)

    def lateness(x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(trials.at(x).values - due, nan=np.inf)[owners]

    before = lateness(x)
    near, far, found = np.zeros(len(x)), np.zeros(len(x)), owners < 0
    # From small changes up, since a link that is too strong drains its sender.
    for share in _LADDER:
        near, far = np.where(found, [near, far], [far, share * np.where(before > 0, 1, -0.6)])
        if (found := found | ((lateness(moved(far)) > 0) != (before > 0))).all():
            break
    late, early = np.sort([near, far], axis=0) * found
    for _ in range(_HALVINGS):
        middle = (late + early) / 2
        late, early = np.where(lateness(moved(middle)) > 0, [middle, early], [late, middle])
    mended = (owners >= 0) & (np.abs(lateness(moved(early))) < 0.7 * np.abs(before))
    return moved(early * mended) if mended.any() else None
