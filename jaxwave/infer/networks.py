"""Levenberg-Marquardt for a lattice's firings, of which there may be many, and which may jump."""

import enum
import logging
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jaxwave.infer.adjoints import Adjoints
from jaxwave.infer.jumps import Tolerance, stirred
from jaxwave.infer.normal import Normal
from jaxwave.infer.objective import Objective
from jaxwave.infer.parts import is_graph
from jaxwave.infer.points import Optimum, Point, errors, residuals, score
from jaxwave.infer.polish import Polisher
from jaxwave.infer.slopes import Blocks, Slopes
from jaxwave.infer.tracking import Tracker
from jaxwave.infer.trials import Trials, are_trials
from jaxwave.infer.unknowns import Unknowns
from jaxwave.limits import memory_budget

_log = logging.getLogger("jaxwave")

# Up to so many unknowns take tangents, whatever else there is to choose from.
_FEW = 12
# In runs: a tangent, an adjoint that ends halfway on average, and a step by conjugate gradients.
_TANGENT, _ADJOINT, _MATRIX_FREE = 2.5, 3.0, 20_000
# A Jacobian is held several times over, and so is a normal matrix.
_COPIES = 5
_ITERATIONS, _TRIES, _STIRS = 60, 8, 6
# One step changes an unknown by at most this factor, or by this share of its parameter's size.
_FACTOR, _SHARE = 2.0, 0.3
# At most this share of the observations is set aside, as firings that have jumped.
_ASIDE = 0.02
import os
_LOOSE = float(os.environ.get('LOOSE',.3))


class Route(enum.Enum):
    TANGENTS = "a tangent for each unknown"
    ADJOINTS = "an adjoint for each firing, on the links that its wave has met"
    MATRIX_FREE = "conjugate gradients, with no Jacobian"


def takes(objective: Objective) -> bool:
    """Whether a fit needs more than a plain `Polisher`."""
    if not are_trials(objective.predictor):
        return False
    return len(objective.sparsity) > _FEW or is_graph(Trials(objective.predictor).model)


