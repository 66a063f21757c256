"""What the data determine, how well, and whether the model explains them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

from jaxwave.infer.points import Optimum, errors, residuals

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


class Uncertainty(NamedTuple):
    covariance: np.ndarray
    rank: int
    # Degrees of freedom that are left, and the variance of a weighted residual.
    freedom: int
    variance: float
    # A row for each combination of the unknowns that the data fix.
    fixed: np.ndarray


def uncertainty(
    best: Optimum, scales: np.ndarray, count: int, has_errors: bool, stepped: bool
) -> Uncertainty:
    """From the data alone: penalties and bounds add nothing to what is known.

    The first `count` unknowns are the user's. The others are corrections of launch times.
    """
    objective = best.objective
    size, known = len(objective.observed), ~np.isnan(errors(objective, best.point))
    rows, matrix = (part[:size] for part in residuals(objective, best.point))
    own, launch = np.hsplit(matrix * scales, [count])
    nuisance = linalg.orth(launch) if launch.size else launch
    own = own - nuisance @ (nuisance.T @ own)
    _, values, directions = np.linalg.svd(own, full_matrices=False)
    tolerance = max(_STEPPED if stepped else _EXACT, 100 * np.finfo(best.point.values.dtype).eps)
    signal = np.linalg.norm(signal_of(best))
    rank = int((values > tolerance * max(values.max(initial=0.0), signal)).sum())
    origins = 0 if objective.clocks is None else len(np.unique(objective.clocks[known]))
    freedom = int(known.sum()) - origins - nuisance.shape[1] - rank
    variance = 1.0 if has_errors else rows @ rows / freedom if freedom > 0 else np.nan

    basis = directions[:rank]
    covariance = (
        variance * (basis.T / values[:rank] ** 2) @ basis * np.outer(scales[:count], scales[:count])
    )
    loose = np.flatnonzero(1 - np.sum(basis**2, axis=0) > 1e-8)
    covariance[loose], covariance[:, loose] = np.nan, np.nan
    covariance[loose, loose] = np.inf
    return Uncertainty(covariance, rank, freedom, variance, _echelon(basis) / scales[:count])


def signal_of(best: Optimum) -> np.ndarray:
    objective = best.objective
    return objective.weights * objective.centred(objective.observed, objective.weights)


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
    rows = residuals(best.objective, best.point)[0][: len(frame)]
    total, signal = rows @ rows, signal_of(best)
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
) -> Callable[[], dict[str, np.ndarray]] | None:
    """A function that draws the fields of another objective, or None if the noise is unknown."""
    objective, misses = best.objective, errors(best.objective, best.point)
    weights, size = objective.weights, len(misses)
    trials = 0 if objective.clocks is None else objective.clocks.max() + 1
    if trials >= _ENOUGH:
        # Whole trials, since the errors within one need not be independent.
        def counts() -> np.ndarray:
            return rng.multinomial(trials, np.full(trials, 1 / trials))[objective.clocks]

        return lambda: {"weights": weights * np.sqrt(counts())}
    fitted = objective.observed + misses
    if has_errors:
        return lambda: {"observed": fitted + rng.normal(size=size) / weights}
    if known.freedom <= 0:
        return None
    noise = weights * misses * np.sqrt(size / known.freedom)
    return lambda: {"observed": fitted + rng.choice(noise - noise.mean(), size) / weights}
