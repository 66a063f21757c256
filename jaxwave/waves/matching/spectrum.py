"""The largest growth rate of a disturbance of a matched wave.

Right of the essential spectrum, the eigenvalues are the zeros of an Evans function: the determinant
of the matching conditions, with a point source at each crossing for the switch's displacement.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from jaxwave.errors import NotConvergedError
from jaxwave.waves.matching.medium import LOWER, UPPER, Medium, determinant
from jaxwave.waves.matching.modes import solve
from jaxwave.waves.matching.profile import Profile
from jaxwave.waves.matching.system import Joined, evaluate, log_det

# Neighbouring points of a contour differ by less than this in the Evans function's logarithm.
_RESOLVED = 0.8
_MOST_POINTS = 200_000


def essential_growth(medium: Medium, branch: int) -> float:
    """The largest growth rate of any wavelength about the branch's steady state."""
    J, D = medium.J[branch], medium.D
    if medium.scalar:
        return float(J[0, 0])
    mixed = D[0, 0] * J[1, 1] + D[1, 1] * J[0, 0] - D[0, 1] * J[1, 0] - D[1, 0] * J[0, 1]
    quartic = determinant(D) if medium.order(moving=True) == 4 else 0.0
    fast = medium.rates()[1]

    def growth(log_k2: np.ndarray) -> np.ndarray:
        k2 = np.exp(log_k2) * fast / medium.spreads()[1]
        mean, det = (
            (np.trace(J) - k2 * np.trace(D)) / 2,
            determinant(J) + k2 * (k2 * quartic - mixed),
        )
        root = np.sqrt(np.maximum(mean**2 - det, 0))
        # The smaller eigenvalue comes from the product, since the sum would cancel.
        real = (mean < 0) & (root > 0)
        return np.where(real, det / np.where(real, mean - root, 1), mean + root)

    grid = np.linspace(-40, 40, 641)
    values = growth(grid)
    best = float(values.max())
    if best > max(values[0], values[-1]) + 1e-12 * fast:
        bounds = grid[values.argmax() + np.array([-1, 1])]
        best = max(best, -float(minimize_scalar(lambda x: -growth(x), bounds=bounds).fun))
    return 0.0 if abs(best) < 1e-14 * fast else best


