"""Levenberg-Marquardt for a lattice's firings, of which there may be many, and which may jump."""

import enum
import functools
import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxwave.infer.forward.parts import is_graph
from jaxwave.infer.forward.prediction import Predictor
from jaxwave.infer.forward.unknowns import Unknowns
from jaxwave.infer.networks.adjoints import Adjoints
from jaxwave.infer.networks.descent import Descent
from jaxwave.infer.networks.jumps import FLOOR, LOWER_FLOOR, Tolerance, restarted, retimed
from jaxwave.infer.networks.packed import packed
from jaxwave.infer.networks.trials import Shortcut, Trials, are_trials
from jaxwave.infer.search.objective import Objective
from jaxwave.infer.search.points import Optimum, Point, score
from jaxwave.infer.search.polish import MANY, Polisher
from jaxwave.infer.search.tracking import Tracker
from jaxwave.limits import memory_budget

_log = logging.getLogger("jaxwave")

# In runs: a tangent, an adjoint that ends halfway on average, and a step by conjugate gradients.
_TANGENT, _ADJOINT, _MATRIX_FREE = 2.5, 3.0, 20_000
# A Jacobian is held several times over, and so is a normal matrix.
BYTES_PER_ENTRY = 40
_RESCUES = 6
# With so many trials to a pack, the search for a way through the jumps runs them together too.
_CROWDED = 8
# At most this share of the observations is set aside, as firings that have jumped.
_ASIDE = 0.02
# A start at which more of them are missing is tried again, times these.
_LACKING, _FACTORS = 0.25, [1.5**power for size in range(1, 13) for power in (size, -size)]


class Route(enum.Enum):
    TANGENTS = "a tangent for each unknown"
    ADJOINTS = "an adjoint for each firing, on the links that its wave has met"
    MATRIX_FREE = "conjugate gradients, with no Jacobian"


def is_network_fit(predictor: Predictor, size: int) -> bool:
    """Whether it needs more than a plain `Polisher`."""
    return are_trials(predictor) and (size > MANY or is_graph(Trials(predictor).model))


