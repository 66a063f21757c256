"""Activity on a sheet that outlasts its stimuli."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.media.record import Firings
from jaxwave.observe.times import in_order
from jaxwave.observe.totals import counts, greatest

# A cell has stopped once it has waited so many times its longest interval.
_OVERDUE = 1.25
# Near a wandering tip some cells miss a turn, so this share may seem to have stopped.
_STRAGGLERS = 0.1
# Cells count towards the period if theirs is within this share of the middle one. That takes
# in the Doppler shift of a meander, which cancels in the mean, and leaves out a 2:1 block.
_ALIKE = 0.3
# So many cells are enough to read.
_READ = 2048


def reentry(
    firings: Firings, tissue: np.ndarray, driven: Array, quiet: Array, end: Array
) -> tuple[Array, Array]:
    """Whether cells keep firing after the stimuli end at `quiet`, and if so their period."""
    # Waves that the stimuli launched may still be on their way, but those never come back to where
    # they began, nor outnumber the firings there.
    repeated = sum(column > quiet for column in firings.latest.T) >= 2
    marks = driven, repeated, driven & repeated
    launched, most, returned = greatest(*(1.0 * firings.count * each for each in marks))

    cells = np.flatnonzero(tissue)
    # The golden ratio's multiples are even, and fall in with no length of a row.
    spread = np.sort(np.arange(_READ) * (5**0.5 - 1) / 2 % 1 * len(cells)).astype(int)
    cells = cells[spread] if len(cells) > _READ else cells
    times = in_order(jax.tree.map(lambda x: x[cells], firings))
    happened = times < jnp.inf
    times = jnp.where(happened, times, 0.0)
    last, intervals = times.max(axis=1), jnp.diff(times)
    free = happened[:, 1:] & (times[:, :-1] > quiet)
    longest = jnp.where(free, intervals, 0.0).max(axis=1)
    repeating, going = counts(longest > 0, (longest > 0) & (end - last <= _OVERDUE * longest))
    sustained = ((returned > 0) | (most > launched + 1)) & (going > (1 - _STRAGGLERS) * repeating)

    # The earlier half of the time is left for the rhythm to settle.
    counted = 1.0 * (free & ((times[:, 1:] == last[:, None]) | (times[:, :-1] > (quiet + end) / 2)))
    periods = (counted * intervals).sum(axis=1) / jnp.maximum(counted.sum(axis=1), 1)
    middle = jnp.sort(lax.stop_gradient(periods))[-1 - repeating // 2]
    alike = 1.0 * (jnp.abs(periods - middle) <= _ALIKE * middle)
    period = (alike * periods).sum() / jnp.maximum(alike.sum(), 1)
    return sustained, jnp.where(sustained, period, jnp.nan)
