"""The pulses that pace a cable or a single cell, and the room that their beats need."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwave.limits import MAX_BEATS
from jaxwave.media.cable import Cable
from jaxwave.media.couplings import Lone
from jaxwave.media.fields import Number, is_traced
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.media.stimuli import PulseTrain

# So many of the latest beats are always read.
USUAL_BEATS = 16
# Unless the user asks for more, there is room for so many beats, times nodes or points.
_MOST_BEATS, _MOST_IN_ALL = 2**12, 2**20


class Train(eqx.Module):
    pulses: PulseTrain
    # The time on its own clock at which the run starts.
    age: Number

    def numbers(self, end: Array) -> tuple[Array, Array]:
        """Of the first pulse that starts within the run, and of the first after those."""
        train, age, end = lax.stop_gradient((self.pulses, self.age, end))

        def first_from(t: Array) -> Array:
            # A pulse on the boundary of two runs belongs to the later, whatever the rounding.
            t -= 16 * jnp.finfo(float).eps * (jnp.abs(t) + jnp.abs(train.start))
            return jnp.maximum(jnp.ceil((t - train.start) / train.period), 0)

        first, beyond = first_from(age), first_from(jnp.minimum(age + end, train.stop))
        return first, jnp.where(train.amplitude == 0, first, jnp.maximum(first, beyond))


class Pulses(NamedTuple):
    """The latest pulses of all trains, in order."""

    starts: Array  # padded with inf
    trains: Array

    @classmethod
    def of(cls, trains: Sequence[Train], end: Array, kept: int) -> Self:
        def latest(train: Train) -> Array:
            first, beyond = train.numbers(end)
            numbers = beyond - kept + jnp.arange(kept)
            starts = train.pulses.start + numbers * train.pulses.period - train.age
            return jnp.where(numbers >= first, jnp.where(starts < 0, 0.0, starts), -jnp.inf)

        starts = jnp.concatenate([latest(train) for train in trains])
        order = jnp.argsort(lax.stop_gradient(starts))[-kept:]
        order = jnp.roll(order, -jnp.isinf(starts[order]).sum())
        return cls(jnp.where(jnp.isinf(starts[order]), jnp.inf, starts[order]), order // kept)


@jax.jit
def count_of(trains: Sequence[Train], end: Array) -> Array:
    return jnp.array([beyond - first for first, beyond in (t.numbers(end) for t in trains)]).sum()


def trains_of(model: Lattice) -> tuple[Train, ...]:
    own = [(stimulus, 0.0) for stimulus in model.own_stimuli()]
    return tuple(
        Train(stimulus, model.start_age - added)
        for stimulus, added in (*own, *model.added_stimuli())
        if isinstance(stimulus, PulseTrain) and len(stimulus.nodes)
    )


def is_paced(model: Model) -> TypeGuard[Lattice]:
    if not isinstance(model, Lattice) or model.readout() is not None:
        return False
    # A wave is followed from its cells' rises and falls, and a reset leaves no fall.
    suits = not model.resets if isinstance(model, Cable) else isinstance(model.coupling(), Lone)
    return suits and bool(trains_of(model))


def room_of(model: Lattice) -> int:
    """How long the lists of beats are."""
    asked = getattr(model, "max_beats", None)
    return asked if type(asked) is int and 0 < asked <= MAX_BEATS else USUAL_BEATS


def leaves_room_open(model: Model) -> TypeGuard[Lattice]:
    # A subclass may have its own use for the name.
    ours = model.specs().get("max_beats") is Lattice.specs()["max_beats"]
    return ours and is_paced(model) and model.max_beats is None


def beats_in(model: Lattice) -> Array:
    return count_of(trains_of(model), jnp.asarray(model.end_time(), float))


def with_room(model: Lattice, beats: float, points: int = 1) -> Lattice:
    most = min(_MOST_BEATS, _MOST_IN_ALL // max(model.node_count(), points // USUAL_BEATS))
    return model.replace_unchecked(max_beats=max(1, int(min(beats, max(most, USUAL_BEATS)))))


def with_room_for_its_beats(model: Model) -> Model:
    """In powers of two, so that another period seldom compiles again."""
    if not leaves_room_open(model):
        return model
    with jax.ensure_compile_time_eval():
        # Under `grad` or `jacfwd` alone, the values are at hand.
        count = beats_in(lax.stop_gradient(model) if is_traced(model) else model)
    if is_traced(count) or not USUAL_BEATS < float(count) < math.inf:
        return model
    return with_room(model, 2 ** (int(count) - 1).bit_length())
