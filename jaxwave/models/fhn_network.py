"""FitzHugh-Nagumo cells on any graph."""

from collections.abc import Iterable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxwave.errors import InputError
from jaxwave.media.couplings import Coupling, Network
from jaxwave.media.fields import REQUIRED, Number, Spec, as_flag, option, scalar
from jaxwave.media.foreign import in_order_of
from jaxwave.media.lengths import per_link, verdicts
from jaxwave.media.names import Names, node_named, warn
from jaxwave.media.networks import as_coupling, matrix_entries
from jaxwave.media.parameters import Constraint
from jaxwave.media.stimuli import Bump
from jaxwave.models.fhn_cell import FitzHughNagumo

_LENGTHS = per_link("the length of every link, or of each")
_VELOCITY = Spec("a link is delayed by its length over this", "scalar", above=0, yields=True)


class FHNNetwork(FitzHughNagumo):
    """The ring's cell on any weighted directed graph; w[n, m] is the link from m to n.

        eps u[n]' = u[n] - u[n]^3/3 - v[n] + J sum_m (w[n,m] u[m] - w[m,n] u[n]) + drive
            v[n]' = u[n] + a

    Every node starts at its own rest, and u is raised at the source.
    A node fires when u rises through 0.
    """

    name: ClassVar[str] = "fhn-network"
    example: ClassVar[dict[str, object]] = {"weights": [[0, 1], [1, 0]]}
    # The command line passes these on as text, unless they are numbers.
    _takes_names: ClassVar[tuple[str, ...]] = ("source",)

    weights: Coupling = option(
        REQUIRED, "a square matrix, a graph or a coupling", as_coupling, static=False
    )
    normalize: bool = option(False, "divide the weights by their maximum", as_flag)
    lengths: Number = _LENGTHS.field(None)
    velocity: Number = _VELOCITY.field(1.0)
    duration: Number = scalar(4.0, "length of the run", above=0)
    source: Number = scalar(0, "the node that is raised, by number or name", whole=True, at_least=0)
    height: Number = scalar(3.0, "how far it is raised")

    def __init__(self, **values: object) -> None:
        specs, names = self.specs(), None
        weights = values.get("weights", self.defaults().get("weights", REQUIRED))
        if "weights" in specs and weights is not REQUIRED:
            values["weights"] = specs["weights"].accept("weights", weights)
            names = getattr(values["weights"], "names", None)
        if "source" in values and "weights" in values:
            values["source"] = _node_number(values["source"], names)
        for name in values.keys() & specs.keys():
            if names and specs[name].per_node:
                values[name] = in_order_of(names, name, values[name])
        super().__init__(**values)  # type: ignore[arg-type]

    def constraints(self) -> Iterable[Constraint]:
        nodes = self.weights.nodes
        yield matrix_entries(self.weights) >= 0, "weights must not be negative."
        yield self.source < nodes, f"source must be one of the nodes, 0 to {nodes - 1}."

    def _lengths(self) -> Number:
        # A subclass may have its own use for the word.
        return self.lengths if self.specs().get("lengths") is _LENGTHS else None

    def check_shapes(self) -> None:
        if (lengths := self._lengths()) is not None:
            if not isinstance(self.weights, Network):
                raise InputError("lengths need weights that are a matrix, a Graph or an EdgeList.")
            self.weights.require_per_link("lengths", lengths)
        super().check_shapes()

    def valid(self) -> Array:
        return super().valid() & verdicts(self._lengths())

    def coupling(self) -> Coupling:
        coupling = self.weights
        if (lengths := self._lengths()) is not None:
            coupling = coupling.replace_unchecked(delays=lengths / self.velocity)
        if not self.normalize:
            return coupling
        weights = coupling.weights
        largest = jnp.max(matrix_entries(self.weights), initial=0.0)
        return coupling.replace_unchecked(weights=weights / jnp.where(largest > 0, largest, 1))

    def own_stimuli(self) -> list[Bump]:
        return [Bump(height=self.height, centre=self.source)]


def _node_number(source: object, names: Names | None) -> object:
    """Text is a name, and a number counts from 0 even if a node has it for a name."""
    if isinstance(source, str):
        return node_named("source", source, names)
    # A model's own value, which `replace` hands back, is a NumPy float.
    name = f"{source:.15g}" if type(source) in (int, float) else None
    if names and name in names and (number := names.index(name)) != source:
        warn(
            f"source={name} counts from 0, and is not the node named '{name}', which is node "
            f"{number}. For that one, give source='{name}', or source=name:{name} in a command."
        )
    return source
