"""A lattice model laid out for stepping. Both backends work from this."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.engine.xla.crossing import evaluate
from jaxwave.engine.xla.linear.blocks import jacobian
from jaxwave.engine.xla.skipping import always_drawing
from jaxwave.errors import InputError
from jaxwave.media.cable import Cable, face_values
from jaxwave.media.couplings import Coupling
from jaxwave.media.draws import realization_key
from jaxwave.media.drive import Drive
from jaxwave.media.lattice import Lattice, State
from jaxwave.media.sheet import Sheet

# A step stretches by up to this factor to meet an edge, so that rounding leaves no sliver.
_STRETCH = 1.001


class Arriving(NamedTuple):
    """What delayed links bring to each node, as a polynomial in the fraction of one step."""

    start: Array
    length: Array
    polynomial: list[Array]  # each [nodes, channels]

    def at(self, t: Array) -> Array:
        fraction = (t - self.start) / jnp.where(self.length > 0, self.length, 1.0)
        return evaluate(self.polynomial, fraction)


class System(eqx.Module):
    model: Lattice
    coupling: Coupling
    outflow: Array
    initial: State
    # The state before time 0.
    unbumped: State
    # The nodes that fire at time 0.
    lifted: Array
    drive: Drive
    end: Array
    # For each cell of a cable or sheet whose faces differ. They are worked out once.
    faces: dict[str, Array]
    # What the method has worked out, such as how to solve for all nodes together.
    structure: Any = None

    @classmethod
    def of(cls, model: Lattice, realization: Array | int) -> Self:
        coupling, key = model.coupling(), realization_key(model.seed, realization)
        start = model.start_state
        if start is None:
            meshed = model.meshed() if isinstance(model, Sheet) else model
            start = meshed.initial_state(jax.random.fold_in(key, 0))
        values = model.per_variable("initial_state", start, coupling.nodes)
        unbumped = tuple(jnp.broadcast_to(value, coupling.nodes) for value in values)
        first, *others = unbumped
        # The run that is continued has counted these.
        counted = (first >= model.threshold) & (model.is_continued and not model.resets)
        for bump in model.bumps():
            first += bump.profile(coupling.nodes, coupling.periodic)
        lifted, end = (first >= model.threshold) & ~counted, jnp.asarray(model.end_time(), float)
        lifted &= model.tissue().ravel() if isinstance(model, Sheet) else True
        drive, initial = Drive.of(model, key), (first, *others)
        outflow, faces = coupling.outflow(), _faces(model)
        return cls(model, coupling, outflow, initial, unbumped, lifted, drive, end, faces)

    def first_state(self) -> State:
        """Where the first step starts."""
        return self.after_firing(self.initial, self.lifted) if self.model.resets else self.initial

    def ending_by(self, until: Array | None) -> Self:
        return self if until is None else dataclasses.replace(self, end=jnp.fmin(self.end, until))

    def with_structure(self, structure: object) -> Self:
        return dataclasses.replace(self, structure=structure)

    def locals(self) -> Any:
        """What `cell` and `emit` take as `local`, for all nodes."""
        return self.model.node_parameters() | self.faces

    def cell(self, local: Any, state: State, coupled: object, drive: Array) -> State:
        """The rates of one node, whose own parameters and faces are `local`."""
        return node_rates(self.model, local, state, coupled, drive)

    def emit(self, local: Any, state: State) -> object:
        return node_emits(self.model, local, state)

    def channels(self) -> int:
        """How many numbers a node emits."""
        return len(jax.tree.leaves(jax.eval_shape(self.emitted, self.initial)))

    def emitted(self, state: State) -> object:
        return jax.vmap(self.emit)(self.locals(), state)

    def hear(self, emitted: object) -> object:
        return jax.tree.map(lambda x: self.coupling.hear(x, self.outflow), emitted)

    def hear_delayed(self, arrived: Array, emitted: object) -> object:
        """`hear`, if the sums over senders have `arrived` as [nodes, channels]."""
        own, structure = jax.tree.flatten(emitted)
        heard = [arrived[:, c] - self.outflow * x for c, x in enumerate(own)]
        return jax.tree.unflatten(structure, heard)

    def heard(self, state: State) -> object:
        return self.hear(self.emitted(state))

    def rates(self, state: State, drive: Array) -> State:
        return jax.vmap(self.cell)(self.locals(), state, self.heard(state), drive)

    def field(self, within: Array, t: Array, y: Array) -> Array:
        """The rates of the stacked state `y` at `t`, in the step that contains `within`."""
        (drive,) = self.drives(within, [t])
        return jnp.stack(self.rates(tuple(y), self.spread(drive)))

    def derivatives(self, within: Array, t: Array, y: Array) -> tuple[Array, Array, Array]:
        """Of each cell: its rates by its state and by what it hears, and what it emits by state."""
        local, state = self.locals(), tuple(y)
        heard, drive = self.heard(state), self.spread(self.drives(within, [t])[0])
        cells = jax.vmap(self.cell)
        return (
            jacobian(lambda state: cells(local, state, heard, drive), state),
            jacobian(lambda heard: cells(local, state, heard, drive), heard),
            jacobian(self.emitted, state),
        )

    def reset(self, local: dict[str, Array], state: State) -> State:
        after = self.model.replace_unchecked(**local).reset(state)
        first, *others = self.model.per_variable("reset", after)
        # A node that is left above the threshold would have to fire again at once, for ever.
        return jnp.where(first < self.model.threshold, first, jnp.nan), *others

    def after_firing(self, state: State, fired: Array) -> State:
        after = jax.vmap(self.reset)(self.model.node_parameters(), state)
        return tuple(jnp.where(fired, *pair) for pair in zip(after, state, strict=True))

    def drives(self, within: Array, times: Sequence[Array]) -> list[Array]:
        """The drive of each driven node at each of `times`, which lie in one step."""
        nodes, hears = self.drive.driven()

        def of_node(drive: Drive, node: Array, hears: Array) -> list[Array]:
            piece = drive.piece(within, node, list(hears))
            return [piece(t) for t in times]

        def of_all(drive: Drive) -> list[Array]:
            return jax.vmap(of_node, (None, 0, 0))(drive, jnp.asarray(nodes), jnp.asarray(hears))

        return always_drawing(of_all, self.drive)

    def spread(self, drive: Array) -> Array:
        """A value for each node, from those of the driven nodes."""
        nodes, _ = self.drive.driven()
        if len(nodes) == 1:
            return jnp.where(np.arange(self.coupling.nodes) == nodes[0], drive[0], 0.0)
        return jnp.zeros(self.coupling.nodes).at[nodes].set(drive)

    def swing(self) -> Array:
        """How far the first variable has to go to fire; inf if its start does not say."""
        distance = jnp.abs(self.initial[0] - self.model.threshold).max()
        return jax.lax.stop_gradient(jnp.where(distance > 0, distance, jnp.inf))

    def next_stop(self, t: Array) -> Array:
        """The first time after `t` that no step may pass: a signal's edge, or the run's end."""
        return self.drive.next_edge(t, self.end)


def _faces(model: Lattice) -> dict[str, Array]:
    if isinstance(model, Sheet):
        return model.face_values()
    return face_values(model) if isinstance(model, Cable) else {}


def first_locals(model: Lattice) -> dict[str, Array]:
    """`local` of node 0."""
    return {name: value[0] for name, value in (model.node_parameters() | _faces(model)).items()}


def node_rates(
    model: Lattice, local: dict[str, Array], state: State, coupled: Any, drive: Array
) -> State:
    return model.per_variable("cell", model.replace_unchecked(**local).cell(state, coupled, drive))


def node_emits(model: Lattice, local: dict[str, Array], state: State) -> object:
    emitted = model.replace_unchecked(**local).emit(state)
    if emitted is None or any(map(jnp.ndim, jax.tree.leaves(emitted))):
        raise InputError(f"{model.title()}.emit must return a number or a tuple of them.")
    return jax.tree.map(lambda value: jnp.asarray(value, float), emitted)


def step_end(t: Array, dt: Array, stop: Array) -> Array:
    return jnp.where(stop - t <= _STRETCH * dt, stop, t + dt)
