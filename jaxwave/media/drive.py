"""What a model's signals add up to at a node, on the clock of one run."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.media.flow import Flow
from jaxwave.media.stimuli import Noise, Piece, Signal


class _Source(eqx.Module):
    signal: Signal
    # In a continued run, the time on the signal's own clock at which this run starts.
    age: Array | None
    # Noises on one node take their keys in turn. A rival is another noise's place in the list,
    # and 1 if that one comes first.
    keys: tuple[Array, ...]
    rivals: dict[int, Array]

    def piece(self, within: Array, node: Array, hears: Sequence[Array]) -> Piece:
        turn = sum(hears[k] * first for k, first in self.rivals.items())
        key = self.keys[0]
        for k, other in enumerate(self.keys[1:], 1):
            key = jnp.where(turn == k, other, key)
        if (age := self.age) is None:
            return self.signal.piece(within, node, key)
        piece = self.signal.piece(within + age, node, key)
        return lambda t: piece(t + age)

    def next_edge(self, t: Array) -> Array:
        if self.age is None:
            return self.signal.next_edge(t)
        # Rounding must not put the edge that `t` stands on ahead of it again.
        blur = 4 * jnp.finfo(t.dtype).eps * (abs(t) + self.age)
        return self.signal.next_edge(t + self.age + blur) - self.age


class Drive(eqx.Module):
    sources: tuple[_Source, ...]

    @classmethod
    def of(cls, model: Flow, key: Array) -> Self:
        signals = model.signals()
        added = [when for s, when in model.added_stimuli() if isinstance(s, Signal)]
        own = len(signals) - len(added)
        added = [0.0] * own + added
        sources = []
        for k, signal in enumerate(signals):
            group = range(own) if k < own else range(own, len(signals))
            noises = [j for j in group if isinstance(signals[j], Noise)]
            order = {j: _precedence(signals[j], added[j], j) for j in noises}
            rivals = {j: _precedes(order[j], order[k]) for j in noises if k in noises and j != k}
            first = 1 + group.start + signal.streams_skipped
            keys = [jax.random.fold_in(key, first + turn) for turn in range(1 + len(rivals))]
            words = tuple(_words(key, added[k]) for key in keys)
            age = model.start_age - added[k] if model.is_continued else None
            sources.append(_Source(signal, age, words, rivals))
        return cls(tuple(sources))

    def piece(self, within: Array, node: Array, hears: Sequence[Array]) -> Piece:
        """A smooth function of time, over the step that contains `within`.

        `hears` is 1 for each signal that drives the node, and 0 for the others.
        """
        pieces = [source.piece(within, node, hears) for source in self.sources]
        return lambda t: sum(
            (gain * piece(t) for gain, piece in zip(hears, pieces, strict=True)), jnp.zeros(())
        )

    def next_edge(self, t: Array, limit: Array) -> Array:
        """The first edge after `t`, or `limit` if that is sooner."""
        for source in self.sources:
            edge = source.next_edge(t)
            limit = jnp.where(edge < limit, edge, limit)
        return limit

    def driven(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes that any signal drives, and for each a row that says which signals do."""
        targets = [source.signal.nodes.array for source in self.sources]
        nodes = np.unique(np.concatenate([np.zeros(0, np.int32), *targets]))
        hears = np.array([np.isin(nodes, target) for target in targets], dtype=float)
        return nodes, hears.reshape(len(targets), len(nodes)).T


def _precedence(noise: Signal, added: Array | float, place: int) -> list[Array | float]:
    """Its place in the list counts only among noises that are alike, where it changes nothing."""
    assert isinstance(noise, Noise)
    return [noise.std == 0, added, noise.start, noise.interval, noise.stop, -noise.std, place]


def _precedes(one: Sequence[Array | float], other: Sequence[Array | float]) -> Array:
    first = jnp.zeros((), bool)
    for a, b in zip(reversed(one), reversed(other), strict=True):
        first = jnp.where(a == b, first, a < b)
    return first.astype(float)


def _words(key: Array, added: Array | float) -> Array:
    """A noise that joins a continued run counts its draws from 0, so it needs a key of its own."""
    if isinstance(added, float) and not added:
        return jax.random.key_data(key)
    bits = lax.bitcast_convert_type(lax.stop_gradient(jnp.float32(added)), jnp.uint32)
    later = jax.random.fold_in(key, bits)
    return jnp.where(added > 0, jax.random.key_data(later), jax.random.key_data(key))
