"""Work within a step that a CPU skips, but for which an accelerator must not wait on its host."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwave.media.drive import Drive
from jaxwave.media.stimuli import Noise

T = TypeVar("T")


def always_on_accelerators(needed: Array) -> Array:
    """The condition for a `lax.cond` around work that does no harm when it is not `needed`.

    On an accelerator it is a constant, so the compiler removes the branch.
    """
    return needed | lax.platform_dependent(cpu=lambda: False, default=lambda: True)


def always_drawing(function: Callable[[Drive], T], drive: Drive) -> T:
    """`function(drive)`. An accelerator draws even a noise of size 0, and so has no branch."""
    if not any(isinstance(source.signal, Noise) for source in drive.sources):
        return function(drive)

    # Under `vmap` a `cond` becomes a `where`.
    def as_batch(drive: Drive) -> T:
        batch = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], drive)
        return jax.tree.map(lambda result: result[0], jax.vmap(function)(batch))

    return lax.platform_dependent(drive, cpu=function, default=as_batch)
