"""A pulse that goes round a ring."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxwave.media.precision import unresolved
from jaxwave.media.record import Firings, Plan, Readout, Record, Values
from jaxwave.media.status import Status, first_failure
from jaxwave.observe.fading import fate
from jaxwave.observe.settling import settled

# Two laps are read. The rest is for nodes that fire more often than their neighbours.
_KEPT = 8
# The ring has stopped once it is silent for so many of its longest recent pauses.
_PATIENCE = 2


class Circulation(Readout):
    meanings: ClassVar[dict[str, str]] = {
        "propagates": "the ring is still firing at the end, and not fading; or a front covered it",
        "speed": "1 / hop, in nodes per unit time, whichever way the wave runs",
        "period": "nodes x hop, the time of a lap",
        "hop": "mean interval between the ring's last firings, over a lap or half of them all",
        "settled": "the hop before that was the same to 1e-4",
    }
    threshold: Array | float
    end: Array
    # A cell that is reset fires in full or not at all, however slowly it reaches the threshold.
    resets: bool = eqx.field(static=True)

    def plan(self) -> Plan:
        return Plan(firings=_KEPT, vigour=not self.resets)

    def read(self, record: Record) -> Values:
        firings = record.firings
        assert firings is not None and record.final is not None
        nodes = len(firings.first)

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

        # A node may have dropped firings that the reading should have counted.
        complete_after = jnp.where(firings.count > _KEPT, kept.min(axis=1), -jnp.inf).max()
        comparable = complete_after <= newest_first[span + earlier_span]
        lasts, steady = fate(
            firings, self.threshold, nodes * hop, comparable & settled(hop, earlier)
        )
        # Half of all that is kept reaches back to the pause between two bursts.
        # The last interval is left out, since a dying wave draws it out.
        back = jnp.arange(1, len(newest_first))
        recent = (back < total) & (back <= _KEPT // 2 * nodes) & ((back > 1) | (total == 2))
        pause = jnp.where(recent, -jnp.diff(newest_first), 0.0).max()
        above = record.final[0] > self.threshold
        propagates = lasts & self._goes_on(firings, above, newest_first[0], pause, nodes * hop)
        defined = propagates & (hop > 0)
        lost = defined & (complete_after > newest_first[span])
        return {
            "propagates": propagates,
            "speed": jnp.where(defined, 1 / jnp.where(defined, hop, 1.0), jnp.nan),
            "period": jnp.where(defined, nodes * hop, jnp.nan),
            "hop": jnp.where(defined, hop, jnp.nan),
            "settled": defined & steady,
            "status": first_failure(
                Status.TOO_MANY_EVENTS.when(lost), unresolved(span * hop, newest_first[0], defined)
            ),
        }

    def _goes_on(
        self, firings: Firings, above: Array, last: Array, pause: Array, lap: Array
    ) -> Array:
        fired = firings.count > 0
        began, frontier = jnp.nanmin(firings.first), jnp.nanmax(firings.first)

        def is_recent(time: Array) -> Array:
            # A node that is above the threshold is in mid-spike, unless it has been so for long.
            spike = jnp.where(above.any(), jnp.minimum(lap, time - began), 0.0)
            return self.end - time <= jnp.maximum(_PATIENCE * pause, spike)

        # A few nodes that are driven, or fire by themselves, are no wave.
        spreads = (2 * fired.sum() > len(fired)) | ((frontier > began) & is_recent(frontier))
        covered = above.all() & (firings.count == 1).all() & (lap > 0)
        return (is_recent(last) & spreads) | covered
