"""A ring's Floquet multipliers, at a cost that hardly depends on its length.

Node n is disturbed by `exp(rate t + 2 pi i k n / nodes) q(t - n hop)`, with q periodic. Each
wavenumber k has an eigenproblem on the orbit's mesh, and the rates change smoothly with k. So a few
k are sampled, and the best is narrowed down. Time is in periods, so a rate is a logarithm.
"""

import functools

import numpy as np
from scipy import sparse

from jaxwave.waves.factors import Factors
from jaxwave.waves.periodic.arnoldi import CONVERGED, arnoldi, noise
from jaxwave.waves.periodic.operator import Operator
from jaxwave.waves.periodic.orbit import DEGREE, TO_LEGENDRE

_SAMPLED = 6
# A decaying disturbance counts only if the orbit's mesh resolves it this well.
_RESOLVED = 3e-3
# A rate beyond this settles the matter, and belongs to the pulse and not to a band.
_DECISIVE = 5.0
_OVERFLOW = np.log(np.finfo(float).max)


def ring_logarithms(
    operator: Operator, offsets: np.ndarray, nodes: int, winding: int, most: int
) -> tuple[np.ndarray, float]:
    """The largest that are found, and how far the trivial one is from 0."""
    ring, last = _Ring(operator, offsets, nodes, winding), nodes // 2
    rates = functools.cache(ring.rates)

    def leading(k: int) -> float:
        return float(rates(k).real.max(initial=-np.inf))

    tried, new = {0}, set[int]()
    if leading(0) < _DECISIVE:
        new = {round(k) for k in np.linspace(0, last, _SAMPLED if last > 12 else last + 1)}
        # The pulses of a train can also drift against each other.
        new |= {k for k in (1, abs(winding) // 2) if k <= last}
    while new:
        tried |= new
        ks = sorted(tried)
        best = int(np.argmax([leading(k) for k in ks]))
        beside = ks[max(best - 1, 0)], ks[min(best + 1, len(ks) - 1)]
        new = {
            (k + ks[best]) // 2
            for k in beside
            if not leading(ks[best]) - leading(k) < 1e-6 * abs(leading(ks[best]))
        } - tried

    found = np.concatenate([rates(k) for k in sorted(tried)])
    kept: list[complex] = []
    for rate in found[np.argsort(-found.real)]:
        angle = abs(np.angle(np.exp(1j * rate.imag)))
        apart = 1e-5 * max(1.0, abs(rate.real)) ** 1.5
        if len(kept) < most and all(abs(rate.real + 1j * angle - other) > apart for other in kept):
            angles = [angle, -angle] if np.sin(angle) > apart else [np.pi * (angle > 1)]
            kept += [rate.real + 1j * one for one in angles]
    return np.array(kept, complex), ring.error


class _Ring:
    def __init__(self, operator: Operator, offsets: np.ndarray, nodes: int, winding: int) -> None:
        self.offsets, self.nodes, self.winding = offsets, nodes, winding
        self.own, *self.echoes = (entries.matrix() for entries in operator.entries())
        self.orbit, self.error = operator.orbit, 0.0
        shares = self.orbit.mesh.widths / self.orbit.mesh.period
        self.mass = np.repeat(shares, DEGREE * len(self.orbit.sizes))
        self.sizes = np.resize(self.orbit.sizes, len(self.mass))
        self.jacobians = operator.in_states[:, DEGREE // 2] / shares.reshape(-1, 1, 1, 1)
        self.shares = shares

    def rates(self, k: int) -> np.ndarray:
        phases = np.exp(-2j * np.pi * (k * self.offsets % self.nodes) / self.nodes)
        phases = phases.real if 2 * k % self.nodes == 0 else phases
        matrix = self.own + sum(f * echo for f, echo in zip(phases, self.echoes, strict=True))
        # What the rates would be if the orbit stood still tells where to look.
        frozen = np.linalg.eigvals(np.einsum("kvjw,j->kvw", self.jacobians, np.r_[1, phases]))
        slowest = frozen[np.arange(len(frozen)), frozen.real.argmax(axis=1)]
        order = np.argsort(slowest.real)
        usual = slowest[order[np.searchsorted(np.cumsum(self.shares[order]), 0.5)]]
        shifts = [2.0 + (usual if usual.imag else usual.real)]
        if k == 0:
            top = max(1.2 * slowest.real.max(), 1.0)
            shifts = [*np.geomspace(top, 0.7, 1 + int(np.ceil(np.log(top) / np.log(6)))), *shifts]
        elif k < abs(self.winding):
            shifts.append(0.7)
        found, above = [], 0.0
        for shift, higher in zip(shifts, [np.inf, *shifts], strict=False):
            factors = self._shifted(matrix, shift)
            found.append(self._without_sliding(self._near(factors, shift), k))
            if (found[-1].real > _DECISIVE).any():
                return found[-1][found[-1].real > _DECISIVE]
            if k == 0 and not shift.imag and 0 < shift.real < higher.real:
                # Arnoldi's method can miss a vast rate, but the determinant changes sign there.
                sign = factors.sign()
                if sign * above < 0 and higher > _DECISIVE:
                    found.append(np.array([self._real_rate(matrix, shift, higher, above)], complex))
                    if found[-1][0].real > _DECISIVE:
                        return found[-1]
                above = sign
        return np.concatenate(found)

    def _shifted(self, matrix: sparse.csc_array, shift: complex) -> Factors:
        return Factors(matrix + sparse.diags_array(shift * self.mass))

    def _real_rate(self, matrix: sparse.csc_array, low: float, high: float, above: float) -> float:
        low, high = sorted([low, high])
        while high - low > 1e-7 and low < _OVERFLOW:
            middle = (low + high) / 2
            low, high = (
                (low, middle) if self._shifted(matrix, middle).sign() == above else (middle, high)
            )
        return low

    def _without_sliding(self, rates: np.ndarray, k: int) -> np.ndarray:
        """Sliding along the orbit appears at each k, with a whole number of turns."""
        turns = np.round(-rates.imag / (2 * np.pi))
        apart = np.abs(rates + 2j * np.pi * turns)
        trivial = ((turns * self.winding - k) % self.nodes == 0) & (apart < 1)
        if k == 0 and (central := np.flatnonzero(trivial & (turns == 0))).size:
            nearest = central[apart[central].argmin()]
            self.error = max(self.error, float(apart[nearest]))
            trivial[central] = central == nearest
        return rates[~trivial]

    def _near(self, solve: Factors, shift: complex) -> np.ndarray:
        def resolvent(vector: np.ndarray) -> np.ndarray:
            return solve(self.mass * self.sizes * vector) / self.sizes

        start = 1 + noise(len(self.mass)).astype(np.result_type(shift, solve(self.mass).dtype)) / 9
        inverses, vectors, residuals = arnoldi(resolvent, start, 24)
        good = residuals < CONVERGED
        values = vectors[:, good].T.reshape(-1, *self.orbit.values.shape)
        pieces = np.concatenate([np.roll(values[:, :, -1:], 1, axis=1), values], axis=2)
        roughness = np.abs(np.einsum("n,eknv->ekv", TO_LEGENDRE[-1], pieces)).max(axis=(1, 2))
        resolved = roughness < _RESOLVED * np.abs(values).max(axis=(1, 2, 3))
        rates = (shift - 1 / inverses[good]).astype(complex)
        # Radau's method damps what it does not resolve, so strong growth is real.
        return rates[resolved | (rates.real > _DECISIVE)]
