"""All the roots of the matching conditions that a grid brings to light."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from jaxwave.waves.matching.equations import Matching
from jaxwave.waves.matching.medium import Medium
from jaxwave.waves.matching.modes import solve

_ITERATIONS, _LONGEST_STEP = 40, 0.4
# A step ends the search if it is below the first, or below the second and no longer shrinks.
_CONVERGED, _STALLED = 1e-9, 2e-7
_SAME = 1e-6
# A free residual is in units of the gap between rest and the switch.
_ROUNDING = 1e-12
_ZOOMS, _ZOOM = 4, 4


def on_line(equations: Matching, medium: Medium, grid: np.ndarray) -> Iterator[np.ndarray]:
    """The roots in one unknown."""

    def cleared(x: float, sign: float = 1.0) -> float:
        return sign * np.nan_to_num(equations.residuals(medium, np.array([[x]]), True)[0, 0])

    values = equations.residuals(medium, grid[:, None], True)[:, 0]
    signs = np.where(np.isnan(values), np.nan, np.where(values < 0, -1.0, 1.0))
    brackets = [tuple(grid[k : k + 2]) for k in np.flatnonzero(signs[:-1] * signs[1:] < 0)]
    # Near a fold, two roots can lie between neighbouring points.
    before, middle, after = (signs[1:-1] * v for v in (values[:-2], values[1:-1], values[2:]))
    dips = (middle <= np.minimum(before, after)) & (3 * middle < before + after)
    for k in np.flatnonzero(dips):
        ends = grid[[k, k + 2]]
        best = minimize_scalar(cleared, bounds=ends, args=(signs[k],), options={"xatol": 1e-9})
        if best.fun < 0:
            brackets += [(ends[0], best.x), (best.x, ends[1])]
    for low, high in brackets:
        if cleared(low) * cleared(high) <= 0:
            x = np.array([[brentq(cleared, low, high, xtol=1e-15, maxiter=500)]])
        else:
            # Rounding has moved a root across a point of the grid.
            x = np.array([[min(low, high, key=lambda end: abs(cleared(end)))]])
        residual, slope = equations.jacobians(medium, x)
        ends = np.abs(equations.residuals(medium, np.array([[low], [high]]))).max()
        # The sign also changes at a jump, and where the factor that clears poles has none to clear.
        if abs(residual.item()) <= np.fmin(1e-2 * ends, _STALLED * abs(slope.item())):
            yield x[0]


def newton(equations: Matching, medium: Medium, x: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The root to which each row of x leads, or NaN if it leaves `box` or does not settle."""
    x, roots = x.copy(), np.full(x.shape, np.nan)
    rows, steps = np.arange(len(x)), np.zeros(x.shape)
    for _ in range(_ITERATIONS):
        if not rows.size:
            break
        residuals, jacobians = equations.jacobians(medium, x)
        with np.errstate(all="ignore"):
            new = -solve(jacobians, residuals[..., None])[..., 0]
            sizes = np.abs(new).max(axis=1)
            new *= np.minimum(1, _LONGEST_STEP / sizes)[:, None]
        # From where the residual is undefined, go half of the way back.
        lost, before = ~np.isfinite(sizes), np.abs(steps).max(axis=1)
        steps = np.where(lost[:, None], steps / 2, new)
        x = x + np.where(lost[:, None], -steps, steps)
        done = (sizes < _CONVERGED) | ((before <= sizes) & (sizes < _STALLED))
        roots[rows[done]] = x[done]
        going = ~done & steps.any(axis=1) & ((box[0] < x) & (x < box[1])).all(axis=1)
        rows, x, steps = rows[going], x[going], steps[going]
    return roots


