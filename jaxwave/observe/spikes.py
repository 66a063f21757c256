"""The firings of one cell."""

from typing import ClassVar

import jax.numpy as jnp

from jaxwave.media.record import Plan, Readout, Record, Values


class Spikes(Readout):
    meanings: ClassVar[dict[str, str]] = {
        "spike_count": "how many times the cell fired",
        "first_spike": "when it first fired",
        "last_spike": "when it last fired",
    }

    def plan(self) -> Plan:
        return Plan(firings=1)

    def read(self, record: Record) -> Values:
        firings = record.firings
        assert firings is not None
        return {
            "spike_count": jnp.asarray(firings.count[0], float),
            "first_spike": firings.first[0],
            "last_spike": firings.latest[0, 0],
        }
