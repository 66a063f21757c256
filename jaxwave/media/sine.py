"""A sine that is a few multiplications, and so is vectorised by XLA and by C compilers.

XLA's own calls the C library for each element, which costs as much as several cells do.
"""

import math

import jax.numpy as jnp
from jax import Array

# Taylor's series in turns, which is exact to rounding within a quarter turn.
_SERIES = [(-1) ** k * math.tau ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def sine(angle: Array) -> Array:
    """`sin(angle)`, with an error like that of rounding `angle` itself."""
    turns = angle * (1 / math.tau)
    turns -= jnp.round(turns)
    turns = jnp.where(turns > 0.25, 0.5 - turns, jnp.where(turns < -0.25, -0.5 - turns, turns))
    square, total = turns * turns, jnp.asarray(_SERIES[-1])
    for coefficient in reversed(_SERIES[:-1]):
        total = total * square + coefficient
    return total * turns
