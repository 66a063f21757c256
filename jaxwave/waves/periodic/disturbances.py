"""The growth rates of a ring's disturbances of one wavenumber.

Node n is disturbed by `exp(rate t + 2 pi i k n / nodes) q(t - n hop)`, with q periodic. Time is in
periods, so a rate is the logarithm of a multiplier.
"""

import abc
import functools
from typing import ClassVar

import numpy as np
from scipy import sparse

from jaxwave.waves.factors import Factors
from jaxwave.waves.periodic.arnoldi import CONVERGED, arnoldi, noise
from jaxwave.waves.periodic.operator import Operator
from jaxwave.waves.periodic.orbit import DEGREE, DIFFERENTIATION, TO_LEGENDRE

# A rate beyond this settles the matter, and belongs to the pulse and not to a band.
DECISIVE = 5.0
# A decaying disturbance counts only if the orbit's mesh resolves it this well.
_RESOLVED = 3e-3
_OVERFLOW = np.log(np.finfo(float).max)
# The shift at which rates within 1 of 0 are sought.
_CENTRAL = 0.7
# Two findings of one rate differ by less than this.
_SAME = 1e-3
# Rounding takes digits from a real part below this.
_TINY = 1e-8
# Pulses that hardly feel each other drift at a rate whose sign is lost below this.
_NEUTRAL = 1e-9
# A multiplier below this share of the largest is lost in rounding.
_LOST = 1e-12


class Disturbances(abc.ABC):
    # How many wavenumbers can be afforded for each half turn of a link's phase.
    samples: ClassVar[int]

    def __init__(self, operator: Operator, offsets: np.ndarray, nodes: int, winding: int) -> None:
        self.operator, self.offsets, self.nodes, self.winding = operator, offsets, nodes, winding
        self.own, *self.echoes = (entries.matrix() for entries in operator.entries())
        self.orbit, half = operator.orbit, nodes // 2
        self.reach = int(np.abs((offsets + half) % nodes - half).max(initial=1))
        self.shares = self.orbit.mesh.widths / self.orbit.mesh.period
        self.mass = np.repeat(self.shares, DEGREE * len(self.orbit.sizes))
        self.sizes = np.resize(self.orbit.sizes, len(self.mass))
        self.slopes = (self.orbit.rises / self.shares[:, None, None]).ravel()

        # Wavenumber 0 has the trivial rate, of sliding along the orbit. The mesh moves it from 0.
        rates = self.on_the_mesh(0)
        trivial = [np.abs(rates).argmin()] if (np.abs(rates) < 1).any() else []
        self.alike, self.blur = np.delete(rates, trivial), float(rates[trivial].real.sum())
        self.error = float(np.abs(rates[trivial]).sum())

    @property
    def is_loose(self) -> bool:
        """Whether nodes may slide against each other almost freely, as those of a pulse cannot."""
        return True

    @abc.abstractmethod
    def on_the_mesh(self, k: int) -> np.ndarray:
        """The largest rates of the discrete equations."""

    def rates(self, k: int) -> np.ndarray:
        """Of a wavenumber other than 0."""
        rates = self.on_the_mesh(k)
        # Sliding by different amounts along the ring is blurred as much as sliding alike.
        apart = np.abs(rates.real - self.blur)
        if (apart < min(1000 * self.error + _TINY, 0.1)).any():
            slow = apart.argmin()
            if apart[slow] < _TINY and abs(rates[slow]) < 0.1:
                rates[slow] = self._beside_trivial(k, rates[slow])
            else:
                rates[slow] -= self.blur if apart[slow] > _NEUTRAL else rates[slow].real
        return rates

    def _phases(self, k: int) -> np.ndarray:
        """Of each link, less 1."""
        half = self.nodes // 2
        turns = ((k * self.offsets + half) % self.nodes - half) / self.nodes
        phases = np.expm1(-2j * np.pi * turns)
        return phases.real if 2 * k % self.nodes == 0 else phases

    def _through_links(self, factors: np.ndarray) -> sparse.csc_array:
        return sum(f * echo for f, echo in zip(factors, self.echoes, strict=True))

    def _matrix(self, k: int) -> sparse.csc_array:
        return self.own + self._through_links(1 + self._phases(k))

    def _shifted(self, matrix: sparse.csc_array, shift: complex) -> Factors:
        return Factors(matrix + sparse.diags_array(shift * self.mass))

    def _mode(self, matrix: sparse.csc_array, rate: complex, start: np.ndarray) -> np.ndarray:
        solve = self._shifted(matrix, rate + _TINY / 10)
        return solve(self.mass * solve(self.mass * start))

    @functools.cached_property
    def _adjoint(self) -> np.ndarray:
        return self._mode(self._matrix(0).T, self.blur, self.slopes / self.sizes**2)

    def _beside_trivial(self, k: int, rate: complex) -> complex:
        """`rate` less the trivial one, from the difference of their matrices, which is exact."""
        mode = self._mode(self._matrix(k), complex(rate), self.slopes)
        change = self._through_links(self._phases(k)) @ mode
        exact = -(self._adjoint @ change) / (self._adjoint @ (self.mass * mode))
        # A slow mode of another kind is orthogonal to the adjoint, and gives noise.
        return exact if abs(exact - (rate - self.blur)) < _TINY / 100 else rate - self.blur


