"""Observations that are predicted in one way, from runs of one shape; and arrivals as such."""

import abc
import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.engine import door
from jaxwave.media.cable import Cable
from jaxwave.media.couplings import Chain, Lone, Mesh, Ring
from jaxwave.media.events import EventLine
from jaxwave.media.fields import Number, parameter
from jaxwave.media.lattice import Lattice
from jaxwave.media.record import Plan
from jaxwave.media.sheet import Sheet
from jaxwave.media.status import Status
from jaxwave.media.stimuli import Bump
from jaxwave.observe import readout_of
from jaxwave.runs.family import Family

# Built with NumPy, and traced once a prediction is compiled.
Rows = np.ndarray | Array
T = TypeVar("T")

# Runs go in batches of at most so many nodes in all.
_CELLS = 2**20


class _Raised(Bump):
    heights: Number = parameter(0.0, shape="array")

    def profile(self, nodes: int, periodic: bool) -> Array:
        return self.heights


def raised_by(model: Lattice, heights: Rows) -> Lattice:
    """With the bumps of other trials too."""
    others = _Raised(height=0.0, heights=heights)
    return model.replace_unchecked(stimulus=(*model.stimulus, others))


class Part(eqx.Module):
    family: Family
    points: Rows  # [runs, conditions]
    run: Rows  # for each observation
    # Predict only whether each value exists: 1 or 0, or NaN if the run fails.
    presence: bool = eqx.field(static=True)

    @abc.abstractmethod
    def predict(self, family: Family, x: Array) -> tuple[Array, Array]:
        """Each value, or NaN; and for a wave that is not run, how far it is from existing."""

    def plan(self) -> Plan:
        return readout_of(self.family.model).plan()


class Firings(Part):
    place: Rows
    firing: Rows
    clock: Rows
    observed: Rows
    # [runs, launching nodes]: observed times, and which entry of x corrects each; or None.
    launches: Rows | None
    corrections: Rows | None
    kept: int = eqx.field(static=True)
    # For each of a lattice's runs, a time by which the observed firings have come.
    until: Rows | None
    # [runs, nodes]: the bumps of the other trials that share each run, if any do.
    raised: Rows | None = None

    def plan(self) -> Plan:
        return Plan(self.kept + 1, earliest=True)

    def predict(self, family: Family, x: Array) -> tuple[Array, Array]:
        return self.with_first_firings(family, x)[0], jnp.zeros(0)

    def with_first_firings(self, family: Family, x: Array) -> tuple[Array, Array]:
        """The values, and those of every node in every run."""
        times, spacing, status = self.runs(family, x)
        values = self._at_places(times, spacing)
        if self.presence:
            values = jnp.where(status[self.run] == Status.OK, jnp.isfinite(values), jnp.nan)
        return values, times[:, :, 0]

    def runs(self, family: Family, x: Array) -> tuple[Array, ...]:
        """For each run: its nodes' firings, their spacing, and its status."""

        def of_run(
            point: Array, launch: Array | None, until: Array | None, raised: Array | None
        ) -> tuple[Array, ...]:
            model = family.at(point)
            if isinstance(model, EventLine) and launch is not None:
                model = model.launched_at(launch)
            if isinstance(model, Lattice) and raised is not None:
                model = raised_by(model, raised)
            plan = dataclasses.replace(self.plan(), until=until)
            record = door.run(model, family.settings, plan, jnp.zeros((), int))
            assert record.firings is not None
            times = jnp.where(record.status == Status.OK, record.firings.latest, jnp.nan)
            spacing = model.spacing() if isinstance(model, Cable | Sheet) else jnp.ones(())
            return times, spacing, record.status

        launches = self.launches
        if launches is not None and self.corrections is not None:
            launches += jnp.append(x, 0.0)[self.corrections]
        most = max(_CELLS // family.model.node_count(), 1)
        return _in_turns(of_run, most, self.points, launches, self.until, self.raised)

    def _at_places(self, times: Array, spacing: Array) -> Array:
        if self.place.dtype.kind != "f":
            return self._at(times, self.place)
        cells = self.place / spacing[self.run] - 0.5
        left = jnp.clip(jnp.floor(cells), 0, times.shape[1] - 2).astype(int)
        before, after = self._at(times, left), self._at(times, left + 1)
        known = ~jnp.isnan(before + after)
        before, after = jnp.where(known, before, 0.0), jnp.where(known, after, 0.0)
        between = before + jnp.clip(cells - left, 0, 1) * (after - before)
        return jnp.where(known, between, jnp.nan)

    def _at(self, times: Array, node: Rows) -> Array:
        firing = self.firing
        if isinstance(self.family.model, Lattice):
            # A node that starts above the threshold fires at time 0, which data may leave out.
            lifted, size = times[self.run, node, 0] == 0, len(node)
            others = jax.ops.segment_min(
                jnp.where(lifted, jnp.inf, self.observed), self.clock, size
            )
            # The rows of one node follow each other, in order of time.
            first = self.observed[jnp.arange(size) - firing]
            firing += lifted & ((first > others[self.clock]) | jnp.isinf(first))
        return times.at[self.run, node, firing].get(mode="fill", fill_value=jnp.nan)


def _in_turns(function: Callable[..., T], most: int, *arguments: Rows | None) -> T:
    """`vmap`, in equal batches of at most so many."""
    count = len(jax.tree.leaves(arguments)[0])
    if count <= most:
        return jax.vmap(function)(*arguments)
    turns = -(-count // most)
    taken = np.minimum(np.arange(turns * -(-count // turns)), count - 1).reshape(turns, -1)
    batches = jax.tree.map(lambda rows: jnp.asarray(rows)[taken], arguments)
    results = lax.map(lambda batch: jax.vmap(function)(*batch), batches)
    return jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:])[:count], results)


def is_graph(model: Lattice) -> bool:
    """Whether a wave may reach a node by several ways."""
    return not isinstance(model.coupling(), Chain | Ring | Mesh | Lone)


def in_batches(family: Family) -> Family:
    settings = dataclasses.replace(family.settings, in_batches=True)
    return dataclasses.replace(family, settings=settings)
