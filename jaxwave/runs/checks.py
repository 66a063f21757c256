"""Whether a run has to be made again with more room."""

from typing import Any

import jax

from jaxwave.media.status import Status


def overflowed(status: Any) -> bool:
    """Whether a run is known to have had too many events. Under `jit` or `vmap` it is not."""
    try:
        return bool(status == Status.TOO_MANY_EVENTS)
    except jax.errors.TracerBoolConversionError:
        return False
