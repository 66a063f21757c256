"""Parameters with error bars, from a table of what was observed."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import optax
from jax.typing import ArrayLike
from threadpoolctl import threadpool_limits

from jaxwave.engine import door
from jaxwave.engine.scope import scope
from jaxwave.engine.settings import Choices, SolverObject
from jaxwave.errors import InputError, unknown
from jaxwave.infer.fitting import Fitting
from jaxwave.infer.forward.prediction import Predictor
from jaxwave.infer.forward.unknowns import Unknowns
from jaxwave.infer.maps.fitting import LEVELS, MapFitting
from jaxwave.infer.observed.observations import Observations, Reading, read_observations
from jaxwave.infer.pacing import Stimuli, paced, unpaced
from jaxwave.infer.problem import objective_of, settings_with_runs, settings_without_runs, wave_of
from jaxwave.infer.recordings.columns import Source
from jaxwave.infer.result import Fit, FitInterrupted
from jaxwave.infer.search.passes import are_passes, is_map_fit
from jaxwave.infer.search.polish import ROBUST_WEIGHTS
from jaxwave.infer.search.starts import ADAM, effort_for
from jaxwave.media.fields import as_count, is_traced
from jaxwave.media.model import Model, require_model
from jaxwave.progress import progress_bar
from jaxwave.waves.wave import Wave


def fit(
    model: Model,
    data: Any,
    free: Sequence[str] | str,
    *,
    bounds: Mapping[str, Any] | None = None,
    solve: bool | Wave = False,
    loss: str = "squares",
    sparsity: float | Literal["auto"] = 0.0,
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
    signal: str | None = None,
    stimuli: Stimuli | None = None,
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
            or a time of -1 or inf says that the wave failed there. A sheet takes arrivals at `x`
            and `y`, tracked cells, or images of times; see docs/sheet-fits.md.
        free: names such as "J", "weights" or "weights.0".
        bounds: (lowest, highest) for some of them, within their own ranges.
        solve: predict speeds, periods and widths from a solved wave in place of runs: the fastest
            stable one, or one from `find_waves`.
        loss: "squares", or against outliers "huber" or "cauchy".
        sparsity, smoothness: these times the sum of |values|, and of the squared differences of
            neighbouring entries, are added to the sum of squared residuals. With
            `sparsity="auto"`, held-out trials decide which entries of the free arrays are 0.
            A sheet's map with no `smoothness` gets that which the data make most likely.
        bootstrap: how many resampled fits give the intervals; with 0, the standard errors do.
        starts, steps, optimizer: how many starts take how many steps of which optax optimiser,
            before the best are polished. By default, as many as suit the model's cost, with Adam.
        columns, time_unit, sheet, spacing, first_node, direction, positions: what a table may
            leave open; see docs/tables.md.
        signal: the column of tracked cells' signal, or "-name" if a wave lowers it.
        stimuli: for each trial, by its label or in order, what it adds to those of the model.
        solver, dt, rtol, atol, max_steps: as for `measure`.
        backend: "native" (compiled C, on a CPU), "xla", or "auto" for the faster one that can run.

    Raises:
        KeyboardInterrupt: on Ctrl-C. Its `fit` is the best point so far, if there is one yet.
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
    given, unknowns = model, Unknowns(model, free, bounds)
    reading = Reading(columns, time_unit, sheet, spacing, first_node, direction, positions, signal)
    everything = read_observations(model, data, reading)
    if stimuli is not None:
        unknowns.model, everything = paced(model, everything, stimuli)
        model = unknowns.model
    choices = Choices(solver, dt, rtol, atol, max_steps, backend)
    if solve is False:
        settings, wave = settings_with_runs(model, choices), None
    else:
        settings = settings_without_runs(model, choices)
        wave = wave_of(solve, unknowns, everything)
    if selects := isinstance(sparsity, str):
        _require_selectable(sparsity, unknowns)
    penalty = 0.0 if isinstance(sparsity, str) else sparsity
    objective = objective_of(unknowns, everything.measured(), settings, wave, penalty, smoothness)
    effort = effort_for(settings, len(objective.sparsity), starts, steps, optimizer)

    stages = 2 + bool(effort.steps) + effort.polished + selects + bootstrap
    if of_maps := is_map_fit(unknowns, objective.predictor):
        idle = {"sparsity": sparsity, "bootstrap": bootstrap, "starts": starts, "steps": steps}
        _require_for_maps(everything, objective.predictor, idle | {"optimizer": optimizer})
        stages = len(LEVELS)
    bar = progress_bar(f"Fitting {model.title()}", stages, progress, "stages")
    # The threads of BLAS gain little here, and spin while the runs need the cores.
    threads = threadpool_limits(1, "blas")
    with threads, door.placed(backend), scope(settings.identity), bar as advance:
        kind = MapFitting if of_maps else Fitting
        fitting = kind(unknowns, everything, objective, settings, wave, loss, rng, advance)
        chosen, stopped = None if wave else fitting.backend(), False
        try:
            if isinstance(fitting, MapFitting):
                result = fitting.smooth_result(float(smoothness))
            else:
                result = fitting.result(effort, optimizer or ADAM, selects, bootstrap)
        except KeyboardInterrupt:
            if (so_far := fitting.so_far()) is None:
                raise
            result, stopped = so_far, True
    if chosen is not None:
        result = dataclasses.replace(result, backend=chosen.name, backend_reason=chosen.reason)
    if stimuli is not None:
        result = unpaced(result, given)
    if stopped:
        raise FitInterrupted(result)
    return result


def _require_for_maps(
    observations: Observations, predictor: Predictor, options: dict[str, object]
) -> None:
    if not are_passes(predictor):
        raise InputError(
            "When a map is free, no column can change the mesh or move a signal, though one can "
            "move a Bump. Give each trial its own signal with stimuli=."
        )
    for name in (name for name, value in options.items() if value):
        raise InputError(f"{name} does not apply when a sheet's map is free.")
    if later := int((observations.frame.firing > 0).sum()):
        raise InputError(
            f"A map is fitted to first firings, but {later:,} arrivals follow another at the same "
            "place. Give each wave a trial of its own."
        )


def _require_selectable(sparsity: object, unknowns: Unknowns) -> None:
    if sparsity != "auto":
        raise InputError(f'sparsity must be a number or "auto", not {sparsity!r:.40}.')
    if not unknowns.removable().any():
        raise InputError('sparsity="auto" needs a free array, such as weights, that may hold a 0.')
