"""A sheet's first wave, read from the map of first firings."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.media.grid import PORTS, SIDES, Grid
from jaxwave.observe.totals import counts, greatest

# A wave has gone far once it has covered this share of the room that it had.
_MOST = 0.8
# It must have crossed so many cells. It is advancing if the next is due within so many intervals.
_FEWEST_CELLS, _PATIENCE = 2, 3
# A front's bend is averaged over a square of so many cells a side.
_PATCH = 5
# Squared bends up to this multiple of the least count as straight, and so do those below the floor.
_STRAIGHT, _FLOOR = 4.0, 1e-11


class Activation(NamedTuple):
    """Maps of when a wave arrived, and of that time's differences from cell to cell."""

    reached: Array
    times: Array  # 0 where it did not arrive
    slopes: tuple[Array, Array]  # along x and y
    # [2, rows, columns]: second differences over the slope, from curvature and acceleration.
    bends: Array
    # Where the time has a slope at all.
    moving: Array

    @classmethod
    def of(cls, first: Array, reached: Array, grid: Grid) -> Self:
        times, slopes, bends = jnp.where(reached, first, 0.0), [], []
        for ways in (PORTS[:2], PORTS[2:SIDES]):
            known = [reached & grid.beside(reached, way, "constant") for way in ways]
            behind, ahead = (
                jnp.where(there, sum(way) * (grid.beside(times, way) - times), 0.0)
                for way, there in zip(ways, known, strict=True)
            )
            both = known[0] & known[1]
            slopes.append((behind + ahead) * jnp.where(both, 0.5, 1.0))
            bends.append(jnp.where(both, ahead - behind, 0.0))
        # Computed once, and not again for each cell that looks at them.
        x, y, second = lax.optimization_barrier((*slopes, jnp.stack(bends)))
        squared = x**2 + y**2
        moving = squared > (64 * jnp.finfo(times.dtype).eps * times) ** 2
        relative = second * moving * lax.rsqrt(jnp.where(moving, squared, 1.0))
        return cls(reached, times, (x, y), relative, moving)

    @property
    def delay(self) -> Array:
        """The time that the front takes to move by one cell; 1 where it does not move."""
        x, y = self.slopes
        return jnp.sqrt(jnp.where(self.moving, x**2 + y**2, 1.0))

    def velocity(self) -> list[Array]:
        """In cells per unit time. There is none where waves begin or collide."""
        smooth = self.moving & (jnp.hypot(*self.bends) < 1)
        return [jnp.where(smooth, slope / self.delay**2, jnp.nan) for slope in self.slopes]

    def advancing(self, end: Array) -> Array:
        """Whether there are cells that the front has only just passed."""
        return jnp.where(self.moving, _PATIENCE * self.delay + self.times, 0.0).max() >= end

    def pace(self, end: Array) -> tuple[Array, Array]:
        """The delay where the front is late, straight and steady, and whether it moved enough.

        Stimuli, edges, obstacles and collisions all bend a front or change its speed, so none of
        them needs a margin of its own. The weights are smooth, for the derivative's sake.
        """
        start = jnp.min(self.times, where=self.moving, initial=self.times.max())
        latest = jnp.max(self.times, where=self.moving, initial=0.0)
        stop = jnp.where(self.advancing(end), end, latest)
        span = jnp.where(stop > start, stop - start, 1.0)
        age = jnp.where(self.moving, self.times - start, 0.0) / span
        # A cell counts only once the front is past its neighbours too.
        left = jnp.maximum(1 - age - self.delay / span, 0.0)
        late = age**2 * left**2
        x, y = self.bends
        *sums, cells = _patch_sums(jnp.stack([x, y, x**2 + y**2, self.moving * 1.0]))
        x, y, rough = (each / jnp.maximum(cells, 1) for each in sums)
        # The time step leaves a ripple, which is in `rough` but averages out of `bend`. So a
        # straight stretch has even weights however it ripples.
        rough, bend = rough + _FLOOR, x**2 + y**2
        least = _mean(rough, late * (_FLOOR**0.5 / rough) ** 3)
        weights = late / (1 + jnp.minimum(bend / (_STRAIGHT * least), 1e4) ** 4)
        delay = _mean(self.delay, weights)
        return delay, (weights.sum() > 0) & (latest - start >= _FEWEST_CELLS * delay)


def _mean(values: Array, weights: Array) -> Array:
    """1 if there is no weight."""
    total = weights.sum()
    return jnp.where(total > 0, (weights * values).sum() / jnp.where(total > 0, total, 1.0), 1.0)


def _patch_sums(values: Array) -> Array:
    for window in ((1, 1, _PATCH), (1, _PATCH, 1)):
        values = lax.reduce_window(values, 0.0, lax.add, window, (1, 1, 1), "SAME")
    return values


def went_far(reached: Array, source: Array, tissue: np.ndarray) -> Array:
    """Whether a wave covered most of the tissue, or most of the longest way from its source."""
    covered, open_to_it = counts(reached, tissue & ~source)
    row, column = (lax.broadcasted_iota(jnp.float32, tissue.shape, axis) for axis in range(2))
    ways = [(up * row + right * column) / math.hypot(up, right) for up, right in PORTS]
    places = (jnp.where(cells, x, -jnp.inf) for cells in (tissue, reached, source) for x in ways)
    edge, front, origin = jnp.stack(greatest(*places)).reshape(3, -1)
    room = edge - origin
    longest = (room >= _MOST * room.max()) & (4 * room >= max(tissue.shape))
    return (covered >= _MOST * open_to_it) | (longest & (front - origin >= _MOST * room)).any()
