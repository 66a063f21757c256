"""Newton's method on F(x, p) = 0, with p on a route and one more equation to say where."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxwave.errors import NotConvergedError
from jaxwave.waves.equations import Equations, Solution
from jaxwave.waves.factors import Factors

_FINE, _ROUGH = 1e-9, 1e-4
_MOST_MESHES = 12


class Route(NamedTuple):
    """`p(t)`: each entry moves from `origin` at its `pace`, in proportion where `geometric`."""

    origin: np.ndarray
    pace: np.ndarray
    geometric: np.ndarray

    @classmethod
    def between(cls, start: np.ndarray, stop: np.ndarray) -> tuple["Route", float]:
        """The route and the t at which it ends. A change of 1 in t is a large one."""
        moves = (start != stop) & np.isfinite(start) & np.isfinite(stop)
        first, last = np.where(moves, start, 1.0), np.where(moves, stop, 1.0)
        geometric = first * last > 0
        with np.errstate(all="ignore"):
            change = np.where(geometric, np.log(last / first), last - first)
        length = float(np.linalg.norm(np.where(geometric, change, 2.0)))
        return cls(np.where(moves, start, stop), change / (length or 1.0), geometric), length

    @classmethod
    def staying(cls, p: np.ndarray) -> "Route":
        return cls.between(p, p)[0]

    def at(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """p and dp/dt."""
        step = t * self.pace
        grown = self.origin * np.exp(np.where(self.geometric, step, 0.0))
        p = np.where(self.geometric, grown, self.origin + step)
        return p, self.pace * np.where(self.geometric & (self.pace != 0), p, 1.0)


class Point(NamedTuple):
    """A root, as y = (x, t), with the unit tangent of the curve of roots through it."""

    equations: Equations
    y: np.ndarray
    tangent: np.ndarray
    iterations: int = 0

    @property
    def t(self) -> float:
        return float(self.y[-1])

    def metric(self) -> np.ndarray:
        return np.append(self.equations.metric(self.y[:-1]), 1.0)

    def solution(self, route: Route) -> Solution:
        return Solution(self.equations, self.y[:-1], route.at(self.t)[0])


def correct(
    guess: Point, route: Route, normal: np.ndarray, rough: bool, iterations: int = 8
) -> Point | None:
    """The root in the plane through `guess` across `normal`, or None if it is not found."""
    equations, y, metric = guess.equations, guess.y, guess.metric()
    size, tolerance = len(y) - 1, _ROUGH if rough else _FINE
    previous = np.inf
    for count in range(1, iterations + 1):
        p, dp = route.at(y[-1])
        with np.errstate(all="ignore"):
            residual, in_x, in_p = equations.linearise(y[:-1], p)
        if not np.isfinite(residual).all():
            return None
        in_x, moves, row = sparse.coo_array(in_x), dp != 0, np.flatnonzero(normal)
        entries = np.r_[in_x.data, in_p[:, moves] @ dp[moves], normal[row]]
        rows = np.r_[in_x.row, np.arange(size), np.full(len(row), size)]
        columns = np.r_[in_x.col, np.full(size, size), row]
        solve = Factors(sparse.coo_array((entries, (rows, columns)), shape=(size + 1,) * 2))
        step = solve(-np.append(residual, normal @ (y - guess.y)))
        length = float(np.linalg.norm(metric * step))
        if not length < (np.inf if iterations > 8 else max(2 * previous, 100 * tolerance)):
            return None
        y, previous = y + step * min(1.0, 0.5 / max(length, 0.5)), length
        if length <= tolerance:
            tangent = solve(np.eye(1, size + 1, size)[0])
            return Point(equations, y, tangent / np.linalg.norm(metric * tangent), count)
    return None


def across(point: Point) -> np.ndarray:
    return point.metric() ** 2 * point.tangent


def held(point: Point) -> np.ndarray:
    """The normal that keeps t fixed, on the side to which `point` is heading."""
    return np.eye(1, len(point.y), len(point.y) - 1)[0] * (-1 if point.tangent[-1] < 0 else 1)


def settled(
    point: Point, route: Route, normal: Callable[[Point], np.ndarray], rough: bool
) -> Point:
    """`point` on a mesh that suits it."""
    for _ in range(_MOST_MESHES):
        x, dx = point.y[:-1], point.tangent[:-1]
        better = point.equations.refined(x, route.at(point.t)[0], dx)
        if better is None:
            return point
        equations, x, dx = better
        guess = Point(equations, np.append(x, point.t), np.append(dx, point.tangent[-1]))
        found = correct(guess, route, normal(guess), rough, iterations=12)
        if found is None:
            raise NotConvergedError("Newton's method failed on a refined mesh")
        point = found._replace(iterations=point.iterations)
    raise NotConvergedError("the mesh did not settle")


def solved(guess: Solution, route: Route, rough: bool, heading: float = 1.0) -> Point:
    """The root near `guess` at t = 0, with its tangent along `route`."""
    y = np.append(guess.x, 0.0)
    start = Point(guess.equations, y, np.append(0 * guess.x, heading))
    found = correct(start, route, held(start), rough, iterations=25)
    if found is None:
        raise NotConvergedError("Newton's method did not converge")
    return settled(found, route, held, rough)
