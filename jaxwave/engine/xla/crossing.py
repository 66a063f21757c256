"""Where a step's polynomial passes a level."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

_BISECTIONS = 14
_NEWTON_STEPS = 2


def evaluate(coefficients: Sequence[Array], fraction: Array | float) -> Array:
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * fraction + coefficient
    return value


def own_slopes(coefficients: Sequence[Array]) -> list[Array]:
    """The derivative's coefficients, as many as there were."""
    higher = [power * coefficient for power, coefficient in enumerate(coefficients)][1:]
    return [*higher, jnp.zeros_like(coefficients[0])]


def is_wild(coefficients: Sequence[Array], swing: Array) -> Array:
    """Whether a fixed step is so much too long that a firing in it is the method's invention.

    Its highest term then exceeds half its rise, and the whole `swing` from rest to the threshold.
    """
    highest = jnp.abs(coefficients[-1])
    if len(coefficients) == 2:
        # A straight line has no bend to judge by, and diffusion alone may take a cell that far.
        return highest > 2 * swing
    return (2 * highest > jnp.abs(sum(coefficients[1:]))) & (highest > swing)


def rising_root(coefficients: Sequence[Array]) -> Array:
    """The root in [0, 1] of a polynomial that is negative at 0 and not at 1.

    Bisection makes it safe and Newton makes it exact.
    """
    if len(coefficients) == 2:
        start, rise = coefficients
        return jnp.clip(-start / jnp.where(rise > 0, rise, 1.0), 0.0, 1.0)
    slopes = own_slopes(coefficients)[:-1]
    root, reach = jnp.full_like(coefficients[0], 0.5), 0.5
    for _ in range(_BISECTIONS):
        reach /= 2
        root += jnp.where(evaluate(coefficients, root) < 0, reach, -reach)
    for _ in range(_NEWTON_STEPS):
        correction = evaluate(coefficients, root) / evaluate(slopes, root)
        root -= jnp.where(jnp.abs(correction) <= 4 * reach, correction, 0.0)
    return root


@jax.custom_jvp
def implicit_root(coefficients: list[Array], slopes: list[Array]) -> Array:
    """`rising_root`, differentiated by the implicit function theorem with the given slope.

    The polynomial's own slope is an order less accurate than its value, and a long run multiplies
    that error by the number of laps. `slopes` should be the same interpolation of the solution's
    rate: for a wave that is only shifted in time, the errors then cancel.
    """
    return rising_root(coefficients)


@implicit_root.defjvp
def _implicit_root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    root = implicit_root(*primals)
    slope = evaluate(primals[1], root)
    return root, -evaluate(tangents[0], root) / jnp.where(slope == 0, 1.0, slope)