class _Evans:
    def __init__(self, profile: Profile, speed: float) -> None:
        self.profile, self.speed, medium = profile, speed, profile.medium
        self.strengths = medium.excess(medium.level) / np.abs(profile.slopes())
        slow, fast = medium.rates()
        # Beyond this rate, diffusion outweighs the reaction, the motion and the point sources.
        pull = np.abs(self.strengths).max() + abs(speed)
        self.radius = 20 * max(fast, pull**2 / medium.spreads()[0])
        # Nearer to 0 than this, dividing out translation leaves rounding.
        self.blind = 1e-4 * slow + 1e-8 * fast
        self.known = [0j]

    def _read(self, read: Callable, columns: int, sigma: np.ndarray) -> np.ndarray:
        wave, ones = self.profile, np.ones(len(sigma))
        width = None if wave.front else wave.width * ones
        return evaluate(read, columns, wave.medium, wave.rest, self.speed * ones, width, sigma)

    def _sources(self, joined: Joined) -> np.ndarray:
        return joined.outside * (joined.symbols.wavenumber[:, None] * self.strengths)[..., None]

    def log(self, sigma: np.ndarray) -> np.ndarray:
        """Its logarithm, with the known eigenvalues divided out."""

        def read(joined: Joined) -> np.ndarray:
            matrix = joined.matrix.copy()
            matrix[:, joined.kinks] += self._sources(joined)
            return (log_det(matrix) + joined.log_scale())[:, None]

        with np.errstate(all="ignore"):
            return self._read(read, 1, sigma)[:, 0] - np.log(sigma[:, None] - self.known).sum(1)

    def runs_away(self) -> bool:
        """Whether moving a crossing at once moves it further, as it can where u is not smoothed."""

        def read(joined: Joined) -> np.ndarray:
            kicks = np.eye(joined.matrix.shape[1])[None, :, joined.kinks]
            return -np.diagonal(self._sources(joined) @ solve(joined.matrix, kicks), 0, 1, 2)

        gains = self._read(read, len(self.strengths), np.array([1e4 * self.radius]))
        return bool((gains.real > 1).any())

    def last_real_zero(self, edge: float) -> float:
        """The largest real eigenvalue beyond `edge` that a scan finds, or -inf."""
        rates = np.geomspace(self.blind, 1e4 * self.radius, 70)
        rates = np.concatenate(
            [rates, -rates, edge + abs(edge) * np.geomspace(1e-4, 1, 12), [edge]]
        )
        rates = np.unique(rates[(rates >= edge) & (np.abs(rates) >= self.blind)])
        logs = self.log(rates)
        changes = np.flatnonzero(np.cos(logs.imag[:-1]) * np.cos(logs.imag[1:]) < 0)
        if not changes.size:
            return -np.inf
        (low, high), ends = rates[changes[-1] :][:2], logs[changes[-1] :][:2].real
        if low < 0 < high:
            return float(low + (high - low) / (1 + np.exp(ends[1] - ends[0])))

        def value(rate: float) -> float:
            log = self.log(np.array([rate]))[0]
            return np.cos(log.imag) * np.exp(np.clip(log.real - ends.mean(), -300, 300))

        return brentq(value, low, high, xtol=1e-6 * self.blind, rtol=1e-10)

    def count(self, edge: float) -> tuple[int, np.ndarray]:
        """How many eigenvalues have a real part above `edge`, and guesses at them."""
        radius, near = self.radius + 4 * abs(edge), max(self.blind, 1e-2 * abs(edge))
        top = np.arcsinh(radius / near)

        def contour(t: np.ndarray) -> np.ndarray:
            # Up the edge, then round to the real axis. The lower half is its mirror image.
            arc = radius * np.exp(1j * (np.pi / 2 - (t - top) / 2))
            return edge + np.where(t < top, 1j * near * np.sinh(t), arc)

        t = np.linspace(0, top + np.pi, int(5 * (top + np.pi)))
        logs = self.log(contour(t))
        while np.isfinite(logs).all() and len(t) < _MOST_POINTS:
            turns, steps = np.angle(np.exp(1j * np.diff(logs.imag))), np.diff(t)
            # A step much longer than its neighbour may hide a whole turn.
            beside = np.minimum(np.append(steps[1:], np.inf), np.append(np.inf, steps[:-1]))
            rough = (np.hypot(np.diff(logs.real), turns) > _RESOLVED) | (steps > 5 * beside)
            rough &= steps > 1e-11
            if not rough.any():
                sizes = logs.real
                dips = 1 + np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] < sizes[2:]))
                spread = edge + (contour(np.arange(0.5, top, 1.0)) - edge) * (1 - 0.5j)
                return round(-turns.sum() / np.pi), np.append(contour(t[dips[:60]]), spread)
            new = (t[:-1][rough, None] + steps[rough, None] * [1 / 3, 2 / 3]).ravel()
            t, logs = np.append(t, new), np.append(logs, self.log(contour(new)))
            t, logs = np.sort(t), logs[np.argsort(t)]
        raise NotConvergedError(
            f"There is a wave of speed {self.speed:.6g}, but its eigenvalues could not be counted."
        )

    def zeros(self, guesses: np.ndarray, edge: float) -> np.ndarray:
        """The eigenvalues beyond `edge` to which the secant method leads."""
        found, step = [], 1e-3 * np.abs(guesses) + 0j
        sigma, before = guesses + step, self.log(guesses)
        for _ in range(30):
            now = self.log(sigma)
            with np.errstate(all="ignore"):
                step = np.where(np.isneginf(now.real), 0, step / (np.exp(before - now) - 1))
            done = np.abs(step) < 1e-10 * np.abs(sigma)
            found += list(sigma[done & (now.real < before.real)])
            going = ~done & ((sigma + step).real > edge) & (np.abs(step) < self.radius)
            sigma, step, before = (sigma + step)[going], step[going], now[going]
            if not going.any():
                break
        return np.array([zero for zero in found if zero.real > edge])


def growth_rate(profile: Profile, speed: float) -> float:
    """The largest real part of the spectrum, with translation set aside."""
    branches = (LOWER, UPPER) if profile.front else (profile.rest,)
    growth = max(essential_growth(profile.medium, branch) for branch in branches)
    evans = _Evans(profile, speed)
    if evans.runs_away():
        return np.inf

    def beyond(rate: float) -> float:
        edge = rate + 1e-4 * abs(rate) + 1e-3 * evans.blind
        return edge if abs(edge) > evans.blind else evans.blind

    real = evans.last_real_zero(beyond(growth))
    if real > growth:
        growth = real
        evans.known.append(complex(real))
    for _ in range(8):
        count, guesses = evans.count(beyond(growth))
        if count == 0:
            return float(growth)
        zeros = evans.zeros(guesses, beyond(growth))
        if not zeros.size:
            break
        growth = zeros.real.max()
    low, high = beyond(growth), beyond(growth) + evans.radius
    while high - low > 1e-5 * abs(low) + evans.blind:
        middle = (low + high) / 2
        low, high = (middle, high) if evans.count(middle)[0] else (low, middle)
    return float((low + high) / 2)
