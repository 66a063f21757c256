"""What every kind of model shares."""

from typing import Any, ClassVar

from jaxwave.media.parameters import Parameters
from jaxwave.media.record import Readout


class Model(Parameters):
    """An immutable pytree of parameters. Its docstring gives its equations."""

    name: ClassVar[str] = ""
    # Values for the parameters that have no default, so that the model can be described.
    example: ClassVar[dict[str, Any]] = {}

    @classmethod
    def title(cls) -> str:
        # A subclass is another model, so it does not inherit the name.
        return vars(cls).get("name") or cls.__name__

    def readout(self) -> Readout | None:
        """How outputs are read; None chooses the usual ones for the model's geometry."""
        return None
