"""Levenberg-Marquardt with one damping for all the unknowns, and a reach for each.

In a large network some node is always about to miss its turn. Damping would stop every link for its
sake, so only the links that spoil it are held back.
"""

import numpy as np

from jaxwave.infer.networks.jumps import FLOOR, Tolerance
from jaxwave.infer.search.objective import Objective
from jaxwave.infer.search.points import Point, score, variance_of
from jaxwave.infer.search.polish import Polisher
from jaxwave.infer.search.quadratic import Quadratic

_ITERATIONS, _TRIES, _CORRECTIONS = 80, 10, 3
# One step changes an unknown by at most this factor, or by this share of its parameter's size.
_FACTOR, _SHARE = 2.0, 0.3
# A reach that was cut grows back by this factor at each step, from at least this.
_REGROWTH, _LEAST_REACH = 3, 0.03
# Steps hardly follow a direction whose standard error is more than this share of the parameter's
# size, first under the Cauchy loss and then under least squares. It is not linear so far.
_LOOSE_AT_FIRST, _LOOSE = 0.3, 2.0
# Under the Cauchy loss a search can crawl for long, by such shares of the cost.
_CRAWL = 0.005


class Descent:
    """Under a Cauchy loss with this `floor`, or with None under least squares.

    One that is `careful` does not pay for a gain elsewhere with a firing that jumps or is lost.
    From a far start that would block the way.
    """

    def __init__(
        self, polisher: Polisher, objective: Objective, floor: float | None, careful: bool = True
    ) -> None:
        self.polisher, self.objective, self.careful = polisher, objective, careful
        self.robust, self.floor = floor is not None, floor or FLOOR
        self.damping, self.reach = 1e-6, np.ones(polisher.count)

    def run(self, point: Point) -> tuple[Point, bool]:
        """The last point, and whether a further step would gain next to nothing."""
        objective, slow = self.objective, 0
        self.polisher.tracker.note(point)
        for _ in range(_ITERATIONS):
            x, gain = self.step(point)
            if x is None:
                return point, gain <= 1
            point, slow = self.polisher.at(objective, x), slow + 1 if gain < 1 else 0
            self.polisher.tracker.note(point)
            tolerance = Tolerance.at(objective, point.values, self.floor)
            if slow >= 2 or (self.robust and tolerance.is_met(objective, point.values)):
                return point, True
        return point, False

    def step(self, point: Point) -> tuple[np.ndarray | None, float]:
        """A better point or None; and the gain, made or expected, in units of a slight one."""
        polisher, objective, x = self.polisher, self.objective, point.x
        tolerance = Tolerance.at(objective, point.values, self.floor)
        weighed = tolerance.weighing(objective, point.values) if self.robust else objective
        model, before = Quadratic(weighed, point), self._measure(tolerance, point)
        count, scales = len(objective.observed), polisher.scales(objective, x)
        noise = min(variance_of(weighed, point, count), 3 * tolerance.noise**2 + 1e-300)
        # Then each unknown is within about a tenth of its standard error from the minimum.
        slight = max((0.5 + 0.01 * len(x)) * noise, _CRAWL * before[1] * self.robust)
        typical = model.normal.typical(scales)
        least = max(noise / (_LOOSE_AT_FIRST if self.robust else _LOOSE) ** 2 / typical, 1e-12)
        room = np.maximum(_SHARE * scales, np.abs(x) * (1 - 1 / _FACTOR))
        for attempt in range(_TRIES):
            self.damping, reach = max(self.damping, least), self.reach * room
            lower = np.maximum(polisher.lower, x - reach * np.where(x < 0, _FACTOR, 1))
            upper = np.minimum(polisher.upper, x + reach * np.where(x > 0, _FACTOR, 1))
            ridge = self.damping * typical / scales**2
            new = model.step(objective.sparsity, ridge, lower, upper)
            gain = model.gain(objective.sparsity, new)
            if gain <= slight or np.abs((new - x) / scales).max() < polisher.resolution:
                if attempt or self.damping == least:
                    return None, 0.0
                self.damping = least
                continue
            trial = point._replace(x=new, values=polisher.values(objective, new))
            after = self._measure(tolerance, trial)
            # A marginal firing makes a narrow, curved valley. Steps that need no new Jacobian
            # lead back into it.
            for _ in range(_CORRECTIONS):
                if after[0] > before[0] or before[1] - after[1] > 0.7 * gain:
                    break
                stiff = ridge + 1e-3 * typical / scales**2
                back = model.moved_to(trial).step(objective.sparsity, stiff, lower, upper)
                other = point._replace(x=back, values=polisher.values(objective, back))
                if (corrected := self._measure(tolerance, other)) >= after:
                    break
                trial, after = other, corrected
            spoilt = self._spoilt(tolerance, point, trial, attempt, gained=after < before)
            culprits = model.jacobian.culprits(spoilt, new - x)
            self.reach[culprits] = np.minimum(self.reach, np.abs(new - x) / room)[culprits] / 4
            if culprits.any():
                continue
            if after < before:
                self.damping *= 0.1 if before[1] - after[1] > 0.5 * gain else 1.0
                self.reach = np.clip(_REGROWTH * self.reach, _LEAST_REACH, 1.0)
                return trial.x, np.inf if after[0] < before[0] else (before[1] - after[1]) / slight
            self.damping = 30 * max(self.damping, 1e-8)
        return None, gain / slight

    def _measure(self, tolerance: Tolerance, point: Point) -> tuple[int, float]:
        cost, missing = score(self.objective, point)
        return (0, tolerance.cost(self.objective, point)) if self.robust else (missing, cost)

    def _spoilt(
        self, tolerance: Tolerance, point: Point, trial: Point, attempt: int, gained: bool
    ) -> np.ndarray:
        """The firings for whose sake the step is to be tried again."""
        spoilt, thrown = tolerance.spoilt(self.objective, point.values, trial.values)
        # What one shorter step does not avoid may lie on the way. A missed turn does not.
        spoilt |= thrown & (not (attempt and gained))
        matters = attempt < _TRIES // 2 and (self.careful or not gained)
        return spoilt & (self.objective.weights > 0) & matters
