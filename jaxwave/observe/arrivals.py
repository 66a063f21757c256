"""Outputs read from each node's first firing."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.media.precision import unresolved
from jaxwave.media.record import Plan, Readout, Record, Values
from jaxwave.observe.settling import settled

# Firings that differ by less than this share of their time are simultaneous.
_TIE = 1e-12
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
    """A wave that runs along a line, from the node that fires first to an end."""

    meanings: ClassVar[dict[str, str]] = {
        "propagates": "the wave reached an end of the line, other than the one it started at",
        "speed": "nodes per unit time over the third quarter of its way; negative if leftward",
        "settled": "the speed over the second quarter was the same to 1e-4",
        **_ARRIVALS,
    }
    dimensions: ClassVar[dict[str, str]] = {"first_firing": "node"}
    # Of a lattice's links. An event line has none: its launch lies before it, at any time.
    offsets: tuple[int, ...] = eqx.field(static=True, default=())
    driven: tuple[int, ...] = eqx.field(static=True, default=())

    def plan(self) -> Plan:
        return Plan(firings=1)

    def read(self, record: Record) -> Values:
        values = _arrivals(record)
        first = values["first_firing"]
        if not self.offsets:
            return _along(first, jnp.zeros((), int), ~jnp.isnan(first[-1])) | values
        right, right_way = self._towards_the_end(first, 1, len(first) - 1)
        left, left_way = self._towards_the_end(first[::-1], -1, 0)
        left["speed"] = -left["speed"]
        # Of two waves, the one with the longer way has had more time to settle.
        return {k: jnp.where(left_way > right_way, left[k], right[k]) for k in right} | values

    def _towards_the_end(self, first: Array, sign: int, end: int) -> tuple[Values, Array]:
        """With `first` in the order of travel: the outputs, and the nodes crossed to get there."""
        last, times = len(first) - 1, jnp.where(jnp.isnan(first), jnp.inf, first)
        onward = [sign * offset for offset in self.offsets]
        origin = jnp.argmin(times)
        earlier = times < times[-1] * (1 - _TIE)
        arrives = (times[-1] < jnp.inf) & earlier.any() & (max(onward) > 0)
        if end in self.driven:
            arrives &= earlier[np.array([last - k for k in onward if 0 < k <= last], int)].any()
        if min(onward) < 0:
            # Any stimulus can spill over to an end that is close by.
            arrives &= 4 * (last - origin) >= last
        return _along(first, origin, arrives), jnp.where(arrives, last - origin, -1)


def _along(first: Array, origin: Array, propagates: Array) -> Values:
    last = len(first) - 1
    rises, links = jnp.diff(first) > 0, jnp.arange(last)

    def speed(begin: Array, end: Array) -> Array:
        in_order = (rises | (links < begin) | (links >= end)).all()
        defined = propagates & (end > begin) & in_order
        elapsed = jnp.where(defined, first[end] - first[begin], 1.0)
        return jnp.where(defined, (end - begin) / elapsed, jnp.nan)

    # The first quarter feels the launch, and the last the end of the line.
    start = jnp.where(4 * origin < last, 0, origin)
    quarter, half, three_quarters = (start + k * (last - start) // 4 for k in (1, 2, 3))
    later = speed(half, three_quarters)
    return {
        "propagates": propagates,
        "speed": later,
        "settled": settled(later, speed(quarter, half)),
        "status": unresolved((three_quarters - half) / later, first[half], propagates),
    }
