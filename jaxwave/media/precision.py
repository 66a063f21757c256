"""What 32-bit floats cannot tell. Results in 64-bit floats depend on none of this."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.media.status import Status

ROUNDING = float(np.finfo(np.float32).eps)
# From here on, neighbouring whole numbers share a float.
WHOLE_NUMBERS = 2**24
# An interval is reported only if the rounding of its ends is at most this share of it.
_RESOLUTION = 1e-3


def in_single() -> bool:
    return jnp.result_type(float) == jnp.float32


def fresh(constant: np.ndarray) -> np.ndarray:
    """A lasting NumPy array, made safe to trace in both precisions within one process.

    JAX 0.10 remembers the float type that it first gave to an array, by the array's identity.
    """
    return constant.copy()


def unresolved(interval: Array, time: Array, wanted: Array) -> Array:
    """The status of an `interval` between two firings near `time`, if it is `wanted`."""
    if not in_single():
        return Status.NEEDS_DOUBLE.when(False)
    lost = ROUNDING * jnp.abs(time) > _RESOLUTION * jnp.abs(interval)
    return Status.NEEDS_DOUBLE.when(wanted & lost)
