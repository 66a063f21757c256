"""A lattice model laid out for stepping. Both backends work from this."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.engine.xla.linear.blocks import jacobian
from jaxwave.errors import InputError
from jaxwave.media.couplings import Coupling
from jaxwave.media.draws import realization_key
from jaxwave.media.lattice import Lattice, State
from jaxwave.media.stimuli import Piece, Signal

# A step stretches by up to this factor to meet an edge, so that rounding leaves no sliver.
_STRETCH = 1.001


class System(eqx.Module):
    model: Lattice
    coupling: Coupling
    outflow: Array
    initial: State
    signals: tuple[Signal, ...]
    keys: tuple[Array, ...]
    end: Array
    # How an implicit method solves for all nodes together.
    structure: Any = None

    @classmethod
    def of(cls, model: Lattice, realization: Array | int) -> Self:
        coupling, signals = model.coupling(), model.signals()
        key = realization_key(model.seed, realization)
        initial_key, *keys = (jax.random.fold_in(key, k) for k in range(1 + len(signals)))
        start = model.initial_state(initial_key) if model.start_state is None else model.start_state
        values = model.per_variable("initial_state", start, coupling.nodes)
        first, *others = (jnp.broadcast_to(value, coupling.nodes) for value in values)
        for bump in model.bumps():
            first += bump.profile(coupling.nodes, coupling.periodic)
        words = tuple(jax.random.key_data(key) for key in keys)
        end = jnp.asarray(model.end_time(), float)
        return cls(model, coupling, coupling.outflow(), (first, *others), signals, words, end)

    def with_structure(self, structure: Any) -> Self:
        return dataclasses.replace(self, structure=structure)

    def cell(self, local: dict[str, Array], state: State, coupled: Any, drive: Array) -> State:
        """The rates of one node, whose per-node parameters are `local`."""
        rates = self.model.replace_unchecked(**local).cell(state, coupled, drive)
        return self.model.per_variable("cell", rates)

    def emit(self, local: dict[str, Array], state: State) -> Any:
        emitted = self.model.replace_unchecked(**local).emit(state)
        if emitted is None or any(map(jnp.ndim, jax.tree.leaves(emitted))):
            raise InputError(f"{self.model.title()}.emit must return a number or a tuple of them.")
        return jax.tree.map(lambda value: jnp.asarray(value, float), emitted)

    def emitted_shapes(self) -> Any:
        return jax.eval_shape(self._emitted, self.initial)

    def channels(self) -> int:
        """How many numbers a node emits."""
        return len(jax.tree.leaves(self.emitted_shapes()))

    def _emitted(self, state: State) -> Any:
        return jax.vmap(self.emit)(self.model.node_parameters(), state)

    def _heard(self, state: State) -> Any:
        return jax.tree.map(lambda x: self.coupling.hear(x, self.outflow), self._emitted(state))

    def rates(self, state: State, drive: Array) -> State:
        return jax.vmap(self.cell)(self.model.node_parameters(), state, self._heard(state), drive)

    def field(self, within: Array, t: Any, y: Array) -> Array:
        """The rates of the stacked state `y` at `t`, in the step that contains `within`."""
        (drive,) = self.drives(within, [t])
        return jnp.stack(self.rates(tuple(y), self.spread(drive)))

    def derivatives(self, within: Array, t: Array, y: Array) -> tuple[Array, Array, Array]:
        """Of each cell: its rates by its state and by what it hears, and what it emits by state."""
        local, state = self.model.node_parameters(), tuple(y)
        heard, drive = self._heard(state), self.spread(self.drives(within, [t])[0])
        cells = jax.vmap(self.cell)
        return (
            jacobian(lambda state: cells(local, state, heard, drive), state),
            jacobian(lambda heard: cells(local, state, heard, drive), heard),
            jacobian(self._emitted, state),
        )

    def reset(self, local: dict[str, Array], state: State) -> State:
        after = self.model.replace_unchecked(**local).reset(state)
        first, *others = self.model.per_variable("reset", after)
        # A node that is left above the threshold would have to fire again at once, for ever.
        return jnp.where(first < self.model.threshold, first, jnp.nan), *others

    def after_firing(self, state: State, fired: Array) -> State:
        after = jax.vmap(self.reset)(self.model.node_parameters(), state)
        return tuple(jnp.where(fired, *pair) for pair in zip(after, state, strict=True))

    def driven(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes that any signal drives, and for each a row that says which signals do."""
        targets = [signal.nodes.array for signal in self.signals]
        nodes = np.unique(np.concatenate([np.zeros(0, np.int32), *targets]))
        hears = np.array([np.isin(nodes, target) for target in targets], dtype=float)
        return nodes, hears.reshape(len(targets), len(nodes)).T

    def node_drive(self, within: Array, node: Array, hears: Sequence[Array]) -> Piece:
        """One node's drive as a smooth function of time, over the step that contains `within`."""
        pieces = [
            signal.piece(within, node, key)
            for signal, key in zip(self.signals, self.keys, strict=True)
        ]
        return lambda t: sum(
            (gain * piece(t) for gain, piece in zip(hears, pieces, strict=True)), jnp.zeros(())
        )

    def drives(self, within: Array, times: Sequence[Array]) -> list[Array]:
        """The drive of each driven node at each of `times`, which lie in one step."""
        nodes, hears = self.driven()

        def of_node(node: Array, hears: Array) -> list[Array]:
            drive = self.node_drive(within, node, list(hears))
            return [drive(t) for t in times]

        return jax.vmap(of_node)(jnp.asarray(nodes), jnp.asarray(hears))

    def spread(self, drive: Array) -> Array:
        """A value for each node, from those of the driven nodes."""
        nodes, _ = self.driven()
        if len(nodes) == 1:
            return jnp.where(np.arange(self.coupling.nodes) == nodes[0], drive[0], 0.0)
        return jnp.zeros(self.coupling.nodes).at[nodes].set(drive)

    def next_stop(self, t: Array) -> Array:
        """The first time after `t` that no step may pass: a signal's edge, or the run's end."""
        stop = self.end
        for signal in self.signals:
            edge = signal.next_edge(t)
            stop = jnp.where(edge < stop, edge, stop)
        return stop


def step_end(t: Array, dt: Array, stop: Array) -> Array:
    return jnp.where(stop - t <= _STRETCH * dt, stop, t + dt)
