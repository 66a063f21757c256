"""A matched wave as a function of xi, and whether it keeps to its sides of the switch."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from jaxwave.waves.matching.medium import LOWER, UPPER, Medium
from jaxwave.waves.matching.modes import Modes
from jaxwave.waves.matching.system import Joined

_DECAY_LENGTHS, _SHOWN_LENGTHS = 20.0, 5.0
_MOST_SAMPLES = 4000
# Of the gap between rest and the switch: a smaller trespass is rounding.
_SLACK = 1e-9


class Term(NamedTuple):
    modes: Modes
    amplitudes: np.ndarray
    anchor: float


class Piece(NamedTuple):
    start: float
    end: float
    branch: int
    terms: list[Term]


class Profile:
    """The leading crossing is at xi = 0, and a pulse's back at -width."""

    def __init__(
        self, medium: Medium, rest: int, width: float, joined: Joined, pinned: bool
    ) -> None:
        self.medium, self.rest, self.width = medium, rest, width
        self.wavenumber = float(joined.symbols.wavenumber[0])
        self.readers = np.stack([joined.symbols.u[0], joined.symbols.v[0]])
        self.front = bool(np.isnan(width))
        sizes = [group.roots.shape[1] for group in joined.groups]
        parts = np.split(joined.amplitudes(pinned)[0, :, 0], np.cumsum(sizes)[:-1])
        parts[-3] = np.append(parts[-3], 1.0)
        anchors = [0.0] * 3 if self.front else [-width, -width, 0.0, 0.0]
        terms = [Term(*term) for term in zip(joined.groups, parts, anchors, strict=True)]
        self.pieces = [
            Piece(-np.inf if self.front else -width, 0.0, 1 - rest, terms[-3:-1]),
            Piece(0.0, np.inf, rest, terms[-1:]),
        ]
        if not self.front:
            self.pieces.insert(0, Piece(-np.inf, -width, rest, terms[:1]))

    def __call__(self, xi: npt.ArrayLike) -> dict[str, np.ndarray]:
        xi = np.asarray(xi, float)
        values = np.full((2, *xi.shape), np.nan)
        # Beyond this, every tail has underflowed.
        far = 200 * max(np.abs(self.extent()))
        for piece in self.pieces:
            within = (piece.start <= xi) & (xi <= piece.end)
            values[:, within] = self._on(piece, np.clip(xi[within], -far, far))
        return {"u": values[0], "v": values[1]}

    def _on(self, piece: Piece, xi: np.ndarray, slope: bool = False) -> np.ndarray:
        total = np.zeros((len(xi), 2)) + (0.0 if slope else self.medium.state(self.rest))
        for modes, amplitudes, anchor in piece.terms:
            start = self.wavenumber * modes.flow[0] @ amplitudes if slope else amplitudes
            carried = modes.carried(self.wavenumber * (xi - anchor)) @ start
            total += carried @ (self.readers @ modes.rows[0]).T
        return total.T

    def slopes(self) -> np.ndarray:
        """u' at each crossing, on the side of the rest state."""
        tails = [piece for piece in self.pieces if piece.branch == self.rest]
        return np.array([self._on(p, np.array([p.terms[0].anchor]), True)[0, 0] for p in tails])

    def _exponents(self, piece: Piece) -> np.ndarray:
        return self.wavenumber * np.concatenate([term.modes.roots[0] for term in piece.terms])

    def extent(self) -> tuple[float, float]:
        behind, ahead = (
            _SHOWN_LENGTHS / np.abs(self._exponents(self.pieces[k]).real).min() for k in (0, -1)
        )
        return float(self.pieces[0].end - behind), float(ahead)

    def _samples(self, piece: Piece) -> np.ndarray:
        """Points that resolve each mode for as far from a crossing as it lasts."""
        length = piece.end - piece.start
        distances = [np.linspace(0, length, 33)] if np.isfinite(length) else []
        roots = self._exponents(piece)
        for root in roots[(roots.imag >= 0) & (roots != 0)]:
            reach = min(length, _DECAY_LENGTHS / max(abs(root.real), 1e-300))
            count = 60 + 3 * reach * root.imag
            # A tail that rings for longer than this has long since had its highest peak.
            reach *= min(1.0, _MOST_SAMPLES / count)
            distances.append(np.linspace(0, reach, int(min(count, _MOST_SAMPLES))))
        away = np.concatenate(distances)
        away = np.append(away, away[away > 0].min() * np.geomspace(1e-5, 0.5, 10))
        points = np.concatenate([piece.start + away, piece.end - away])
        return np.unique(points[np.isfinite(points)])

    def _worst(self, piece: Piece, slack: float) -> tuple[float, float]:
        """How far u goes beyond the switch, and where."""
        sign = 1 if piece.branch == LOWER else -1

        def trespass(xi: np.ndarray) -> np.ndarray:
            return sign * (self._on(piece, xi.ravel())[0].reshape(xi.shape) - self.medium.level)

        xi = self._samples(piece)
        values = trespass(xi)
        peaks = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
        peaks = peaks[np.argsort(values[peaks])[-3:]]
        # A peak can cross between samples. Some of these nearly coincide, so look two each way.
        low, high = xi[np.maximum(peaks - 2, 0)], xi[np.minimum(peaks + 2, len(xi) - 1)]
        for _ in range(3 if peaks.size else 0):
            closer = np.linspace(low, high, 33, axis=1)
            found = trespass(closer)
            xi, values = np.append(xi, closer), np.append(values, found)
            if values.max() > slack:
                break
            best, step = closer[np.arange(len(peaks)), found.argmax(axis=1)], (high - low) / 32
            low, high = np.maximum(best - step, low), np.minimum(best + step, high)
        return float(values.max()), float(xi[values.argmax()])

    def fault(self) -> str:
        """Where u is on the wrong side of the switch, or ""."""
        slack = _SLACK * abs(self.medium.gap(self.rest))
        for piece in sorted(self.pieces, key=lambda piece: piece.branch == self.rest):
            # The residual that the solver left puts the crossings a little off the switch.
            ends = np.array([end for end in piece[:2] if np.isfinite(end)])
            miss = np.abs(self._on(piece, ends)[0] - self.medium.level).max()
            trespass, xi = self._worst(piece, slack + 2 * miss)
            if trespass <= slack + 2 * miss:
                continue
            place = "the tail ahead" if piece.start == 0 else "the tail behind"
            place = "the pulse" if len(ends) == 2 else place
            verb, sign = ("falls", -1) if piece.branch == UPPER else ("climbs", 1)
            return (
                f"u is on the wrong side of the switch at {self.medium.level:.4g}: in {place} it "
                f"{verb} to {self.medium.level + sign * trespass:.4g} at x - c t = {xi:.4g}"
            )
        return ""
