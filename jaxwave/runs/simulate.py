"""A model's firing times and traces."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxwave.engine import door
from jaxwave.engine.scope import scope
from jaxwave.engine.settings import Choices, Settings, SolverObject
from jaxwave.errors import InputError
from jaxwave.limits import MAX_EVENTS, require_memory
from jaxwave.media.fields import Spec, as_count, is_traced
from jaxwave.media.flow import Flow
from jaxwave.media.model import Model, require_model
from jaxwave.media.parameters import as_arrays, brief
from jaxwave.media.past import Past
from jaxwave.media.record import Plan, voided
from jaxwave.media.status import Status, first_failure
from jaxwave.observe.keeping import (
    DEFAULT_ROOM,
    contents,
    default_room,
    needed_room,
    other_crossings,
    request_status,
    sampling_of,
)
from jaxwave.runs.checks import enlarged, overflowed
from jaxwave.runs.failure import Failure, failure_in
from jaxwave.runs.fields import fields_of, tips_of
from jaxwave.runs.identity.known import settings_for
from jaxwave.runs.outputs import status_text

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# In these cases no step failed.
_UNEXPLAINED = (Status.OK, Status.NOT_COMPUTED, Status.BAD_PARAMETER, Status.TOO_MANY_EVENTS)


class Run(eqx.Module):
    """The result of `simulate`. If `status` is not 0, its times and states are NaN.

    What was not asked for, or does not apply to the model, is None.

    Attributes:
        model: the model that was run.
        status: 0 if the computation succeeded, and otherwise a `Status`.
        firing_times: `[nodes, max_firings]`, each row in order and padded with NaN.
        firing_counts: how often each node fired.
        end: when the run ended.
        crossings: of an event line: for each variable, `[nodes, room]` with its rises and falls
            through the threshold in turn.
        final: each variable at the end, `[nodes]`.
        times: the times of the samples.
        traces: each variable at those times, `[samples, traced nodes]`.
        end_state: what `model.continued(run)` starts from.
        trace_nodes: the nodes whose traces were kept.
        failure: if a run in time failed outside `jit`, `vmap` and `grad`, how far it got.
        fall_times: like `firing_times`, the falls through the threshold.
        level_rise_times, level_fall_times: likewise, the crossings of `level`.
    """

    model: Model
    status: Array
    firing_times: Array
    firing_counts: Array
    end: Array
    crossings: dict[str, Array] | None
    final: dict[str, Array] | None
    times: Array | None
    traces: dict[str, Array] | None
    end_state: Array | Past | None
    trace_nodes: tuple[int, ...] = eqx.field(static=True)
    failure: Failure | None = None
    fall_times: Array | None = None
    level_rise_times: Array | None = None
    level_fall_times: Array | None = None

    def fields(self) -> "xr.Dataset":
        """A sheet's run as a Dataset of maps over `y` and `x`, with NaN outside the tissue.

        It has `first_firing`, `firing_times`, and each variable's last value, as in `final_u`. If
        all cells were traced, each variable is there over `time` too.
        """
        return fields_of(self)

    def tips(self) -> "pd.DataFrame":
        """The paths of a sheet's spiral tips. It needs `simulate(model, falls=True)`.

        The DataFrame has a row for each point: the number of its `tip`, its `time`, `x` and `y`.
        """
        return tips_of(self)

    def __repr__(self) -> str:
        traces = "no traces" if self.times is None else f"traces at {self.times.shape[-1]} times"
        return (
            f"Run of {self.model!r}: status {status_text(self.status)}, "
            f"{brief(self.firing_counts.sum())} firings, {traces}"
        ) + (f". {self.failure.account()}" if self.failure else "")


def simulate(
    model: Model,
    *,
    traces: bool | int = False,
    trace_nodes: Sequence[int] | None = None,
    trace_span: tuple[ArrayLike, ArrayLike] | None = None,
    falls: bool = False,
    level: ArrayLike | None = None,
    realization: ArrayLike = 0,
    max_firings: int | None = None,
    solver: str | SolverObject | None = None,
    dt: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    backend: str = "auto",
) -> Run:
    """Run `model` once and keep every firing. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        model: a built-in model or your own.
        traces: True, or a number of evenly spaced times, to keep the variables too.
        trace_nodes: the nodes whose variables are kept; all by default.
        trace_span: the first and last time at which they are kept; the whole run by default.
        falls: keep every fall through the threshold too, as `fall_times`.
        level: a second level of the first variable. Its crossings are kept as `level_rise_times`
            and `level_fall_times`, beside `fall_times`.
        realization: which of the random realizations to run.
        max_firings: room for each node's firings, and for each other kind of crossing; more give
            the status `TOO_MANY_EVENTS`. By default 256, and outside `jit` it grows as needed.
        solver, dt, rtol, atol, max_steps: as for `measure`.
        backend: "native" (compiled C, on a CPU), "xla", or "auto" for the faster one that can run.

    Returns:
        A `Run`, with `firing_times`, the `final` state, any `traces`, and the `status`.
    """
    require_model(model)
    settings = settings_for(model, Choices(solver, dt, rtol, atol, max_steps, backend))
    which = Spec(shape="scalar", whole=True, at_least=0, at_most=2**32 - 1)
    realization = which.accept("realization", realization)
    model, settings = as_arrays((model, settings))
    traced = traces is not False or trace_nodes is not None or trace_span is not None
    crossings = other_crossings(model, falls, level)

    def attempt(model: Model, room: int, end: ArrayLike | None = None) -> tuple[Run, Array]:
        sampling = None if end is None else sampling_of(model, end, traces, trace_nodes, trace_span)
        plan = as_arrays(dataclasses.replace(crossings, firings=room, sampling=sampling))
        advice = "Keep fewer nodes, samples or firings."
        require_memory(settings.bytes_per_run(model, plan), "This run", advice)
        settings.require_feasible(model)
        with door.placed(backend), scope(settings.identity):
            run, needed = _simulate(model, settings, plan, realization)
            if not settings.takes_steps or is_traced(run) or int(run.status) in _UNEXPLAINED:
                return run, needed
            failure = _failure(run, settings, plan, realization)
            return dataclasses.replace(run, failure=failure), needed

    if isinstance(model, Flow):
        end = model.end_time() if traced else None
        if max_firings is not None:
            return attempt(model, as_count("max_firings", max_firings), end)[0]
        run, needed = attempt(model, default_room(model, crossings), end)
        if overflowed(run.status):
            return attempt(model, 2 ** int(needed).bit_length(), end)[0]
        return run

    if max_firings is not None:
        raise InputError(f"max_firings does not apply to {model.title()}, which keeps every event.")
    run, _ = attempt(model, MAX_EVENTS)
    while (larger := enlarged(model)) is not None and overflowed(run.status):
        model, run = larger, attempt(larger, MAX_EVENTS)[0]
    # Only now is it known how long the run is.
    return attempt(model, MAX_EVENTS, run.end)[0] if traced else run


def _failure(run: Run, settings: Settings, plan: Plan, realization: Array) -> Failure:
    """The loops check only now and then, so the run is repeated with a check at every step."""
    room = min(int(run.firing_counts.max()), DEFAULT_ROOM // len(run.firing_counts))
    plan = Plan(max(room, plan.firings), plan.sampling, earliest=True, tallied=True)
    record = _recorded(run.model, dataclasses.replace(settings, backend="xla"), plan, realization)
    times = None if run.times is None else np.asarray(run.times)
    return failure_in(record, Status(int(run.status)), run.model.variables, times)


_recorded = jax.jit(door.run)


@jax.jit
def _simulate(
    model: Model, settings: Settings, plan: Plan, realization: Array
) -> tuple[Run, Array]:
    """The run, and the room that its longest list of crossings needs."""
    record = door.run(model, settings, plan, realization)
    needed = needed_room(record)
    overflow = Status.TOO_MANY_EVENTS.when(needed > plan.firings)
    status = first_failure(request_status(model, plan), record.status, overflow)
    checked = partial(voided, status=status, model=model)
    end_state = jax.tree.map(checked, record.final if record.past is None else record.past)
    return Run(model, status, end_state=end_state, **contents(model, plan, record, checked)), needed
