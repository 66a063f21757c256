"""One node's action potentials, from its crossings."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxwave.observe.times import at, first_from, interval, last_before, last_by, next_after


class Potentials(NamedTuple):
    """An entry for each firing."""

    firings: Array
    # Whether it starts an action potential. A dome does not, nor a pulse on a plateau.
    upstroke: Array
    duration: Array
    diastole: Array

    @classmethod
    def of(
        cls, firings: Array, recoveries: Array, falls: Array, excited: Array, high: Array
    ) -> Self:
        """`falls` are through the level of the duration, which is `high` if a cell passes it before
        it recovers. `excited` says whether the run begins within an action potential.
        """
        numbers = jnp.arange(len(firings))
        before = jnp.append(jnp.where(excited, -1.0, -jnp.inf), firings[:-1])
        upstroke = jnp.isfinite(firings) & (last_by(recoveries, firings) >= before)
        following = at(firings, first_from(upstroke, numbers + 1))
        recovery = next_after(recoveries, firings)
        # A notch may dip below a high level, so there the last fall counts.
        ends = jnp.where(high, last_by(falls, recovery), next_after(falls, firings))
        ended = upstroke & jnp.isfinite(recovery) & (ends > firings) & (ends < following)
        ends = jnp.where(ended, ends, jnp.inf)
        diastole = interval(at(ends, last_before(upstroke, numbers)), firings)
        return cls(
            firings, upstroke, interval(firings, ends), jnp.where(upstroke, diastole, jnp.nan)
        )


class Responses(NamedTuple):
    """What has happened where the pulses act, in order, and what came of each."""

    starts: Array
    # Whether it made a whole beat, and if not, whether it still might.
    complete: Array
    pending: Array
    # These are NaN unless it reached the place where they are read.
    upstroke: Array
    duration: Array
    diastole: Array
    velocity: Array
