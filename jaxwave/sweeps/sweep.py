"""A model's outputs at every point of a grid or a table."""

import contextlib
import functools
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr
from jax.typing import ArrayLike

from jaxwave.engine.settings import Choices, SolverObject
from jaxwave.errors import InputError
from jaxwave.media.fields import as_count, as_flag
from jaxwave.media.model import Model, require_model
from jaxwave.media.parameters import plain
from jaxwave.observe import readout_of
from jaxwave.progress import progress_bar
from jaxwave.runs.accuracy import FINER_MEANING, FINER_STATUS, error_meaning, error_name
from jaxwave.runs.family import Family
from jaxwave.runs.identity.known import settings_for
from jaxwave.sweeps import batches
from jaxwave.sweeps.hosts.cluster import Cluster
from jaxwave.sweeps.hosts.devices import in_precision, precision_of
from jaxwave.sweeps.hosts.workers import Threads
from jaxwave.sweeps.jobs import backends
from jaxwave.sweeps.jobs.boundary import Bisecting, Boundary
from jaxwave.sweeps.jobs.estimating import Estimating, JobMaker
from jaxwave.sweeps.jobs.gradients import Differentiating, Gradient
from jaxwave.sweeps.jobs.measuring import Measuring, require_room
from jaxwave.sweeps.points.grid import Grid
from jaxwave.sweeps.points.samples import columns_of
from jaxwave.sweeps.store.identity import identity_of
from jaxwave.sweeps.store.results import InMemory, Layout, Results, Variable

if TYPE_CHECKING:
    from distributed import Client

    from jaxwave.sweeps.store.writing import Store