class Quadratic:
    """The cost near a point, as its Jacobian predicts it."""

    def __init__(self, objective: Objective, point: Point) -> None:
        own, jacobian = errors(objective, point), point.jacobian
        weights, penalty = objective.weights * ~np.isnan(own), sparse.csr_array(objective.roughness)
        slopes = jacobian if isinstance(jacobian, Slopes) else Blocks.of(jacobian)
        self.jacobian, self.slopes = slopes, slopes.weighed(weights, objective.clocks)
        self.normal: Normal = self.slopes.normal(penalty)
        self.slope = self.slopes.pull(weights * np.nan_to_num(own))
        self.slope += penalty.T @ (penalty @ point.x)
        self._x, self._sparsity = point.x, objective.sparsity

    def step(self, ridge: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The next point, between these limits."""
        x = self._x
        # With sparsity, 0 is a bound for each unknown on the side that it is on, or is drawn to.
        side = np.where(x != 0, np.sign(x), -np.sign(self.slope)) * (self._sparsity > 0)
        lower = np.where(side > 0, np.maximum(lower, 0), lower)
        upper = np.where(side < 0, np.minimum(upper, 0), upper)
        slope = self.slope + self._sparsity * side / 2
        return np.clip(x + self.normal.step(slope, ridge, lower - x, upper - x), lower, upper)

    def gain(self, x: np.ndarray) -> float:
        move = x - self._x
        penalty = self._sparsity @ (np.abs(x) - np.abs(self._x))
        return float(-move @ (2 * self.slope + self.normal @ move) - penalty)


class NetworkPolisher(Polisher):
    def __init__(self, unknowns: Unknowns, objective: Objective, tracker: Tracker) -> None:
        super().__init__(unknowns, len(objective.sparsity), True, tracker)
        self.trials = Trials(objective.predictor)
        self._route: Route | None = Route.TANGENTS if self.count <= _FEW else None
        self._adjoints = None if self._route else Adjoints(self.trials)

    def route(self, x: np.ndarray) -> Route:
        """The cheapest that has room, at the first point that is asked for."""
        if self._route is None:
            assert self._adjoints is not None
            runs, size, budget = self.trials.count, len(x), memory_budget() // (8 * _COPIES)
            layout = self._adjoints.layout(self.trials.at(x), np.arange(runs))
            costs = {Route.MATRIX_FREE: float(_MATRIX_FREE * runs)}
            if size * (len(self.trials.run) + size) <= budget:
                costs[Route.TANGENTS] = _TANGENT * size * runs
            # Links that meet in one trial fill the normal matrix, and more so its factors.
            widest = int(np.diff(layout.met.indptr).max()) + len(layout.shared)
            if self._adjoints.entries(layout) + size * min(size, 4 * widest) <= budget:
                costs[Route.ADJOINTS] = _ADJOINT * self._adjoints.passes(layout)
                costs[Route.ADJOINTS] += _TANGENT * len(layout.shared) * runs
            self._route = min(costs, key=costs.__getitem__)
            _log.info("The fit's steps come from %s", self._route.value)
        return self._route

    def at(self, objective: Objective, x: np.ndarray, values: np.ndarray | None = None) -> Point:
        arrivals, route = self.trials.at(x), self.route(x)
        if route == Route.TANGENTS:
            short = objective.changed(predictor=self.trials.ending(1.05 * arrivals.ends))
            point = super().at(short, x, arrivals.values)
            known = ~np.isnan(arrivals.values)[:, None]
            return point._replace(values=arrivals.values, jacobian=known * point.jacobian)
        if route == Route.MATRIX_FREE:
            return Point(x, arrivals.values, self.trials.products(x), x)
        assert self._adjoints is not None
        return Point(x, arrivals.values, self._adjoints.jacobian(x, rough=True), x)

    def exactly(self, best: Optimum) -> tuple[Optimum, float]:
        if self._adjoints is None or self._route != Route.ADJOINTS or best.missing:
            return best, 0.0
        point = best.point._replace(jacobian=self._adjoints.checked(best.point.x))
        return best._replace(point=point), self._adjoints.error

    def robustly(
        self,
        objective: Objective,
        point: Point,
        loss: str,
        has_errors: bool,
        known: Sequence[Optimum],
    ) -> Optimum:
        if not is_graph(self.trials.model):
            return super().robustly(objective, point, loss, has_errors, known)
        point = self._through_jumps(objective, point)
        for _ in range(3 if loss == "squares" else 0):
            # Least squares would bend every link near a jump towards a time that it cannot reach.
            jumped = Tolerance.at(objective, point.values).jumped(objective, point.values)
            if not 0 < jumped.sum() <= _ASIDE * len(jumped):
                break
            best = self.polish(objective.changed(weights=objective.weights * ~jumped), point)
            point = best.point
            if (Tolerance.at(objective, point.values).jumped(objective, point.values) == jumped).all():
                return best
        return super().robustly(objective, point, loss, has_errors, known)

    def _through_jumps(self, objective: Objective, point: Point) -> Point:
        """Under a Cauchy loss, to which a firing that has jumped is only one more outlier."""
        best = point = self._descended(objective, point, robust=True)[0]
        for _ in range(_STIRS):
            # A node that has missed its turn has no derivative to say what it lacks.
            tolerance = Tolerance.at(objective, best.values)
            x = stirred(self.trials, objective, tolerance, point.x, self.unknowns)
            print("stir", x is not None)
            if x is None:
                break
            point = self._descended(objective, self.at(objective, x), robust=True)[0]
            if tolerance.cost(objective, point) >= tolerance.cost(objective, best):
                break
            best = point
        return best

    def polish(self, objective: Objective, point: Point, known: Sequence[Optimum] = ()) -> Optimum:
        if isinstance(point.jacobian, np.ndarray):
            return super().polish(objective, point, known)
        point, at_rest = self._descended(objective, point, robust=False)
        cost, missing = score(objective, point)
        return Optimum(point, objective, cost, missing, at_rest and not missing)

    def _descended(self, objective: Objective, point: Point, robust: bool) -> tuple[Point, bool]:
        """The last point, and whether a further step would gain next to nothing."""
        damping, slow, size = 1e-2 if robust else 1e-6, 0, len(point.x)
        reach = np.ones(size)
        for _ in range(_ITERATIONS):
            self.tracker.note(point)
            x, scales = point.x, self.scales(objective, point.x)
            tolerance = Tolerance.at(objective, point.values)
            weighed = tolerance.weighing(objective, point.values) if robust else objective

            def measure(point: Point, tolerance: Tolerance = tolerance) -> tuple[int, float]:
                return (0, tolerance.cost(objective, point)) if robust else score(objective, point)[::-1]

            model, before = Quadratic(weighed, point), measure(point)
            rows = residuals(weighed, point)
            noise = min(rows @ rows / max(len(rows) - size, 0.2 * len(rows)), tolerance.noise**2 * 3)
            typical = model.normal.typical(scales)
            room = np.maximum(_SHARE * scales, np.abs(x) * (1 - 1 / _FACTOR))
            # Then each unknown is within about a tenth of its standard error from the minimum.
            slight = (0.5 + 0.01 * size) * noise
            for attempt in range(_TRIES):
                lower = np.maximum(self.lower, x - reach * room * np.where(x < 0, _FACTOR, 1))
                upper = np.minimum(self.upper, x + reach * room * np.where(x > 0, _FACTOR, 1))
                least = noise / (0.3 if robust else _LOOSE)**2
                new = model.step(max(damping * typical, least) / scales**2, lower, upper)
                gain, move = model.gain(new), np.abs((new - x) / scales).max()
                if gain <= slight or move < self.resolution:
                    if attempt or damping * typical <= least or damping <= 1e-9:
                        return point, True
                    damping = 1e-10
                    continue
                trial = point._replace(x=new, values=self.trials.at(new).values)
                after = measure(trial)
                spoilt = tolerance.spoilt(objective, point.values, trial.values)
                culprits = model.jacobian.culprits(spoilt, new - x)
                print(f"   {robust} damp {damping:.1g} gain {gain/slight:.3g} got {(before[1]-after[1])/slight:.3g} move {move:.2g} spoilt {spoilt.sum()} {culprits.sum()} tight {(reach<1).sum()} {tolerance.scale:.2g}", flush=True)
                reach = np.where(culprits, np.minimum(reach, np.abs(new - x) / room) / 4, reach)
                if after < before and (not culprits.any() or attempt >= _TRIES - 2):
                    break
                if not culprits.any():
                    damping = max(damping, least / typical, 1e-8) * 30
            else:
                return point, False
            damping *= 0.1 if before[1] - after[1] > 0.5 * gain else 1.0
            reach = np.minimum(1.0, 2 * reach)
            point = self.at(objective, new)
            slow = slow + 1 if before[1] - after[1] < slight else 0
            if slow >= 2 or (robust and tolerance.is_met(objective, point.values)):
                self.tracker.note(point)
                return point, True
        return point, False
