"""The linear conditions that join the pieces of a wave of given speed and width."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxwave.waves.matching.medium import Medium
from jaxwave.waves.matching.modes import Modes, Symbols, exponents, factors, modes, solve, symbols

# A mode that neither grows nor decays, to this share of its exponent, belongs to no tail.
_NEUTRAL = 1e-11
# Inner modes that grow by more than one of these many e-folds are measured from the leading edge.
_DIVIDES = np.array([0.5, 1.25, 2.0, 2.75, 3.5])


class Joined(NamedTuple):
    """`matrix @ amplitudes + constant` is the jump of phi's derivatives at each crossing.

    `outside @ amplitudes` is u - rest there. `groups` are in the order of the amplitudes: the tail
    behind, the inner modes from the back and from the leading edge, and the tail ahead.
    """

    symbols: Symbols
    groups: tuple[Modes, ...]
    matrix: np.ndarray
    constant: np.ndarray
    outside: np.ndarray
    # The logarithm of the factor that makes the determinant independent of the choice of modes.
    log_scale: Callable[[], np.ndarray]

    @property
    def kinks(self) -> slice:
        """The rows that a point source at each crossing would change."""
        order = self.symbols.rest.shape[1] - 1
        return slice(order - 1, None, order)

    def conditions(self, pinned: bool) -> tuple[np.ndarray, np.ndarray]:
        """Free: all is continuous. Pinned: u is at the switch, at the price of a kink."""
        matrix, right = self.matrix.copy(), -self.constant
        if pinned:
            size = np.abs(self.symbols.u).max(axis=1, keepdims=True)
            matrix[:, self.kinks] = self.outside / size[..., None]
            right[:, self.kinks] = self.symbols.gap[:, None] / size
        return matrix, right[..., None]

    def amplitudes(self, pinned: bool) -> np.ndarray:
        return solve(*self.conditions(pinned))

    def residual(self, pinned: bool) -> np.ndarray:
        """At each crossing, the miss of u or the source that pins it, over rest's gap."""
        amplitudes, gap = self.amplitudes(pinned), self.symbols.gap[:, None]
        if not pinned:
            return (self.outside @ amplitudes)[..., 0] / gap - 1
        kinks = (self.matrix[:, self.kinks] @ amplitudes)[..., 0] + self.constant[:, self.kinks]
        return kinks / (self.symbols.wavenumber[:, None] * gap)

    def cleared(self, pinned: bool) -> np.ndarray:
        """The residual times a factor that vanishes at its poles, and changes sign only there."""
        log = log_det(self.conditions(pinned)[0])
        sign = np.sign(np.cos((log + self.log_scale()).imag))
        return self.residual(pinned) * (sign * np.exp(log.real))[:, None]


def log_det(matrices: np.ndarray) -> np.ndarray:
    sign, size = np.linalg.slogdet(matrices)
    return size + 1j * np.angle(sign)


def joinings(
    medium: Medium,
    rest: int,
    c: np.ndarray,
    width: np.ndarray | None,
    sigma: np.ndarray | None = None,
) -> Iterator[tuple[np.ndarray, Joined]]:
    """Rows that have the same numbers of modes, with their conditions. A front has no `width`.

    Rows at which the modes cannot make up such a wave are left out.
    """
    plain, real = medium.plain(), sigma is None
    orders = np.where(c.real == 0, plain.order(moving=False), plain.order(moving=True))
    for order in set(orders.tolist()) - {0}:
        every = symbols(medium, rest, order, c, sigma)
        usable = (orders == order) & np.isfinite(every.other.sum(axis=1) + every.gap)
        rows = np.flatnonzero(usable & (True if width is None else np.isfinite(width)))
        if not rows.size:
            continue
        own = every.take(rows)
        outer, inner = (exponents(P.real if real else P) for P in (own.rest, own.other))
        ahead = (outer.real < 0).sum(axis=1)
        fits = _hyperbolic(outer) & (ahead > 0) & (ahead < order)
        if width is None:
            forward = (inner.real < 0).sum(axis=1)
            fits &= _hyperbolic(inner) & (forward == ahead)
        else:
            span = width[rows] * own.wavenumber
            growth = inner.real * span.real[:, None]
            clearance = np.abs(growth[..., None] - _DIVIDES).min(axis=1)
            forward = (growth < _DIVIDES[clearance.argmax(axis=1), None]).sum(axis=1)
        keys = ahead * (order + 1) + forward
        for key in np.unique(keys[fits]):
            at = np.flatnonzero(fits & (keys == key))
            part, counts = own.take(at), divmod(int(key), order + 1)
            groups = _groups(part, outer[at], inner[at], counts, real, width is None)
            yield (
                rows[at],
                _front(part, groups) if width is None else _pulse(part, groups, span[at]),
            )


