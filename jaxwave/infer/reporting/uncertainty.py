"""What the data determine, how well, and whether the model explains them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

from jaxwave.infer.reporting.covariance import Spread, spread_of
from jaxwave.infer.search.objective import Objective
from jaxwave.infer.search.points import Optimum, errors, residuals, slopes_of
from jaxwave.infer.search.polish import Polisher
from jaxwave.infer.search.quadratic import Quadratic
from jaxwave.infer.search.slopes import Slopes

# A misfit is reported if chance would give one as bad less often than this.
_SIGNIFICANCE = 1e-3
# With no measure of the noise, residuals of this share of the data's size count as a misfit.
_LARGE = 0.1
# Residuals of this share of the data's size are a misfit, whatever the noise.
_OVERWHELMING = 0.5
# A bootstrap needs this many trials, or spare observations; and this many fits for 2.5 % of them.
_ENOUGH, _ENOUGH_FITS = 8, 40
# A direction is fixed if a move of the parameters' own size changes the predictions by this share.
_EXACT, _STEPPED = 1e-9, 1e-6
# Up to so many unknowns, the directions that are fixed are written out as equations.
_EQUATIONS = 300


class Uncertainty(NamedTuple):
    stderr: np.ndarray
    covariance: np.ndarray | None
    rank: int
    # Degrees of freedom that are left, and the variance of a weighted residual.
    freedom: int
    variance: float
    # A row for each combination of the unknowns that the data fix; None if there are too many.
    fixed: np.ndarray | None
    # The entries that sparsity has set to 0.
    removed: np.ndarray
    # How the standard errors were estimated, if they are not exact.
    method: str = ""

    @classmethod
    def unknown(cls, count: int) -> "Uncertainty":
        return cls(np.full(count, np.nan), None, 0, 0, np.nan, None, np.zeros(count, bool))


def uncertainty(
    polisher: Polisher, best: Optimum, has_errors: bool, removed: np.ndarray
) -> Uncertainty:
    """From the data alone: penalties and bounds add nothing to what is known.

    The entries that are `removed` are taken as known to be 0.
    """
    objective, count = best.objective, polisher.count
    scales, free = polisher.scales(objective, best.point.x), ~removed[:count]
    known = ~np.isnan(errors(objective, best.point)) & (objective.weights > 0)
    tolerance = _STEPPED if polisher.costly else _EXACT
    tolerance = max(tolerance, 100 * float(np.finfo(best.point.values.dtype).eps))
    origins = 0 if objective.clocks is None else len(np.unique(objective.clocks[known]))
    if isinstance(best.point.jacobian, Slopes):
        best, error = polisher.exactly(best)
        model = Quadratic(replace(objective, roughness=objective.roughness[:0]), best.point)
        # A link is met by a few trials only. And the Jacobian's own error must fix nothing.
        floor = (tolerance * np.linalg.norm(objective.signal()) / scales) ** 2 / max(origins, 1)
        floor += max(3 * error, tolerance) ** 2 * model.normal.diagonal + 1e-300
        spread, nuisances = spread_of(model.slopes, model.normal, floor, scales, free), 0
    else:
        spread, nuisances = _decomposed(best, scales, free, tolerance)
    rows = residuals(objective, best.point)[: len(known)]
    freedom = int(known.sum()) - origins - nuisances - spread.rank
    variance = 1.0 if has_errors else rows @ rows / freedom if freedom > 0 else np.nan

    stderr = np.where(spread.loose, np.inf, np.sqrt(variance * spread.variances))
    stderr[~free], covariance, fixed = np.nan, spread.covariance, None
    if covariance is not None:
        covariance, blank = variance * covariance, spread.loose | ~free
        covariance[blank], covariance[:, blank] = np.nan, np.nan
        np.fill_diagonal(covariance, stderr**2)
    if spread.basis is not None and count <= _EQUATIONS:
        fixed = _echelon(spread.basis) / scales[:count]
    rank = spread.rank + int(removed.sum())
    return Uncertainty(stderr, covariance, rank, freedom, variance, fixed, ~free, spread.method)


def _decomposed(
    best: Optimum, scales: np.ndarray, free: np.ndarray, tolerance: float
) -> tuple[Spread, int]:
    """Also how many directions the corrections of launch times take, which follow the `free`."""
    matrix, count = slopes_of(best.objective, best.point), len(free)
    own, launch = np.hsplit(matrix[: len(best.objective.observed)] * scales, [count])
    nuisance = linalg.orth(launch) if launch.size else launch
    own = free * (own - nuisance @ (nuisance.T @ own))
    _, values, directions = np.linalg.svd(own, full_matrices=False)
    signal = np.linalg.norm(best.objective.signal())
    rank = int((values > tolerance * max(values.max(initial=0.0), signal)).sum())
    basis = directions[:rank]
    covariance = (basis.T / values[:rank] ** 2) @ basis * np.outer(scales[:count], scales[:count])
    loose = free & (1 - np.sum(basis**2, axis=0) > 1e-8)
    return Spread(np.diag(covariance), covariance, rank, loose, basis, ""), nuisance.shape[1]


def _echelon(basis: np.ndarray) -> np.ndarray:
    """The same row space, with as few unknowns in each row as can be."""
    rows, done = basis.copy(), 0
    for column in range(rows.shape[1]):
        if done == len(rows):
            break
        pivot = done + int(np.argmax(np.abs(rows[done:, column])))
        if abs(rows[pivot, column]) > 1e-6:
            rows[[done, pivot]] = rows[[pivot, done]]
            unit = rows[done] / rows[done, column]
            rows -= np.outer(rows[:, column], unit)
            rows[done], done = unit, done + 1
    return np.where(np.abs(rows) > 1e-7, rows, 0.0)


def combination(row: np.ndarray, symbols: list[str], x: np.ndarray) -> str:
    """As in "w1 + 2 w2 + 3 w3 = 3.3"."""
    used = np.flatnonzero(row)
    row = row / row[used[0]]
    terms = [
        f"{'-' if row[k] < 0 else '+'} {abs(row[k]):.4g} ".replace(" 1 ", " ") + symbols[k]
        for k in used
    ]
    shown = terms if len(terms) <= 8 else [*terms[:7], f"+ {len(terms) - 7} more terms"]
    return f"{' '.join(shown).removeprefix('+ ')} = {row @ x:.6g}"


def misfits(
    best: Optimum, known: Uncertainty, frame: pd.DataFrame, alike: list[str]
) -> Iterator[str]:
    """Signs that the model does not fit. Rows that agree in the columns `alike` are repeats."""
    rows = residuals(best.objective, best.point)[: len(frame)]
    total, signal = rows @ rows, best.objective.signal()
    share = np.sqrt(total / (signal @ signal or 1.0))
    if "error" in frame and stats.chi2.sf(total, max(known.freedom, 1)) < _SIGNIFICANCE:
        yield f"chi-squared is {total:.4g} for {known.freedom} degrees of freedom"
        return
    for name, own in frame.groupby("quantity").indices.items():
        miss, size = np.linalg.norm(rows[own]), np.linalg.norm(signal[own])
        # Times that are all equal have no signal, but an output may well be 0.
        if miss > _OVERWHELMING * size and (size or "clock" in frame):
            yield f"its residuals in {name} are about as large as the signal, or larger"
            return
    if "error" in frame:
        return
    # Below this, residuals are the solver's own error.
    if share < 1e-4:
        return
    if known.freedom <= 0:
        yield f"it has as many unknowns as data, yet misses them by {share:.2%}"
        return
    repeats = pd.Series(rows).groupby([frame[name] for name in alike], dropna=False)
    scatter = float(np.sum((rows - repeats.transform("mean")) ** 2))
    spare = len(frame) - repeats.ngroups - (frame.clock.nunique() - 1 if "clock" in frame else 0)
    # Trials that were launched differently are no repeats.
    spare *= spare <= known.freedom
    if 3 <= spare < known.freedom and scatter > 1e-12 * total:
        ratio = (total - scatter) / (known.freedom - spare) / (scatter / spare)
        if stats.f.sf(ratio, known.freedom - spare, spare) < _SIGNIFICANCE:
            yield f"it misses by {ratio:.3g} times the variance of repeated observations"
    elif spare < 3 and share > _LARGE:
        yield f"its residuals are {share:.0%} of the data"
    elif (
        spare < 3
        and stats.norm.sf(rows[1:] @ rows[:-1] / total * np.sqrt(len(rows))) < _SIGNIFICANCE
    ):
        yield "neighbouring residuals follow each other, which independent errors would not"


def doubts_of_bootstrap(
    best: Optimum, known: Uncertainty, has_errors: bool, count: int
) -> Iterator[str]:
    start, clocks = "The bootstrap's intervals cannot be trusted", best.objective.clocks
    if clocks is not None and (trials := clocks.max() + 1) < _ENOUGH:
        yield (
            f"{start}: it takes {_ENOUGH} trials to resample them whole, and the table has "
            f"{trials}. The times were resampled as if their errors were independent, which makes "
            "the intervals far too narrow if delays add up along the way."
        )
    elif clocks is None and not has_errors and known.freedom < _ENOUGH:
        yield (
            f"{start}: there are too few trials to show the noise, with {known.freedom} left "
            f"over where it takes {_ENOUGH}."
        )
    if count < _ENOUGH_FITS:
        yield f"{start}: 95 % limits take at least {_ENOUGH_FITS} refits, not {count}."


def resampler(
    best: Optimum, known: Uncertainty, has_errors: bool, rng: np.random.Generator
) -> Callable[[], Objective] | None:
    """A function that draws another objective, or None if the noise is unknown."""
    objective, misses = best.objective, errors(best.objective, best.point)
    weights, size = objective.weights, len(misses)
    trials = 0 if objective.clocks is None else objective.clocks.max() + 1
    if trials >= _ENOUGH:
        # Whole trials, since the errors within one need not be independent.
        def counts() -> np.ndarray:
            return rng.multinomial(trials, np.full(trials, 1 / trials))[objective.clocks]

        return lambda: replace(objective, weights=weights * np.sqrt(counts()))
    fitted = objective.observed + misses
    if has_errors:
        return lambda: replace(objective, observed=fitted + rng.normal(size=size) / weights)
    if known.freedom <= 0:
        return None
    noise = weights * misses * np.sqrt(size / known.freedom)
    noise -= noise.mean()
    return lambda: replace(objective, observed=fitted + rng.choice(noise, size) / weights)
