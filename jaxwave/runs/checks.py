"""Whether a run has to be made again with more room."""

from typing import Protocol, runtime_checkable

import jax
from jax import Array

from jaxwave.media.model import Model
from jaxwave.media.status import Status


@runtime_checkable
class Enlargeable(Protocol):
    """A model with a fixed room for events, which a run may find too small."""

    def enlarged(self) -> Model | None:
        """The model with room for more events, or None if there can be no more."""


def enlarged(model: Model) -> Model | None:
    return model.enlarged() if isinstance(model, Enlargeable) else None


def overflowed(status: Array) -> bool:
    """Whether a run is known to have had too many events. Under `jit` or `vmap` it is not."""
    try:
        return bool(status == Status.TOO_MANY_EVENTS)
    except jax.errors.TracerBoolConversionError:
        return False
