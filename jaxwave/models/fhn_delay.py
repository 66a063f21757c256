"""The delay equation that a pulse on the FitzHugh-Nagumo ring obeys, and the map between them."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.errors import InputError
from jaxwave.media.delay import Delay
from jaxwave.media.fields import Number, is_traced, scalar
from jaxwave.media.flow import Flow, State
from jaxwave.media.past import Past
from jaxwave.media.record import Readout
from jaxwave.media.status import Status
from jaxwave.models.fhn_ring import FHNRing
from jaxwave.observe.recurrence import Recurrence
from jaxwave.runs.measure import measure
from jaxwave.runs.simulate import simulate


class FHNDelay(Delay):
    """One FitzHugh-Nagumo cell that hears itself a time tau later.

        eps u' = u - u^3/3 - v + J (u(t - tau) - u)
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

    def field(self, t: Array, state: State, delayed: State) -> State:
        u, v = state
        return (u - u**3 / 3 - v + self.J * (delayed[0] - u)) / self.eps, u + self.a

    def history(self, t: Array) -> State:
        pulse = self.amplitude * jnp.exp(-0.5 * ((t + self.tau / 2) / self.sigma) ** 2)
        return pulse - self.a, self.a**3 / 3 - self.a

    def time_step(self) -> Array:
        return jnp.minimum(self._upstroke() / 4, self.sigma / 2)

    def stability_limit(self) -> Array:
        return 2 * self._upstroke()

    def _upstroke(self) -> Array:
        """About how long u takes to jump."""
        return jnp.minimum(self.eps, jnp.sqrt(self.eps)) / (1 + self.J / 2)

    def readout(self) -> Readout:
        return Recurrence(self.tau, self.duration, echoing=True)

    def ring_twin(self) -> FHNRing:
        """The ring of `round(period / gap)` cells, started on this equation's wave."""
        outputs = _wave_of(self)
        if outputs.period < 2 * outputs.gap or outputs.gap <= 0:
            raise InputError(
                f"A period of {outputs.period:.4g} at tau = {self.tau:.4g} is not one pulse on a "
                "ring, for which it lies between tau and 2 tau."
            )
        nodes = round(float(outputs.period / outputs.gap))
        # Node n is n hops behind node 0.
        state = jax.vmap(simulate(self).end_state.at)(-np.linspace(0, self.tau, nodes))
        return FHNRing(nodes=nodes, J=self.J, eps=self.eps, a=self.a, start_state=state.T)


def delay_twin(ring: FHNRing) -> FHNDelay:
    if ring.node_parameters() or np.ndim(ring.weights) or ring.signals():
        raise InputError("Only a ring of equal cells and links, with no drive, has a delay twin.")
    period = float(_wave_of(ring).period)
    # Node 0 over one more lap, sampled as finely as it is stepped.
    samples = 3 * int(period / jnp.min(ring.time_step()) / 3 + 1) + 1
    lap = simulate(
        ring.continued(simulate(ring)).replace(duration=period), traces=samples, trace_nodes=[0]
    )
    assert lap.traces is not None and lap.times is not None
    past = Past.through(lap.times - period, jnp.hstack([lap.traces["u"], lap.traces["v"]]))
    tau = period * (ring.nodes - 1) / ring.nodes
    return FHNDelay(
        J=ring.J * ring.weights,
        eps=ring.eps,
        a=ring.a,
        tau=tau,
        duration=100 * tau,
        start_state=past,
    )


def _wave_of(model: Flow) -> Any:
    if is_traced(model):
        raise InputError("A twin has a size of its own, so it cannot be found under jit or grad.")
    outputs = measure(model)
    if not outputs.propagates or not np.isfinite(outputs.period):
        cause = Status(int(outputs.status)).label if outputs.status else "it carries no wave"
        raise InputError(f"This {model.title()} has no twin: {cause}.")
    return outputs
