"""The FitzHugh-Nagumo cell of Colombini, Guglielmi and Bazzani, on a ring and on any graph."""

from collections.abc import Iterable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxwave.limits import MAX_NODES
from jaxwave.media.couplings import Coupling, Ring, as_coupling
from jaxwave.media.fields import REQUIRED, Number, as_flag, option, parameter, scalar, size
from jaxwave.media.lattice import Lattice, State
from jaxwave.media.parameters import Constraint
from jaxwave.media.stimuli import Bump

# RK4 is stable on the negative real axis up to this product of step and rate.
_RK4_REACH = 2.785


class _FitzHughNagumo(Lattice):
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
        return u, u - u**3 / 3 + self.J * coupling(u)

    def time_step(self) -> Array:
        # A spike keeps |u| near 2. Beyond that the cubic is stiffer, and the step shrinks.
        reach = jnp.abs(self.a)
        for bump in self.bumps():
            reach = jnp.maximum(reach, jnp.abs(bump.height - self.a))
        stiffness = jnp.maximum(1.0, reach**2 / 4) + self._pull() / 2
        return jnp.minimum(self.eps, jnp.sqrt(self.eps)) / (10 * stiffness)

    def stability_limit(self) -> Array:
        return _RK4_REACH * self.eps / (3 + 2 * self._pull())

    def _pull(self) -> Array:
        coupling = self.coupling()
        return self.J * jnp.maximum(coupling.outflow(), coupling.gather(jnp.ones(coupling.nodes)))


class FHNRing(_FitzHughNagumo):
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

    def delay_twin(self) -> Any:
        """The `fhn-delay` with `tau = period - hop`, started on this ring's wave."""
        from jaxwave.models.fhn_delay import delay_twin

        return delay_twin(self)


class FHNNetwork(_FitzHughNagumo):
    """The ring's cell on any weighted directed graph; w[n, m] is the link from m to n.

        eps u[n]' = u[n] - u[n]^3/3 - v[n] + J sum_m (w[n,m] u[m] - w[m,n] u[n]) + drive
            v[n]' = u[n] + a

    Every node starts at its own rest, and u is raised at the source.
    A node fires when u rises through 0.
    """

    name: ClassVar[str] = "fhn-network"
    example: ClassVar[dict[str, Any]] = {"weights": [[0, 1], [1, 0]]}

    weights: Coupling = option(
        REQUIRED, "a square matrix, or a coupling", as_coupling, static=False
    )
    normalize: bool = option(False, "divide the weights by their maximum", as_flag)
    duration: Number = scalar(4.0, "length of the run", above=0)
    source: Number = scalar(0, "the node that is raised", whole=True, at_least=0)
    height: Number = scalar(3.0, "how far it is raised")

    def constraints(self) -> Iterable[Constraint]:
        nodes = self.weights.nodes
        yield self.weights.weights >= 0, "weights must not be negative."
        yield self.source < nodes, f"source must be one of the nodes, 0 to {nodes - 1}."

    def coupling(self) -> Coupling:
        if not self.normalize:
            return self.weights
        weights = self.weights.weights
        largest = jnp.max(weights, initial=0.0)
        return self.weights.replace_unchecked(weights=weights / jnp.where(largest > 0, largest, 1))

    def own_stimuli(self) -> list[Bump]:
        return [Bump(height=self.height, centre=self.source)]
