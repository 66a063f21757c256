"""FitzHugh-Nagumo cells on any graph."""

from collections.abc import Iterable
from typing import ClassVar

import jax.numpy as jnp

from jaxwave.media.couplings import Coupling, as_coupling, matrix_entries
from jaxwave.media.fields import REQUIRED, Number, as_flag, option, scalar
from jaxwave.media.parameters import Constraint
from jaxwave.media.stimuli import Bump
from jaxwave.models.fhn_cell import FitzHughNagumo


class FHNNetwork(FitzHughNagumo):
    """The ring's cell on any weighted directed graph; w[n, m] is the link from m to n.

        eps u[n]' = u[n] - u[n]^3/3 - v[n] + J sum_m (w[n,m] u[m] - w[m,n] u[n]) + drive
            v[n]' = u[n] + a

    Every node starts at its own rest, and u is raised at the source.
    A node fires when u rises through 0.
    """

    name: ClassVar[str] = "fhn-network"
    example: ClassVar[dict[str, object]] = {"weights": [[0, 1], [1, 0]]}

    weights: Coupling = option(
        REQUIRED, "a square matrix, or a coupling", as_coupling, static=False
    )
    normalize: bool = option(False, "divide the weights by their maximum", as_flag)
    duration: Number = scalar(4.0, "length of the run", above=0)
    source: Number = scalar(0, "the node that is raised", whole=True, at_least=0)
    height: Number = scalar(3.0, "how far it is raised")

    def constraints(self) -> Iterable[Constraint]:
        nodes = self.weights.nodes
        yield matrix_entries(self.weights) >= 0, "weights must not be negative."
        yield self.source < nodes, f"source must be one of the nodes, 0 to {nodes - 1}."

    def coupling(self) -> Coupling:
        if not self.normalize:
            return self.weights
        weights = self.weights.weights
        largest = jnp.max(matrix_entries(self.weights), initial=0.0)
        return self.weights.replace_unchecked(weights=weights / jnp.where(largest > 0, largest, 1))

    def own_stimuli(self) -> list[Bump]:
        return [Bump(height=self.height, centre=self.source)]
