"""Where a step's polynomial passes a level."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

_BISECTIONS = 14
_NEWTON_STEPS = 2


def evaluate(coefficients: Sequence[Array], fraction: Array) -> Array:
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * fraction + coefficient
    return value


def rising_root(coefficients: Sequence[Array]) -> Array:
    """The root in [0, 1] of a polynomial that is negative at 0 and not at 1.

    Bisection makes it safe and Newton makes it exact. Only the last Newton step is differentiated,
    which gives the implicit derivative.
    """
    frozen = [lax.stop_gradient(coefficient) for coefficient in coefficients]
    slopes = [power * coefficient for power, coefficient in enumerate(frozen)][1:]
    root, reach = jnp.full_like(frozen[0], 0.5), 0.5
    for _ in range(_BISECTIONS):
        reach /= 2
        root += jnp.where(evaluate(frozen, root) < 0, reach, -reach)
    for _ in range(_NEWTON_STEPS):
        root = lax.stop_gradient(root)
        slope = evaluate(slopes, root)
        correction = evaluate(coefficients, root) / jnp.where(slope > 0, slope, jnp.inf)
        root -= jnp.where(jnp.abs(correction) <= 4 * reach, correction, 0.0)
    return root
