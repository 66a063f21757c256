"""A delay equation that keeps firing."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxwave.media.precision import unresolved
from jaxwave.media.record import Plan, Readout, Record, Values
from jaxwave.observe.settling import settled

# A gap drifts by a few per cent of its error a lap, so it is compared over several.
_KEPT = 12


class Recurrence(Readout):
    meanings: ClassVar[dict[str, str]] = {
        "propagates": "it fired three times or more, and had not stopped at the end",
        "period": "the last interval between firings",
        "gap": "period - the longest delay",
        "area": "the area of the loop in the first two variables over that period",
        "settled": "the gaps one and ten laps before were the same to 1e-4",
    }
    delay: Array
    end: Array
    # Whether the last firing must be within two delays of the end; otherwise two periods will do.
    echoing: bool = eqx.field(static=True, default=False)

    def plan(self) -> Plan:
        return Plan(firings=_KEPT)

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
        patience = 2 * (self.delay if self.echoing else jnp.maximum(self.delay, periods[0]))
        propagates = (count >= 3) & (self.end - times[0] <= patience)
        earliest = gaps[jnp.clip(count - 2, 1, _KEPT - 2)]
        area = jnp.abs(swept[0] - swept[1]) if len(record.final) > 1 else jnp.nan
        values = {"period": periods[0], "gap": gaps[0], "area": area}
        return {
            "propagates": propagates,
            **{name: jnp.where(propagates, value, jnp.nan) for name, value in values.items()},
            "settled": propagates & settled(gaps[0], gaps[1]) & settled(gaps[0], earliest),
            "status": unresolved(gaps[0], times[0], propagates),
        }
