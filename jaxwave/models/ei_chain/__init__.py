"""Tonnelier's (2002) chain of excitatory and inhibitory populations."""

from collections.abc import Iterable, Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxwave.errors import InputError
from jaxwave.limits import MAX_EVENTS, MAX_NODES
from jaxwave.media.events import EventLine, Responder
from jaxwave.media.fields import Number, parameter, scalar, size
from jaxwave.media.parameters import Constraint
from jaxwave.media.record import Readout
from jaxwave.models.ei_chain import node, theory
from jaxwave.observe.excursion import Excursion
from jaxwave.waves.wave import Waves


class EIChain(EventLine):
    """A chain of excitatory (v) and inhibitory (u) populations with a sharp threshold.

        v' = -v + (c_ee H(v) + sum_j coupling[j-1] H(v[k-j])) (u_ee - v) + c_ie H(u) (u_ie - v)
        u' = -u + c_ei H(v) (u_ei - u)

    H is 1 above u_th and 0 below. All start at 0. The nodes before node 0 have H = 1 for the
    time pulse. A node fires when v rises through u_th.
    """

    name: ClassVar[str] = "ei-chain"
    variables: ClassVar[tuple[str, ...]] = ("v", "u")

    coupling: Number = parameter(
        (1.0,), "nearest first; or a row for each node", at_least=0, shape="kernel"
    )
    c_ee: Number = parameter(0.4, "self-excitation", at_least=0)
    c_ie: Number = parameter(0.4, "inhibition of v", at_least=0)
    c_ei: Number = parameter(0.4, "drive of u", at_least=0)
    u_th: Number = parameter(30.0, "threshold", above=0)
    u_ee: Number = parameter(100.0, "reversal potential of the excitation of v")
    u_ei: Number = parameter(100.0, "reversal potential of the excitation of u")
    u_ie: Number = parameter(-20.0, "reversal potential of the inhibition")
    nodes: int = size(30, "length of the chain", at_least=2, at_most=MAX_NODES)
    pulse: Number = scalar(jnp.inf, "length of the stimulus", at_least=0, infinite=True)
    lag: Number = scalar(0.0, "delay from each stimulating node to the next", at_least=0)
    max_events: int = size(
        16, "room for the crossings of a variable", at_least=2, at_most=MAX_EVENTS
    )

    def constraints(self) -> Iterable[Constraint]:
        return node.reversal_constraints(self)

    def launch(self) -> Array:
        onsets = self.lag * jnp.arange(self.coupling.shape[-1])
        room = jnp.full((len(onsets), self.max_events), jnp.inf)
        return room.at[:, 0].set(onsets).at[:, 1].set(onsets + self.pulse)

    def responder(self) -> Responder:
        return lambda heard: node.respond(self, jnp.stack(list(heard)))

    def trace(self, heard: Sequence[Array], own: Array, times: Array) -> Sequence[Array]:
        return list(node.trace(self, jnp.stack(list(heard)), own, times))

    def time_scale(self) -> float:
        return 3.0

    def enlarged(self) -> Self | None:
        room = min(16 * self.max_events, MAX_EVENTS)
        return self.replace_unchecked(max_events=room) if room > self.max_events else None

    def readout(self) -> Readout:
        return Excursion()

    def waves(self, max_period: int | None) -> Waves:
        if max_period is not None:
            raise InputError(f"max_period does not apply to {self.title()}.")
        found, search, facts = theory.find(self)
        return Waves(found, self, search, facts)
