"""Carrying a pulse from a ring to its delay equation, and back."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.errors import InputError
from jaxwave.media.delay import Delay
from jaxwave.media.fields import Number, is_traced
from jaxwave.media.flow import Flow
from jaxwave.media.lattice import Lattice
from jaxwave.media.past import Past
from jaxwave.media.status import Status
from jaxwave.runs.measure import measure
from jaxwave.runs.outputs import Outputs
from jaxwave.runs.simulate import simulate


def delay_and_history(ring: Lattice) -> tuple[float, Past]:
    """The delay `period - hop`, and the past of a cell that hears itself so much later."""
    period, nodes = float(_wave_of(ring).period), ring.node_count()
    # Node 0 over one more lap, sampled as finely as it is stepped.
    samples = 3 * int(period / jnp.min(ring.time_step()) / 3 + 1) + 1
    lap = simulate(
        ring.continued(simulate(ring)).replace(duration=period), traces=samples, trace_nodes=[0]
    )
    assert lap.traces is not None and lap.times is not None
    values = jnp.hstack([lap.traces[name] for name in ring.variables])
    return period * (nodes - 1) / nodes, Past.through(lap.times - period, values)


def ring_state(delay: Delay, tau: Number) -> Array:
    """[variables, nodes] of the ring of `round(period / gap)` cells that has this wave."""
    outputs = _wave_of(delay)
    if outputs.period < 2 * outputs.gap or outputs.gap <= 0:
        raise InputError(
            f"A period of {outputs.period:.4g} at tau = {tau:.4g} is not one pulse on a "
            "ring, for which it lies between tau and 2 tau."
        )
    nodes = round(float(outputs.period / outputs.gap))
    past = simulate(delay).end_state
    assert isinstance(past, Past)
    # Node n is n hops behind node 0.
    return jax.vmap(past.at)(jnp.asarray(-np.linspace(0, tau, nodes))).T


def _wave_of(model: Flow) -> Outputs:
    if is_traced(model):
        raise InputError("A twin has a size of its own, so it cannot be found under jit or grad.")
    outputs = measure(model)
    if not outputs.propagates or not np.isfinite(outputs.period):
        cause = Status(int(outputs.status)).label if outputs.status else "it carries no wave"
        raise InputError(f"This {model.title()} has no twin: {cause}.")
    return outputs