def evaluate(
    read: Callable[[Joined], np.ndarray],
    columns: int,
    medium: Medium,
    rest: int,
    c: np.ndarray,
    width: np.ndarray | None,
    sigma: np.ndarray | None = None,
) -> np.ndarray:
    """What `read` gives for each row, or NaN."""
    real = sigma is None and np.isrealobj(c)
    values = np.full((len(c), columns), np.nan if real else complex(np.nan, np.nan))
    with np.errstate(all="ignore"):
        for rows, joined in joinings(medium, rest, c, width, sigma):
            values[rows] = read(joined)
    return values


def _hyperbolic(roots: np.ndarray) -> np.ndarray:
    return (np.abs(roots.real) > _NEUTRAL * np.abs(roots)).all(axis=1)


def _groups(
    own: Symbols,
    outer: np.ndarray,
    inner: np.ndarray,
    counts: tuple[int, int],
    real: bool,
    front: bool,
) -> tuple[Modes, ...]:
    (ahead, forward), order = counts, outer.shape[1]
    decaying, growing = factors(own.rest, outer, ahead, real)
    early, late = factors(own.other, inner, forward, real)
    if front:
        # Of the modes that start at the back, only the constant is left.
        early, late_at_0, forward_roots = early[:, -1:], own.other[:, 0], inner[:, :0]
    else:
        late_at_0, forward_roots = late[:, 0], inner[:, :forward]
    groups = (
        modes(early, forward_roots, order, -own.source / late_at_0),
        modes(late, inner[:, forward:], order),
        modes(decaying, outer[:, :ahead], order),
    )
    return groups if front else (modes(growing, outer[:, ahead:], order), *groups)


def _front(own: Symbols, groups: tuple[Modes, ...]) -> Joined:
    level, late, ahead = (group.rows[:, :-1] for group in groups)
    matrix = np.concatenate([-late, ahead], axis=2)
    outside = own.u[:, None, :-1] @ np.concatenate([0 * late, ahead], axis=2)
    return Joined(own, groups, matrix, -level[..., 0], outside, lambda: -log_det(matrix))


def _pulse(own: Symbols, groups: tuple[Modes, ...], span: np.ndarray) -> Joined:
    behind, early, late, ahead = (group.rows[:, :-1] for group in groups)
    arrived, departed = early @ groups[1].carried(span), late @ groups[2].carried(-span)
    back = np.concatenate([-behind, early[..., :-1], departed, 0 * ahead], axis=2)
    edge = np.concatenate([0 * behind, -arrived[..., :-1], -late, ahead], axis=2)
    matrix = np.concatenate([back, edge], axis=1)
    constant = np.concatenate([early[..., -1], -arrived[..., -1]], axis=1)
    outside = np.zeros((len(span), 2, matrix.shape[1]), matrix.dtype)
    outside[:, :1, : behind.shape[2]] = own.u[:, None, :-1] @ behind
    outside[:, 1:, -ahead.shape[2] :] = own.u[:, None, :-1] @ ahead

    def log_scale() -> np.ndarray:
        bases = (behind, ahead), (early[..., :-1], late)
        growth = (groups[2].roots.sum(axis=1) - groups[0].roots.sum(axis=1)) * span
        return growth - sum(log_det(np.concatenate(basis, axis=2)) for basis in bases)

    return Joined(own, groups, matrix, constant, outside, log_scale)
