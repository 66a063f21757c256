"""BFGS on exact gradients, whose first Hessian is the stand-in's."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxwave.infer.maps.slopes import MapSlopes
from jaxwave.infer.maps.smoothness import Linear
from jaxwave.infer.search.objective import Objective
from jaxwave.infer.search.points import Point, score

# No step changes a logarithm by more than this. One that would gain less in chi-squared is the end.
_REACH, _SLIGHT = 0.7, 0.3


class Round(NamedTuple):
    amplitudes: np.ndarray
    point: Point
    # In chi-squared: what it gained, and what one more step might.
    gain: float
    left: float


def descended(
    slopes: MapSlopes,
    objective: Objective,
    amplitudes: np.ndarray,
    point: Point,
    linear: Linear,
    restraint: np.ndarray,
    noise: float,
    steps: int,
) -> Round:
    """`restraint` is the prior's precision, and `noise` the variance of a weighted residual."""

    def rank(amplitudes: np.ndarray, point: Point) -> tuple[int, float]:
        cost, missing = score(objective, point)
        return missing, cost / noise + amplitudes @ restraint @ amplitudes

    active, (lower, upper) = linear.active, slopes.modes.limits()
    hessian = restraint.copy()
    hessian[np.ix_(active, active)] += linear.normal / noise
    first = now = rank(amplitudes, point)
    move, before, left = None, np.zeros(0), np.inf
    for _ in range(steps):
        slopes.polisher.tracker.note(point)
        slope = slopes.gradient(objective, amplitudes, point) / noise
        slope = active * (slope + restraint @ amplitudes)
        if move is not None and (turn := slope - before) @ move > 0:
            bent = hessian @ move
            hessian += np.outer(turn, turn / (turn @ move)) - np.outer(bent, bent / (bent @ move))
        held = ((amplitudes <= lower) & (slope > 0)) | ((amplitudes >= upper) & (slope < 0))
        free, move, before = active & ~held, np.zeros_like(slope), slope
        move[free] = _newton(hessian, slope, free)
        if (left := -slope @ move) < _SLIGHT:
            break
        # Damping by the prior shortens the rough parts of a move first.
        damping = 1.0
        while slopes.modes.reach(move) > _REACH:
            damping *= 4
            move[free] = _newton(hessian + damping * (restraint + np.eye(len(move))), slope, free)
        for share in (1.0, 0.4, 0.1, 0.02):
            trial = np.clip(amplitudes + share * move, lower, upper)
            there = slopes.point(objective, trial)
            if rank(trial, there) < now:
                break
        else:
            break
        move, amplitudes, point, now = trial - amplitudes, trial, there, rank(trial, there)
    return Round(amplitudes, point, first[1] - now[1] if first[0] == now[0] else np.inf, left)


def _newton(hessian: np.ndarray, slope: np.ndarray, free: np.ndarray) -> np.ndarray:
    return -linalg.lu_solve(linalg.lu_factor(hessian[np.ix_(free, free)]), slope[free])
