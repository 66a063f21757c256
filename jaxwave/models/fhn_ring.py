"""A ring of FitzHugh-Nagumo cells, and the delay equation that a pulse on it obeys.

Each can make the other, so they share a file.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.errors import InputError
from jaxwave.limits import MAX_NODES
from jaxwave.media.couplings import Coupling, Ring
from jaxwave.media.delay import Delay
from jaxwave.media.fields import Number, parameter, scalar, size
from jaxwave.media.lattice import State
from jaxwave.media.record import Readout
from jaxwave.media.stimuli import Bump
from jaxwave.models import twins
from jaxwave.models.fhn_cell import FitzHughNagumo, driven_reach
from jaxwave.models.fhn_network import FHNNetwork
from jaxwave.observe.recurrence import Recurrence

# Pickles from the first release look for `FHNNetwork` here.
__all__ = ["FHNDelay", "FHNNetwork", "FHNRing"]


class FHNRing(FitzHughNagumo):
    """A pulse on a directed ring of FitzHugh-Nagumo cells.

        eps u[n]' = u[n] - u[n]^3/3 - v[n] + J (u[n-1] - u[n]) + drive
            v[n]' = u[n] + a

    The ring starts at rest, with a bump in u at node nodes/2, of width nodes/100.
    A node fires when u rises through 0.
    """

    name: ClassVar[str] = "fhn-ring"

    nodes: int = size(250, "number of cells", at_least=2, at_most=MAX_NODES)
    duration: Number = scalar(80.0, "length of the run", above=0)
    height: Number = scalar(2.0, "height of the bump")
    weights: Number = parameter(1.0, "weight of the link into each node", at_least=0, shape="array")

    def coupling(self) -> Coupling:
        return Ring(nodes=self.nodes, weights=self.weights)

    def own_stimuli(self) -> list[Bump]:
        return [Bump(height=self.height, centre=self.nodes / 2, width=self.nodes / 100)]

    def delay_twin(self) -> "FHNDelay":
        """The `fhn-delay` with `tau = period - hop`, started on this ring's wave."""
        if self.node_parameters() or np.ndim(self.weights) or self.signals():
            raise InputError(
                "Only a ring of equal cells and links, with no drive, has a delay twin."
            )
        tau, past = twins.delay_and_history(self)
        J = self.J * self.weights
        return FHNDelay(J=J, eps=self.eps, a=self.a, tau=tau, duration=100 * tau, start_state=past)


class FHNDelay(Delay):
    """One FitzHugh-Nagumo cell that hears itself a time tau later.

        eps u' = u - u^3/3 - v + J (u(t - tau) - u) + drive
            v' = u + a

    Its history is rest, with a Gaussian pulse in u at t = -tau/2. It fires when u rises through 0.
    A pulse of period T on a ring of N cells solves it with tau = T (N - 1) / N.
    """

    name: ClassVar[str] = "fhn-delay"
    variables: ClassVar[tuple[str, ...]] = ("u", "v")

    J: Number = scalar(1.0, "coupling strength", at_least=0)
    tau: Number = scalar(1.0, "the delay", above=0)
    eps: Number = scalar(0.01, "ratio of the fast time scale to the slow", above=0)
    a: Number = scalar(1.3, "the cell rests at u = -a, stably if |a| > 1")
    duration: Number = scalar(300.0, "length of the run", above=0)
    amplitude: Number = scalar(1.261566, "height of the pulse in the history")
    sigma: Number = scalar(0.1, "its standard deviation", above=0)

    def delays(self) -> Array:
        return self.tau

    def field(self, t: Array, state: State, delayed: State, drive: Array | None = None) -> State:
        u, v = state
        current = u - u**3 / 3 - v + self.J * (delayed[0] - u)
        return (current if drive is None else current + drive) / self.eps, u + self.a

    def history(self, t: Array) -> State:
        pulse = self.amplitude * jnp.exp(-0.5 * ((t + self.tau / 2) / self.sigma) ** 2)
        return pulse - self.a, self.a**3 / 3 - self.a

    def time_step(self) -> Array:
        stiffness = jnp.maximum(1.0, driven_reach(self.peak_drive()) ** 2 / 4)
        return jnp.minimum(self._upstroke() / (4 * stiffness), self.sigma / 2)

    def stability_limit(self) -> Array:
        return 2 * self._upstroke()

    def _upstroke(self) -> Array:
        """About how long u takes to jump."""
        return jnp.minimum(self.eps, jnp.sqrt(self.eps)) / (1 + self.J / 2)

    def readout(self) -> Readout:
        return Recurrence(self.tau, self.duration, echoing=True)

    def ring_twin(self) -> FHNRing:
        """The ring of `round(period / gap)` cells, started on this equation's wave."""
        if self.signals():
            raise InputError("Only a delay equation with no drive has a ring twin.")
        state = twins.ring_state(self, self.tau)
        return FHNRing(nodes=state.shape[1], J=self.J, eps=self.eps, a=self.a, start_state=state)
