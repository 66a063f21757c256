"""Parameters with error bars, from a table of what was observed."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import numpy as np
import optax
from jax.typing import ArrayLike
from threadpoolctl import threadpool_limits

from jaxwave.engine import door
from jaxwave.engine.scope import scope
from jaxwave.engine.settings import Choices, SolverObject
from jaxwave.errors import InputError, unknown
from jaxwave.files.table import Source
from jaxwave.infer.fitting import Fitting
from jaxwave.infer.forward.prediction import Predictor
from jaxwave.infer.forward.unknowns import Bounds, Unknowns
from jaxwave.infer.maps.fitting import LEVELS, MapFitting
from jaxwave.infer.observed.observations import Observations, Reading, read_observations
from jaxwave.infer.pacing import Stimuli, paced, unpaced
from jaxwave.infer.problem import objective_of, settings_with_runs, settings_without_runs, wave_of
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
    data: Source,
    free: Sequence[str] | str,
    *,
    bounds: Bounds | None = None,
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
    """Estimate a model's parameters from measured outputs or arrival times, with their errors.

    It minimises the sum of squared residuals, each divided by its error if the table has errors.
    Each trial of arrivals has its own unknown time origin. Read the result's `notes`: they say what
    the data leave open, and how the table was understood.

    Args:
        model: gives the first guess and the shape of each free parameter, and all other values.
        data: a text, xlsx or npy file, a DataFrame or a dict of columns. It has a column for each
            measured output (`speed`, and perhaps `speed_error`), or else arrivals (`node` or
            `position`, `time`, and perhaps `trial`). A column named after a parameter sets it for
            its row. A speed of 0, `propagates` false or a time of -1 or inf says that the wave
            failed there. A `Sheet` takes arrivals at `x` and `y`, a table of a signal with a row
            for each cell and frame, or images of arrival times.
        free: the names of the parameters to fit, such as "J", "weights" or "weights.0".
        bounds: for some of those names, (lowest, highest), within their own ranges. None leaves
            that side open.
        solve: predict speeds, periods and widths from a solved travelling wave, in place of runs.
            True takes the fastest stable wave; or give one from `find_waves`.
        loss: "squares", or against outliers "huber" or "cauchy".
        sparsity: this times the sum of the free entries' sizes is added to the cost. With "auto",
            held-out trials decide which entries of the free arrays are 0.
        smoothness: this times the sum of the squared differences of neighbouring entries is added
            to the cost. With 0, a sheet's map gets the smoothness that the data make most likely.
        bootstrap: how many fits to resampled data give the intervals. With 0, the standard errors
            give them.
        starts: how many first guesses are tried. By default, as many as suit the model's cost.
        steps: how many steps of the `optimizer` each start takes, before Levenberg-Marquardt
            refines the best. By default, as many as suit the model's cost.
        optimizer: any from optax. By default, Adam.
        seed: for the random starts, the held-out trials and the bootstrap.
        progress: whether to show a progress bar.
        columns: the columns' names in order, if the table has no header that is understood. "wide"
            means a row for each wave and a column for each node, and "image" an image of times.
        time_unit: the unit of times whose header has none, such as "s".
        sheet: which sheet of a workbook to read, if several hold something.
        spacing: the distance between nodes or the size of a pixel, such as "100um", or a number if
            the table's positions have no unit.
        first_node: the table's number for node 0.
        direction: "forward" or "backward", to use only those rows of a `direction` column.
        positions: a table of where each electrode or node is.
        signal: the column of the cells' signal, or "-name" if a wave lowers it.
        stimuli: for each trial, by its label or in order, the stimuli that it adds to the model's.
        solver: as for `measure`.
        dt: the time step, as for `measure`.
        rtol: an adaptive solver's relative tolerance, as for `measure`.
        atol: its absolute tolerance.
        max_steps: the most steps that one run may take.
        backend: "native" (compiled C, on a CPU), "xla", or "auto" for the faster one that can run.

    Returns:
        The estimate with its errors, the fitted model and the residuals. Print it for a report.

    Raises:
        InputError: if an argument or the table cannot be used. It names the cause.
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
