"""The logarithms of Floquet multipliers, largest first, without the trivial one.

A ring and its delay twin share an orbit, but their disturbances obey different equations.
"""

from typing import Protocol

import numpy as np
from scipy import sparse

from jaxwave.waves.equations import Linear
from jaxwave.waves.factors import Factors
from jaxwave.waves.periodic.arnoldi import CONVERGED, arnoldi, noise
from jaxwave.waves.periodic.disturbances import InStep, Travelling
from jaxwave.waves.periodic.echoes import SIZE, DelayEchoes, Echoes, RingEchoes
from jaxwave.waves.periodic.gauge import Gauge, displacements
from jaxwave.waves.periodic.operator import Operator
from jaxwave.waves.periodic.orbit import Orbit
from jaxwave.waves.periodic.wavenumbers import ring_logarithms

_KEPT = 8
# A disturbance grows by at most this exponent within a piece, if so many pieces allow it.
_GROWTH, _MOST_PIECES = 4.0, 1500
# Where two multipliers are both within rounding of 1, either may seem exact.
_LEAST_ERROR = 1e-9


class Discretised(Protocol):
    """What stability needs of a periodic wave's boundary-value problem."""

    echoes: Echoes
    gauge: Gauge

    def operator(self, x: np.ndarray, p: np.ndarray, orbit: Orbit | None = None) -> Operator: ...

    def linearise(self, x: np.ndarray, p: np.ndarray) -> Linear: ...


def logarithms_of(equations: Discretised, x: np.ndarray, p: np.ndarray) -> np.ndarray:
    echoes, operator = equations.echoes, equations.operator(x, p)
    offsets = echoes.offsets() if isinstance(echoes, RingEchoes) and not echoes.winding else None
    in_step, growth = offsets is not None, _growth(operator, offsets, round(p[SIZE]))
    parts = np.ceil(growth / max(_GROWTH, growth.sum() / _MOST_PIECES)).astype(int).clip(1)
    if (growth / parts).max() > 2 * _GROWTH:
        # The mesh would hide the growth, and so call a canard stable.
        return np.array([np.nan], complex)
    # The mesh suits the orbit. Other wavenumbers differ from it, and in step they come cheap.
    parts, finer = parts * (1 + in_step), operator
    if parts.max() > 1:
        finer = equations.operator(x, p, operator.orbit.divided(parts))

    def sharpened(found: np.ndarray, blurred: float) -> np.ndarray:
        if (unclear := np.abs(found) < blurred).any():
            found[unclear] = _nearly_neutral(equations, x, p, operator, int(unclear.sum()))
        return found

    if isinstance(echoes, RingEchoes):
        kind = InStep if in_step else Travelling
        ring = kind(finer, echoes.offsets(), round(p[SIZE]), echoes.winding)
        alike = sharpened(ring.alike, min(1000 * max(ring.error, _LEAST_ERROR), 1.0))
        found = ring_logarithms(ring, alike, _KEPT)
    else:
        assert isinstance(echoes, DelayEchoes)
        found, error = _delay_logarithms(finer, echoes.laps)
        found = sharpened(found, min(1000 * max(error, _LEAST_ERROR), 1e-3))
    return found[np.lexsort((-np.sin(found.imag), -found.real))]


