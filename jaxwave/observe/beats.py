"""What came of each pulse that paces a cable or a single cell."""

import dataclasses
import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.media.fields import Indices, Number
from jaxwave.media.lattice import Lattice
from jaxwave.media.record import Plan, Readout, Record, Values
from jaxwave.observe.conduction import Way, passed_through, waves_along
from jaxwave.observe.front import LeadingWave
from jaxwave.observe.pacing import USUAL_BEATS, Pulses, Train, count_of, room_of, trains_of
from jaxwave.observe.potentials import Potentials, Responses
from jaxwave.observe.spikes import Spikes, period_of
from jaxwave.observe.times import at, first_from, in_order, last_before, lost_until, place

BEAT = "beat"
_SCALARS = {
    "apd": "action-potential duration of the last complete beat: from firing to apd_level",
    "di": "the diastolic interval before that beat",
    "cv": "its conduction velocity",
    "alternans": "how much apd differs from that of the complete beat before",
    "beat_count": "how many pulses there were",
    "blocked_count": "how many of them were blocked",
}
_LISTS = {
    "beat_start": "when each pulse began",
    "beat_apd": "each beat's action-potential duration",
    "beat_di": "the diastolic interval before each beat",
    "beat_cv": "each beat's conduction velocity",
    "beat_blocked": "1 if a beat was blocked and 0 if not; NaN if the run does not tell",
}
_OF_A_WAVE = ("cv", "beat_cv")
_OF_A_FALL = ("apd", "di", "alternans", "beat_apd", "beat_di")
# Shares of the way from rest to the threshold. If that is half way up an action potential, the
# first gives APD90.
_USUAL_LEVEL, _RECOVERY = 0.2, 0.5
# A last pulse has failed after its period, or after so many widths and so many of the longest
# latencies of the others.
_WIDTHS, _LATENCIES = 10, 3
# Room for a node's crossings in each beat. A cell alone takes little, and may fire bursts.
_ON_A_CABLE, _ALONE = 2, 8