def in_plane(
    forms: list[Matching], medium: Medium, grid: np.ndarray
) -> tuple[list[tuple[Matching, np.ndarray]], int]:
    """The roots in two unknowns, and the number of cells with a root that was not reached.

    `forms` are the pinned and free conditions, whose poles differ. `grid` is [rows, columns, 2],
    and a row of NaN divides it where the conditions jump.
    """
    box = np.array([np.nanmin(grid, axis=(0, 1)) - 1, np.nanmax(grid, axis=(0, 1)) + 1])
    found: list[tuple[Matching, np.ndarray]] = []

    def add(form: Matching, starts: np.ndarray) -> None:
        for root in _distinct(newton(form, medium, starts, box)):
            if any(np.abs(root - x).max() < _SAME for _, x in found):
                continue
            # Newton's step is small beside a pole too, where the residual is not.
            misses = np.abs(form.residuals(medium, root + 1e-3 * np.eye(3, 2, k=-1)))
            if misses[0].max() < 1e-2 * misses[1:].max():
                found.append((form, root))

    cells = _corners(grid)
    values = _corners(forms[0].residuals(medium, grid.reshape(-1, 2), True).reshape(grid.shape))
    crossed = ((values.min(axis=1) < 0) & (values.max(axis=1) > 0)).all(axis=1)
    cells, values = cells[crossed], values[crossed]
    add(forms[0], cells.mean(axis=1))

    def unexplained(cells: np.ndarray) -> np.ndarray:
        low, high = cells.min(axis=1), cells.max(axis=1)
        for _, x in found:
            keep = ((x < 2 * low - high) | (x > 2 * high - low)).any(axis=1)
            cells, low, high = cells[keep], low[keep], high[keep]
        return cells

    # Where the residual winds round 0 there is a root or a pole, and the forms share only roots.
    cells = unexplained(cells[_winds(values)])
    for _ in range(_ZOOMS):
        if not len(cells):
            break
        for form in forms[::-1]:
            add(form, cells.mean(axis=1))
        cells = _divided(unexplained(cells))
        cells = cells[_winds(_at_corners(forms[0], medium, cells))]
    if len(cells):
        free = _at_corners(forms[1], medium, cells)
        cells = cells[_winds(free) & (np.abs(free).max(axis=1) > _ROUNDING).all(axis=1)]
    for form in forms:
        roots = np.array([x for own, x in found if own is form]).reshape(-1, 2)
        add(form, _partners(form, medium, roots))
    return found, len(unexplained(cells))


def _distinct(roots: np.ndarray) -> Iterator[np.ndarray]:
    roots = roots[np.isfinite(roots).all(axis=1)]
    while len(roots):
        yield roots[0]
        roots = roots[np.abs(roots - roots[0]).max(axis=1) >= _SAME]


def _partners(form: Matching, medium: Medium, roots: np.ndarray) -> np.ndarray:
    """Near a fold, the second root of the parabola along each root's softest direction."""
    if not len(roots):
        return roots
    left, sizes, right = np.linalg.svd(form.jacobians(medium, roots)[1])
    soft, step = right[:, -1], 1e-5
    ahead, behind = (form.jacobians(medium, roots + way * step * soft)[1] for way in (1, -1))
    bends = np.einsum("ri,rij,rj->r", left[..., -1], ahead - behind, soft) / (2 * step)
    near = 2 * sizes[:, -1] < _LONGEST_STEP * np.abs(bends)
    return roots[near] - soft[near] * (2 * sizes[near, -1] / bends[near])[:, None]


def _corners(grid: np.ndarray) -> np.ndarray:
    """[..., rows, columns, 2] to [cells, 4, 2], going round each cell."""
    first, last = slice(None, -1), slice(1, None)
    around = (first, first), (last, first), (last, last), (first, last)
    return np.stack([grid[..., i, j, :] for i, j in around], axis=-2).reshape(-1, 4, 2)


def _divided(cells: np.ndarray) -> np.ndarray:
    """Smaller cells, which reach a little beyond: a root can lie just outside its cell."""
    shares = np.linspace(-1 / _ZOOM, 1 + 1 / _ZOOM, _ZOOM + 3)
    s, t = np.meshgrid(shares, shares, indexing="ij")
    weights = np.stack([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t], axis=-1)
    smaller = _corners(np.einsum("ijk,ckx->cijx", weights, cells))
    return smaller[np.unique(smaller.mean(axis=1).round(9), axis=0, return_index=True)[1]]


def _at_corners(form: Matching, medium: Medium, cells: np.ndarray) -> np.ndarray:
    return form.residuals(medium, cells.reshape(-1, 2), True).reshape(cells.shape)


def _winds(values: np.ndarray) -> np.ndarray:
    angles = np.arctan2(values[..., 1], values[..., 0])
    turns = (np.roll(angles, 1, axis=1) - angles + np.pi) % (2 * np.pi) - np.pi
    return np.abs(turns.sum(axis=1)) > np.pi
