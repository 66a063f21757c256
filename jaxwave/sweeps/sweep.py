"""A model's outputs at every point of a grid."""

from collections.abc import Mapping
from typing import Any

import jax
import xarray as xr

from jaxwave.media.fields import as_count
from jaxwave.media.model import Model, require_model
from jaxwave.solvers import kinds
from jaxwave.sweeps import backends
from jaxwave.sweeps.batches import GroupRun, require_room
from jaxwave.sweeps.grid import Grid
from jaxwave.sweeps.progress import progress_bar
from jaxwave.sweeps.results import Results


def sweep(
    model: Model,
    over: Mapping[str, Any],
    *,
    backend: str = "auto",
    batch_size: int | None = None,
    progress: bool = True,
    solver: Any = None,
    dt: Any = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: Any = None,
) -> xr.Dataset:
    """`measure` at every combination of the values in `over`.

    A point that is invalid or diverges gets its `status` and spoils no other.

    Args:
        over: values for each parameter ("J"), entry ("weights.0") or part ("stimulus.omega").
        backend: "native" (compiled C, on a CPU), "xla", or "auto" for the faster one that can run.
        batch_size: runs computed together. It changes memory and speed, not results.
        progress: whether to show progress on standard error.
        solver, dt, rtol, atol, max_steps: as for `measure`.

    Returns:
        A variable for each output, with the model, settings and versions as attributes.
    """
    require_model(model)
    settings = kinds.settings_for(
        model, solver=solver, dt=dt, rtol=rtol, atol=atol, max_steps=max_steps
    )
    if batch_size is not None:
        batch_size = as_count("batch_size", batch_size)
    grid = Grid(model, over)
    groups = grid.groups(settings)
    families = [group.family for group in groups]
    for family in families:
        require_room(family)
    results = Results(grid, groups)
    chosen = backends.choose(backend, families)
    runs = [GroupRun(grid, *pair, batch_size) for pair in zip(families, chosen, strict=True)]

    title = f"{model.title()} on {chosen[0].name}"
    with progress_bar(title, sum(run.members for run in runs), progress) as advance:
        for group, run in zip(groups, runs, strict=True):
            for numbers, outputs in run.slabs(advance):
                results.add(group, numbers, outputs)

    return results.dataset(
        settings.describe()
        | {
            "backend": chosen[0].name,
            "backend_reason": chosen[0].reason,
            "device": "cpu" if chosen[0].name == "native" else jax.devices()[0].device_kind,
            "batch_size": max(run.size for run in runs),
        }
    )
