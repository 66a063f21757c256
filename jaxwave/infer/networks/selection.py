"""Which entries are not 0: the adaptive lasso (Zou, 2006), with a weight from held-out trials.

Each entry's penalty is the weight times its size over its unpenalised estimate. A plain sum of
sizes would not do, since the data fix sums of weights far better than single ones. The entries
that are left are then fitted again with no penalty.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxwave.errors import InputError
from jaxwave.infer.search.objective import Objective
from jaxwave.infer.search.points import Optimum, errors, variance_of
from jaxwave.infer.search.polish import Polisher
from jaxwave.infer.search.quadratic import Quadratic

_HELD_OUT, _FEWEST = 0.2, 4
# The weights that are tried remove entries within about so many standard errors of 0.
_CUTS = (0.0, 1.0, 2.0, 3.0, 4.5, 7.0, 12.0, 25.0, 60.0, 200.0, 1e3)
# The search ends once the held-out loss is this many times the least.
_HOPELESS = 3.0
# The penalties are renewed from each refit, at most so often for one weight.
_ROUNDS = 3

Refit = Callable[[Objective, np.ndarray], Optimum]


class Selection(NamedTuple):
    best: Optimum
    removed: np.ndarray
    table: pd.DataFrame
    note: str


def held_out(
    objective: Objective, runs: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each observation's trial, and whether it is held out. Repeats of a run go together."""
    trials = np.arange(len(runs)) if objective.clocks is None else objective.clocks
    trials = runs if len(np.unique(runs)) >= _FEWEST else trials
    names = np.unique(trials)
    if len(names) < _FEWEST:
        raise InputError(
            f'sparsity="auto" holds trials out, so it needs at least {_FEWEST}, and the table has '
            f"{len(names)}. Give sparsity as a number."
        )
    return trials, np.isin(trials, rng.permutation(names)[: round(_HELD_OUT * len(names))])


def selected(
    polisher: Polisher,
    objective: Objective,
    trials: np.ndarray,
    held: np.ndarray,
    trained: Optimum,
    refit: Refit,
) -> Selection:
    """`trained` is the unpenalised fit to the observations that are not `held`."""
    training = replace(objective, weights=objective.weights * ~held)
    noise, rows, losses, points = _noise(trained), [], [], []
    candidates = np.pad(polisher.unknowns.removable(), (0, len(polisher.lower) - polisher.count))
    lasso = _Lasso(polisher, candidates, refit, training, trained)
    for cut in _CUTS:
        fit, removed = lasso.thinned(weight := 2 * cut**2 * noise)
        misses = errors(objective, fit.point)
        points.append(fit.point.x)
        losses.append(_losses((objective.weights * misses)[held], noise))
        sizes = (_size(misses[held]), _size(misses[~held]), int(np.isnan(misses[held]).sum()))
        rows.append((weight, int(candidates.sum() - removed.sum()), *sizes))
        if losses[-1].sum() > _HOPELESS * min(loss.sum() for loss in losses):
            break
    chosen = _sparsest(losses, trials[held], [row[1] for row in rows])
    names = ["sparsity", "entries", "held_out_error", "training_error", "held_out_missing"]
    table = pd.DataFrame(rows, columns=names).assign(chosen=np.arange(len(rows)) == chosen)

    # A link that only the held-out trials show may come back.
    lasso = _Lasso(polisher, candidates, refit, objective, refit(objective, points[chosen]))
    (best, removed), row = lasso.thinned(table.sparsity[chosen]), table.iloc[chosen]
    note = (
        f"Of {candidates.sum():,} candidates, {removed.sum():,} are set to 0, by the sparsity "
        f"{row.sparsity:.3g}. With {held.sum():,} observations held out, it predicted those with a "
        f"root-mean-square error of {row.held_out_error:.3g}, against {row.training_error:.3g} "
        f"on the others and {table.held_out_error[0]:.3g} with no sparsity."
        + f" It had no value for {row.held_out_missing}."
        * bool(row.held_out_missing)
        + " The rest are then fitted to all the data, and their standard errors take it as known "
        "which entries are 0."
    )
    return Selection(best, removed, table, note)


def _sparsest(losses: list[np.ndarray], trials: np.ndarray, entries: list[int]) -> int:
    """Of the fits within a standard error of the best. Of several weights for it, the middle."""
    least = min(losses, key=np.sum)
    # One wrong link moves many firings of a trial together.
    of_trials = pd.Series(least - least.mean()).groupby(trials).sum()
    error = max(np.linalg.norm(of_trials), np.linalg.norm(least - least.mean()))
    good = [k for k, loss in enumerate(losses) if loss.sum() <= least.sum() + error]
    alike = [k for k in good if entries[k] == entries[good[-1]]]
    return alike[len(alike) // 2]


class _Lasso:
    """Fits with fewer and fewer entries."""

    def __init__(
        self,
        polisher: Polisher,
        candidates: np.ndarray,
        refit: Refit,
        objective: Objective,
        fit: Optimum,
    ) -> None:
        self._polisher, self._candidates, self._refit = polisher, candidates, refit
        self._objective, self._fit, self._removed = objective, fit, np.zeros_like(candidates)

    def thinned(self, weight: float) -> tuple[Optimum, np.ndarray]:
        """The fit without the entries that this weight removes, and those."""
        for _ in range(_ROUNDS if weight else 0):
            x, removed = self._linearly(weight)
            if np.array_equal(removed, self._removed):
                break
            with self._polisher.holding(removed):
                self._fit, self._removed = self._refit(self._objective, x), removed
        return self._fit, self._removed

    def _linearly(self, weight: float) -> tuple[np.ndarray, np.ndarray]:
        polisher, fit, candidates = self._polisher, self._fit, self._candidates
        model, x = Quadratic(fit.objective, fit.point), fit.point.x
        scales = polisher.scales(fit.objective, x)
        ridge, room = _noise(fit) / scales**2, 3 * np.maximum(np.abs(x), scales)
        lower, upper = np.maximum(polisher.lower, x - room), np.minimum(polisher.upper, x + room)
        # An entry within the solver's own error of 0 is 0.
        gone = self._removed | (candidates & (np.abs(x) <= polisher.resolution * scales))
        prices = weight / np.where(gone | ~candidates, np.inf, np.abs(x))
        thin = model.step(prices, ridge, lower * ~gone, upper * ~gone)
        gone |= candidates & (np.abs(thin) <= 0.01 * np.abs(x))
        return model.step(0 * x, ridge, lower * ~gone, upper * ~gone) * ~gone, gone


def _noise(fit: Optimum) -> float:
    return variance_of(fit.objective, fit.point, int(np.count_nonzero(fit.objective.weights)))


def _losses(misses: np.ndarray, noise: float) -> np.ndarray:
    """Squares, up to a few standard deviations: one firing that jumps must not decide."""
    return np.log1p(np.nan_to_num(misses**2 / (9 * noise), nan=1e12))


def _size(misses: np.ndarray) -> float:
    known = misses[~np.isnan(misses)]
    return float(np.sqrt(np.mean(known**2))) if len(known) else np.nan
