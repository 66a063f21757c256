"""A pulse that goes round a ring."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxwave.media.precision import unresolved
from jaxwave.media.record import Plan, Readout, Record, Values
from jaxwave.media.status import Status, first_failure
from jaxwave.observe.settling import settled

# Two laps are read. The rest is for nodes that fire more often than their neighbours.
_KEPT = 8


class Circulation(Readout):
    meanings: ClassVar[dict[str, str]] = {
        "propagates": "some node is above threshold at the end",
        "speed": "1 / hop, in nodes per unit time",
        "period": "nodes x hop, the time of a lap",
        "hop": "mean interval between the ring's last firings, over a lap or half of them all",
        "settled": "the hop before that was the same to 1e-4",
    }
    threshold: Array | float

    def plan(self) -> Plan:
        return Plan(firings=_KEPT)

    def read(self, record: Record) -> Values:
        firings = record.firings
        assert firings is not None and record.final is not None
        nodes = len(firings.first)
        propagates = (record.final[0] > self.threshold).any()

        # Nodes that the bump lifted over the threshold at time 0 were not fired by the wave.
        total = firings.count.sum() - (firings.first == 0).sum()
        kept = jnp.where(jnp.isnan(firings.latest), -jnp.inf, firings.latest)
        newest_first = -jnp.sort(-kept.ravel())
        span = jnp.minimum(nodes, total // 2)
        earlier_span = jnp.minimum(span, total - 1 - span)

        def mean_interval(skipped: Array, count: Array) -> Array:
            elapsed = newest_first[skipped] - newest_first[skipped + count]
            return jnp.where(count > 0, elapsed, 0.0) / jnp.maximum(count, 1)

        hop = mean_interval(jnp.zeros_like(span), span)
        earlier = mean_interval(span, earlier_span)
        defined = propagates & (hop > 0)

        # A node may have dropped firings that the reading should have counted.
        complete_after = jnp.where(firings.count > _KEPT, kept.min(axis=1), -jnp.inf).max()
        lost = defined & (complete_after > newest_first[span])
        comparable = complete_after <= newest_first[span + earlier_span]
        return {
            "propagates": propagates,
            "speed": jnp.where(defined, 1 / jnp.where(defined, hop, 1.0), jnp.nan),
            "period": jnp.where(defined, nodes * hop, jnp.nan),
            "hop": jnp.where(defined, hop, jnp.nan),
            "settled": defined & comparable & settled(hop, earlier),
            "status": first_failure(
                Status.TOO_MANY_EVENTS.when(lost), unresolved(span * hop, newest_first[0], defined)
            ),
        }
