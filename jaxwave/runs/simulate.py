"""A model's firing times and traces."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxwave.errors import InputError
from jaxwave.limits import require_memory
from jaxwave.media.fields import Indices, Spec, as_count, is_traced
from jaxwave.media.lattice import Lattice
from jaxwave.media.parameters import as_arrays, brief
from jaxwave.media.record import Plan, Sampling, voided
from jaxwave.media.status import Status, first_failure
from jaxwave.runs.checks import bytes_per_run, require_feasible, require_model
from jaxwave.runs.outputs import status_text
from jaxwave.solvers.integrate import integrate
from jaxwave.solvers.settings import Settings

_DEFAULT_SAMPLES = 2001
_DEFAULT_FIRINGS = 256
# The default room for firings shrinks on a large lattice, to this many in all.
_DEFAULT_ROOM = 2**22


class Run(eqx.Module):
    """One realization of a model. If `status` is not 0, its times and states are NaN."""

    model: Lattice
    status: Array
    firing_times: Array  # [nodes, max_firings], in order, padded with NaN
    firing_counts: Array  # [nodes]
    final: dict[str, Array]  # each variable at the end, [nodes]
    times: Array | None  # [samples]
    traces: dict[str, Array] | None  # each variable, [samples, traced nodes]
    trace_nodes: tuple[int, ...] = eqx.field(static=True)

    def __repr__(self) -> str:
        traces = "no traces" if self.times is None else f"traces at {self.times.shape[-1]} times"
        return (
            f"Run of {self.model!r}: status {status_text(self)['status']}, "
            f"{brief(self.firing_counts.sum())} firings, {traces}"
        )


def simulate(
    model: Lattice,
    *,
    traces: bool | int = False,
    trace_nodes: Sequence[int] | None = None,
    trace_span: tuple[Any, Any] | None = None,
    realization: Any = 0,
    max_firings: int | None = None,
    solver: Any = None,
    dt: Any = None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: Any = None,
) -> Run:
    """Run `model` once and keep every firing. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        traces: True, or a number of evenly spaced times, to keep the variables too.
        trace_nodes: the nodes whose variables are kept; all by default.
        trace_span: the first and last time at which they are kept; the whole run by default.
        realization: which of the random realizations to run.
        max_firings: room for each node's firings; more give the status `TOO_MANY_EVENTS`. By
            default there is room for 256, and outside `jit` it grows as needed.
        solver, dt, rtol, atol, max_steps: as for `measure`.
    """
    require_model(model)
    settings = Settings.of(solver, dt, rtol, atol, max_steps)
    sampling = _sampling(model, traces, trace_nodes, trace_span)
    which = Spec(shape="scalar", whole=True, at_least=0, at_most=2**32 - 1)
    realization = which.accept("realization", realization)
    model, settings, sampling = as_arrays((model, settings, sampling))

    def attempt(room: int) -> Run:
        plan = Plan(room, sampling)
        advice = "Keep fewer nodes, samples or firings."
        require_memory(bytes_per_run(model, settings, plan), "This run", advice)
        require_feasible(model, settings)
        return _simulate(model, settings, plan, realization)

    if max_firings is not None:
        return attempt(as_count("max_firings", max_firings))
    run = attempt(max(4, min(_DEFAULT_FIRINGS, _DEFAULT_ROOM // model.coupling().nodes)))
    if not is_traced(run.status) and run.status == Status.TOO_MANY_EVENTS:
        return attempt(2 ** int(run.firing_counts.max()).bit_length())
    return run


def _sampling(model: Lattice, traces: bool | int, nodes: Any, span: Any) -> Sampling | None:
    if traces is False and nodes is None and span is None:
        return None
    count = _DEFAULT_SAMPLES if isinstance(traces, bool) else as_count("traces", traces, at_least=2)
    total = model.coupling().nodes
    chosen = Indices("trace_nodes", range(total) if nodes is None else nodes)
    chosen.require_nodes("trace_nodes", total)
    if not len(chosen):
        raise InputError("trace_nodes must not be empty.")
    end = model.end_time()
    span = Spec(shape="array").accept("trace_span", (0.0, end) if span is None else span)
    if span.shape != (2,) or not (is_traced((span, end)) or 0 <= span[0] < span[1] <= end):
        raise InputError(f"trace_span must be two increasing times from 0 to {brief(end)}.")
    interval = (span[1] - span[0]) / (count - 1)
    return Sampling(span[0], interval, count, tuple(chosen.array.tolist()), len(model.variables))


@jax.jit
def _simulate(model: Lattice, settings: Settings, plan: Plan, realization: Array) -> Run:
    record = integrate(model, settings, plan, realization)
    assert record.firings is not None
    overflow = Status.TOO_MANY_EVENTS.when((record.firings.count > plan.firings).any())
    status = first_failure(record.status, overflow)
    times = None
    if plan.sampling is not None:
        times = plan.sampling.start + plan.sampling.interval * jnp.arange(plan.sampling.count)
        slack = 1e-3 * plan.sampling.interval
        within = (times[0] >= 0) & (slack > 0) & (times[-1] <= model.end_time() + slack)
        status = first_failure(Status.BAD_PARAMETER.when(~within), status)
    checked = partial(voided, status=status, model=model)

    def named(values: Array) -> dict[str, Array]:
        return dict(zip(model.variables, checked(values), strict=True))

    return Run(
        model=model,
        status=status,
        firing_times=checked(record.firings.latest),
        firing_counts=record.firings.count,
        final=named(record.final),
        times=times,
        traces=None if record.samples is None else named(record.samples.swapaxes(0, 1)),
        trace_nodes=() if plan.sampling is None else plan.sampling.nodes,
    )
