"""Where to look for the waves of a medium, in its own units."""

import numpy as np

from jaxwave.errors import InputError, NotConvergedError
from jaxwave.media.model import Model
from jaxwave.waves.equations import Solution, floats_of, unstimulated
from jaxwave.waves.matching.equations import BRANCHES, Matching
from jaxwave.waves.matching.medium import LOWER, UPPER, Medium, describe
from jaxwave.waves.matching.modes import exponents, symbols
from jaxwave.waves.matching.roots import in_plane, on_line
from jaxwave.waves.wave import Wave, Waves

_SPEEDS_PER_E_FOLD, _WIDTHS = 7, 130
# Further speeds lie this near to each one at which a tail gains or loses modes.
_BESIDE = np.array([1e-5, 3e-3, 3e-2])
# A pulse that is wider than this many of its longest lengths is two fronts that no longer interact.
_WIDEST = 24.0
# An inner mode that is this little damped gives a root, nearly always false, in every period.
_UNDAMPED, _MOST_PERIODS = 0.1, 8


def find(model: Model) -> Waves:
    """Every root of the matching conditions, false ones included. `model` has a `medium()`."""
    bare = unstimulated(model)
    p = floats_of(bare)
    medium = describe(bare, p)[0]
    if np.delete(medium.J[UPPER] - medium.J[LOWER], 0).any() or np.ptp(medium.k[:, 1]):
        raise InputError("Matching needs branches that differ only in how u acts on itself.")
    if not medium.D.any():
        return Waves([], model, "Nothing diffuses, so nothing selects a speed or a width.")
    rests = [branch for branch in (LOWER, UPPER) if medium.gap(branch) > 0]
    if not rests:
        return Waves([], model, "No steady state lies strictly on its own side of the switch.")

    speeds, unresolved = _speeds(medium, rests), 0
    breaks = [_breaks(medium, branch, speeds) for branch in (LOWER, UPPER)]
    beside = np.outer(np.concatenate(breaks), 1 + np.append(-_BESIDE, _BESIDE))
    speeds = np.union1d(speeds, beside[beside < speeds[-1]])
    roots: list[tuple[Matching, np.ndarray]] = []
    if np.isfinite(medium.gap(UPPER)) and medium.gap(LOWER):
        front = Matching(bare, "front", unit=_speed_unit(medium))
        grid = np.arcsinh(np.concatenate([-speeds[::-1], [0.0], speeds]) / front.unit)
        roots += [(front, x) for x in on_line(front, medium, grid)]
    for rest in rests:
        if medium.order(moving=False):
            standing = Matching(bare, "standing pulse", rest, pinned=True)
            grid = _log_widths(medium, rest, np.zeros(1), 4 * _WIDTHS)[0]
            roots += [(standing, x) for x in on_line(standing, medium, grid)]
        # With u alone, a moving pulse would lose energy all the way and yet return to rest.
        if not medium.scalar:
            forms = [Matching(bare, "pulse", rest, pinned) for pinned in (True, False)]
            widths = _log_widths(medium, rest, speeds, _WIDTHS)
            grid = np.stack(np.broadcast_arrays(np.log(speeds)[:, None], widths), axis=-1)
            grid = np.insert(grid, np.searchsorted(speeds, breaks[rest]), np.nan, axis=0)
            found, missed = in_plane(forms, medium, grid)
            roots, unresolved = roots + found, unresolved + missed

    waves = [Wave.of(Solution(equations, x, p)) for equations, x in roots]
    search = _account(medium, rests, speeds)
    if unresolved:
        failure = f"Newton's method did not converge in {unresolved} cells that hold a root"
        if not any(wave.admissible for wave in waves):
            raise NotConvergedError(f"{failure}, so it is not known whether there is a wave.")
        search += f" {failure}, so a pulse may be missing."
    return Waves(waves, model, search, complete=not unresolved)


def _speed_unit(medium: Medium) -> float:
    return float(np.sqrt(medium.spreads()[0] * medium.rates()[1]))


