"""The first time that any function reaches zero from below."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

_HALVINGS = 64
_PEAK_ROUNDS = 40


def first_bracket(function: Callable[[Array], Array], grid: Array) -> tuple[Array, Array, Array]:
    """Whether there is a crossing, and the neighbouring floats between which it lies.

    `function` must be negative at the grid's first point. The grid may be in any order. Nothing
    here is differentiated.
    """

    def frozen(x: Array) -> Array:
        return lax.stop_gradient(function(x))

    grid = lax.stop_gradient(grid)
    values = jax.vmap(frozen)(grid)
    high = jnp.where(values >= 0, grid, jnp.inf).min()

    def neighbours(x: Array) -> tuple[Array, Array]:
        before = jnp.where(grid < x, grid, grid.min()).max()
        return before, jnp.where(grid > x, grid, grid.max()).min()

    # A peak may reach zero between two points of the grid, so the highest earlier one is refined.
    def narrow(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        third = (ends[1] - ends[0]) / 3
        rising = frozen(ends[0] + third) < frozen(ends[1] - third)
        return ends[0] + rising * third, ends[1] - ~rising * third

    # The slope that leads up to `high` is no peak.
    order = jnp.argsort(grid)
    ordered = values[order]
    is_peak = (ordered >= jnp.append(ordered[1:], -jnp.inf)) & (grid[order] < high)
    highest = grid[order][jnp.argmax(jnp.where(is_peak, ordered, -jnp.inf))]
    peak = lax.fori_loop(0, _PEAK_ROUNDS, narrow, neighbours(highest))[0]
    high = jnp.where(frozen(peak) >= 0, jnp.minimum(peak, high), high)
    found = jnp.isfinite(high)
    high = jnp.where(found, high, grid.max())

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        reached = frozen(middle) >= 0
        return jnp.where(reached, ends[0], middle), jnp.where(reached, middle, ends[1])

    low, high = lax.fori_loop(0, _HALVINGS, halve, (neighbours(high)[0], high))
    return found, low, high


def with_implicit_derivative(function: Callable[[Array], Array], root: Array) -> Array:
    """`root`, with the derivatives that it has as a zero of `function`."""
    value, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
    slope = lax.stop_gradient(jnp.where(slope == 0, 1.0, slope))
    return root - (value - lax.stop_gradient(value)) / slope
