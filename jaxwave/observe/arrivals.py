"""Outputs read from each node's first firing."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxwave.media.precision import unresolved
from jaxwave.media.record import Plan, Readout, Record, Values
from jaxwave.observe.settling import settled

_ARRIVALS = {
    "reached": "how many nodes fired, the stimulated ones included",
    "first_firing": "each node's first firing: 0 if it starts above threshold, NaN if it has none",
}


def _arrivals(record: Record) -> Values:
    assert record.firings is not None
    reached = (record.firings.count > 0).sum().astype(float)
    return {"reached": reached, "first_firing": record.firings.first}


class Spread(Readout):
    """Activity on a graph."""

    meanings: ClassVar[dict[str, str]] = {
        "propagates": "a node fired that was neither driven nor started above threshold",
        **_ARRIVALS,
    }
    dimensions: ClassVar[dict[str, str]] = {"first_firing": "node"}
    driven: tuple[int, ...] = eqx.field(static=True)

    def plan(self) -> Plan:
        return Plan(firings=1)

    def read(self, record: Record) -> Values:
        values = _arrivals(record)
        first = values["first_firing"]
        undriven = ~np.isin(np.arange(len(first)), self.driven)
        return {"propagates": ((first > 0) & undriven).any(), **values}


class Passage(Readout):
    """A wave that runs along a line towards its last node."""

    meanings: ClassVar[dict[str, str]] = {
        "propagates": "the last node fired, after time 0",
        "speed": "nodes per unit time over the line's third quarter, if that fired in order",
        "settled": "the speed over the second quarter was the same to 1e-4",
        **_ARRIVALS,
    }
    dimensions: ClassVar[dict[str, str]] = {"first_firing": "node"}

    def plan(self) -> Plan:
        return Plan(firings=1)

    def read(self, record: Record) -> Values:
        values = _arrivals(record)
        first = values["first_firing"]
        propagates = first[-1] > 0

        def speed(begin: int, end: int) -> jnp.ndarray:
            defined = propagates & (end > begin) & (jnp.diff(first[begin : end + 1]) > 0).all()
            elapsed = jnp.where(defined, first[end] - first[begin], 1.0)
            return jnp.where(defined, (end - begin) / elapsed, jnp.nan)

        # The last quarter feels the end of the line.
        quarter, half, three_quarters = (k * (len(first) - 1) // 4 for k in (1, 2, 3))
        later = speed(half, three_quarters)
        steady = settled(later, speed(quarter, half))
        values["status"] = unresolved((three_quarters - half) / later, first[half], propagates)
        return {"propagates": propagates, "speed": later, "settled": steady, **values}
