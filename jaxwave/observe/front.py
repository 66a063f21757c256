"""The leading wave on a cable, read from when it reaches each cell and when it leaves."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxwave.media.events import finite_part
from jaxwave.media.record import Plan, Readout, Record, Values
from jaxwave.media.status import Status
from jaxwave.observe.settling import settled

# A wave is read only this far along, where it does not yet feel the far end. On a loop, the far end
# is where it meets the wave that went the other way.
_USABLE = 0.8
# It must have crossed this many cells, and have reached the next within this many intervals.
_FEWEST_CELLS, _PATIENCE = 8, 3


class LeadingWave(Readout):
    meanings: ClassVar[dict[str, str]] = {
        "propagates": "a crossing of the threshold went most of the way, or is still advancing",
        "speed": "of the leading crossing, over the last quarter of its way; negative if leftward",
        "width": "the distance from it to the next crossing behind; NaN for a front",
        "settled": "the speed over the quarter before was the same to 1e-4",
    }
    spacing: Array
    end: Array
    ceiling: Array
    periodic: bool = eqx.field(static=True)

    def plan(self) -> Plan:
        return Plan(firings=1, falls=True, fires_at_start=False)

    def read(self, record: Record) -> Values:
        firings = record.firings
        assert firings is not None and record.falls is not None and record.final is not None
        rises, falls = (
            jnp.where(jnp.isnan(t), jnp.inf, t) for t in (firings.first, record.falls.first)
        )
        # An inverted pulse arrives as a fall.
        times = jnp.minimum(rises, falls), jnp.maximum(rises, falls), rises < falls
        rightward = self._rightward(*times)
        leftward = self._rightward(*(values[::-1] for values in times))
        leftward["speed"] = -leftward["speed"]
        values = {
            name: jnp.where(rightward["propagates"], value, leftward[name])
            for name, value in rightward.items()
        }
        return values | {
            "status": Status.DIVERGED.when(jnp.abs(record.final[0]).max() > self.ceiling)
        }

    def _rightward(self, arrivals: Array, departures: Array, rising: Array) -> Values:
        cells = jnp.arange(len(arrivals))
        follows = (arrivals > jnp.roll(arrivals, 1)) & (arrivals < jnp.inf)
        follows &= rising == jnp.roll(rising, 1)
        if self.periodic:
            # A loop is cut where no wave crosses.
            order = (cells + jnp.where(follows[0], jnp.where(follows, 0, cells).max(), 0)) % len(
                cells
            )
            arrivals, departures, follows = arrivals[order], departures[order], follows[order]
        (reached, arrival), (left, departure) = finite_part(arrivals), finite_part(departures)

        # The wave is the longest stretch of cells that were reached one after another.
        origins = jnp.maximum.accumulate(jnp.where(follows, 0, cells))
        last = jnp.argmax(cells - origins)
        origin = origins[last]
        blocked = reached[(last + 1) % len(cells)] & (
            arrival[(last + 1) % len(cells)] <= arrival[last]
        )
        far_end = jnp.where(blocked & self.periodic, last, len(cells) - 1)
        limit = origin + jnp.floor(_USABLE * (far_end - origin)).astype(int)
        head = jnp.minimum(last, limit)
        quarter = (head - origin) // 4

        def speed(to: Array) -> Array:
            # A fitted line, because each arrival has a small error that changes from cell to cell.
            offsets = jnp.where(
                (cells >= to - quarter) & (cells <= to), cells - to + quarter / 2, 0
            )
            elapsed = jnp.sum(offsets * (arrival - arrival[to]))
            return self.spacing * jnp.sum(offsets**2) / jnp.where(elapsed > 0, elapsed, 1.0)

        waited = self.end - arrival[last]
        advancing = waited <= _PATIENCE * (arrival[last] - arrival[last - 1])
        # A stimulus that collapses against an end is no wave.
        went_far = (last >= limit) & (last - origin >= len(cells) // 4)
        propagates = (advancing | went_far) & (head - origin >= min(_FEWEST_CELLS, len(cells) // 2))
        behind = jnp.where(left & (cells <= head), cells, -1).max()
        width = speed(head) * (departure[behind] - arrival[behind])
        return {
            "propagates": propagates,
            "speed": jnp.where(propagates, speed(head), jnp.nan),
            # Near its source, a pulse does not yet have its own width.
            "width": jnp.where(propagates & (behind >= origin + quarter), width, jnp.nan),
            "settled": propagates & settled(speed(head), speed(head - quarter)),
        }
