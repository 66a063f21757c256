"""The boundary-value problem of a periodic wave."""

import numpy as np
from scipy import sparse

from jaxwave.errors import NotConvergedError
from jaxwave.media.fields import Number
from jaxwave.media.model import Model
from jaxwave.waves.equations import Equations, Linear, Solution
from jaxwave.waves.periodic.describe import portrait_of
from jaxwave.waves.periodic.echoes import SIZE, Echoes, RingEchoes
from jaxwave.waves.periodic.floquet import logarithms_of
from jaxwave.waves.periodic.gauge import gauge_of
from jaxwave.waves.periodic.operator import Operator
from jaxwave.waves.periodic.orbit import POINTS, Mesh, Orbit
from jaxwave.waves.portrait import Portrait

# The bound on `Orbit.errors`. Periods come out about a thousand times as accurate.
_TOLERANCE = 1e-7
_MOST_PIECES = 1500
# An orbit that has lost all but this share of its range has become a steady state.
_VANISHED = 1e-3


class Collocation(Equations):
    """x holds the orbit's values, the gauge's stretches, and `asinh(excess / narrowest piece)`."""

    def __init__(self, echoes: Echoes, reference: Orbit, largest: np.ndarray | float = 0.0) -> None:
        self.echoes, self.model, self.reference = echoes, echoes.model, reference
        self.unit = reference.mesh.widths.min()
        # The widest range that each variable has had on the way here.
        self.largest = np.maximum(largest, reference.sizes)
        self.sizes = np.maximum(reference.sizes, 0.3 * self.largest)
        self.gauge = gauge_of(reference, self.sizes)
        self.values = reference.values.size

    @classmethod
    def guess(cls, echoes: Echoes, orbit: Orbit, p: np.ndarray) -> Solution:
        echoes = echoes.for_period(orbit.mesh.period, p)
        equations = cls(echoes, orbit)
        return Solution(equations, equations._x(orbit.mesh.period - echoes.timed(p)[0].base), p)

    def _x(self, excess: float) -> np.ndarray:
        stretches = np.zeros(len(self.gauge.conditions))
        return np.r_[self.reference.values.ravel(), stretches, np.arcsinh(excess / self.unit)]

    def floats(self, model: Model) -> Number:
        return self.echoes.floats(model)

    def orbit(self, x: np.ndarray) -> Orbit:
        widths = self.reference.mesh.widths * np.exp(self.gauge.stretches @ x[self.values : -1])
        return Orbit(Mesh(widths), x[: self.values].reshape(self.reference.values.shape))

    def excess(self, x: np.ndarray) -> float:
        return self.unit * np.sinh(x[-1])

    def operator(self, x: np.ndarray, p: np.ndarray, orbit: Orbit | None = None) -> Operator:
        timing = self.echoes.timed(p)[0]
        shifts = timing.slope * self.excess(x) + timing.intercept
        return Operator(self.echoes, orbit or self.orbit(x), shifts, p)

    def linearise(self, x: np.ndarray, p: np.ndarray) -> Linear:
        if not np.isfinite(x).all() or np.abs(x[self.values : -1]).max() > 5 or abs(x[-1]) > 100:
            return Linear(np.full(len(x), np.nan), None, np.zeros((len(x), len(p))))
        operator, (timing, timing_in_p) = self.operator(x, p), self.echoes.timed(p)
        orbit, stretches = operator.orbit, self.gauge.stretches
        mesh, own = orbit.mesh, np.arange(orbit.mesh.count)[:, None]
        excess, excess_in_x = self.excess(x), self.unit * np.cosh(x[-1])

        # An echo's place on the mesh moves with its shift, and with the widths in between.
        in_stretches = -operator.steps[..., None] * stretches[:, None, None]
        in_excess, in_p = np.zeros(orbit.values.shape), -operator.in_p
        moved = mesh.widths[:, None] * stretches
        for j, places in enumerate(operator.places):
            pull = -np.einsum(
                "kpvw,kpw->kpv", operator.in_states[:, :, :, 1 + j], orbit.slope_at(places)
            )
            between = np.stack([_sums(column, own, places.piece) for column in moved.T], axis=-1)
            arrival = places.fraction[..., None] * moved[places.piece % mesh.count]
            lag = POINTS[:, None] * moved[:, None] - between - arrival
            in_stretches += pull[..., None] * lag[:, :, None]
            in_excess += pull * timing.slope[j] * excess_in_x
            in_p += pull[..., None] * (timing_in_p.slope[j] * excess + timing_in_p.intercept[j])

        conditions = self.gauge.conditions
        closure = (mesh.period - timing.base - excess) / mesh.period
        residual = np.r_[
            operator.residual.ravel(),
            conditions @ (orbit.values - self.reference.values).ravel(),
            closure,
        ]
        border = np.zeros((len(x), len(conditions) + 1))
        border[: self.values] = np.c_[in_stretches.reshape(self.values, -1), in_excess.ravel()]
        border[-1] = np.r_[moved.sum(axis=0), -excess_in_x] / mesh.period
        parts: list[tuple[np.ndarray, ...]] = [
            (e.values, e.rows, e.columns) for e in operator.entries()
        ]
        parts += [_block(conditions, self.values, 0), _block(border, 0, self.values)]
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        in_x = sparse.coo_array((values, (rows, columns)), shape=(len(x), len(x)))
        rows_in_p = [
            in_p.reshape(self.values, -1),
            np.zeros((len(conditions), len(p))),
            -timing_in_p.base[None] / mesh.period,
        ]
        return Linear(residual, in_x, np.concatenate(rows_in_p))

    def metric(self, x: np.ndarray) -> np.ndarray:
        sizes = np.resize(self.sizes, self.values)
        stretches = np.zeros(len(self.gauge.conditions))
        return np.r_[3 / (sizes * np.sqrt(self.values)), stretches, 1.0]

    def outputs(self, x: np.ndarray, p: np.ndarray) -> dict[str, float]:
        timing, excess = self.echoes.timed(p)[0], self.excess(x)
        period = float(timing.base + excess)
        if isinstance(self.echoes, RingEchoes):
            winding = self.echoes.winding
            speed = float(timing.extent / (winding * period)) if winding else np.inf
            return {"speed": speed, "period": period, "hop": float(winding * period / p[SIZE])}
        orbit = self.orbit(x)
        area = abs(orbit.swept(orbit)) if len(orbit.sizes) > 1 else np.nan
        gap = float(excess - timing.extent)
        return {"speed": 1 / gap if gap > 0 else np.nan, "period": period, "gap": gap, "area": area}

    def slopes(
        self, x: np.ndarray, p: np.ndarray, dx: np.ndarray, dp: np.ndarray
    ) -> dict[str, float]:
        (timing, in_p), values = self.echoes.timed(p), self.outputs(x, p)
        excess = self.unit * np.cosh(x[-1]) * dx[-1]
        period = in_p.base @ dp + excess
        if isinstance(self.echoes, RingEchoes):
            slower = period / values["period"]
            return {
                "speed": values["speed"] * (in_p.extent @ dp / timing.extent - slower),
                "period": period,
                "hop": values["hop"] * (slower - dp[SIZE] / p[SIZE]),
            }
        orbit, area = self.orbit(x), np.nan
        if len(orbit.sizes) > 1:
            change = Orbit(orbit.mesh, dx[: self.values].reshape(orbit.values.shape))
            area = np.sign(orbit.swept(orbit)) * (orbit.swept(change) + change.swept(orbit))
        gap = excess - in_p.extent @ dp
        return {"speed": -gap * values["speed"] ** 2, "period": period, "gap": gap, "area": area}

    def fault(self, x: np.ndarray, p: np.ndarray) -> str:
        now, before = self.orbit(x).values[..., 0], self.reference.values[..., 0]
        # Beyond a Hopf point the same orbit comes back, upside down.
        flipped = np.vdot(now - now.mean(), before - before.mean()) <= 0
        if flipped or np.ptp(now) < _VANISHED * self.largest[0]:
            return "it has shrunk to a steady state"
        return ""

    def portrait(self, x: np.ndarray, p: np.ndarray) -> Portrait:
        outputs, logarithms = self.outputs(x, p), logarithms_of(self, x, p)
        return portrait_of(self.echoes, self.orbit(x), p, outputs, logarithms, self.fault(x, p))

    def refined(
        self, x: np.ndarray, p: np.ndarray, dx: np.ndarray
    ) -> tuple[Equations, np.ndarray, np.ndarray] | None:
        orbit = self.orbit(x)
        errors = orbit.errors()
        drift = np.linalg.norm((self.metric(x) * (x - self._x(0.0)))[: self.values])
        wasteful = np.quantile(errors, 0.8) < 1e-4 * _TOLERANCE and orbit.mesh.count > 24
        moved = drift > 0.2 or np.abs(x[self.values : -1]).max() > 0.7
        if errors.max() <= _TOLERANCE and not moved and not wasteful:
            return None
        mesh, places = orbit.better_mesh(_TOLERANCE / 10)
        if mesh.count > _MOST_PIECES:
            raise NotConvergedError(f"the wave needs a mesh of more than {_MOST_PIECES} pieces")
        echoes = self.echoes.for_period(mesh.period, p)
        new = Collocation(echoes, Orbit(mesh, orbit.at(places)), self.largest)
        rebased = self.echoes.timed(p)[0].base - echoes.timed(p)[0].base
        new_x = new._x(self.excess(x) + rebased)
        change = Orbit(orbit.mesh, dx[: self.values].reshape(orbit.values.shape)).at(places)
        excess = dx[-1] * self.unit * np.cosh(x[-1]) / (new.unit * np.cosh(new_x[-1]))
        return new, new_x, np.r_[change.ravel(), np.zeros(len(new.gauge.conditions)), excess]


def _sums(widths: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Of `widths` from one piece up to another."""
    return Mesh(widths).distance(start, stop) if widths.any() else np.zeros(stop.shape)


def _block(dense: np.ndarray, row: int, column: int) -> tuple[np.ndarray, ...]:
    rows, columns = np.nonzero(dense)
    return dense[rows, columns], rows + row, columns + column
