"""Running a line of event maps, node by node."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxwave.media.events import EventLine
from jaxwave.media.record import Firings, Plan, Record, Sampling
from jaxwave.media.status import Status, first_failure


def propagate(model: EventLine, plan: Plan) -> Record:
    launch = model.launch()
    imposed = len(launch) * model.launch_is_on_line
    local = {name: value[imposed:] for name, value in model.node_parameters().items()}

    def step(carry: Any, local: dict[str, Array]) -> tuple[Any, Array]:
        heard, stopped = carry
        # After a failure the rest of the line hears nothing, and so is soon done.
        audible = [jnp.where(stopped, jnp.inf, sender) for sender in heard] if stoppable else heard
        crossings, overflow = model.replace_unchecked(**local).respond(audible)
        return ([crossings[0], *heard[:-1]], stopped | overflow), crossings

    valid = model.valid()
    # With room for one event there is nothing to save.
    stoppable = launch.shape[1] > 1
    (_, stopped), crossings = lax.scan(
        step, (list(launch[::-1]), ~valid), local, length=model.node_count() - imposed
    )
    if imposed:
        start = jnp.full((imposed, *crossings.shape[1:]), jnp.inf).at[:, 0].set(launch)
        crossings = jnp.concatenate([start, crossings])
    status = first_failure(Status.BAD_PARAMETER.when(~valid), Status.TOO_MANY_EVENTS.when(stopped))

    times = jnp.where(jnp.isfinite(crossings[:, 0]), crossings[:, 0], jnp.nan)
    count = jnp.isfinite(times[:, ::2]).sum(axis=1, dtype=jnp.int32)
    firings = Firings(times[:, 0], times[:, ::2], count, times[:, 1] if plan.falls else None)
    samples = None if plan.sampling is None else _sample(model, crossings, plan.sampling)
    return Record(status, None, firings, samples, crossings)


def _sample(model: EventLine, crossings: Array, sampling: Sampling) -> Array:
    launch = model.launch()
    before = jnp.full_like(launch, jnp.inf) if model.launch_is_on_line else launch
    sent = jnp.concatenate([before, crossings[:, 0]])
    times = sampling.start + sampling.interval * jnp.arange(sampling.count)

    def of_node(node: Array) -> Array:
        local = {name: value[node] for name, value in model.node_parameters().items()}
        heard = list(lax.dynamic_slice_in_dim(sent, node, len(launch))[::-1])
        return jnp.stack(
            list(model.replace_unchecked(**local).trace(heard, crossings[node], times))
        )

    return lax.map(of_node, jnp.array(sampling.nodes)).T
