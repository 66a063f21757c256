"""What the node's map and the theory need of an E-I chain."""

from typing import Protocol, Self

from jax import Array

from jaxwave.media.fields import Number


class Populations(Protocol):
    """A node's parameters, whether its threshold is sharp or smooth."""

    c_ee: Number
    c_ie: Number
    c_ei: Number
    u_th: Number
    u_ee: Number
    u_ei: Number
    u_ie: Number


class Chain(Populations, Protocol):
    coupling: Number
    nodes: int

    def node_parameters(self) -> dict[str, Array]: ...

    def replace(self, **changes: object) -> Self: ...
