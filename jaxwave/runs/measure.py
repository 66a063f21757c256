"""A model's outputs."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxwave.engine import door
from jaxwave.engine.scope import scope
from jaxwave.engine.settings import Choices, Settings, SolverObject
from jaxwave.limits import require_memory
from jaxwave.media.fields import as_flag, is_traced
from jaxwave.media.model import Model, require_model
from jaxwave.media.parameters import as_arrays
from jaxwave.media.record import Values, voided
from jaxwave.media.status import first_failure
from jaxwave.observe import readout_of
from jaxwave.observe.pacing import with_room_for_its_beats
from jaxwave.runs.accuracy import Fineness, bytes_for, finer_runs, with_errors
from jaxwave.runs.checks import enlarged, overflowed
from jaxwave.runs.identity.known import identified, settings_for
from jaxwave.runs.outputs import Outputs


def measure(
    model: Model,
    *,
    solver: str | SolverObject | None = None,
    dt: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    backend: str = "auto",
    errors: bool = False,
) -> Outputs:
    """Run `model` and read its outputs. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        model: a built-in model or your own. `jaxwave models NAME` lists its outputs.
        solver: for a lattice or cable, "rk4"; the adaptive "tsit5", "dopri5", "dopri8", "bosh3"
            or "heun"; the implicit "kvaerno3", "kvaerno4" or "kvaerno5"; or a solver object of
            diffrax. For a cable, a sheet or a single cell there is also "split", and for a sheet
            "euler". By default the model chooses, and a tolerance turns "rk4" and "euler" into
            "tsit5", and "split" into "kvaerno5".
        dt: the fixed step, or an adaptive solver's longest. By default the model chooses.
        rtol, atol: an adaptive solver's tolerances; by default 1e-7, and 1e-5 on a cable or
            a sheet.
        max_steps: the number of steps after which the run gives up.
        backend: "native" (compiled C, on a CPU), "xla", or "auto" for the faster one that can run.
        errors: also run with a finer step or tolerance, and on a cable or a sheet with a finer
            mesh. Each output then has its estimated error beside it, as in `speed_error`, and
            `finer_status` says how those runs ended.

    Returns:
        The outputs, with `status` 0 if the computation succeeded. If it did not, they are NaN.
    """
    require_model(model)
    model = with_room_for_its_beats(model)
    settings = settings_for(model, Choices(solver, dt, rtol, atol, max_steps, backend))
    model, settings = as_arrays((model, settings))
    if not as_flag("errors", errors):
        return _measured(model, settings)
    with scope(settings.identity):
        finer = finer_runs(model, settings)
    runs = [_measured(model, settings)]
    # An error is not differentiated.
    model, settings = lax.stop_gradient((model, settings)) if is_traced(runs) else (model, settings)
    runs += [_measured(model, identified(each.model(model), settings), each) for each in finer]
    found = with_errors(lax.stop_gradient(runs), model.node_count())
    return Outputs({name: runs[0].get(name, jnp.asarray(x)) for name, x in found.items()})


def _measured(model: Model, settings: Settings, fineness: Fineness = Fineness.AS_ASKED) -> Outputs:
    while True:
        require_memory(
            readout_of(model).realizations * bytes_for(model, settings, fineness),
            "This run",
            "Use fewer nodes or realizations; `sweep` runs realizations a few at a time.",
        )
        settings.require_feasible(model)
        with door.placed(settings.backend), scope(settings.identity):
            outputs, larger = outputs_of(model, settings, fineness), enlarged(model)
        if larger is None or not overflowed(outputs.status):
            return outputs
        model = larger


@functools.partial(jax.jit, static_argnums=2)
def outputs_of(model: Model, settings: Settings, fineness: Fineness = Fineness.AS_ASKED) -> Outputs:
    """`measure` with no checks on the host."""
    model, settings = fineness.run(model, settings)
    realizations = jnp.arange(readout_of(model).realizations)
    values = jax.vmap(lambda k: run_and_read(model, settings, k))(realizations)
    return combine(model, values)


def run_and_read(model: Model, settings: Settings, realization: Array) -> Values:
    """The values of one realization."""
    readout = readout_of(model)
    record = door.run(model, settings, readout.plan(), realization)
    values = readout.read(record)
    return values | {"status": first_failure(record.status, values.get("status", record.status))}


def combine(model: Model, values: Values) -> Outputs:
    """The outputs from the values of all realizations. If one failed, they all have."""
    readout, status = readout_of(model), values["status"].max()
    combined = readout.combine(values)
    outputs = {name: voided(combined[name], status, model) for name in readout.meanings}
    return Outputs(outputs | {"status": status})