def sweep(
    model: Model,
    over: Mapping[str, npt.ArrayLike] | None = None,
    *,
    points: pd.DataFrame | Mapping[str, npt.ArrayLike] | str | os.PathLike | None = None,
    seeds: int | None = None,
    gradient: str | None = None,
    wrt: Sequence[str] | str | None = None,
    boundary: Mapping[str, tuple[float, float]] | None = None,
    tolerance: float | None = None,
    store: str | os.PathLike | None = None,
    client: "Client | None" = None,
    device: str | None = None,
    precision: str | None = None,
    backend: str = "auto",
    batch_size: int | None = None,
    progress: bool = True,
    solver: str | SolverObject | None = None,
    dt: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    errors: bool = False,
) -> xr.Dataset:
    """`measure` at every combination of the values in `over`, the rows of `points` and the seeds.

    The runs go in batches, on all cores or devices. A point that is invalid or diverges gets its
    `status` and spoils no other. A sweep cannot be traced; under `jit` or `grad`, use `measure`.

    Args:
        model: it gives the values of all that is not swept.
        over: values for each parameter ("J"), entry ("weights.0") or part ("stimulus.omega").
            Each becomes an axis of the grid, as in `{"J": [0.1, 0.2], "nodes": [50, 100]}`.
        points: a DataFrame, dict or file with a column for each parameter; see also `sobol`.
            Its rows lie along one more axis, `point`.
        seeds: how many times to repeat each point, with seeds counted on from the model's.
        gradient, wrt: an output whose derivatives to keep too, as in `dspeed_dJ`, and in which
            parameters; by default, the swept floats.
        boundary, tolerance: in place of the outputs, find where propagation fails between one
            parameter's two ends, to this tolerance; by default, a thousandth of the range.
        store: a Zarr folder that takes the results as they come. The same call resumes it.
        client: a Dask client, whose workers do the work.
        device: "cpu", "gpu" or "tpu"; by default JAX's own choice. All of that kind are used.
            With OpenCL also "opencl:0" or "opencl:0,2", from `devices()`; by default the best.
        precision: "double" or "single", for 64-bit or 32-bit floats; by default, as JAX is set.
        backend: "native" (compiled C, on a CPU), "xla", "auto" for the faster of these that can
            run, or "opencl".
        batch_size: runs computed together. It changes memory and speed, not results.
        progress: whether to show progress on standard error.
        solver, dt, rtol, atol, max_steps, errors: as for `measure`.

    Returns:
        An xarray Dataset with a dimension for each axis, and a variable for each output and for
        `status`. Its attributes name the model, settings, backend and versions. With `boundary`,
        the variables are that parameter, and the nearest values `propagates_at` and `fails_at`.
    """
    require_model(model)
    precision, errors = precision_of(precision), as_flag("errors", errors)
    batch_size = None if batch_size is None else as_count("batch_size", batch_size)
    with in_precision(precision), contextlib.ExitStack() as stack:
        grid = _grid(model, over, points, seeds)
        settings = settings_for(model, Choices(solver, dt, rtol, atol, max_steps, backend))
        question = _question(grid, gradient, wrt, boundary, tolerance)
        families = grid.families(
            settings, question.axis if isinstance(question, Boundary) else None
        )
        grid.require_precision(settings, families)
        valid = [family for family in families if family is not None]
        for family in valid:
            require_room(family)
        variables = _variables(valid, question, errors)
        described = settings.describe() | _described(question) | ({"errors": 1} if errors else {})

        workers = Threads() if client is None else Cluster(client, model)
        stack.callback(workers.close)
        chosen = workers.ask(
            backends.choose, backend, valid, device, precision, gradient is not None
        )._replace(machines=workers.machines())
        counts = grid.group_counts()
        jobs = [
            None if family is None else _job(question, errors)(family, chosen, count, batch_size)
            for family, count in zip(families, counts, strict=True)
        ]
        active = [job for job in jobs if job is not None]
        layout = Layout(grid, variables, _attributes(model, described, active))
        slab = layout.slab_shape(
            max(job.units_a_point for job in active), max(job.units_a_task for job in active)
        )
        if store is None:
            results: Results = InMemory(layout, slab)
        else:
            results = stack.enter_context(_store(store, layout, slab, valid, described))

        workers.start(active)
        total = sum(n * job.units_a_point for job, n in zip(jobs, counts, strict=True) if job)
        title, unit = f"{model.title()} on {chosen.name}", "points" if question else "runs"
        with progress_bar(title, total, progress, unit) as advance:
            batches.compute(grid, jobs, workers, results, advance)
        return results.dataset()


def _grid(
    model: Model, over: Mapping[str, npt.ArrayLike] | None, points: object, seeds: int | None
) -> Grid:
    over = {} if over is None else over
    if not isinstance(over, Mapping):
        raise InputError(
            "over must map parameter names to values, as in {'J': [0.1, 0.2]}. "
            "A table goes in points."
        )
    if seeds is not None:
        if "seed" not in model.specs():
            raise InputError(f"{model.title()} draws nothing at random, so it has no seeds.")
        if "seed" in over:
            raise InputError("Give seeds or an axis of seeds, not both.")
        over = {**over, "seed": model.parameters()["seed"] + np.arange(as_count("seeds", seeds))}
    return Grid(model, over, {} if points is None else columns_of(model, points))


def _question(
    grid: Grid,
    gradient: str | None,
    wrt: Sequence[str] | str | None,
    boundary: Mapping[str, tuple[float, float]] | None,
    tolerance: float | None,
) -> Gradient | Boundary | None:
    """What is asked at each point, if not just the outputs."""
    if wrt is not None and gradient is None:
        raise InputError("wrt needs gradient, which names the output.")
    if tolerance is not None and boundary is None:
        raise InputError("tolerance is for a boundary. A solver's are rtol and atol.")
    if boundary is None:
        return None if gradient is None else Gradient.of(grid, gradient, wrt)
    if gradient is not None:
        raise InputError("A boundary has no gradient, so ask for one or the other.")
    return Boundary.of(grid, boundary, tolerance, jnp.result_type(float))


