"""Activity on a sheet that outlasts its stimuli."""

import jax.numpy as jnp
from jax import Array, lax

from jaxwave.media.record import Firings
from jaxwave.observe.times import in_order

# A cell has stopped once it has waited so many times its longest interval.
_OVERDUE = 1.25
# Near a wandering tip some cells miss a turn, so this share may seem to have stopped.
_STRAGGLERS = 0.1
# Cells count towards the period if theirs is within this share of the middle one.
_ALIKE = 0.1
# So many cells are enough to read.
_READ = 2048


def reentry(firings: Firings, driven: Array, quiet: Array, end: Array) -> tuple[Array, Array]:
    """Whether cells keep firing after the stimuli end at `quiet`, and if so their period."""
    launched = jnp.max(firings.count, where=driven, initial=0)
    # Waves that the stimuli launched may still be on their way, but those never come back.
    returned = driven | (firings.count > launched + 1)
    last = jnp.max(firings.latest, axis=1, where=firings.latest > quiet, initial=0.0)
    repeats = (firings.latest > quiet).sum(axis=1) >= 2

    # Evenly among the cells that repeat, however few they are.
    ranks = jnp.cumsum(repeats)
    read = min(_READ, len(ranks))
    cells = jnp.searchsorted(ranks, (jnp.arange(read) + 0.5) / read * ranks[-1])
    times = in_order(Firings(firings.first[cells], firings.latest[cells], firings.count[cells]))
    happened = times < jnp.inf
    times = jnp.where(happened, times, 0.0)
    intervals, free = jnp.diff(times), happened[:, 1:] & (times[:, :-1] > quiet)
    patience = _OVERDUE * jnp.max(intervals, axis=1, where=free, initial=0.0)
    going = end - last[cells] <= patience
    sustained = (repeats & returned).any() & (going.mean() >= 1 - _STRAGGLERS)

    # The earlier half of the time is left for the rhythm to settle.
    newest = times[:, 1:] == last[cells, None]
    counted = free & (newest | (times[:, :-1] > (quiet + end) / 2))
    periods = jnp.where(counted, intervals, 0.0).sum(axis=1) / jnp.maximum(counted.sum(axis=1), 1)
    middle = jnp.sort(lax.stop_gradient(periods))[read // 2]
    alike = jnp.abs(periods - middle) <= _ALIKE * middle
    period = jnp.where(alike, periods, 0.0).sum() / jnp.maximum(alike.sum(), 1)
    return sustained, jnp.where(sustained, period, jnp.nan)
