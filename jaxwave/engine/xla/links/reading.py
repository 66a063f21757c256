"""What a delayed link carries during one step. Both backends use these functions.

A sender's past is kept without its jumps, on an even grid: at each grid point the value, and its
integral so far, or *area*. A step reads both at its two ends, and gives its middle the value with
which Simpson's rule gets the area right. So a kink may arrive anywhere within a step.

Times are in grid cells here: a `lag` is a delay, a `span` is a step, and a `phase` counts from the
latest grid point.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxwave.engine.xla.crossing import evaluate
from jaxwave.engine.xla.lattice.rk4 import RK4


def sliver() -> float:
    """Over less of a cell than this, a difference of areas is mostly rounding."""
    return float(jnp.finfo(jnp.result_type(float)).eps) ** 0.4


def in_cell(ends: Sequence[Array], fraction: Array, width: Array | float = 1.0) -> list[Array]:
    """Area and value within a cell, from the area and value at its start and then at its end."""
    area, first, last_area, last = ends
    mean = (last_area - area) / width
    cubic = first + last - 2 * mean
    square = mean - first - cubic
    partial = square + fraction * cubic
    average = first + fraction * partial
    return [
        area + width * fraction * average,
        average + fraction * (partial + fraction * cubic),
    ]


def cell_at(position: Array, phase: Array) -> Array:
    """The cell that holds a position: 0 for the one that is filled up to `phase`, or earlier."""
    return jnp.minimum(jnp.ceil(position) - 1, jnp.where(phase > sliver(), 0.0, -1.0))


def recalled(ends: Sequence[Array], present: Array, position: Array, phase: Array) -> list[Array]:
    """Area and value from the `ends` of `cell_at`. From `phase` on, the value is the `present`."""
    cell, known = cell_at(position, phase), jnp.where(position <= phase, position, phase)
    width = jnp.where(cell < 0, 1.0, phase)
    area, value = in_cell(ends, (known - cell) / width, width)
    # Steps of length 0 since the last grid point may have changed the present's derivative.
    missed = present - in_cell(ends, (phase - cell) / width, width)[1]
    value += jnp.where(position < phase, 0.0, missed)
    return [area + (position - known) * value, value]


def midway(start: Sequence[Array], end: Sequence[Array], span: Array) -> Array:
    """The value for a step's middle, from the area and value at its ends."""
    average, long = (start[1] + end[1]) / 2, span > sliver()
    mean = (end[0] - start[0]) / jnp.where(long, span, 1.0)
    return jnp.where(long, 1.5 * mean - 0.5 * average, average)


def from_this_step(stages: Sequence[Array], lag: Array, span: Array) -> list[Array]:
    """What a link that is shorter than the step adds at RK4's three later stages.

    Each uses what was emitted at the `stages` up to its own: a line, and then parabolas whose
    errors cancel the line's. With no lag they give the stage values themselves.
    """
    short = (lag < span) & (span > sliver())
    share = jnp.where(short, 1 - lag / jnp.where(short, span, 1.0), 0.0)
    first, second, third, fourth = stages
    slope = 2 * (second - first)
    line = slope * share * (3 * share - 1) / 4
    return [
        line,
        line + (third - second) * share**2 * (2 * share - 1),
        share * (slope + share * (fourth - first - slope)),
    ]


def gained(stages: Sequence[Array], span: Array, fraction: Array | float | None) -> Array:
    """The area of a step, or of a fraction of it, from what was emitted at its four stages."""
    first, second, third, fourth = stages
    mean = (first + fourth + 2 * (second + third)) / 6
    if fraction is None:
        return span * mean
    return span * evaluate(
        RK4().polynomial([0 * mean, first / 2, second / 2, third, mean]), fraction
    )
