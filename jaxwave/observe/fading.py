"""Whether repeated firings last, or belong to an oscillation that dies away about the threshold.

Such an oscillation keeps its period, so the times cannot tell. The slopes at its firings can. Let u
be the reciprocal of their mean square. Near a steady state u' = a u + b, where -a / 2 is the growth
rate of small oscillations. So u levels off if they last, and rises ever faster if they do not.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxwave.media.record import Firings

# Falls in the logarithm of the mean square: one that is no longer steady, one that is well beyond
# the error of the slopes, and one that is beyond what beats or chaos bring about.
_UNSTEADY, _CLEAR, _DEEP = 1e-3, 1e-2, 0.5
# The share of its variance that a line must explain, if a fall is uneven.
_STRAIGHT = 0.85
# Fewer firings of each node show no trend.
_FEWEST = 4
# Shares of the greatest slope. A solver's own noise can be as large as the first, but is irregular.
_NOISE, _NOTHING = 1e-4, 1e-10
# A swing of so many roundings of the threshold can be kept up by rounding alone.
_ROUNDINGS = 256


def fate(
    firings: Firings, threshold: ArrayLike, period: Array, regular: Array
) -> tuple[Array, Array]:
    """Whether the firings last, and whether they are steady, given if their times are `regular`."""
    if firings.vigour is None:
        return jnp.asarray(True), regular
    # The last part of the run comes first, and parts with no firing are left out.
    sums = firings.vigour[::-1]
    counts, times, squares = sums[jnp.argsort(sums[:, 0] == 0, stable=True)].T
    times, squares = (values / jnp.maximum(counts, 1) for values in (times, squares))
    floats, parts = jnp.finfo(squares.dtype), (counts > 0).sum()

    swing = jnp.sqrt(squares[0]) * period / (2 * jnp.pi)
    spent = (squares[0] < jnp.where(regular, _NOTHING, _NOISE) ** 2 * squares.max()) | (
        (period > 0) & (swing < _ROUNDINGS * floats.eps * jnp.abs(jnp.asarray(threshold)))
    )
    fall = _endless_fall(times, -jnp.log(jnp.maximum(squares, floats.tiny)), parts)
    fall = jnp.where(counts.sum() >= _FEWEST * (firings.count > 0).sum(), fall, 0.0)
    return (parts == 0) | (~spent & (fall < _CLEAR)), regular & (fall < _UNSTEADY)


def _endless_fall(times: Array, log_u: Array, parts: Array) -> Array:
    """How far log u has risen, if it shows no sign of levelling off; otherwise 0."""
    # The first part holds the launch, and counts only if there are few.
    oldest = jnp.minimum(parts, jnp.maximum(parts - 1, _FEWEST)) - 1
    middle, known = oldest // 2, jnp.arange(len(times) - 1) < oldest
    rates = jnp.diff(log_u) / jnp.diff(times)
    u = jnp.exp(log_u - log_u[0])

    def quickens(middle: Array, oldest: Array) -> Array:
        late = (u[0] - u[middle]) / (times[0] - times[middle])
        return late >= (u[middle] - u[oldest]) / (times[middle] - times[oldest])

    # Chaos may fall in every part by chance, but hardly at an even rate.
    even = (rates[1:] < 2 * rates[:-1]) & (rates[:-1] < 2 * rates[1:])
    smooth = (even | ~known[1:]).all() & quickens(jnp.minimum(middle, 2), jnp.minimum(oldest, 4))
    # Modes that beat make a fall uneven. It must then be deep, near a line, and not yet over.
    fall, used = log_u[0] - log_u[oldest], jnp.append(True, known)
    t, y = (jnp.where(used, v - jnp.mean(v, where=used), 0.0) for v in (times / times[0], log_u))
    straight = jnp.sum(t * y) ** 2 > _STRAIGHT * jnp.sum(t * t) * jnp.sum(y * y)
    from_launch = log_u[parts - 1] < log_u[oldest]
    deep = (oldest > _FEWEST) & (fall > jnp.where(from_launch, _DEEP, 3 * _DEEP))
    deep &= straight & (log_u[0] - log_u[2] > fall / 10)
    return jnp.where((parts >= _FEWEST) & quickens(middle, oldest) & (smooth | deep), fall, 0.0)
