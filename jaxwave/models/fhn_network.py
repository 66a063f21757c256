"""FitzHugh-Nagumo cells on any graph."""

from collections.abc import Iterable
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.errors import InputError
from jaxwave.media.couplings import Coupling, Network, given_delays
from jaxwave.media.fields import REQUIRED, Number, Spec, as_flag, is_traced, option, scalar
from jaxwave.media.foreign import in_order_of, note_unused_lengths
from jaxwave.media.lengths import along_links, carried, in_range, per_link, require_shape
from jaxwave.media.names import Names, node_named, warn
from jaxwave.media.networks import as_coupling, matrix_entries
from jaxwave.media.parameters import Constraint
from jaxwave.media.stimuli import Bump
from jaxwave.models.fhn_cell import FitzHughNagumo

_LENGTHS = per_link("the links' lengths: one number, or a matrix or graph like the weights")
_VELOCITY = Spec("a link is delayed by its length over this", "scalar", above=0, yields=True)


class FHNNetwork(FitzHughNagumo):
    """The ring's cell on any weighted directed graph; w[n, m] is the link from m to n.

        eps u[n]' = u[n] - u[n]^3/3 - v[n] + J sum_m (w[n,m] u[m] - w[m,n] u[n]) + drive
            v[n]' = u[n] + a

    With lengths, node n hears u[m] as it was lengths[n,m] / velocity ago.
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
        if specs.get("lengths") is _LENGTHS and values.get("lengths") is not None:
            if "weights" in values:
                graph = _undelayed(values["weights"])
                values["lengths"] = along_links("lengths", values["lengths"], graph)
        elif specs.get("lengths") is _LENGTHS and "lengths" not in values:
            note_unused_lengths(weights, "lengths")
        super().__init__(**values)  # type: ignore[arg-type]
        # `replace` hands back both, and has nothing new to say.
        if "velocity" in values and "lengths" not in values and self._why_idle("velocity"):
            warn("velocity has no effect, because the links have no lengths. Give lengths too.")

    def replace(self, **changes: object) -> Self:
        """Each link keeps its length, in whatever order new weights have it."""
        if "weights" in changes and (lengths := _lengths(self)) is not None:
            changes.setdefault("lengths", carried(lengths, self.weights))
        return super().replace(**changes)

    def constraints(self) -> Iterable[Constraint]:
        nodes = self.weights.nodes
        yield matrix_entries(self.weights) >= 0, "weights must not be negative."
        yield self.source < nodes, f"source must be one of the nodes, 0 to {nodes - 1}."

    def check_shapes(self) -> None:
        if (lengths := _lengths(self)) is not None:
            require_shape("lengths", lengths, _undelayed(self.weights))
            # A subclass may have a velocity, or a coupling, of its own.
            _VELOCITY.accept("velocity", self.velocity)
            if given_delays(self.coupling()) is None:
                raise InputError(f"lengths would have no effect: {self.title()} has its own links.")
        super().check_shapes()

    def valid(self) -> Array:
        return super().valid() & in_range(_lengths(self))

    def _why_idle(self, name: str) -> str:
        if self.specs().get(name) is not _VELOCITY:
            return ""
        if (lengths := _lengths(self)) is None:
            return "the links have no lengths"
        vanish = np.ndim(lengths) and not is_traced(lengths) and not np.any(lengths)
        return "all lengths are 0" if vanish else ""

    def coupling(self) -> Coupling:
        coupling = self.weights
        if (lengths := _lengths(self)) is not None:
            coupling = coupling.replace_unchecked(delays=lengths / self.velocity)
        if not self.normalize:
            return coupling
        weights = coupling.weights
        largest = jnp.max(matrix_entries(self.weights), initial=0.0)
        return coupling.replace_unchecked(weights=weights / jnp.where(largest > 0, largest, 1))

    def own_stimuli(self) -> list[Bump]:
        return [Bump(height=self.height, centre=self.source)]


def _lengths(model: FHNNetwork) -> Number:
    # A subclass may have its own use for the word.
    return model.lengths if model.specs().get("lengths") is _LENGTHS else None


def _undelayed(weights: object) -> Network:
    """The weights, if lengths can delay them."""
    if not isinstance(weights, Network) or not weights._has_delays():
        raise InputError(
            f"lengths need weights that are a matrix, a Graph or an EdgeList, not {weights!r:.60}."
        )
    if weights.delays is not None:
        raise InputError("The weights have delays of their own. Give those or lengths, not both.")
    return weights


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
