"""Pseudo-arclength continuation along a route, through folds."""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxwave.errors import NotConvergedError
from jaxwave.waves.equations import Solution
from jaxwave.waves.newton import Point, Route, across, correct, held, settled, solved

_SHORTEST = 1e-6
# When only its end matters, a branch is taken in at most this many steps, of up to this length.
_MOST_STEPS, _STRIDE = 300, 1.5
# A step turns by at most this angle, so that it cannot change branch.
_SHARPEST = 0.5


class Step(NamedTuple):
    point: Point
    mark: Literal["", "fold", "bound", "closed"] = ""


class NoLongerAWaveError(Exception):
    """The curve of roots goes on, but they are not waves."""


def trace(
    start: Point, route: Route, bounds: tuple[float, float], longest: float, rough: bool
) -> Iterator[Step]:
    """The points after `start`, until t meets a bound or the curve closes."""
    point, length, first = start, min(0.1, longest), start.solution(route).outputs()
    if point.t == bounds[int(point.tangent[-1] > 0)]:
        return
    while True:
        stepper = _Stepper(point, route, rough)
        try:
            steps = stepper.advance(length, bounds)
            if steps[-1].mark != "bound" and (point.t - start.t) * start.tangent[-1] < 0:
                steps = stepper.closing(steps, start.t, first)
        except (NotConvergedError, NoLongerAWaveError):
            length /= 3
            if length < _SHORTEST:
                raise
            continue
        yield from steps
        if steps[-1].mark in ("bound", "closed"):
            return
        point = steps[-1].point
        length = min(longest, length * stepper.growth)


class _Stepper:
    def __init__(self, point: Point, route: Route, rough: bool) -> None:
        self.point, self.route, self.rough, self.growth = point, route, rough, 1.0

    def at(self, length: float) -> Point:
        point = self.point
        guess = point._replace(y=point.y + length * point.tangent)
        found = correct(guess, self.route, across(point), self.rough)
        if found is None:
            raise NotConvergedError("Newton's method did not converge, however short the step")
        return found

    def advance(self, length: float, bounds: tuple[float, float]) -> list[Step]:
        point, found = self.point, self.at(length)
        turn = np.arccos(np.clip(across(point) @ found.tangent, -1, 1))
        aside = np.linalg.norm(point.metric() * (found.y - point.y - length * point.tangent))
        turn = max(turn, 2 * aside / length)
        if turn > _SHARPEST and length > 100 * _SHORTEST:
            raise NotConvergedError("the branch has a corner")
        easy = found.iterations <= (3 if self.rough else 5)
        wanted = 0.25 if self.rough else 0.15
        self.growth = float(np.clip(wanted / max(turn, 1e-9), 0.6, 2.0 if easy else 1.1))

        stops: list[tuple[float, Step]] = [(length, Step(found))]
        if point.tangent[-1] * found.tangent[-1] < 0:
            turning = self.where(lambda point: point.tangent[-1], 0.0, length)
            stops.insert(0, (turning, Step(self.at(turning), "fold")))
        steps, reached = list[Step](), 0.0
        for length, step in stops:
            if not bounds[0] < step.point.t < bounds[1]:
                bound = bounds[int(step.point.t >= bounds[1])]
                return [*steps, self.checked(Step(self.on(bound, reached, length), "bound"))]
            steps, reached = [*steps, self.checked(step)], length
        return steps

    def closing(self, steps: list[Step], t: float, first: dict[str, float]) -> list[Step]:
        """The steps, or if they pass through the curve's start, that alone."""
        end = steps[-1].point
        if len(steps) > 1 or (self.point.t - t) * (end.t - t) > 0:
            return steps
        guess = self.point.y + self.point.tangent * (t - self.point.t) / self.point.tangent[-1]
        back = correct(self.point._replace(y=guess), self.route, held(self.point), self.rough)
        rtol = 1e-3 if self.rough else 1e-6
        if back is None or not same_outputs(back.solution(self.route).outputs(), first, rtol):
            return steps
        return [Step(back, "closed")]

    def where(self, function: Callable[[Point], float], low: float, high: float) -> float:
        accuracy = 1e-3 * high if self.rough else 1e-8
        try:
            return brentq(lambda length: function(self.at(length)), low, high, xtol=accuracy)
        except ValueError:
            raise NotConvergedError("a fold or a bound could not be located") from None

    def on(self, t: float, low: float, high: float) -> Point:
        near = self.at(self.where(lambda point: point.t - t, low, high))
        guess = near._replace(y=np.append(near.y[:-1], t))
        found = correct(guess, self.route, held(guess), self.rough)
        if found is None:
            raise NotConvergedError("Newton's method did not converge on the bound")
        return found

    def checked(self, step: Step) -> Step:
        if fault := step.point.solution(self.route).fault():
            raise NoLongerAWaveError(fault)
        normal = held if step.mark == "bound" else across
        return step._replace(point=settled(step.point, self.route, normal, self.rough))


def same_outputs(one: dict[str, float], other: dict[str, float], rtol: float) -> bool:
    return np.allclose(list(one.values()), list(other.values()), rtol, 0, equal_nan=True)


def polished(solution: Solution) -> Solution:
    route = Route.staying(solution.p)
    return solved(solution, route, rough=False).solution(route)


def walk(
    start: Solution, target: np.ndarray, lowest: float, through_folds: bool = True
) -> tuple[Solution, float]:
    """Where the branch towards `target` ends: there, at a fold, or back at t = `lowest`.

    With it comes the share of the way that was covered.
    """
    route, length = Route.between(start.p, target)
    if not length:
        return start, 1.0
    end = solved(start, route, rough=True)
    for count, step in enumerate(trace(end, route, (lowest, length), _STRIDE, rough=True)):
        end = step.point
        if step.mark == "fold" and not through_folds:
            break
        if count == _MOST_STEPS:
            raise NotConvergedError(f"the branch did not end within {_MOST_STEPS} steps")
    return end.solution(route), end.t / length


def carried(start: Solution, target: np.ndarray, through_folds: bool) -> Solution:
    """The same wave at the parameters `target`."""
    end, share = walk(start, target, -0.05, through_folds)
    if share < 1:
        raise NoLongerAWaveError("it turns back at a fold")
    return polished(end._replace(p=target))
