"""A fit in which a map is free: quasi-Newton steps on exact gradients, from smooth to fine."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from jaxwave.errors import InputError
from jaxwave.infer.assess import assess
from jaxwave.infer.fitting import Fitting
from jaxwave.infer.maps.descent import descended
from jaxwave.infer.maps.modes import MOST_MODES, Field, Modes
from jaxwave.infer.maps.slopes import MapSlopes
from jaxwave.infer.maps.smoothness import Linear, Prior, likeliest, posterior, uneven, unseen
from jaxwave.infer.reporting.uncertainty import Uncertainty
from jaxwave.infer.result import Fit
from jaxwave.infer.search.objective import Objective
from jaxwave.infer.search.origins import weighed
from jaxwave.infer.search.passes import SheetPolisher
from jaxwave.infer.search.points import Optimum, Point, errors, score
from jaxwave.infer.search.polish import ROBUST_WEIGHTS
from jaxwave.media.sheet import Sheet

_log = logging.getLogger("jaxwave")

# How many modes of a map each level has, and at most how many rounds. Each round linearises anew.
LEVELS, _STEPS = ((1, 2), (16, 4), (160, 3), (MOST_MODES, 8)), 6
# A round is at rest if its next step would gain less than this in chi-squared.
_AT_REST = 5.0
# The noise is taken to be at least these shares of the present residuals, and of the times' spread.
_OF_RESIDUALS, _OF_SPREAD = 0.1, 1e-3
_REGIONS = 3


class MapFitting(Fitting):
    def smooth_result(self, smoothness: float) -> Fit:
        assert isinstance(self.polisher, SheetPolisher)
        self.modes = Modes(self.unknowns)
        self.slopes = MapSlopes(self.polisher, self.modes)
        amplitudes, objective, prior = np.zeros(self.modes.size), self.objective, None
        point = self.slopes.point(objective, amplitudes)
        if np.isnan(point.values).all():
            raise InputError(
                f"At its start, no wave of {self.unknowns.model.title()} reaches any place of the "
                "data. Check its stimuli, its duration and the starting values."
            )
        self._rescale(point)
        descend = partial(descended, self.slopes)
        for count, rounds in LEVELS:
            for _ in range(rounds):
                objective = self._reweighted(objective, point)
                linear = self.slopes.linearised(objective, amplitudes, point, count)
                noises = self._noises(objective, point, linear)
                prior = likeliest(self.modes, linear, noises, smoothness, prior)
                restraint = np.diag(1 / prior.variances)
                amplitudes, point, gain, left = descend(
                    objective, amplitudes, point, linear, restraint, prior.noise, _STEPS
                )
                _log.info("%d modes gained %.3g; %.3g is left", count, gain, left)
                # Then the errors and the smoothness, which are from the round's start, still hold.
                settled = gain < 10 + linear.size / 200
                if settled or (count < MOST_MODES and left < _AT_REST):
                    break
            self.advance(1)
        assert prior is not None
        if not smoothness:
            restraint = uneven(self.modes, linear, prior, amplitudes)
            amplitudes, point, _, left = descend(
                objective, amplitudes, point, linear, restraint, prior.noise, 3 * _STEPS
            )
        cost, missing = score(objective, point)
        best = Optimum(point, objective, cost, missing, settled and left < _AT_REST and not missing)
        self.tracker.close(best)
        known = self._uncertainty(best, amplitudes, linear, prior)
        self.notes += self._remarks(known, prior, smoothness)
        fit = assess(self.polisher, self.observations, None, [best], known, None, self.notes)
        likelihood = self._likelihood(best, np.sqrt(known.variance))
        return replace(fit, _likelihood=likelihood)

    def _rescale(self, point: Point) -> None:
        """A unit of a field changes the times by half, as a factor of e in the diffusion does."""
        known, clocks = 1.0 * ~np.isnan(point.values), self.objective.clocks
        spread = np.linalg.norm(weighed(np.nan_to_num(point.values), known, clocks))
        for k, field in enumerate(self.modes.fields):
            if not field.positive:
                flat = next(self.slopes.probed(self.objective, np.zeros(self.modes.size), field))
                change = weighed(flat.values, known, clocks)
                most = max(np.abs(point.x[field.entries]).mean(), 1.0)
                scale = min(spread / 2 / max(np.linalg.norm(change), 1e-300), most) or most
                self.modes.fields[k] = field._replace(scale=float(scale))

    def _reweighted(self, objective: Objective, point: Point) -> Objective:
        if (weigh := ROBUST_WEIGHTS[self.loss]) is None:
            return objective
        misses = self.objective.weights * errors(objective, point)
        spread = max(1.4826 * np.nanmedian(np.abs(misses)), float(self.has_errors), 1e-300)
        weights = self.objective.weights * np.sqrt(weigh(np.nan_to_num(misses) / spread))
        return replace(objective, weights=weights)

    def _noises(self, objective: Objective, point: Point, linear: Linear) -> tuple[float, float]:
        """Far from the optimum a linear fit explains too much, and would lead to a rough map."""
        cost, count = score(objective, point)[0], max(linear.size, 1)
        signal = objective.signal()
        least = max(_OF_RESIDUALS**2 * cost / count, 1e-300)
        if self.has_errors:
            return max(least, 1.0), max(least, 1.0)
        least = max(least, _OF_SPREAD**2 * (signal @ signal) / count)
        return least, max(least, 4 * cost / count)

    def _uncertainty(
        self, best: Optimum, amplitudes: np.ndarray, linear: Linear, prior: Prior
    ) -> Uncertainty:
        """Under the even prior, which does not presume that the rest is as flat as it seems."""
        fields, covariance = self.modes.fields, posterior(linear, prior.variances, prior.noise)
        rank = round(np.sum(1 - covariance.diagonal() / prior.variances))
        sizes = self.modes.values(amplitudes)[0].copy()
        for field in (field for field in fields if not field.positive):
            sizes[field.entries] = field.scale
        stderr = sizes * np.sqrt(np.concatenate([f.variances(covariance).ravel() for f in fields]))
        stderr[unseen(self.modes, linear, prior.noise) | self._without_tissue()] = np.inf
        count, variance = len(stderr), 1.0 if self.has_errors else prior.noise
        removed = np.zeros(count, bool)
        method = self._checked(best, amplitudes, linear, prior)
        return Uncertainty(stderr, None, rank, linear.size - rank, variance, None, removed, method)

    def _without_tissue(self) -> np.ndarray:
        sheet = self.unknowns.model
        assert isinstance(sheet, Sheet)
        cells, marks = np.argwhere(sheet.tissue()) + 0.5, []
        for field in self.modes.fields:
            marks.append(np.ones(field.shape, bool))
            marks[-1][*(cells * field.shape / sheet.tissue().shape).astype(int).T] = False
        return np.concatenate([mark.ravel() for mark in marks])

    def _checked(self, best: Optimum, amplitudes: np.ndarray, linear: Linear, prior: Prior) -> str:
        """How well the stand-in gives the size of one exact tangent."""
        move = self.rng.normal(size=self.modes.size) * np.sqrt(prior.variances)
        move[[field.span.start for field in self.modes.fields]] = 0.0
        weights = best.objective.weights * ~np.isnan(best.point.values)
        patterns = np.concatenate([f.pattern(move[f.span]).ravel() for f in self.modes.fields])
        change = self.slopes.tangent(best.objective, amplitudes, patterns).values
        exact = np.linalg.norm(weighed(change, weights, best.objective.clocks))
        miss = abs(np.sqrt(max(move @ linear.normal @ move, 0.0)) - exact) / max(exact, 1e-300)
        return (
            "The standard errors allow for the smoothness. They come from the front's own "
            f"linearised motion, which gave the effect of a random change to {100 * miss:.2g} %."
            + " So they are not to be trusted." * bool(miss > 0.3)
            + " No covariance is kept."
        )

    def _remarks(self, known: Uncertainty, prior: Prior, smoothness: float) -> Iterator[str]:
        sheet = self.unknowns.model
        assert isinstance(sheet, Sheet)
        if self.outcomes is not None:
            yield "In a fit of a map, places that never fired are not used."
        for k, field in enumerate(field for field in self.modes.fields if field.is_map):
            strength, length = prior.of_map(k)
            length *= float(sheet.length) / field.shape[1]
            size = f"{strength:.0%}" if field.positive else f"{strength * field.scale:.2g}"
            if not smoothness:
                yield (
                    f"The smoothness of {field.name} is that which the data make most likely: it "
                    f"departs from its start by about {size}, over lengths of about {length:.2g}. "
                    "Anything much finer is blurred."
                )
            if len(field.waves) < np.prod(field.shape):
                yield f"{field.name} changes only in its {MOST_MODES:,} smoothest modes."
            yield _where_unseen(sheet, field, np.isinf(known.stderr[field.entries]))


def _where_unseen(sheet: Sheet, field: Field, blind: np.ndarray) -> str:
    if not blind.any():
        return f"The data bear on every part of {field.name}."
    labels, _ = ndimage.label(blind.reshape(field.shape), np.ones((3, 3)))
    boxes, sizes = ndimage.find_objects(labels), np.bincount(labels.ravel())[1:]
    height, width = float(sheet.spacing()) * np.array([sheet.rows, sheet.columns]) / field.shape
    regions = [
        f"{sizes[k]:,} within x = {width * x.start:.3g} to {width * x.stop:.3g}, "
        f"y = {height * y.start:.3g} to {height * y.stop:.3g}"
        for k in np.argsort(-sizes, kind="stable")[:_REGIONS]
        for y, x in [boxes[k]]
    ]
    return (
        f"The data say nothing of {blind.mean():.0%} of {field.name}, where its standard error is "
        f"inf and it only continues its surroundings. Entries: {'; '.join(regions)}"
        f"{'; and others' * (len(sizes) > _REGIONS)}."
    )
