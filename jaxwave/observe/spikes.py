"""The firings of one cell."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxwave.media.record import Plan, Readout, Record, Values
from jaxwave.observe.times import at, in_order, interval, last_before

# Enough to reach back to the pause between two bursts.
_KEPT = 32
# A cell has stopped once it is silent for so many of its longest recent pauses.
_PATIENCE = 2


class Spikes(Readout):
    end: Array
    # An axis of a sweep cannot have the name of an output, and a parameter had it first.
    gives_period: bool = eqx.field(static=True, default=True)

    @property
    def meanings(self) -> dict[str, str]:
        period = {"period": "the last interval between firings; NaN if the cell has stopped"}
        return {
            "spike_count": "how many times the cell fired",
            "first_spike": "when it first fired",
            "last_spike": "when it last fired",
        } | (period if self.gives_period else {})

    def plan(self) -> Plan:
        return Plan(firings=_KEPT)

    def read(self, record: Record) -> Values:
        firings = record.firings
        assert firings is not None
        count, (times,) = firings.count[0], in_order(firings)
        return {
            "spike_count": jnp.asarray(count, float),
            "first_spike": firings.first[0],
            "last_spike": firings.latest[0, jnp.maximum(count - 1, 0) % len(times)],
            "period": period_of(times, jnp.isfinite(times), self.end),
        }


def period_of(times: Array, counted: Array, end: Array) -> Array:
    earlier, last = (last_before(counted, k) for k in (jnp.arange(len(times)), len(times)))
    pauses = jnp.where(counted, interval(at(times, earlier), times), jnp.nan)
    goes_on = end - at(times, last) <= _PATIENCE * jnp.nanmax(pauses)
    return jnp.where(goes_on, at(pauses, last, jnp.nan), jnp.nan)