def _switch_rate(medium: Medium, rest: int) -> float:
    """The fastest rate, counting that at which the switch's jump would carry u from rest to it."""
    return max(medium.rates()[1], float(abs(medium.excess(medium.level))) / medium.gap(rest))


def _speeds(medium: Medium, rests: list[int]) -> np.ndarray:
    least, most = medium.spreads()
    slowest = 0.02 * np.sqrt(least * medium.rates()[0])
    fastest = 8 * np.sqrt(most * max(_switch_rate(medium, rest) for rest in rests))
    count = int(_SPEEDS_PER_E_FOLD * np.log(fastest / slowest))
    # Slower pulses exist only where they branch off a standing one, and vary little.
    speeds = np.append(slowest * np.array([0.05, 0.2, 0.5]), np.geomspace(slowest, fastest, count))
    signal = medium.signal_speed()
    if np.isnan(signal):
        return speeds
    # Any faster, and the rest state is a source or a sink.
    return np.append(speeds[speeds < 0.75 * signal], signal * (1 - np.geomspace(0.2, 1e-6, 40)))


def _breaks(medium: Medium, branch: int, speeds: np.ndarray) -> np.ndarray:
    """The speeds at which the number of decaying modes changes, as it can at an unstable state."""

    def changes(speeds: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            P = symbols(medium, branch, medium.order(moving=True), speeds).rest
        if not np.isfinite(P).all():
            return np.zeros((0, 2))
        at = np.flatnonzero(np.diff((exponents(P).real < 0).sum(axis=1)))
        return np.stack([speeds[at], speeds[at + 1]], axis=1)

    breaks = []
    for ends in changes(speeds):
        for _ in range(4):
            ends = changes(np.linspace(ends[0], ends[1], 33))[0]
        breaks.append(ends.mean())
    return np.array(breaks)


def _log_widths(medium: Medium, rest: int, speeds: np.ndarray, count: int) -> np.ndarray:
    """For each speed, from well within the steepest rise to well beyond the slowest mode."""
    with np.errstate(all="ignore"):
        own = symbols(medium, rest, medium.order(moving=bool(speeds.any())), speeds)
    if not np.isfinite(own.other).all():
        # As for a standing pulse where v integrates u: there are no modes to match.
        return np.zeros((len(speeds), 0))
    outer, inner = (own.wavenumber[:, None] * exponents(P) for P in (own.rest, own.other))
    # An inner exponent can be 0.
    widest = _WIDEST / np.maximum(np.abs(inner).min(axis=1), np.abs(outer).min(axis=1) / 20)
    ringing = np.where(np.abs(inner.real) < _UNDAMPED * inner.imag, inner.imag, 0).max(axis=1)
    widest /= np.maximum(1, widest * ringing / (2 * np.pi * _MOST_PERIODS))
    unit = _speed_unit(medium)
    carrying = np.where((speeds > 0) & (medium.order(moving=False) < 4), speeds, unit)
    narrowest = 0.03 * np.minimum(carrying, unit) / _switch_rate(medium, rest)
    narrowest *= np.fmin(1, 1 - (speeds / medium.signal_speed()) ** 2)
    # Closer together among the wide pulses, where the modes oscillate.
    shares = np.linspace(1, 0, count)
    shares = 0.35 * shares + 0.65 * shares**2
    span = np.log(np.maximum(widest / narrowest, 1e3))
    return np.log(widest)[:, None] - span[:, None] * shares


def _account(medium: Medium, rests: list[int], speeds: np.ndarray) -> str:
    states = " or ".join(BRANCHES[rest] for rest in rests)
    account = (
        f"Fronts, and pulses with two crossings that rest on the {states} state, were matched at "
        f"speeds up to {speeds[-1]:.3g}"
    )
    if np.isfinite(medium.signal_speed()):
        account += ", the speed of signals; waves with a jump in u are not covered"
    elif not medium.order(moving=False):
        account += "; standing waves are not covered, since u can jump with this diffusion matrix"
    if len(rests) == 1:
        other = BRANCHES[1 - rests[0]]
        account += f"; there is no front, for want of a single {other} state on its own side"
    return account + "."
