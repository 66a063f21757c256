"""How a computation ended."""

import enum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """A wave that dies is still `OK`: the computation succeeded, and `propagates` is false."""

    OK = 0
    DIVERGED = 1
    OUT_OF_STEPS = 2
    TOO_MANY_EVENTS = 3
    BAD_PARAMETER = 4
    NOT_CONVERGED = 5
    HISTORY_TOO_LONG = 6
    NOT_COMPUTED = 7
    NEEDS_DOUBLE = 8
    UNRESOLVED = 9
    NO_DERIVATIVE = 10
    NEEDS_FINER_MESH = 11

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")

    def when(self, condition: ArrayLike) -> Array:
        """This status where `condition` holds, and `OK` elsewhere."""
        return jnp.where(condition, self.value, Status.OK.value).astype(jnp.int32)


def first_failure(*statuses: Array) -> Array:
    """The first of `statuses` that is not `OK`: list causes before their effects."""
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = jnp.where(status != Status.OK, status, result)
    return result
