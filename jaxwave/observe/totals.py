"""Several reductions in one pass, with no derivative.

On a CPU, XLA compiles about three kernels for each ordinary reduction of a map, and one for these.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def counts(*flags: ArrayLike) -> Sequence[Array]:
    return _reduced(jnp.add, [jnp.asarray(each, jnp.int32) for each in flags], 0)


def greatest(*values: Array) -> Sequence[Array]:
    return _reduced(jnp.maximum, lax.stop_gradient(values), -jnp.inf)


def _reduced(join: Callable, maps: Sequence[Array], start: float) -> Sequence[Array]:
    # XLA would take seconds to fold a reduction of constant maps.
    starts = lax.optimization_barrier(tuple(jnp.asarray(start, each.dtype) for each in maps))
    return lax.reduce(tuple(maps), starts, lambda a, b: tuple(map(join, a, b)), range(maps[0].ndim))
