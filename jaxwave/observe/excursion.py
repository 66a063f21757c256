"""The first excursion above threshold at the end of a line."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxwave.media.events import finite_part
from jaxwave.media.precision import unresolved
from jaxwave.media.record import Plan, Readout, Record, Values
from jaxwave.observe.settling import settled


class Excursion(Readout):
    meanings: ClassVar[dict[str, str]] = {
        "propagates": "the last node fires",
        "speed": "1 / the time between the first firings of the last two nodes",
        "width": "for how long the last node first stays above threshold; inf for a front",
        "wake_speed": "1 / the time between the first falls of the last two nodes",
        "settled": "the speed one node earlier was the same to 1e-4",
    }
    # Whether a node that has not fallen by the end of the run never will.
    lasting: Array | bool = True

    def plan(self) -> Plan:
        return Plan(firings=1, falls=True, tail=3)

    def read(self, record: Record) -> Values:
        firings = record.firings
        assert firings is not None and record.falls is not None
        fired, rises = finite_part(firings.first)
        fell, falls = finite_part(record.falls.first)

        def pace(exists: Array, times: Array, node: int) -> Array:
            defined = fired[-1] & exists[node] & exists[node - 1] & (len(times) > -node)
            return jnp.where(
                defined, 1 / jnp.where(defined, times[node] - times[node - 1], 1), jnp.nan
            )

        speed = pace(fired, rises, -1)
        width = jnp.where(
            fell[-1], falls[-1] - rises[-1], jnp.where(self.lasting, jnp.inf, jnp.nan)
        )
        return {
            "propagates": fired[-1],
            "speed": speed,
            "width": jnp.where(fired[-1], width, jnp.nan),
            "wake_speed": pace(fell, falls, -1),
            "settled": settled(speed, pace(fired, rises, -2)),
            "status": unresolved(jnp.fmin(1 / jnp.abs(speed), width), rises[-1], fired[-1]),
        }
