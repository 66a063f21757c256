"""A recorded stretch of a delay equation's solution, from which a run can start."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.errors import InputError
from jaxwave.media.fields import REQUIRED, Number, parameter
from jaxwave.media.parameters import Parameters


class Past(Parameters):
    """Cubic pieces in order of time, each through four points. Time 0 is the present."""

    times: Number = parameter(REQUIRED, "[pieces, 4]", shape="array")
    values: Number = parameter(REQUIRED, "[pieces, 4, variables]", shape="array")

    @classmethod
    def through(cls, times: Array | np.ndarray, values: Array | np.ndarray) -> Self:
        """From samples [3 pieces + 1] and [3 pieces + 1, variables]."""
        points = np.arange(0, len(times) - 1, 3)[:, None] + np.arange(4)
        return cls(times=times[points], values=values[points])

    def check_shapes(self) -> None:
        if self.times.shape[1:] != (4,) or self.values.shape[:-1] != self.times.shape:
            raise InputError("A past needs times [pieces, 4] and values [pieces, 4, variables].")

    def reach(self) -> Array:
        """How far back it goes."""
        return -self.times[0, 0]

    def at(self, t: Array) -> Array:
        times, values = jnp.asarray(self.times), jnp.asarray(self.values)
        piece = jnp.clip(jnp.searchsorted(times[:, 0], t) - 1, 0)
        return _interpolate(times[piece], values[piece], t)


def _interpolate(nodes: Array | np.ndarray, values: Array, x: Array) -> Array:
    """Lagrange's polynomial through the rows of `values`. Equal nodes give the first."""
    total = values[0]
    for k in range(1, len(values)):
        weight: Array | float = 1.0
        for other in (j for j in range(len(values)) if j != k):
            gap = nodes[k] - nodes[other]
            weight *= jnp.where(gap == 0, 0.0, x - nodes[other]) / jnp.where(gap == 0, 1.0, gap)
        total += weight * (values[k] - values[0])
    return total
