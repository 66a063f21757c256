"""A delay equation that keeps firing."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxwave.media.precision import unresolved
from jaxwave.media.record import Plan, Readout, Record, Values
from jaxwave.observe.fading import fate
from jaxwave.observe.settling import settled

# A gap drifts by a few per cent of its error a lap, so it is compared over several.
_KEPT = 12


class Recurrence(Readout):
    meanings: ClassVar[dict[str, str]] = {
        "propagates": "it fired three times or more, and had not stopped or been fading at the end",
        "period": "the last interval between firings",
        "gap": "period - the longest delay",
        "area": "the area of the loop in the first two variables over that period",
        "settled": "the gaps one and ten laps before were the same to 1e-4",
    }
    delay: Array
    end: Array
    threshold: Array | float = 0.0
    # Whether each firing is a whole spike that the echo of the last sets off. Then none fades, and
    # the last must be within two delays of the end; otherwise two periods will do.
    echoing: bool = eqx.field(static=True, default=False)

    def plan(self) -> Plan:
        return Plan(firings=_KEPT, vigour=not self.echoing)

    def read(self, record: Record) -> Values:
        firings = record.firings
        assert firings is not None and firings.integrals is not None and record.final is not None
        count = firings.count[0]
        newest_first = (count - 1 - jnp.arange(_KEPT)) % _KEPT
        times, swept = (
            jnp.where(jnp.arange(_KEPT) < count, values[0, newest_first], 0.0)
            for values in (firings.latest, firings.integrals)
        )
        periods = -jnp.diff(times)
        gaps = periods - self.delay
        # The run may end in the pause between two bursts.
        pause = jnp.where(jnp.arange(1, _KEPT) < count, periods, 0.0).max()
        patience = 2 * (self.delay if self.echoing else jnp.maximum(self.delay, pause))
        earliest = gaps[jnp.clip(count - 2, 1, _KEPT - 2)]
        regular = settled(gaps[0], gaps[1]) & settled(gaps[0], earliest)
        lasts, steady = fate(firings, self.threshold, pause, regular)
        propagates = (count >= 3) & (self.end - times[0] <= patience) & lasts
        area = jnp.abs(swept[0] - swept[1]) if len(record.final) > 1 else jnp.nan
        values = {"period": periods[0], "gap": gaps[0], "area": area}
        return {
            "propagates": propagates,
            **{name: jnp.where(propagates, value, jnp.nan) for name, value in values.items()},
            "settled": propagates & steady,
            "status": unresolved(gaps[0], times[0], propagates),
        }
