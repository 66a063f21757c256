"""Parameters with error bars, from a table of what was observed."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import optax
from jax.typing import ArrayLike

from jaxwave.engine import door
from jaxwave.engine.scope import scope
from jaxwave.engine.settings import Choices, Settings, SolverObject
from jaxwave.errors import InputError, unknown
from jaxwave.infer.assess import assess
from jaxwave.infer.borders import reassigned
from jaxwave.infer.columns import Source
from jaxwave.infer.hints import guess_from
from jaxwave.infer.objective import Objective
from jaxwave.infer.observations import Observations, Reading, read_observations
from jaxwave.infer.optima import best_first
from jaxwave.infer.outcomes import Outcomes
from jaxwave.infer.points import Optimum
from jaxwave.infer.polish import ROBUST_WEIGHTS, Polisher
from jaxwave.infer.prediction import predictor_for
from jaxwave.infer.result import Fit
from jaxwave.infer.search import ADAM, Effort, promising_starts
from jaxwave.infer.uncertainty import doubts_of_bootstrap, resampler, uncertainty
from jaxwave.infer.unknowns import Unknowns
from jaxwave.limits import require_memory
from jaxwave.media.fields import Spec, as_count, is_traced
from jaxwave.media.model import Model, require_model
from jaxwave.media.parameters import as_arrays
from jaxwave.progress import progress_bar
from jaxwave.runs.identity.known import settings_for
from jaxwave.waves.find import leading_wave
from jaxwave.waves.wave import Wave

_PENALTY = Spec(shape="scalar", at_least=0)


def fit(
    model: Model,
    data: Any,
    free: Sequence[str] | str,
    *,
    bounds: Mapping[str, Any] | None = None,
    solve: bool | Wave = False,
    loss: str = "squares",
    sparsity: float = 0.0,
    smoothness: float = 0.0,
    bootstrap: int = 0,
    starts: int | None = None,
    steps: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    seed: int = 0,
    progress: bool = True,
    columns: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    sheet: str | None = None,
    spacing: float | str | None = None,
    first_node: int | None = None,
    direction: str | None = None,
    positions: Source | None = None,
    solver: str | SolverObject | None = None,
    dt: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    backend: str = "auto",
) -> Fit:
    """Fit the `free` parameters of `model`, which gives their shapes and a first guess.

    Args:
        data: a file or DataFrame with a column for each measured output (`speed`, and perhaps
            `speed_error`), or with arrivals (`node` or `position`, `time`, and perhaps `trial`).
            A column named after a parameter sets it for its row. A speed of 0, `propagates` false
            or a time of -1 or inf says that the wave failed there.
        free: names such as "J", "weights" or "weights.0".
        bounds: (lowest, highest) for some of them, within their own ranges.
        solve: predict speeds, periods and widths from a solved wave in place of runs: the fastest
            stable one, or one from `find_waves`.
        loss: "squares", or against outliers "huber" or "cauchy".
        sparsity, smoothness: these times the sum of |values|, and of the squared differences of
            neighbouring entries, are added to the sum of squared residuals.
        bootstrap: how many resampled fits give the intervals; with 0, the standard errors do.
        starts, steps, optimizer: how many starts take how many steps of which optax optimiser,
            before the best are polished. By default, as many as suit the model's cost, with Adam.
        columns, time_unit, sheet, spacing, first_node, direction, positions: what a table may
            leave open; see docs/tables.md.
        solver, dt, rtol, atol, max_steps: as for `measure`.
        backend: "native" (compiled C, on a CPU), "xla", or "auto" for the faster one that can run.
    """
    require_model(model)
    if is_traced(model):
        raise InputError("fit cannot be traced. Under jit, vmap or grad, use measure.")
    if loss not in ROBUST_WEIGHTS:
        raise unknown("loss", loss, ROBUST_WEIGHTS)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError(
            f"optimizer must come from optax, as optax.adam(0.05), not {optimizer!r:.40}."
        )
    bootstrap = as_count("bootstrap", bootstrap, 0)
    rng = np.random.default_rng(as_count("seed", seed, 0))
    unknowns = Unknowns(model, free, bounds)
    reading = Reading(columns, time_unit, sheet, spacing, first_node, direction, positions)
    everything = read_observations(model, data, reading)
    observations = everything.measured()
    choices = Choices(solver, dt, rtol, atol, max_steps, backend)
    if solve is False:
        settings, wave = _settings(model, choices), None
    else:
        settings = _settings_without_runs(model, choices)
        wave = _wave(solve, unknowns, everything)
    objective = _objective(unknowns, observations, settings, wave, sparsity, smoothness)
    size, has_errors = len(objective.sparsity), "error" in observations.frame
    effort = _effort(settings, size, starts, steps, optimizer)
    polisher = Polisher(unknowns, size, costly=settings.takes_steps)
    given, notes = _first_guesses(unknowns, observations), list[str]()
    outcomes, predictor = None, objective.predictor
    if everything.is_outcome.any():
        presence, _ = predictor_for(unknowns, everything, settings, wave, presence=True)
        outcomes = Outcomes(everything, presence, polisher)
        predictor = predictor if predictor.parts else presence

    def polished(objective: Objective, x: np.ndarray, known: Sequence[Optimum] = ()) -> Optimum:
        return polisher.robustly(objective, polisher.at(objective, x), loss, has_errors, known)

    def improved(moved: Observations, best: Optimum) -> Optimum | None:
        other = objective.changed(predictor=predictor_for(unknowns, moved, settings, wave)[0])
        winner = best_first([best, polished(other, best.point.x)], objective, loss)[0]
        return None if winner is best else winner

    stages = 1 + bool(effort.steps) + effort.polished + bootstrap
    bar = progress_bar(f"Fitting {model.title()}", stages, progress, "stages")
    with door.placed(backend), scope(settings.identity), bar as advance:
        chosen = None if wave else predictor.backend()
        found = unknowns.start[None]
        if len(observations.frame):
            found = promising_starts(
                objective, unknowns, given, effort, optimizer or ADAM, rng, advance
            )
        optima: list[Optimum] = []
        for batch in _to_polish(given, found, effort, size):
            for x in batch:
                optima.append(polished(objective, x, optima))
            advance(1)
        optima = best_first(optima, objective, loss)
        observations, best = reassigned(model, observations, optima[0], improved)
        if best is not optima[0]:
            optima, objective = [best], objective.changed(predictor=best.objective.predictor)
        if outcomes is not None:
            optima = outcomes.honoured(optima, lambda x: polished(objective, x))
            optima = best_first(optima, objective, loss)
            optima[0] = outcomes.centred(optima[0])
        best = optima[0]
        scales = polisher.scales(objective, best.point.x)
        known = uncertainty(best, scales, polisher.count, has_errors, settings.takes_steps)
        samples = None
        if bootstrap and not best.missing:
            draw = resampler(best, known, has_errors, rng)
            samples = _refitted(polisher, outcomes, best, draw, bootstrap, advance, notes)
            if samples is not None:
                notes += doubts_of_bootstrap(best, known, has_errors, bootstrap)
        if sparsity or smoothness:
            notes.append(
                "Penalties shift the estimate, but ranks and standard errors are the data's alone."
            )
        result = assess(polisher, observations, outcomes, optima, known, samples, notes)
    if chosen is None:
        return result
    return dataclasses.replace(result, backend=chosen.name, backend_reason=chosen.reason)


def _refitted(
    polisher: Polisher,
    outcomes: Outcomes | None,
    best: Optimum,
    draw: Callable[[], dict[str, np.ndarray]] | None,
    count: int,
    advance: Callable[[int], None],
    notes: list[str],
) -> np.ndarray | None:
    if draw is None:
        notes.append("There is no bootstrap, because nothing shows how noisy the data are.")
        return None
    samples, short = [], 0
    for _ in range(count):
        refit = polisher.polish(best.objective.changed(**draw()), best.point)
        refit = refit if outcomes is None else outcomes.held(refit, best.point.x)
        samples.append(refit.point.x[: polisher.count])
        short += not refit.converged
        advance(1)
    if short:
        notes.append(f"{short} of the {count} bootstrap fits stopped short of a minimum.")
    return np.array(samples)


def _settings(model: Model, choices: Choices) -> Settings:
    settings = as_arrays(settings_for(model, choices))
    settings.require_feasible(as_arrays(model))
    return as_arrays(settings.for_exploring(as_arrays(model), capped=choices.max_steps is None))


def _settings_without_runs(model: Model, choices: Choices) -> Settings:
    for name in choices.given() + ['backend="native"'] * (choices.backend == "native"):
        raise InputError(f"{name} applies to runs, and with solve there are none.")
    return as_arrays(settings_for(model, choices))


def _wave(solve: bool | Wave, unknowns: Unknowns, observations: Observations) -> Wave:
    if not (solve is True or isinstance(solve, Wave)):
        raise InputError(f"solve must be true, false or a wave from find_waves, not {solve!r:.40}.")
    if observations.are_arrivals:
        raise InputError("A solved wave has outputs such as its speed, but no arrival times.")
    model = unknowns.model
    wave = solve if solve is not True else leading_wave(model) or leading_wave(model.at_defaults())
    if wave is None:
        raise InputError(f"{model.title()} has no wave to start from. Give other starting values.")
    wave.tracker.floats(model)
    return wave


def _objective(
    unknowns: Unknowns,
    observations: Observations,
    settings: Settings,
    wave: Wave | None,
    sparsity: float,
    smoothness: float,
) -> Objective:
    frame = observations.frame
    predictor, corrections = predictor_for(unknowns, observations, settings, wave)
    size = len(unknowns.start) + corrections
    require_memory(64 * size * (len(frame) + size), "This fit", "Use fewer unknowns or rows.")
    observed, weights, clocks = frame.observed, np.ones(len(frame)), None
    if observations.are_arrivals and len(frame):
        # A clock that started long before its trial would cost digits.
        observed = observed - observed.groupby(frame.clock).transform("min")
        clocks = frame.clock.to_numpy()
    if "error" in frame:
        weights = 1 / frame.error.to_numpy()
    elif frame.quantity.nunique() > 1:
        # Outputs of different kinds count by their relative errors.
        typical = observed.abs().groupby(frame.quantity).transform("mean").to_numpy()
        weights = 1 / np.where(typical > 0, typical, 1.0)
    smoothness = _PENALTY.accept("smoothness", smoothness)
    differences = unknowns.differences() if smoothness else np.zeros((0, len(unknowns.start)))
    return Objective(
        predictor,
        observed.to_numpy(),
        weights,
        clocks,
        _PENALTY.accept("sparsity", sparsity) * (np.arange(size) < len(unknowns.start)),
        np.pad(np.sqrt(smoothness) * differences, [(0, 0), (0, corrections)]),
    )


def _effort(
    settings: Settings,
    size: int,
    starts: int | None,
    steps: int | None,
    optimizer: optax.GradientTransformation | None,
) -> Effort:
    effort = Effort(starts=32, draws=8, steps=150, polished=8)
    if settings.takes_steps:
        # A run's derivative gains far more in the polish than in a gradient step.
        descent = 8 * (optimizer is not None)
        # Among many unknowns, chance finds no better start.
        effort = Effort(4, 4, descent, 3) if size <= 12 else Effort(1, 16, descent, 1)
    if starts is not None:
        starts = as_count("starts", starts)
        effort = effort._replace(
            starts=starts, polished=min(starts, max(effort.polished, starts // 4))
        )
    return effort if steps is None else effort._replace(steps=as_count("steps", steps, 0))


def _first_guesses(unknowns: Unknowns, observations: Observations) -> list[np.ndarray]:
    """The user's start, and whatever the model can work out from arrivals directly."""
    model, frame, guess = unknowns.model, observations.frame, None
    if observations.are_arrivals and "node" in frame and len(frame) and not observations.conditions:
        first = frame[frame.firing == 0]
        times = np.full((frame.clock.max() + 1, first.node.max() + 1), np.nan)
        times[first.clock, first.node] = first.observed
        guess = guess_from(model, times)
    return [unknowns.start] + ([] if guess is None else [unknowns.vector(guess)])


def _to_polish(given: list, found: np.ndarray, effort: Effort, size: int) -> list[list[np.ndarray]]:
    """The best starts, and then those unlike them, which may lead to other optima."""
    chosen = list(found[: (effort.polished + 1) // 2])
    rest = list(found[(effort.polished + 1) // 2 :])
    scale = np.abs(found).mean(axis=0) + 1e-300
    while rest and len(chosen) < effort.polished:
        distances = [min(np.abs((x - other) / scale).max() for other in chosen) for x in rest]
        chosen.append(rest.pop(next((k for k, far in enumerate(distances) if far > 0.2), 0)))
    batches = [[x] for x in chosen]
    if effort.starts > 1:
        # The user's start goes first, so that it wins a tie.
        batches[0] = [*(np.pad(x, (0, size - len(x))) for x in given), *batches[0]]
    return batches
