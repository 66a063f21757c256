"""How a computation ended."""

import enum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """How a computation ended. A result's `status` is one of these whole numbers.

    A wave that dies is still `OK`: the computation succeeded, and `propagates` is false. With any
    other status, numbers are NaN and flags are false.

    Attributes:
        OK: 0. The computation succeeded.
        DIVERGED: 1. The state grew without bound, or an adaptive step shrank to nothing.
        OUT_OF_STEPS: 2. The run needs more than `max_steps`.
        TOO_MANY_EVENTS: 3. There were more firings or crossings than there was room for.
        BAD_PARAMETER: 4. A value is not finite or is out of range, or `dt` is unstable.
        NOT_CONVERGED: 5. Newton's method failed in a step of a delay equation.
        HISTORY_TOO_LONG: 6. A delay needs more `history_steps`.
        NOT_COMPUTED: 7. A point of an unfinished sweep, or a run that Ctrl-C stopped.
        NEEDS_DOUBLE: 8. 32-bit floats are too coarse for this run.
        UNRESOLVED: 9. The step is so long that it made a node fire, or missed a history.
        NO_DERIVATIVE: 10. The run was differentiated, and met a switch that has no derivative.
        NEEDS_FINER_MESH: 11. A sheet's cells are too large for its front.
    """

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
        """Its name in plain words, such as "out of steps"."""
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
