"""Solving with `I - weight * J`, where J is a lattice's Jacobian.

Cells meet only through what they emit. So each cell's own variables are eliminated first, which
leaves one unknown for each node and emitted channel, linked as the coupling links them.
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxwave.engine.xla.lattice.system import System
from jaxwave.engine.xla.linear import blocks
from jaxwave.media.couplings import Coupling


class Linearised(eqx.Module):
    coupling: Coupling
    outflow: Array
    own: Array  # [variables, variables, nodes]: the inverse of a cell's own part
    emits: Array  # [channels, variables, nodes]
    responds: Array  # [variables, channels x ports, nodes]: the change for each thing heard
    reduced: blocks.Factored

    @classmethod
    def of(cls, system: System, within: Array, t: Array, y: Array, weight: Array) -> Self:
        by_state, by_heard, emits = system.derivatives(within, t, y)
        own = blocks.inverse(blocks.identity_like(by_state) - weight * by_state)
        responds = blocks.product(own, weight * by_heard)
        gain = blocks.product(emits, responds)
        gain = gain.reshape(len(emits), len(emits), -1, gain.shape[-1])
        reduced = system.structure.factor(gain)
        return cls(system.coupling, system.outflow, own, emits, responds, reduced)

    def solve(self, vector: Array) -> Array:
        alone = blocks.apply(self.own, vector)
        emitted = self.reduced.solve(blocks.apply(self.emits, alone))
        heard = [self.coupling.hear(channel, self.outflow) for channel in emitted]
        return alone + blocks.apply(self.responds, jnp.stack(jax.tree.leaves(heard)))