class Beats(Readout):
    """Adds to the `usual` outputs."""

    usual: LeadingWave | Spikes
    trains: tuple[Train, ...]
    level: Array
    # A firing is a new action potential only if the cell has been below this since the last.
    recovery: Array
    # For each node, whether the run begins above that.
    excited: Array
    room: int = eqx.field(static=True)
    resets: bool = eqx.field(static=True)
    # The outputs whose names the model's parameters have taken.
    taken: tuple[str, ...] = eqx.field(static=True)
    dimension: str = eqx.field(static=True)

    @classmethod
    def of(cls, model: Lattice, usual: LeadingWave | Spikes) -> Self:
        nodes, threshold = model.node_count(), jnp.asarray(model.threshold, float)
        rest = jnp.minimum(model._own_start()[0].min(), threshold)
        level, recovery = (rest + share * (threshold - rest) for share in (_USUAL_LEVEL, _RECOVERY))
        if _is_a_number(own := getattr(model, "apd_level", None)):
            level = jnp.asarray(own, float)
        if nodes == 1:
            # A pulse lifts even a refractory cell over the threshold. On a cable, that dies out.
            recovery = jnp.fmin(recovery, level)
        excited = model.start_state[0] >= recovery if model.is_continued else jnp.zeros(nodes, bool)
        dimension = f"{BEAT}_number" if BEAT in model.specs() else BEAT
        trains, room = trains_of(model), room_of(model)
        taken = tuple(name for name in _SCALARS | _LISTS if name in model.specs())
        return cls(usual, trains, level, recovery, excited, room, model.resets, taken, dimension)

    @property
    def meanings(self) -> dict[str, str]:
        lacking = _OF_A_WAVE * isinstance(self.usual, Spikes) + _OF_A_FALL * self.resets
        lacking += self.taken
        own = {name: text for name, text in (_SCALARS | _LISTS).items() if name not in lacking}
        return self.usual.meanings | own

    @property
    def dimensions(self) -> dict[str, str]:
        return {name: self.dimension for name in _LISTS if name in self.meanings}

    def extent(self, output: str, nodes: int) -> dict[str, int]:
        return super().extent(output, self.room)

    @property
    def _kept(self) -> int:
        return max(self.room, USUAL_BEATS)

    def plan(self) -> Plan:
        each = _ALONE if isinstance(self.usual, Spikes) else _ON_A_CABLE
        plan = dataclasses.replace(self.usual.plan(), firings=each * self._kept)
        if self.resets:
            return plan
        return dataclasses.replace(plan, falls=True, levels=(self.recovery, self.level))

    def read(self, record: Record) -> Values:
        assert record.firings is not None
        end, values = jnp.asarray(self.usual.end, float), self.usual.read(record)
        pulses, count = Pulses.of(self.trains, end, self._kept), count_of(self.trains, end)
        beats = self._beats(record, pulses)
        if "period" in values:
            own = self._potentials(record, 0)
            values["period"] = period_of(own.firings, own.upstroke, end)

        lists = [record.firings, *(each for pair in record.levels for each in pair)]
        known = pulses.starts > functools.reduce(jnp.maximum, map(lost_until, lists)).max()
        exists = jnp.isfinite(pulses.starts)
        failed = ~beats.pending & self._waited_for(pulses, beats, end)
        blocked = jnp.where(beats.complete, 0.0, jnp.where(failed, 1.0, jnp.nan))
        each = {"apd": beats.duration, "di": beats.diastole, "cv": beats.velocity}
        each = {k: jnp.where(exists & known, x, jnp.nan) for k, x in each.items()}
        blocked = jnp.where(exists & known, blocked, jnp.nan)

        whole = beats.complete & jnp.isfinite(each["apd"])
        last = last_before(whole, len(whole))
        # Pulses at one time make one beat.
        earlier = last_before(whole & (pulses.starts < at(pulses.starts, last)), last)
        values |= {name: at(x, last, jnp.nan) for name, x in each.items()}
        change = values["apd"] - at(each["apd"], earlier, jnp.nan)
        all_known = (count <= self._kept) & known.all()
        each |= {"blocked": blocked, "start": jnp.where(exists, pulses.starts, jnp.nan)}
        return values | {
            "alternans": jnp.where(change < 0, -change, change),
            "beat_count": count,
            "blocked_count": jnp.where(all_known, jnp.nansum(blocked), jnp.nan),
            # Entry k is beat k, so a list with too little room says nothing.
            **{
                f"beat_{name}": jnp.where(count <= self.room, x[: self.room], jnp.nan)
                for name, x in each.items()
            },
        }

    def _potentials(self, record: Record, node: Array | int) -> Potentials:
        assert record.firings is not None
        firings = in_order(record.firings)[node]
        if self.resets:
            nothing = jnp.full_like(firings, jnp.nan)
            return Potentials(firings, jnp.isfinite(firings), nothing, nothing)
        recoveries, falls = (in_order(falls)[node] for _, falls in record.levels)
        high = self.level > self.recovery
        return Potentials.of(firings, recoveries, falls, self.excited[node], high)

    def _beats(self, record: Record, pulses: Pulses) -> Responses:
        """For each pulse, the response that came before the next pulse at its site."""
        sites = [train.pulses.nodes for train in self.trains]
        beats = None
        for site in dict.fromkeys(sites):
            here = jnp.array([other == site for other in sites])[pulses.trains]
            rivals = jnp.array([np.isin(other.array, site.array).any() for other in sites])
            rivals, starts = rivals[pulses.trains], pulses.starts
            closes = at(starts, first_from(rivals, place(starts, starts)))
            responses = self._responses(record, site, jnp.sort(jnp.where(here, starts, jnp.inf)))
            found = _between(responses, starts, closes)
            beats = jax.tree.map(lambda *both, at=here: jnp.where(at, *both), found, beats or found)
        assert beats is not None
        return beats

    def _responses(self, record: Record, site: Indices, pulses: Array) -> Responses:
        usual, nodes = self.usual, len(self.excited)
        if isinstance(usual, LeadingWave) and (
            way := Way.longest(site.array, nodes, usual.periodic)
        ):
            rises, falls = map(in_order, record.levels[0])
            waves = waves_along(
                way, rises, falls, lambda node: self._potentials(record, node), usual.spacing
            )
            others = any(train.pulses.nodes != site for train in self.trains)
            own = ~passed_through(way, rises, pulses, either_side=others)
            return Responses(
                waves.starts,
                waves.complete & own,
                waves.pending & own,
                *(jnp.where(own, values, jnp.nan) for values in waves[3:]),
            )
        node = int(np.sort(site.array)[len(site) // 2])
        cell = self._potentials(record, node)
        # If the level is below all that the cell reaches, its firings cannot be judged.
        unsure = not self.resets and record.levels[0][1].count[node] == 0
        upstroke = jnp.where(cell.upstroke, cell.firings, jnp.nan)
        pending, no_velocity = ~cell.upstroke & unsure, jnp.full_like(upstroke, jnp.nan)
        return Responses(
            cell.firings,
            cell.upstroke,
            pending,
            upstroke,
            cell.duration,
            cell.diastole,
            no_velocity,
        )

    def _waited_for(self, pulses: Pulses, beats: Responses, end: Array) -> Array:
        """Whether the run went on for long enough to show a response to each pulse."""
        period, width = (
            jnp.array([getattr(train.pulses, name) for train in self.trains])[pulses.trains]
            for name in ("period", "width")
        )
        latency = jnp.where(beats.complete, beats.starts - pulses.starts, 0.0).max()
        patience = jnp.minimum(period, jnp.maximum(_WIDTHS * width, _LATENCIES * latency))
        return lax.stop_gradient(pulses.starts + patience) <= end * (1 + 16 * jnp.finfo(float).eps)


def _between(responses: Responses, opens: Array, closes: Array) -> Responses:
    """In each span, the first response that was complete, or else the first that was read."""
    first = place(responses.starts, opens, "left")

    def found(marked: Array) -> tuple[Array, Array]:
        index = first_from(marked, first)
        return index, at(responses.starts, index) < closes

    (index, complete), (other, read) = map(
        found, (responses.complete, jnp.isfinite(responses.upstroke))
    )
    index = jnp.where(complete, index, jnp.where(read, other, -1))
    starts, _, _, *values = (at(values, index, jnp.nan) for values in responses)
    return Responses(starts, complete, found(responses.pending)[1], *values)


def _is_a_number(value: Number) -> bool:
    """A subclass may have another use for the name."""
    numeric = isinstance(value, int | float | np.number | np.ndarray | Array)
    return numeric and not isinstance(value, bool) and jnp.ndim(value) == 0
