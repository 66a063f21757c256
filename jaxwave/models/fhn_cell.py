"""The FitzHugh-Nagumo cell of Colombini, Guglielmi and Bazzani, with any coupling."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxwave.media.cable import REAL_REACH
from jaxwave.media.fields import Number, parameter
from jaxwave.media.lattice import Lattice, State


def driven_reach(drive: Array | float) -> Array:
    """About how far a drive of this size pushes |u|, where that is beyond a spike's 2."""
    return jnp.cbrt(3 * jnp.asarray(drive))


class FitzHughNagumo(Lattice):
    variables: ClassVar[tuple[str, ...]] = ("u", "v")

    J: Number = parameter(0.5, "coupling strength", at_least=0)
    eps: Number = parameter(0.01, "ratio of the fast time scale to the slow", above=0)
    a: Number = parameter(1.3, "the cell rests at u = -a, stably if |a| > 1")

    def cell(self, state: State, coupled: Array, drive: Array) -> State:
        u, v = state
        return (u - u**3 / 3 - v + self.J * coupled + drive) / self.eps, u + self.a

    def initial_state(self, key: Array) -> State:
        coupling = self.coupling()
        u = jnp.broadcast_to(-self.a, coupling.nodes)
        # Where a node's incoming and outgoing weights differ, v takes up the difference.
        return u, u - u**3 / 3 + self.J * jnp.asarray(coupling(u))

    def time_step(self) -> Array:
        # A spike keeps |u| near 2. Beyond that the cubic is stiffer, and the step shrinks.
        reach = jnp.abs(self.a)
        for bump in self.bumps():
            reach = jnp.maximum(reach, jnp.abs(bump.height - self.a))
        reach = jnp.maximum(reach, driven_reach(self.peak_drive()))
        if self.start_state is not None:
            u, v = jnp.abs(self.start_state[:2]).max(axis=1)
            reach = jnp.maximum(reach, jnp.maximum(0.8 * u, driven_reach(v)))
        stiffness = jnp.maximum(1.0, reach**2 / 4) + self._pull() / 2
        return jnp.minimum(self.eps, jnp.sqrt(self.eps)) / (10 * stiffness)

    def stability_limit(self) -> Array:
        return REAL_REACH * self.eps / (3 + 2 * self._pull())

    def _pull(self) -> Array:
        coupling = self.coupling()
        return self.J * jnp.maximum(coupling.outflow(), coupling.gather(jnp.ones(coupling.nodes)))
