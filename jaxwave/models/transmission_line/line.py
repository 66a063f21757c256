"""What the theory and the inverse problem need of a transmission line."""

from collections.abc import Callable
from typing import Protocol, Self

from jax import Array

from jaxwave.media.events import Responder
from jaxwave.media.fields import Number
from jaxwave.media.record import Readout

# A pulse's shape: its name, or its value at each age.
Shape = str | Callable[[Array], Array]


class Line(Protocol):
    weights: Number
    nodes: int
    shape: Shape
    support: Number

    @property
    def reach(self) -> int: ...

    def pulse(self, age: Array) -> Array: ...

    def launch(self) -> Array: ...

    def responder(self) -> Responder: ...

    def readout(self) -> Readout: ...

    def replace(self, **changes: object) -> Self: ...