def _job(question: Gradient | Boundary | None, errors: bool = False) -> JobMaker:
    if errors:
        return functools.partial(Estimating, _job(question))
    if isinstance(question, Boundary):
        return functools.partial(Bisecting, question)
    return Measuring if question is None else functools.partial(Differentiating, question)


def _described(question: Gradient | Boundary | None) -> dict[str, object]:
    described: dict[str, object] = {"float_type": jnp.result_type(float).name}
    if isinstance(question, Gradient):
        described["gradient"] = " ".join(question.names())
    if isinstance(question, Boundary):
        described["boundary"] = json.dumps({question.axis.name: question.axis.values.tolist()})
        described |= {"tolerance": question.tolerance, "runs_per_point": 2 + question.halvings}
    return described


def _variables(
    families: list[Family], question: Gradient | Boundary | None, errors: bool
) -> dict[str, Variable]:
    """In the order in which a store writes them, with `status` last."""
    readout, floats = readout_of(families[0].model), jnp.result_type(float)
    extents = _extents(families)
    meanings = question.meanings() if isinstance(question, Boundary) else readout.meanings
    variables = {
        name: Variable(meaning, bool if name in readout.flags else floats, extents.get(name, {}))
        for name, meaning in meanings.items()
    }
    if isinstance(question, Gradient):
        for name, parameter in zip(question.names(), question.parameters, strict=True):
            meaning = f"the derivative of {question.output} in {parameter}"
            variables[name] = variables[question.output]._replace(meaning=meaning)
    variables = _with_errors(variables) if errors else variables
    return variables | {"status": Variable(readout.all_meanings()["status"], np.int32, {})}


def _extents(families: list[Family]) -> dict[str, dict[str, int]]:
    """The dimensions of each output that is a list or a map, with their greatest lengths."""
    readouts = [(readout_of(family.model), family.model.node_count()) for family in families]
    if len({(frozenset(each.meanings), frozenset(each.dimensions)) for each, _ in readouts}) > 1:
        raise InputError(
            f"{families[0].model.title()} does not have the same outputs at every point. "
            "Sweep those points apart."
        )
    extents: dict[str, dict[str, int]] = {}
    for name in readouts[0][0].dimensions:
        found = [each.extent(name, nodes).items() for each, nodes in readouts]
        extents[name] = {}
        for pairs in zip(*found, strict=True):
            # At one size, a model's own list may be as long as its nodes by chance.
            along = min((dimension for dimension, _ in pairs), key=lambda word: word == "node")
            extents[name][along] = max(length for _, length in pairs)
    return extents


def _with_errors(variables: dict[str, Variable]) -> dict[str, Variable]:
    both: dict[str, Variable] = {}
    for name, variable in variables.items():
        meaning = error_meaning(name, variable.dtype is bool)
        error = Variable(meaning, jnp.result_type(float), variable.extent)
        both |= {name: variable, error_name(name): error}
    return both | {FINER_STATUS: Variable(FINER_MEANING, np.int32, {})}


def _attributes(
    model: Model, described: dict[str, object], jobs: list[Measuring]
) -> dict[str, object]:
    backend = jobs[0].backend
    return {
        "model": model.title(),
        "parameters": json.dumps(plain(model.parameters())),
        **described,
        "backend": backend.name,
        "backend_reason": backend.reason,
        "device": backend.hardware.kind,
        "batch_size": max(job.size for job in jobs),
    }


def _store(
    path: str | os.PathLike,
    layout: Layout,
    slab: tuple[int, ...],
    families: list[Family],
    described: dict[str, object],
) -> "Store":
    from jaxwave.sweeps.store.writing import Store

    if not isinstance(path, str | os.PathLike) or "://" in str(path):
        raise InputError(
            f"store must be a folder on a disk, such as 'ring.zarr', not {path!r:.60}."
        )
    identity = identity_of(layout.grid, families, described)
    return Store(Path(path).expanduser(), layout, slab, identity)
