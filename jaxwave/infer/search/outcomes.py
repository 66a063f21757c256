"""Where the wave failed or lived, as inequalities on the unknowns.

An outcome has no derivative. So the measurements are fitted first, and a fit that contradicts an
outcome is then brought to the *wall* where it stops doing so, which bisection finds.
"""

from collections.abc import Callable, Iterator

import numpy as np

from jaxwave.infer.forward.prediction import Predictor
from jaxwave.infer.observed.observations import Observations
from jaxwave.infer.search.objective import evaluated
from jaxwave.infer.search.points import Optimum, Point, score
from jaxwave.infer.search.polish import Polisher
from jaxwave.infer.search.slopes import Slopes

# Moves along a ray, in units of the unknowns' size.
_LADDER = (0.03, 0.2, 0.9, 3.0, 30.0, 1e3)
# Up to this many unknowns are also tried one at a time.
_FEW = 12
_ROUNDS, _SLIDES = 4, 20
# The slope of a wall is taken over the first of these, and its place to the second.
_SIDESTEP, _SHARP = 1e-3, 1e-7


class Outcomes:
    def __init__(self, observations: Observations, presence: Predictor, polisher: Polisher) -> None:
        self.observations, self._presence, self._polisher = observations, presence, polisher
        frame, outcome = observations.frame, observations.is_outcome
        self._expected = ~observations.is_block
        # No parameters give both a speed and a block under the same conditions.
        runs = observations.runs
        self.disputed = observations.is_block & (frame.quantity == "propagates").to_numpy()
        self.disputed &= np.isin(runs, runs[frame.quantity == "speed"])
        # A measurement that the model lacks is worse than all outcomes together.
        self._prices = np.where(outcome, ~self.disputed, outcome.sum() + 1)

    def wrong(self, x: np.ndarray) -> np.ndarray:
        """For each observation, whether the model contradicts it, or its run fails."""
        return np.asarray(evaluated(self._presence, x)[0]) != self._expected

    def faults(self, x: np.ndarray) -> int:
        return int(self._prices @ self.wrong(x))

    def honoured(
        self, optima: list[Optimum], polished: Callable[[np.ndarray], Optimum]
    ) -> list[Optimum]:
        """Those of the optima with the fewest faults, and any more that can be found from them."""
        best = optima[0]
        if not self.faults(best.point.x):
            return optima
        counts = [self.faults(optimum.point.x) for optimum in optima]
        inside = optima[int(np.argmin(counts))].point.x
        for _ in range(_ROUNDS):
            if (better := self._probed(best, inside)) is None:
                break
            inside = better
        least = self.faults(inside)
        if least < counts[0]:
            optima = [*optima, polished(inside), self.held(best, inside)]
        return [optimum for optimum in optima if self.faults(optimum.point.x) <= least]

    def _probed(self, best: Optimum, x: np.ndarray) -> np.ndarray | None:
        """A point with fewer faults, on a ray from `x`; of several, the one that fits best."""
        faults = self.faults(x)
        found = [self._along(x, ray) for ray in self._rays(best, x)] if faults else []
        counts = [self.faults(y) for y in found]
        if min(counts, default=faults) >= faults:
            return None
        found = [y for y, count in zip(found, counts, strict=True) if count == min(counts)]
        return min(found, key=lambda y: self._at(best, y).cost)

    def _rays(self, best: Optimum, x: np.ndarray) -> Iterator[np.ndarray]:
        scales, entries = self._polisher.scales(best.objective, x), np.arange(len(x))
        count, idle = self._polisher.count, self.idle(best)
        sets = [tuple(entries[block.span]) for block in self._polisher.unknowns.blocks]
        alone = range(count) if count <= _FEW else idle[:_FEW]
        for chosen in filter(len, dict.fromkeys([tuple(idle), *sets, *((k,) for k in alone)])):
            ray = np.where(np.abs(x) > 0.05 * scales, x, scales) * np.isin(entries, chosen)
            yield from (ray, -ray)

    def idle(self, best: Optimum) -> list[int]:
        """The unknowns that no measurement depends on."""
        jacobian, count = best.point.jacobian, len(best.objective.observed)
        if isinstance(jacobian, Slopes):
            jacobian = jacobian.pull(2 + np.sin(np.arange(count)))[None]
        return np.flatnonzero(~jacobian[:count, : self._polisher.count].any(axis=0)).tolist()

    def required(self) -> tuple[Predictor, np.ndarray]:
        """Whether the model has each value, and what an outcome says of that; otherwise NaN."""
        counts = self.observations.is_outcome & ~self.disputed
        return self._presence, np.where(counts, self._expected, np.nan)

    def _ladder(self, x: np.ndarray, ray: np.ndarray) -> Iterator[np.ndarray]:
        for size in _LADDER:
            yield np.clip(x + size * ray, self._polisher.lower, self._polisher.upper)

    def _along(self, x: np.ndarray, ray: np.ndarray) -> np.ndarray:
        """The first point on the ray with the fewest faults."""
        prices, near, before = self._prices, x, self.wrong(x)
        best, least = x, prices @ before
        for far in self._ladder(x, ray):
            after = self.wrong(far)
            if prices @ after < least:
                best, least = far, prices @ after
            # Between a wave too strong and one too weak there may be a narrow range that is right.
            spans = [(near, before, far, after, 14)]
            while spans:
                a, at_a, b, at_b, depth = spans.pop()
                if depth and prices @ (at_a & at_b) < least:
                    middle = (a + b) / 2
                    wrong = self.wrong(middle)
                    if prices @ wrong < least:
                        best, least = middle, prices @ wrong
                    spans += [(middle, wrong, b, at_b, depth - 1)]
                    spans += [(a, at_a, middle, wrong, depth - 1)]
            if not least:
                break
            near, before = far, after
        return best

    def _wall(
        self, inside: np.ndarray, outside: np.ndarray, most: int, halvings: int
    ) -> np.ndarray:
        """The last point on the way out that has at most so many faults."""
        for _ in range(halvings):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if self.faults(middle) <= most else (inside, middle)
        return inside

    def _at(self, like: Optimum, x: np.ndarray) -> Optimum:
        point = self._polisher.at(like.objective, x)
        return Optimum(point, like.objective, *score(like.objective, point), converged=False)

    def held(self, free: Optimum, inside: np.ndarray) -> Optimum:
        """The best point near `free` that has no more faults than `inside`."""
        polisher, most = self._polisher, self.faults(inside)
        if self.faults(free.point.x) <= most:
            return free
        best = self._at(free, self._wall(inside, free.point.x, most, 26))
        scales = polisher.scales(free.objective, best.point.x)
        outward = free.point.x - inside
        outward = outward / np.abs(outward / scales).max()
        # With one unknown the wall is a point. With many, its slope would cost too many runs.
        settled = len(inside) == 1
        for _ in range(_SLIDES if 1 < len(inside) <= _FEW else 0):
            x, normal = best.point.x, self._normal(best.point, outward, scales, most)
            if normal is None:
                break
            move, gain = polisher.along(free.objective, best.point, normal)
            settled = gain <= 1e-3 * best.cost / max(len(free.objective.observed), 1)
            onto = (self._onto(x + move / 3**k, outward, most) for k in range(0 if settled else 5))
            trials = (self._at(free, y) for y in onto if y is not None)
            if (better := next((t for t in trials if t.cost < best.cost), None)) is None:
                break
            best = better
        return best._replace(converged=settled and not best.missing, held=True)

    def _onto(self, x: np.ndarray, outward: np.ndarray, most: int) -> np.ndarray | None:
        """Where the line through `x` meets the wall, if it does nearby."""
        is_inside = self.faults(x) <= most
        for size in (4 * _SIDESTEP, 0.03, 0.2, 0.9):
            other = x + outward * (size if is_inside else -size)
            other = np.clip(other, self._polisher.lower, self._polisher.upper)
            if (self.faults(other) <= most) != is_inside:
                inside, outside = (x, other) if is_inside else (other, x)
                return self._wall(inside, outside, most, int(np.log2(size / _SHARP)))
        return None

    def _normal(
        self, point: Point, outward: np.ndarray, scales: np.ndarray, most: int
    ) -> np.ndarray | None:
        chords = []
        for step in np.diag(_SIDESTEP * scales):
            aside = point.x + (step if (point.x + step <= self._polisher.upper).all() else -step)
            if (met := self._onto(aside, outward, most)) is None:
                return None
            chords.append((met - point.x) / scales)
        return np.linalg.svd(np.array(chords))[2][-1] / scales

    def limit(self, x: np.ndarray, entry: int, reach: float) -> float | None:
        """Where one entry meets a wall, within `reach` of its value and with the others held."""
        most, near = self.faults(x), x
        size = self._polisher.unknowns.scales(x[: self._polisher.count])[entry]
        for far in self._ladder(x, np.sign(reach) * size * (np.arange(len(x)) == entry)):
            far[entry] = np.clip(far[entry], x[entry] - abs(reach), x[entry] + abs(reach))
            if self.faults(far) > most:
                return float(self._wall(near, far, most, 20)[entry])
            near = far
        return None

    def ranges(self, best: Optimum) -> dict[int, tuple[float | None, float | None]]:
        """The walls below and above each unknown that only outcomes say anything of."""
        x, entries = best.point.x, self.idle(best)[:_FEW]
        found = {k: (self.limit(x, k, -np.inf), self.limit(x, k, np.inf)) for k in entries}
        return {k: ends for k, ends in found.items() if ends != (None, None)}

    def centred(self, best: Optimum) -> Optimum:
        """With such unknowns midway between their walls."""
        for entry, (low, high) in self.ranges(best).items():
            if low is not None and high is not None:
                x = best.point.x
                other = self._at(best, np.where(np.arange(len(x)) == entry, (low + high) / 2, x))
                if self.faults(other.point.x) <= self.faults(x) and other.cost <= best.cost:
                    best = best._replace(point=other.point, cost=other.cost)
        return best
