"""From a fit's arguments to what it makes small."""

import numpy as np

from jaxwave.engine.settings import Choices, Settings
from jaxwave.errors import InputError
from jaxwave.infer.forward.parts import is_graph
from jaxwave.infer.forward.prediction import Predictor, predictor_for
from jaxwave.infer.forward.unknowns import Unknowns
from jaxwave.infer.networks.polisher import BYTES_PER_ENTRY, is_network_fit
from jaxwave.infer.networks.trials import Trials
from jaxwave.infer.observed.observations import Observations
from jaxwave.infer.search.objective import Objective
from jaxwave.infer.search.passes import is_map_fit
from jaxwave.infer.search.polish import MANY
from jaxwave.limits import require_memory
from jaxwave.media.fields import Spec
from jaxwave.media.model import Model
from jaxwave.media.parameters import as_arrays
from jaxwave.runs.identity.known import settings_for
from jaxwave.waves.find import leading_wave
from jaxwave.waves.wave import Wave

_PENALTY = Spec(shape="scalar", at_least=0)


def settings_with_runs(model: Model, choices: Choices) -> Settings:
    settings = as_arrays(settings_for(model, choices))
    settings.require_feasible(as_arrays(model))
    return as_arrays(settings.for_exploring(as_arrays(model), capped=choices.max_steps is None))


def settings_without_runs(model: Model, choices: Choices) -> Settings:
    for name in choices.given() + ['backend="native"'] * (choices.backend == "native"):
        raise InputError(f"{name} applies to runs, and with solve there are none.")
    return as_arrays(settings_for(model, choices))


def wave_of(solve: bool | Wave, unknowns: Unknowns, observations: Observations) -> Wave:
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


def objective_of(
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
    if not (of_maps := is_map_fit(unknowns, predictor)):
        _require_room(predictor, size, len(frame))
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
    # A map's penalty is on its modes.
    penalised = smoothness and not of_maps
    differences = unknowns.differences() if penalised else np.zeros((0, len(unknowns.start)))
    return Objective(
        predictor,
        observed.to_numpy(),
        weights,
        clocks,
        _PENALTY.accept("sparsity", sparsity) * (np.arange(size) < len(unknowns.start)),
        np.pad(np.sqrt(smoothness) * differences, [(0, 0), (0, corrections)]),
    )


def _require_room(predictor: Predictor, size: int, rows: int) -> None:
    entries = size * (rows + size)
    if size > MANY and is_network_fit(predictor, size):
        trials = Trials(predictor)
        # A graph can do without its Jacobian. Elsewhere each firing has met a link of its own.
        counts = np.bincount(trials.run)
        entries = 0 if is_graph(trials.model) else int(2 * counts @ np.minimum(counts, size))
    require_memory(
        BYTES_PER_ENTRY * entries,
        f"The Jacobian of {rows:,} observations by {size:,} unknowns",
        "Use fewer unknowns or rows.",
    )