class InStep(Disturbances):
    """If all nodes move as one, each wavenumber has a small monodromy matrix."""

    samples: ClassVar[int] = 32

    def on_the_mesh(self, k: int) -> np.ndarray:
        sizes = self.orbit.sizes
        count, identity = len(sizes), np.eye(len(sizes))
        jacobians = np.einsum(
            "kpvjw,j->kpvw", self.operator.in_states, np.r_[1, 1 + self._phases(k)]
        ) * (sizes / sizes[:, None])
        blocks = np.einsum("kpvw,pq->kpvqw", jacobians, np.eye(DEGREE))
        left = np.kron(DIFFERENTIATION[:, 1:], identity)
        start = -np.kron(DIFFERENTIATION[:, :1], identity)
        maps = np.linalg.solve(left - blocks.reshape(-1, *left.shape), start)[:, -count:]
        scale = 0.0
        while len(maps) > 1:
            maps = np.concatenate([maps[1::2] @ maps[:-1:2], maps[len(maps) // 2 * 2 :]])
            norms = np.abs(maps).max(axis=(1, 2), keepdims=True)
            maps, scale = maps / norms, scale + np.log(norms).sum()
        multipliers = np.linalg.eigvals(maps[0]).astype(complex)
        return scale + np.log(multipliers[np.abs(multipliers) > _LOST * np.abs(multipliers).max()])


class Travelling(Disturbances):
    """Each wavenumber has an eigenproblem on the orbit's mesh, searched near some shifts."""

    samples: ClassVar[int] = 6

    @functools.cached_property
    def is_loose(self) -> bool:
        if self.reach > 1 or self.nodes // 2 <= 2 * self.samples:
            return True
        longest = self._near(self._shifted(self._matrix(1), _CENTRAL), _CENTRAL, 1)
        return bool((longest.real > -1).any())

    def on_the_mesh(self, k: int) -> np.ndarray:
        matrix, above, shifts = self._matrix(k), 0.0, self._shifts(k)
        found: dict[complex, np.ndarray] = {}
        for shift, higher in zip(shifts, [np.inf, *shifts], strict=False):
            factors = self._shifted(matrix, shift)
            rates = found[shift] = self._near(factors, shift, k)
            if (rates.real > DECISIVE).any():
                return rates[rates.real > DECISIVE]
            if k == 0 and not shift.imag and 0 < shift.real < higher.real:
                # Arnoldi's method can miss a vast rate, but the determinant changes sign there.
                sign = factors.sign()
                if sign * above < 0 and higher.real > DECISIVE:
                    rate = self._real_rate(matrix, shift.real, higher.real, above)
                    if rate > DECISIVE:
                        return np.array([rate], complex)
                    found[rate] = np.array([rate], complex)
                above = sign
        central, others = found.pop(_CENTRAL, None), np.concatenate(list(found.values()))
        if central is None:
            return others
        # A distant shift finds the same rates less exactly.
        again = (np.abs(others[:, None] - central) < _SAME).any(axis=1) | (np.abs(others) < 1)
        return np.r_[central, others[~again]]

    def _shifts(self, k: int) -> list[complex]:
        # What the rates would be if the orbit stood still tells where to look.
        jacobians = self.operator.in_states[:, DEGREE // 2] / self.shares.reshape(-1, 1, 1, 1)
        links = np.r_[1, 1 + self._phases(k)]
        frozen = np.linalg.eigvals(np.einsum("kvjw,j->kvw", jacobians, links))
        slowest = frozen[np.arange(len(frozen)), frozen.real.argmax(axis=1)]
        order = np.argsort(slowest.real)
        usual = slowest[order[np.searchsorted(np.cumsum(self.shares[order]), 0.5)]]
        top = max(1.2 * slowest.real.max(), 1.0) if k == 0 else 1.0
        high = np.geomspace(top, _CENTRAL, int(np.ceil(np.log(top) / np.log(6))), endpoint=False)
        central = [_CENTRAL] * (k == 0 or k < abs(self.winding) or self.is_loose)
        return [*high, *central, 2.0 + (usual if usual.imag else usual.real)]

    def _real_rate(self, matrix: sparse.csc_array, low: float, high: float, above: float) -> float:
        while high - low > 1e-7 and low < _OVERFLOW:
            middle = (low + high) / 2
            low, high = (
                (low, middle) if self._shifted(matrix, middle).sign() == above else (middle, high)
            )
        return low

    def _near(self, solve: Factors, shift: complex, k: int) -> np.ndarray:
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
        return rates[
            (resolved | (rates.real > DECISIVE)) & ~self._copies(rates, vectors[:, good], k)
        ]

    def _copies(self, rates: np.ndarray, modes: np.ndarray, k: int) -> np.ndarray:
        """Each rate recurs at other k, with whole turns added and a less well resolved mode.

        That matters for those of k = 0, and for a sliding that is nearly neutral.
        """
        known = np.r_[0, self.alike, self.alike.conj()] if k else np.zeros(1)
        turns = np.round((known.imag - rates.imag[:, None]) / (2 * np.pi))
        # All that is within 1 of the trivial rate is found at k = 0.
        close = np.abs(rates[:, None] + 2j * np.pi * turns - known) < np.where(known, _SAME, 1)
        of_alike = close & (turns != 0) & ((turns * self.winding - k) % self.nodes == 0)
        along = np.abs(self.slopes / self.sizes)
        overlap = along @ np.abs(modes) / (np.linalg.norm(along) * np.linalg.norm(modes, axis=0))
        # Half a turn must count on one side or the other.
        sliding = (overlap > 0.95) & (np.abs(rates.real) < 0.1) & (np.abs(rates.imag) > 1.1 * np.pi)
        return of_alike.any(axis=1) | sliding
