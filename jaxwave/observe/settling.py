"""When a speed counts as steady."""

import jax.numpy as jnp
from jax import Array

_TOLERANCE = 1e-4


def settled(later: Array, earlier: Array) -> Array:
    """Whether readings over two successive stretches agree. False if either is NaN."""
    return jnp.abs(later - earlier) <= _TOLERANCE * jnp.abs(later)
