"""What a user asks a run to keep, and the form in which they get it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxwave.errors import InputError
from jaxwave.media.events import EventLine, finite_part
from jaxwave.media.fields import Indices, Spec, as_count, as_flag, is_traced
from jaxwave.media.flow import Flow
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.media.parameters import brief
from jaxwave.media.record import Firings, Plan, Record, Sampling
from jaxwave.media.sheet import Sheet
from jaxwave.media.status import Status

_DEFAULT_SAMPLES, _ONE_NODE_SAMPLES = 2001, 100_001
_DEFAULT_FIRINGS = 256
# The default room for firings shrinks on a large lattice, to this many in all.
DEFAULT_ROOM = 2**22
# It stays enough for a spiral's first turns on a sheet.
_LEAST_FIRINGS, _LEAST_ON_A_SHEET = 4, 16
# A sheet's snapshots: as many as make about this many numbers, within limits.
_SNAPSHOT_NUMBERS, _FEWEST_SNAPSHOTS, _MOST_SNAPSHOTS = 25 * 10**6, 11, 101


def other_crossings(model: Model, falls: bool, level: ArrayLike | None) -> Plan:
    levels = () if level is None else (Spec(shape="scalar").accept("level", level),)
    falls = as_flag("falls", falls) or bool(levels)
    if falls and not isinstance(model, Lattice):
        instead = (
            "Read a delay equation's from its `traces`."
            if isinstance(model, Flow)
            else "An event line's run has its rises and falls in `crossings`."
        )
        raise InputError(
            f"falls and level are for lattices, cables and single cells, not {model.title()}. "
            + instead
        )
    return Plan(falls=falls, levels=levels, resumable=True)


def default_room(model: Model, plan: Plan) -> int:
    """For each of a node's lists of crossings."""
    least = _LEAST_ON_A_SHEET if isinstance(model, Sheet) else _LEAST_FIRINGS
    return max(least, min(_DEFAULT_FIRINGS, DEFAULT_ROOM // (model.node_count() * plan.lists)))


def sampling_of(
    model: Model,
    end: ArrayLike,
    traces: bool | int,
    nodes: Sequence[int] | None,
    span: tuple[ArrayLike, ArrayLike] | None,
) -> Sampling:
    usual = _DEFAULT_SAMPLES if model.node_count() > 1 else _ONE_NODE_SAMPLES
    if isinstance(model, Sheet) and nodes is None:
        fitting = _SNAPSHOT_NUMBERS // (model.node_count() * len(model.variables))
        usual = min(max(fitting // 10 * 10 + 1, _FEWEST_SNAPSHOTS), _MOST_SNAPSHOTS)
    count = usual if isinstance(traces, bool) else as_count("traces", traces, at_least=2)
    chosen = Indices("trace_nodes", range(model.node_count()) if nodes is None else nodes)
    chosen.require_nodes("trace_nodes", model.node_count())
    if not len(chosen):
        raise InputError("trace_nodes must not be empty.")
    span = Spec(shape="array").accept("trace_span", (0.0, end) if span is None else span)
    first, last = _known_span(model)
    if span.shape != (2,) or not (is_traced((span, last)) or first <= span[0] < span[1] <= last):
        raise InputError(
            f"trace_span must be two increasing times from {first:g} to {brief(last)}."
        )
    interval = (span[1] - span[0]) / (count - 1)
    return Sampling(span[0], interval, count, tuple(chosen.array.tolist()), len(model.variables))


def _known_span(model: Model) -> tuple[float, Array | float]:
    return (0.0, model.end_time()) if isinstance(model, Flow) else (-jnp.inf, jnp.inf)


def _sample_times(sampling: Sampling) -> Array:
    return sampling.start + sampling.interval * jnp.arange(sampling.count)


def request_status(model: Model, plan: Plan) -> Array:
    """Whether the levels and the span of the traces make sense. They may have been traced."""
    valid = jnp.isfinite(jnp.array(plan.levels)).all()
    if plan.sampling is not None:
        times, slack = _sample_times(plan.sampling), 1e-3 * plan.sampling.interval
        first, last = _known_span(model)
        valid &= (times[0] >= first) & (slack > 0) & (times[-1] <= last + slack)
    return Status.BAD_PARAMETER.when(~valid)


def needed_room(record: Record) -> Array:
    """The length of its longest list of crossings."""
    lists = record.firings, record.falls, *(each for pair in record.levels for each in pair)
    return jnp.stack([each.count for each in lists if each is not None]).max()


def contents(
    model: Model, plan: Plan, record: Record, checked: Callable[[Array], Array] = jnp.asarray
) -> dict[str, Any]:
    """By the names that a `Run` gives them, with None for what was not kept."""

    def named(values: Array) -> dict[str, Array]:
        return dict(zip(model.variables, checked(values), strict=False))

    def times_in(crossed: Firings | None) -> Array | None:
        return None if crossed is None else checked(crossed.latest)

    crossings = None
    if isinstance(model, Flow):
        end = jnp.asarray(model.end_time(), float)
    else:
        assert isinstance(model, EventLine) and record.crossings is not None
        happened, when = finite_part(record.crossings)
        end = jax.lax.stop_gradient(when.max(initial=0.0) + model.time_scale())
        crossings = named(jnp.where(happened, when, jnp.nan).swapaxes(0, 1))
    (level_rises, level_falls), *_ = *record.levels, (None, None)
    return {
        "firing_times": times_in(record.firings),
        "firing_counts": None if record.firings is None else record.firings.count,
        "fall_times": times_in(record.falls),
        "level_rise_times": times_in(level_rises),
        "level_fall_times": times_in(level_falls),
        "end": end,
        "crossings": crossings,
        "final": None if record.final is None else named(record.final),
        "times": None if plan.sampling is None else _sample_times(plan.sampling),
        "traces": None if record.samples is None else named(record.samples.swapaxes(0, 1)),
        "trace_nodes": () if plan.sampling is None else plan.sampling.nodes,
    }
