"""Levenberg-Marquardt within bounds, with the damped Gauss-Newton step of optimistix.

The loop is on the host, so that a trial point that fails is only a rejected step, a bound can hold
some unknowns still, and a costly Jacobian can serve several steps.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
from jax import Array
from jax.typing import ArrayLike

from jaxwave.infer.forward.unknowns import Unknowns
from jaxwave.infer.search.objective import Objective, evaluated, linearised
from jaxwave.infer.search.points import Optimum, Point, errors, residuals, score, slopes_of
from jaxwave.infer.search.tracking import Tracker

_ITERATIONS, _REWEIGHTINGS = 200, 40
# Beyond this many unknowns a Jacobian costs many runs. It is then taken at a longer step, and
# updated from the runs while that works. Its values may be this far off, and it serves as far.
MANY, _ROUGH = 12, 1e-3
# Each loss has 95 % of the efficiency of least squares on normal errors.
ROBUST_WEIGHTS: dict[str, Callable[[np.ndarray], np.ndarray] | None] = {
    "squares": None,
    "huber": lambda z: 1.345 / np.maximum(np.abs(z), 1.345),
    "cauchy": lambda z: 1 / (1 + (z / 2.385) ** 2),
}


class Polisher:
    def __init__(self, unknowns: Unknowns, size: int, costly: bool, tracker: Tracker) -> None:
        self.unknowns, self.count, self.tracker = unknowns, len(unknowns.start), tracker
        beyond = np.full(size - self.count, np.inf)
        self.lower = np.append(unknowns.lower, -beyond)
        self.upper = np.append(unknowns.upper, beyond)
        self.costly, self.roughly = costly, costly and size > MANY
        # A move that is smaller than this may be lost in the model's own error.
        self.resolution = 1e-5 if costly else 1e-10

    def scales(self, objective: Objective, x: np.ndarray) -> np.ndarray:
        observed = objective.observed
        time = (np.ptp(observed) / len(observed) if len(observed) else 0.0) or 1.0
        return np.append(self.unknowns.scales(x[: self.count]), np.full(len(x) - self.count, time))

    @contextlib.contextmanager
    def holding(self, entries: np.ndarray) -> Iterator[None]:
        """Keeps these at 0."""
        limits = self.lower, self.upper
        self.lower, self.upper = (np.where(entries, 0.0, limit) for limit in limits)
        try:
            yield
        finally:
            self.lower, self.upper = limits

    def values(self, objective: Objective, x: np.ndarray) -> np.ndarray:
        return np.concatenate(evaluated(objective.predictor, x))

    def at(self, objective: Objective, x: np.ndarray, values: np.ndarray | None = None) -> Point:
        """With a fresh Jacobian. `values` are those at `x`, if they are known."""
        predictor = objective.predictor
        if not predictor.parts:
            return Point(x, np.zeros(0), np.zeros((0, len(x))), x)
        if self.roughly:
            values = self.values(objective, x) if values is None else values
            rough, jacobian = map(np.concatenate, linearised(predictor.roughened(), x))
            known = np.isfinite(values)
            if (abs(rough - values)[known] <= _ROUGH * abs(values[known]).max(initial=0.0)).all():
                return Point(x, values, _finite(jacobian), x)
        values, jacobian = map(np.concatenate, linearised(predictor, x))
        return Point(x, values, _finite(jacobian), x)

    def exactly(self, best: Optimum) -> tuple[Optimum, float]:
        """With a Jacobian that serves for standard errors, and that one's relative error."""
        return best, 0.0

    def _near(self, objective: Objective, point: Point, x: np.ndarray, scales: np.ndarray) -> Point:
        if not self.roughly:
            return self.at(objective, x)
        values, move = self.values(objective, x), (x - point.x) / scales
        assert isinstance(point.jacobian, np.ndarray)
        # Broyden's update, unless the move is so small that rounding would rule it.
        surprise = _finite(values - point.values - point.jacobian @ (x - point.x))
        update = np.outer(surprise, move / scales / (move @ move)) * (abs(move).max() > 1e-7)
        return Point(x, values, point.jacobian + update, point.origin)

    def _fresh(self, point: Point, scales: np.ndarray) -> bool:
        return bool(np.abs((point.x - point.origin) / scales).max() <= _ROUGH)

    def polish(self, objective: Objective, point: Point, known: Sequence[Optimum] = ()) -> Optimum:
        """A search that comes to one of the `known` optima ends there."""
        damping, share = 1e-6, 1.0
        cost, missing = score(objective, point)
        if not len(objective.observed):
            return Optimum(point, objective, cost, missing, converged=True)
        # A gain that is not worth another run, as a share of the cost.
        slight = 1e-3 / len(objective.observed) if self.costly else 1e-12
        for _ in range(_ITERATIONS):
            self.tracker.note(point)
            scales = self.scales(objective, point.x)
            for optimum in known:
                near = np.abs((point.x - optimum.point.x) / scales).max() < _ROUGH
                if near and optimum.converged and optimum.cost <= cost:
                    return optimum
            x, gain, reach = self._step(objective, point, scales, damping)
            x = point.x + share * (x - point.x) if share < 1 else x
            move = np.abs((x - point.x) / scales).max()
            stalled = (
                move < self.resolution / 1e3
                or share < 1e-4
                or (reach <= slight * cost and damping <= 1e-6)
            )
            if not stalled:
                trial = self._near(objective, point, x, scales)
                new_cost, new_missing = score(objective, trial)
                if (new_missing, new_cost) < (missing, cost):
                    damping *= 0.1 if cost - new_cost > 0.5 * share * gain else 2.0
                    brisk, share = new_cost < 0.8 * cost, min(1.0, 3 * share)
                    point, cost, missing = trial, new_cost, new_missing
                    if brisk:
                        continue
                elif self._fresh(point, scales):
                    damping, share = max(10 * damping, 1e-6), share / 3
                    stalled = move < self.resolution
            if not self._fresh(point, scales):
                point = self.at(objective, point.x, point.values)
            elif stalled:
                break
        if not self._fresh(point, scales):
            point = self.at(objective, point.x, point.values)
        converged = not missing and self._at_rest(objective, point, cost)
        return Optimum(point, objective, cost, missing, converged)

    def _at_rest(self, objective: Objective, point: Point, cost: float) -> bool:
        """Whether a full step would gain less than one observation's share, or hardly move."""
        scales = self.scales(objective, point.x)
        x, _, reach = self._step(objective, point, scales, 1e-12)
        return bool(
            reach <= cost / len(objective.observed) * 0.5
            or np.abs((x - point.x) / scales).max() < max(10 * self.resolution, 1e-6)
        )

    def along(
        self, objective: Objective, point: Point, normal: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The best move at right angles to `normal`, and the gain that is expected of it."""
        scales = self.scales(objective, point.x)
        x, gain, _ = self._step(objective, point, scales, 1e-8, normal)
        return x - point.x, gain

    def _step(
        self,
        objective: Objective,
        point: Point,
        scales: np.ndarray,
        damping: float,
        normal: np.ndarray | None = None,
    ) -> tuple[np.ndarray, float, float]:
        """The next point, and the gain that the linear model expects with bounds and without."""
        x, rows, matrix = point.x, residuals(objective, point), slopes_of(objective, point)
        slope = 2 * rows @ matrix
        # With sparsity, 0 is a bound for each unknown on the side that it is on, or is drawn to.
        side = np.where(x != 0, np.sign(x), -np.sign(slope)) * (objective.sparsity > 0)
        lower = np.where(side > 0, np.maximum(self.lower, 0), self.lower)
        upper = np.where(side < 0, np.minimum(self.upper, 0), self.upper)
        pull = objective.sparsity * side
        low, high = (room <= 1e-10 * scales for room in (x - lower, upper - x))
        held = (low & (slope + pull >= 0)) | (high & (slope + pull <= 0))
        size = float(np.sum((matrix * scales) ** 2)) / len(x) or 1.0
        if normal is not None:
            rows, matrix = np.append(rows, 0.0), np.vstack([matrix, 1e4 * np.sqrt(size) * normal])
            # Along a wall, the slope does not show which way an entry will move.
            held[:] = False
        while True:
            free = scales * ~held
            move = free * np.asarray(
                _damped(rows, matrix * free, pull * free, max(damping, 1e-15) * size)
            )
            blocked = ~held & ((low & (move < 0)) | (high & (move > 0)))
            if not blocked.any():
                break
            held |= blocked

        def gain(move: np.ndarray) -> float:
            change = matrix @ move
            return float(-change @ (2 * rows + change) - pull @ move)

        move = np.nan_to_num(move)
        bounded = np.clip(x + move, lower, upper)
        # Clipping turns the step, so stopping at the first bound may be better.
        shares = np.where(bounded != x + move, (bounded - x) / np.where(move == 0, 1, move), 1.0)
        stopped = np.where(
            shares == shares.min(), bounded, np.clip(x + shares.min() * move, lower, upper)
        )
        best = max(bounded, stopped, key=lambda end: gain(end - x))
        return best, gain(best - x), gain(move)

    def robustly(
        self,
        objective: Objective,
        point: Point,
        loss: str,
        has_errors: bool,
        known: Sequence[Optimum],
    ) -> Optimum:
        """Least squares, reweighted until the weights are those of `loss`."""
        weigh, weights = ROBUST_WEIGHTS[loss], objective.weights
        if weigh is None:
            return self.polish(objective, point, known)
        best = self.polish(objective, point)
        for _ in range(_REWEIGHTINGS if len(weights) and not best.missing else 0):
            z = weights * np.nan_to_num(errors(best.objective, best.point))
            floor = 1e-11 * np.abs(objective.signal()).max()
            spread = (
                1.0 if has_errors else max(1.4826 * np.median(abs(z[weights > 0])), floor, 1e-300)
            )
            before = best.point.x
            best = self.polish(
                replace(objective, weights=weights * np.sqrt(weigh(z / spread))), best.point
            )
            if np.abs((best.point.x - before) / self.scales(objective, before)).max() < 1e-9:
                break
        return best


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, posinf=0.0, neginf=0.0)


@jax.jit
def _damped(rows: Array, matrix: Array, pull: Array, damping: ArrayLike) -> Array:
    """The move that minimises `|rows + matrix move|^2 + pull . move + damping |move|^2`."""
    # Completing the square turns the pull into a shift of the move.
    shift = -pull / (2 * damping)
    model = optx.FunctionInfo.ResidualJac(rows + matrix @ shift, lx.MatrixLinearOperator(matrix))
    descent: optx.DampedNewtonDescent = optx.DampedNewtonDescent(lx.QR())
    state = descent.query(shift, model, descent.init(shift, model))
    return shift + descent.step(1 / jnp.asarray(damping), state)[0]