def _growth(operator: Operator, offsets: np.ndarray | None, nodes: int) -> np.ndarray:
    """How far a disturbance may grow in each piece, or turn if links at `offsets` act at once."""
    jacobians = operator.in_states[:, ::3]
    if offsets is None:
        return np.linalg.eigvals(jacobians[:, :, :, 0]).real.max(axis=(1, 2)).clip(0)
    ks = np.unique(np.linspace(0, nodes // 2, 14).round())
    phases = np.exp(-2j * np.pi * np.outer(ks, np.r_[0, offsets]) / nodes)
    frozen = np.linalg.eigvals(np.einsum("kpvjw,nj->kpnvw", jacobians, phases))
    turning = np.where(frozen.real > -2 * _GROWTH, np.abs(frozen.imag), 0.0)
    return np.maximum(frozen.real, turning).max(axis=(1, 2, 3))


def _delay_logarithms(operator: Operator, laps: np.ndarray) -> tuple[np.ndarray, float]:
    """From the map over one period, with how far its trivial multiplier is from 1."""
    parts = list(zip(operator.entries(), [0, *laps.astype(int)], strict=True))
    depth = max(int((lap - entries.laps).max(initial=1)) for entries, lap in parts)
    present, *earlier = (
        sum(entries.matrix(lap - entries.laps == back) for entries, lap in parts)
        for back in range(depth + 1)
    )
    solve, memory = Factors(present), sparse.hstack(earlier, format="csr")
    sizes = np.resize(operator.orbit.sizes, memory.shape[1])

    def lap_later(past: np.ndarray) -> np.ndarray:
        latest = -solve(memory @ (past * sizes)) / sizes[: operator.size]
        return np.r_[latest, past[: -operator.size]]

    for steps in (60, 150, 400):
        multipliers, _, residuals = arnoldi(lap_later, noise(len(sizes)), steps)
        order = np.argsort(-np.abs(multipliers))[: _KEPT + 1]
        if (residuals[order[:2]] < CONVERGED**2).all():
            break
    order = order[(np.cumsum(residuals[order] > CONVERGED) == 0) | (np.arange(len(order)) < 2)]
    with np.errstate(divide="ignore"):
        logarithms = np.log(multipliers[order].astype(complex))
    trivial = np.argmin(np.abs(logarithms))
    if abs(logarithms[trivial]) > 0.1 and logarithms[0].real > 1:
        # Beside a vast multiplier, the rest are lost in rounding.
        return logarithms[logarithms.real > max(1, logarithms[0].real - 20)], 0.0
    return np.delete(logarithms, trivial), float(abs(logarithms[trivial]))


def _nearly_neutral(
    equations: Discretised, x: np.ndarray, p: np.ndarray, operator: Operator, count: int
) -> np.ndarray:
    """The logarithms nearest 0, to a relative accuracy, however small they are.

    A fixed mesh pins each front a little, which blurs them. In the wave's own Jacobian the mesh
    moves with the fronts, and the trivial one can be left out exactly.
    """
    echoes, orbit, size = equations.echoes, operator.orbit, operator.size
    mesh = orbit.mesh
    # A small rate enters through this, which on a delay equation is its first-order part.
    inertia = sparse.diags_array(np.repeat(mesh.widths, size // mesh.count))
    if not isinstance(echoes, RingEchoes):
        timing = echoes.timed(p)[0]
        for j, delay in enumerate(timing.slope * timing.base - timing.intercept):
            inertia = inertia - delay * operator.echo(j).matrix()
    slopes = orbit.rises / mesh.widths[:, None, None]
    shifts = displacements(mesh.widths[:, None] * equations.gauge.stretches)
    sliding = (slopes[..., None] * shifts[:, :, None]).reshape(size, -1)

    def padded(column: np.ndarray) -> np.ndarray:
        return np.pad(column, (0, len(x) - size))

    # The period is fixed, and its column is taken by the drift along the orbit.
    jacobian = sparse.csc_array(equations.linearise(x, p).in_x)[:, :-1]
    solve = Factors(sparse.hstack([jacobian, padded(inertia @ slopes.ravel())[:, None]]))

    def inverse(y: np.ndarray) -> np.ndarray:
        return np.r_[-solve(padded(inertia @ (y[:size] - sliding @ y[size:])))[:-1]]

    inverses = arnoldi(inverse, inverse(noise(len(x) - 1)), 4 + 4 * count)[0]
    return mesh.period / inverses[np.argsort(-np.abs(inverses))[:count]]
