"""The part of a network that each trial's wave has met, and trials that can share a run.

A trial's arrivals depend on next to nothing outside its *territory*: the nodes that have fired, and
those within a few links of them. Waves whose territories lie apart can run together, as a *pack*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxwave.engine.xla.lattice.system import System
from jaxwave.infer.forward.unknowns import Placement
from jaxwave.media.couplings import Coupling, Graph
from jaxwave.media.lattice import Lattice
from jaxwave.runs.family import Family


class Survey(NamedTuple):
    """Of one run."""

    # Which unknowns enter the equations of its territory.
    met: Array
    # What its bumps add to the first variable.
    raised: Array
    # Equal for runs that differ in their bumps alone.
    signature: Array


def neighbours(model: Lattice) -> sparse.csr_array:
    """For each node, itself and those that a link joins it to, either way."""
    coupling = model.coupling()
    (senders, receivers, weights), own = coupling.links(), np.arange(coupling.nodes)
    real = (np.asarray(weights) != 0) | (not isinstance(coupling, Graph))
    starts = np.concatenate([senders[real], receivers[real], own])
    ends = np.concatenate([receivers[real], senders[real], own])
    return sparse.csr_array((np.ones(len(starts), bool), (starts, ends)))


def widened(sets: sparse.csr_array, joined: sparse.csr_array, links: int) -> sparse.csr_array:
    for _ in range(links):
        sets = sets @ joined
    return sets


def packs_of(
    territories: sparse.csr_array, joined: sparse.csr_array, kinds: np.ndarray
) -> list[list[int]]:
    """Runs of one kind, with no link between any two of their territories."""
    packs, taken = list[list[int]](), np.zeros((1, territories.shape[1]), bool)
    borders, own_kinds = territories @ joined, list[int]()
    # In the order of their places, they leave small gaps on a line or a sheet.
    places = [np.median([0, *row_of(territories, run)]) for run in range(len(kinds))]
    for run in np.argsort(places, kind="stable").tolist():
        fits = ~taken[: len(packs), row_of(borders, run)].any(axis=1)
        fits &= np.equal(own_kinds, kinds[run])
        if (place := int(np.argmax([*fits, True]))) == len(packs):
            packs.append([])
            own_kinds.append(kinds[run])
            taken = taken if place < len(taken) else np.vstack([taken, np.zeros_like(taken)])
        packs[place].append(run)
        taken[place, row_of(territories, run)] = True
    return packs


def row_of(sets: sparse.csr_array, row: int) -> np.ndarray:
    """The members of one set."""
    return sets.indices[sets.indptr[row] : sets.indptr[row + 1]]


def at_point(family: Family, placement: Placement, x: Array, point: Array) -> Lattice:
    model = Family(placement.put(family.model, x), family.settings, family.paths).at(point)
    assert isinstance(model, Lattice)
    return model


def _uneven(values: Array) -> Array:
    """Numbers of their shape from 1 to 3, in whose sums nothing cancels by chance."""
    return 2 + jnp.sin(jnp.arange(values.size) + 1.0).reshape(values.shape)


def _equations(system: System, start: Array, state: Array) -> Array:
    """For each node, a number that all of its own equations enter."""
    coupling, zero = system.coupling, jnp.zeros(())
    parts = [system.field(zero, zero, state), start]
    parts += [value.reshape(len(value), -1).T for value in system.model.node_parameters().values()]
    if (delays := Coupling.link_delays(coupling)) is not None:
        receivers = coupling.links().receivers
        parts += [jax.ops.segment_sum(delays * _uneven(delays), receivers, coupling.nodes)[None]]
    stacked = jnp.concatenate(parts)
    return (stacked * _uneven(stacked)).sum(axis=0)


@jax.jit
def surveyed(
    family: Family, placement: Placement, x: Array, points: Array, territories: Array
) -> Survey:
    def of_run(point: Array, territory: Array) -> Survey:
        own = System.of(at_point(family, placement, x, point), 0)
        raised = jnp.zeros(own.coupling.nodes)
        for bump in own.model.bumps():
            raised += bump.profile(own.coupling.nodes, own.coupling.periodic)
        # A state between rest and firing, which differs from node to node.
        rest = jnp.stack(own.initial).at[0].add(-raised)
        state = rest + 0.1 * _uneven(rest) * (1e-3 + jnp.abs(rest))

        def within(x: Array) -> Array:
            system = System.of(at_point(family, placement, x, point), 0)
            return _equations(system, jnp.stack(system.initial), state) @ territory

        met, others = jax.grad(within)(x) != 0, _equations(own, rest, state)
        return Survey(met, raised, others @ _uneven(others) + own.model.threshold + own.end)

    return jax.vmap(of_run)(points, territories.astype(float))


@jax.jit
def stirring(family: Family, placement: Placement, x: Array, points: Array, roles: Array) -> Array:
    """How the unknowns drive the nodes with role -1 to fire, while those with role 1 are firing."""

    def drive(x: Array, point: Array, role: Array) -> Array:
        system, zero = System.of(at_point(family, placement, x, point), 0), jnp.zeros(())
        rest = jnp.stack(system.initial)
        # On its way up, a node also loses what it sends.
        risen = jnp.select([role > 0, role < 0], [1.0, 0.3])
        state = rest.at[0].add(risen * lax.stop_gradient(system.model.threshold - rest[0]))
        return system.field(zero, zero, state)[0] @ (role < 0)

    return jax.grad(lambda x: jax.vmap(drive, (None, 0, 0))(x, points, roles).sum())(x)
