"""A lattice's delayed links, and what they carry at time 0. Both backends work from this."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.engine.xla.lattice.system import System
from jaxwave.media.couplings import Coupling
from jaxwave.media.lattice import State

# A jump below this share of the largest, as in a bump's tail, is not worth a step for each link.
_LEAST_JUMP = 1e-6
# A link reads at most so many cells beyond its lag.
SPARE_CELLS = 4


def lags_of(delays: Array, dt: Array, end: Array) -> Array:
    """Delays in steps. One that is longer than the run hears only the constant past."""
    return jnp.minimum(delays / dt, jax.lax.stop_gradient(end / dt) + 2)


def sent_by(system: System, state: State) -> Array:
    """[nodes, channels]"""
    return jnp.stack(jax.tree.leaves(system.emitted(state)), axis=1)


class DelayedLinks(eqx.Module):
    senders: Array
    receivers: Array
    weights: Array
    delays: Array
    nodes: int = eqx.field(static=True)
    # Whether each node in turn has equally many links, as in a matrix.
    in_rows: bool = eqx.field(static=True)

    @classmethod
    def of(cls, system: System) -> Self:
        (senders, receivers, weights), nodes = system.coupling.links(), system.coupling.nodes
        in_rows = np.array_equal(receivers, np.repeat(np.arange(nodes), len(receivers) // nodes))
        delays = jnp.asarray(Coupling.link_delays(system.coupling), float)
        return cls(jnp.asarray(senders), jnp.asarray(receivers), weights, delays, nodes, in_rows)

    def summed(self, carried: Array) -> Array:
        """[nodes, channels], from what each link carries."""
        weighted = self.weights[:, None] * carried
        if self.in_rows:
            return weighted.reshape(self.nodes, -1, carried.shape[1]).sum(axis=1)
        return jax.ops.segment_sum(weighted, self.receivers, self.nodes)

    def at_start(self, system: System) -> tuple[Array, Array, Array]:
        """What each node has emitted until time 0, its jump then, and what it has heard."""
        past = sent_by(system, system.unbumped)
        jumps = sent_by(system, system.first_state()) - past
        counts = jnp.abs(jumps) > _LEAST_JUMP * jnp.abs(jumps).max(axis=0)
        return past, jnp.where(counts, jumps, 0.0), self.summed(past[self.senders])
