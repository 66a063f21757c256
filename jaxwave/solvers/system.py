"""A lattice model laid out for stepping. Both backends work from this."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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

    @classmethod
    def of(cls, model: Lattice, realization: Array | int) -> Self:
        coupling, signals = model.coupling(), model.signals()
        key = realization_key(model.seed, realization)
        initial_key, *keys = (jax.random.fold_in(key, k) for k in range(1 + len(signals)))
        values = _per_variable(
            model, "initial_state", model.initial_state(initial_key), coupling.nodes
        )
        first, *others = (jnp.broadcast_to(value, coupling.nodes) for value in values)
        for bump in model.bumps():
            first += bump.profile(coupling.nodes, coupling.periodic)
        words = tuple(jax.random.key_data(key) for key in keys)
        end = jnp.asarray(model.end_time(), float)
        return cls(model, coupling, coupling.outflow(), (first, *others), signals, words, end)

    def cell(self, local: dict[str, Array], state: State, coupled: Array, drive: Array) -> State:
        """The rates of one node, whose per-node parameters are `local`."""
        rates = self.model.replace_unchecked(**local).cell(state, coupled, drive)
        return _per_variable(self.model, "cell", rates)

    def emit(self, local: dict[str, Array], state: State) -> Array:
        return self.model.replace_unchecked(**local).emit(state)

    def rates(self, state: State, drive: Array) -> State:
        local = self.model.node_parameters()
        emitted = jax.vmap(self.emit)(local, state)
        coupled = self.coupling.gather(emitted) - self.outflow * emitted
        return jax.vmap(self.cell)(local, state, coupled, drive)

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


def _per_variable(model: Lattice, method: str, values: Any, nodes: int | None = None) -> State:
    """What `method` returned, checked to be a float for each variable, or one for each node."""
    if not isinstance(values, Sequence) and jnp.ndim(values) == 0:
        values = [values]
    arrays = tuple(jnp.asarray(value, float) for value in values)
    shapes = [array.shape for array in arrays]
    if len(arrays) != len(model.variables) or not set(shapes) <= {(), (nodes,)}:
        raise InputError(
            f"{model.title()}.{method} must return one value for each of "
            f"{', '.join(model.variables)}, but it returned shapes {shapes}."
        )
    return arrays
