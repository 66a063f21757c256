"""A binary search that is written out, because the compiled backends print no loops."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array


def last_where(holds: Callable[[Array], Array], last: int) -> Array:
    """The largest index up to `last` at which a test holds, or 0. It holds up to some index."""
    index = jnp.zeros((), jnp.int32)
    for bit in reversed(range(last.bit_length())):
        further = jnp.minimum(index + 2**bit, last)
        index = jnp.where(holds(further), further, index)
    return index
