"""The repeating pattern of gaps between the firings of successive nodes."""

import functools
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxwave.media.events import finite_part
from jaxwave.media.precision import in_single, unresolved
from jaxwave.media.record import Plan, Readout, Record, Values
from jaxwave.media.status import Status, first_failure

LONGEST_PERIOD = 32
# Gaps repeat if they agree to the first of these, and have settled if they agree to the second.
_REPEATS, _SETTLED = 1e-6, 1e-9
# Where all gaps are shorter than this, both shrink with them.
_SHORT_GAP = 0.01
# A dying alternation fits twice the period better than the period, by up to this factor.
_SHORTER_PERIOD_ALLOWANCE = 1e3
_LEAST_COMPARED = 8


class Pattern(Readout):
    meanings: ClassVar[dict[str, str]] = {
        "propagates": "at least one of the last n nodes fires, for range n",
        "speed": "period / (t[i + period] - t[i]), in nodes per unit time; NaN with no period",
        "period": "the least number of nodes after which the gaps repeat, up to 32; NaN if none",
        "settled": "the gaps repeat to 1e-9",
        "mean_speed": "nodes per unit time over the last 41 nodes or so, with or without a period",
        "offsets": "t[i] - i / speed over one period, least first and padded with NaN",
    }
    dimensions: ClassVar[dict[str, str]] = {"offsets": "phase"}
    # Here the allowance for rounding, within which gaps count as equal, is 0.2% of a gap.
    single_nodes: ClassVar[int] = 2**8
    reach: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    def extent(self, output: str, nodes: int) -> dict[str, int]:
        return super().extent(output, LONGEST_PERIOD)

    def plan(self) -> Plan:
        needed = max(self.reach, _LEAST_COMPARED) + LONGEST_PERIOD + 1
        return Plan(firings=1, tail=max(2, self.reach, min(needed, (self.nodes + 1) // 2)))

    def read(self, record: Record) -> Values:
        assert record.crossings is not None
        times = record.crossings[:, 0, 0]
        propagates = jnp.isfinite(times[-self.reach :]).any()
        pattern = read_pattern(times[::-1], self.reach)
        mean_speed = _mean_speed(times, self.reach)
        # A late launch makes the times as coarse as a long line does.
        late = unresolved(1 / (16 * mean_speed), finite_part(times)[1].max(), propagates)
        status = first_failure(late, pattern["status"])
        return {"propagates": propagates, "mean_speed": mean_speed, **pattern, "status": status}


def _mean_speed(times: Array, reach: int) -> Array:
    """Between the earliest firings of the first and last `reach` nodes, as some may be silent."""
    count = min(reach, len(times) // 2)

    def earliest(start: int) -> tuple[Array, Array]:
        group = times[start : start + count]
        time = functools.reduce(jnp.minimum, group)
        places = (jnp.where(group[k] == time, start + k, 0) for k in range(count))
        return functools.reduce(jnp.maximum, places), time

    (first, begin), (last, end) = earliest(0), earliest(len(times) - count)
    defined = jnp.isfinite(end) & (end > begin)
    return jnp.where(defined, (last - first) / jnp.where(defined, end - begin, 1.0), jnp.nan)


def read_pattern(newest_first: Array, reach: int) -> Values:
    """The map remembers only `reach` nodes, so gaps that repeat over that many repeat for ever."""
    gaps_known = len(newest_first) - 1
    compared = max(1, min(max(reach, _LEAST_COMPARED), gaps_known // 2))
    longest = max(1, min(LONGEST_PERIOD, gaps_known - compared))
    recent = newest_first[: compared + longest + 1]
    recent = jnp.pad(recent, (0, compared + longest + 1 - len(recent)), constant_values=jnp.inf)
    fired, times = finite_part(recent)
    gaps = jnp.where(fired[:-1] & fired[1:], times[:-1] - times[1:], jnp.nan)
    differences = (jnp.abs(gaps[k + 1 : k + 1 + longest] - gaps[k]) for k in range(compared))
    mismatch = jnp.nan_to_num(
        functools.reduce(jnp.maximum, differences), nan=jnp.inf, posinf=jnp.inf
    )

    rounding = 64 * jnp.finfo(times.dtype).eps * jnp.abs(times[0])
    unit = jnp.fmin(1.0, jnp.nanmax(jnp.abs(gaps)) / _SHORT_GAP)
    settled, repeats = (jnp.maximum(share * unit, rounding) for share in (_SETTLED, _REPEATS))
    periods = jnp.arange(1, longest + 1)
    close = mismatch <= jnp.maximum(_SHORTER_PERIOD_ALLOWANCE * mismatch.min(), settled)
    period = jnp.where(close, periods, longest).min()
    lap = times[0] - times[period]
    found = (mismatch[period - 1] <= repeats) & fired[period] & (lap > 0)
    # In 32-bit floats, gaps that are still changing can fit within the allowance for rounding.
    doubtful = found & (mismatch[period - 1] > jnp.maximum(_REPEATS, rounding / 16)) & in_single()
    hop = jnp.where(found, lap, 1.0) / period
    return {
        "status": Status.NEEDS_DOUBLE.when(doubtful),
        "speed": jnp.where(found, 1 / hop, jnp.nan),
        "period": jnp.where(found, period, jnp.nan),
        "settled": found & (mismatch[period - 1] <= settled),
        "offsets": jnp.where(
            found, _offsets(times[:longest], hop, jnp.where(found, period, 1), settled), jnp.nan
        ),
    }


def _offsets(newest_first: Array, hop: Array, period: Array, tie: Array) -> Array:
    places = jnp.arange(len(newest_first))
    shifts = newest_first + places * hop

    def tied(candidates: Array, values: Array) -> Array:
        values = jnp.where(candidates, lax.stop_gradient(values), jnp.inf)
        return values <= values.min() + tie

    # Of the rotations that start at the least shift, take the one that is least further on.
    def undecided(search: tuple[Array, Array]) -> Array:
        return (search[0] < period) & (search[1].sum() > 1)

    def look_further(search: tuple[Array, Array]) -> tuple[Array, Array]:
        return search[0] + 1, tied(search[1], shifts[(places - search[0]) % period])

    _, candidates = lax.while_loop(
        undecided, look_further, (jnp.asarray(1), tied(places < period, shifts))
    )
    first = jnp.where(candidates, places, len(places)).min()
    back = first - places
    rotated = shifts[jnp.where(back < 0, back + period, back)]
    offsets = jnp.where(places < period, rotated - shifts[first], jnp.nan)
    return jnp.pad(offsets, (0, LONGEST_PERIOD - len(places)), constant_values=jnp.nan)
