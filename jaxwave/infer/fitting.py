"""The stages of one fit, from its starts to its result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import optax

from jaxwave.engine.door import Backend
from jaxwave.engine.settings import Settings
from jaxwave.infer.assess import assess
from jaxwave.infer.forward.prediction import predictor_for
from jaxwave.infer.forward.unknowns import Unknowns
from jaxwave.infer.likelihood import Likelihood
from jaxwave.infer.networks.polisher import NetworkPolisher, is_network_fit
from jaxwave.infer.networks.selection import held_out, selected
from jaxwave.infer.observed.observations import Observations
from jaxwave.infer.reporting.uncertainty import (
    Uncertainty,
    doubts_of_bootstrap,
    resampler,
    uncertainty,
)
from jaxwave.infer.result import Fit
from jaxwave.infer.search.borders import reassigned
from jaxwave.infer.search.objective import Objective
from jaxwave.infer.search.optima import best_first
from jaxwave.infer.search.outcomes import Outcomes
from jaxwave.infer.search.passes import SheetPolisher, are_passes
from jaxwave.infer.search.points import Optimum
from jaxwave.infer.search.polish import MANY, Polisher
from jaxwave.infer.search.starts import Effort, first_guesses, promising_starts, to_polish
from jaxwave.infer.search.tracking import Tracker
from jaxwave.progress import Advance
from jaxwave.waves.wave import Wave


class Fitting:
    def __init__(
        self,
        unknowns: Unknowns,
        everything: Observations,
        objective: Objective,
        settings: Settings,
        wave: Wave | None,
        loss: str,
        rng: np.random.Generator,
        advance: Advance,
    ) -> None:
        self.unknowns, self.observations, self.objective = (
            unknowns,
            everything.measured(),
            objective,
        )
        self.settings, self.wave, self.loss = settings, wave, loss
        self.rng, self.advance, self.notes = rng, advance, list[str]()
        self.has_errors, size = "error" in self.observations.frame, len(objective.sparsity)
        self.tracker = Tracker(objective, lambda news: advance(0, news))
        self.polisher = Polisher(unknowns, size, settings.takes_steps, self.tracker)
        if is_network_fit(objective.predictor, size):
            self.polisher = NetworkPolisher(unknowns, objective, self.tracker)
        elif are_passes(objective.predictor):
            self.polisher = SheetPolisher(unknowns, objective, self.tracker)
        self.outcomes = None
        if everything.is_outcome.any():
            presence, _ = predictor_for(unknowns, everything, settings, wave, presence=True)
            self.outcomes = Outcomes(everything, presence, self.polisher)

    def backend(self) -> Backend:
        if self.outcomes is None or self.objective.predictor.parts:
            return self.objective.predictor.backend()
        return self.outcomes.required()[0].backend()

    def result(
        self, effort: Effort, optimizer: optax.GradientTransformation, selects: bool, bootstrap: int
    ) -> Fit:
        objective, table = self.objective, None
        removed = np.zeros(len(objective.sparsity), bool)
        if selects:
            trials, held = held_out(objective, self.observations.runs, self.rng)
            training = replace(objective, weights=objective.weights * ~held)
            trained = self._searched(training, effort, optimizer)[0]
            best, removed, table, note = selected(
                self.polisher, objective, trials, held, trained, self._polished
            )
            optima, self.notes = [best], [note]
            self.advance(1)
        else:
            optima = self._searched(objective, effort, optimizer)
        with self.polisher.holding(removed):
            optima = self._honouring(self._reassigned(optima))
            self.tracker.close(best := optima[0])
            known = uncertainty(self.polisher, best, self.has_errors, removed)
            self.advance(1)
            samples = self._refitted(best, known, bootstrap)
        if objective.sparsity.any() or len(objective.roughness):
            self.notes.append(
                "Penalties shift the estimate, but ranks and standard errors are the data's alone."
            )
        fit = assess(
            self.polisher, self.observations, self.outcomes, optima, known, samples, self.notes
        )
        likelihood = self._likelihood(best, np.sqrt(known.variance))
        return replace(fit, held_out=table, _likelihood=likelihood)

    def so_far(self) -> Fit | None:
        """With no further run."""
        if (best := self.tracker.best) is None:
            return None
        known = Uncertainty.unknown(self.polisher.count)
        fit = assess(self.polisher, self.observations, None, [best], known, None, [], stopped=True)
        return replace(fit, _likelihood=self._likelihood(best, np.nan))

    def _polished(
        self, objective: Objective, x: np.ndarray, known: Sequence[Optimum] = ()
    ) -> Optimum:
        point = self.polisher.at(objective, x)
        return self.polisher.robustly(objective, point, self.loss, self.has_errors, known)

    def _searched(
        self, objective: Objective, effort: Effort, optimizer: optax.GradientTransformation
    ) -> list[Optimum]:
        polisher, unknowns, size = self.polisher, self.unknowns, len(objective.sparsity)
        given, found = first_guesses(unknowns, self.observations), unknowns.start[None]
        alone = effort.starts == 1 and not effort.steps and size > MANY
        if alone and isinstance(polisher, NetworkPolisher) and polisher.on_graph:
            found = polisher.alive()[None]
            self.advance(1)
        elif len(objective.observed):
            found = promising_starts(
                objective, unknowns, given, effort, optimizer, self.rng, self.advance
            )
        optima: list[Optimum] = []
        for batch in to_polish(given, found, effort, size):
            for x in batch:
                optima.append(self._polished(objective, x, optima))
            self.advance(1)
        return best_first(optima, objective, self.loss)

    def _reassigned(self, optima: list[Optimum]) -> list[Optimum]:
        def improved(moved: Observations, best: Optimum) -> Optimum | None:
            predictor, _ = predictor_for(self.unknowns, moved, self.settings, self.wave)
            other = self._polished(replace(self.objective, predictor=predictor), best.point.x)
            return (
                None if best_first([best, other], self.objective, self.loss)[0] is best else other
            )

        model = self.unknowns.model
        self.observations, best = reassigned(model, self.observations, optima[0], improved)
        if best is optima[0]:
            return optima
        self.objective = replace(self.objective, predictor=best.objective.predictor)
        return [best]

    def _honouring(self, optima: list[Optimum]) -> list[Optimum]:
        if self.outcomes is None:
            return optima
        optima = self.outcomes.honoured(optima, lambda x: self._polished(self.objective, x))
        best, *others = best_first(optima, self.objective, self.loss)
        return [self.outcomes.centred(best), *others]

    def _refitted(self, best: Optimum, known: Uncertainty, count: int) -> np.ndarray | None:
        if not count or best.missing:
            return None
        if (draw := resampler(best, known, self.has_errors, self.rng)) is None:
            self.notes.append(
                "There is no bootstrap, because nothing shows how noisy the data are."
            )
            return None
        samples, short = [], 0
        for _ in range(count):
            refit = self.polisher.polish(draw(), best.point)
            refit = refit if self.outcomes is None else self.outcomes.held(refit, best.point.x)
            samples.append(refit.point.x[: self.polisher.count])
            short += not refit.converged
            self.advance(1)
        if short:
            self.notes.append(f"{short} of the {count} bootstrap fits stopped short of a minimum.")
        self.notes += doubts_of_bootstrap(best, known, self.has_errors, count)
        return np.array(samples)

    def _likelihood(self, best: Optimum, noise: float) -> Likelihood | None:
        if not len(best.objective.observed):
            return None
        outcomes = () if self.outcomes is None else self.outcomes.required()
        x, count = best.point.x, self.polisher.count
        return Likelihood(best.objective, x, count, float(noise), self.settings.identity, *outcomes)