class NetworkPolisher(Polisher):
    def __init__(self, unknowns: Unknowns, objective: Objective, tracker: Tracker) -> None:
        super().__init__(unknowns, len(objective.sparsity), True, tracker)
        self.trials = Trials(objective.predictor)
        self.on_graph, self._adjoints = is_graph(self.trials.model), Adjoints(self.trials)
        self.route = Route.TANGENTS if self.count <= MANY else None
        self._shortcut: Shortcut | None = None

    def alive(self) -> np.ndarray:
        """The user's start, or the nearest multiple of it at which the waves get far enough."""
        start, best, least = self.unknowns.start, self.unknowns.start, np.inf
        level = np.where(start == 0, 0.1 * self.unknowns.scales(start), start)
        for x in (start, *(np.clip(factor * level, self.lower, self.upper) for factor in _FACTORS)):
            values = self.trials.at(x).values
            self.tracker.note(Point(x, values, np.zeros((0, len(x))), x))
            if (lacking := np.isnan(values).mean()) < least:
                best, least = x, lacking
            if least <= _LACKING:
                break
        return best

    def _cheapest(self, x: np.ndarray) -> Route:
        runs, size, room = self.trials.count, len(x), memory_budget() // BYTES_PER_ENTRY
        layout = self._adjoints.layout(self.trials.at(x), np.arange(runs))
        # Along a line or ring, conjugate gradients take as many products as there are links.
        costs = {Route.MATRIX_FREE: _MATRIX_FREE * runs if self.on_graph else np.inf}
        if size * (len(self.trials.run) + size) <= room:
            costs[Route.TANGENTS] = _TANGENT * size * runs
        # Links that meet in one trial fill the normal matrix, and more so its factors.
        widest = int(np.diff(layout.met.indptr).max()) + len(layout.shared)
        if self._adjoints.entries(layout) + size * min(size, 4 * widest) <= room:
            costs[Route.ADJOINTS] = _ADJOINT * self._adjoints.passes(layout)
            costs[Route.ADJOINTS] += _TANGENT * len(layout.shared) * runs
        route = min(costs, key=costs.__getitem__)
        if _CROWDED * len(layout.packs) <= runs and not len(layout.shared):
            self._shortcut = functools.partial(packed, self.trials, layout)
        _log.info("The fit's steps come from %s", route.value)
        return route

    def at(self, objective: Objective, x: np.ndarray, values: np.ndarray | None = None) -> Point:
        self.route, arrivals = self.route or self._cheapest(x), self.trials.at(x)
        if self.route == Route.ADJOINTS:
            return Point(x, arrivals.values, self._adjoints.jacobian(x, rough=True), x)
        if self.route == Route.MATRIX_FREE:
            return Point(x, arrivals.values, self.trials.products(x), x)
        short = replace(objective, predictor=self.trials.predictor.ending(arrivals.ends))
        jacobian = super().at(short, x, arrivals.values).jacobian
        return Point(x, arrivals.values, jacobian, x)

    def values(self, objective: Objective, x: np.ndarray) -> np.ndarray:
        return self.trials.at(x).values

    def exactly(self, best: Optimum) -> tuple[Optimum, float]:
        if self.route != Route.ADJOINTS or best.missing:
            return best, 0.0
        x = best.point.x
        jacobian, error = self._adjoints.checked(x, self.scales(best.objective, x))
        return best._replace(point=best.point._replace(jacobian=jacobian)), error

    def robustly(
        self,
        objective: Objective,
        point: Point,
        loss: str,
        has_errors: bool,
        known: Sequence[Optimum],
    ) -> Optimum:
        if not self.on_graph:
            return super().robustly(objective, point, loss, has_errors, known)
        point = self._through_jumps(objective, point, FLOOR)
        if loss != "squares":
            return super().robustly(objective, point, loss, has_errors, known)
        best = self._without_jumps(objective, point, known)
        # A firing that comes by the wrong way may miss by little, yet by far more than the noise.
        fine = Tolerance.at(best.objective, best.point.values, LOWER_FLOOR)
        if self.count > MANY and fine.jumped(best.objective, best.point.values).any():
            point = self._through_jumps(best.objective, best.point, LOWER_FLOOR)
            other = self.polish(best.objective, point)
            best = min(best, other, key=lambda each: (each.missing, each.cost))
        lacking = np.isnan(best.point.values[objective.weights > 0]).any()
        return best._replace(converged=best.converged and not lacking)

    def _without_jumps(
        self, objective: Objective, point: Point, known: Sequence[Optimum]
    ) -> Optimum:
        """Least squares would bend every link near a jump towards a time that it cannot reach."""

        def jumped(point: Point) -> np.ndarray:
            return Tolerance.at(objective, point.values).jumped(objective, point.values)

        for _ in range(3):
            aside = jumped(point)
            if not 0 < aside.sum() <= _ASIDE * np.count_nonzero(objective.weights):
                break
            best = self.polish(replace(objective, weights=objective.weights * ~aside), point)
            if np.array_equal(jumped(point := best.point), aside):
                return best
        return self.polish(objective, point, known)

    def _through_jumps(self, objective: Objective, point: Point, floor: float) -> Point:
        """Under a Cauchy loss, to which a firing that has jumped is only one more outlier."""
        if self._shortcut is None:
            return self._under_cauchy(objective, point, floor)
        with self.trials.taking(self._shortcut):
            point = self._under_cauchy(objective, point, floor)
        return point._replace(values=self.values(objective, point.x))

    def _under_cauchy(self, objective: Objective, point: Point, floor: float) -> Point:
        start, first = point.x, floor == FLOOR
        best = Descent(self, objective, floor, careful=not first).run(point)[0]
        tolerance = Tolerance.at(objective, best.values, floor)
        point = self._retimed(objective, best, floor)
        jumped = tolerance.jumped(objective, point.values)
        if first and jumped.any() and self.count > MANY:
            again = self.at(objective, restarted(self.trials, jumped, point.x, start))
            again = self._retimed(objective, Descent(self, objective, floor).run(again)[0], floor)
            point = min(point, again, key=lambda each: tolerance.rank(objective, each))
        return point

    def _retimed(self, objective: Objective, best: Point, floor: float) -> Point:
        for _ in range(_RESCUES):
            tolerance = Tolerance.at(objective, best.values, floor)
            jumped = tolerance.jumped(objective, best.values)
            if (x := retimed(self.trials, objective, jumped, best.x, self.unknowns)) is None:
                break
            point = self.at(objective, np.clip(x, self.lower, self.upper))
            point = Descent(self, objective, floor).run(point)[0]
            gain = tolerance.cost(objective, best) - tolerance.cost(objective, point)
            best = point if gain > 0 else best
            if gain < tolerance.scale**2:
                break
        return best

    def polish(self, objective: Objective, point: Point, known: Sequence[Optimum] = ()) -> Optimum:
        if self.route == Route.TANGENTS and not (self.on_graph and self.count > MANY):
            return super().polish(objective, point, known)
        point, at_rest = Descent(self, objective, None).run(point)
        cost, missing = score(objective, point)
        return Optimum(point, objective, cost, missing, at_rest and not missing)
