"""Keeping firing times and samples while stepping, in memory that does not grow with the run.

Each recorder handles one event per step and node. When a step has more, the recorder holds it back
and the loop takes it again, so what is recorded never changes the steps.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.engine.xla.crossing import evaluate, implicit_root, own_slopes
from jaxwave.engine.xla.lattice.stepper import Stepper
from jaxwave.engine.xla.second_order import drifts_too_far, first_order_where
from jaxwave.media.lattice import State
from jaxwave.media.record import Firings, Plan, Sampling, no_vigour, vigour_of


def lists_at_start(lifted: Array, plan: Plan) -> list[list[Firings]]:
    """For each level, the threshold first: its rises, and its falls if they are kept."""

    def begun(fired: Array, vigour: Array | None = None) -> Firings:
        first = jnp.where(fired, 0.0, jnp.nan).astype(float)
        latest = jnp.full((len(first), plan.firings), jnp.nan, first.dtype).at[:, 0].set(first)
        return Firings(first, latest, fired.astype(jnp.int32), vigour=vigour)

    if not plan.firings:
        return []
    firings, empty = begun(lifted & plan.fires_at_start, no_vigour(plan)), begun(lifted & False)
    return [[firings, *[empty] * plan.falls], *[[empty, empty]] * len(plan.levels)]


def crossers(
    plan: Plan, threshold: Array, fired: Array, before: Array, after: Array, at_cut: Array | None
) -> list[Array]:
    """For each level, the nodes that pass it in a step, or in the part before a reset cuts it."""
    if not plan.falls:
        return [fired]
    ends = [after] if at_cut is None else [after, jnp.where(fired, threshold, at_cut)]
    highest, lowest = reduce(jnp.maximum, ends), reduce(jnp.minimum, ends)
    rose = [fired, *((before < level) & (lowest >= level) for level in plan.levels)]
    fell = [(before >= level) & (highest < level) for level in (threshold, *plan.levels)]
    return [up | down for up, down in zip(rose, fell, strict=True)]


class Crossings(eqx.Module):
    """For each node, the step in which it has crossed one level, if any, waiting to be located.

    Locating costs several steps' work, so it is done once for a block of steps.
    """

    waiting: Array
    t0: Array
    length: Array
    polynomial: list[Array]
    slopes: list[Array]  # only when derivatives are wanted

    @classmethod
    def none(cls, nodes: int, degree: int, with_slopes: bool) -> Self:
        zeros = jnp.zeros(nodes)
        polynomial = [zeros] * (degree + 1)
        return cls(jnp.zeros(nodes, bool), zeros, zeros, polynomial, polynomial * with_slopes)

    def noting(self, fired: Array, step: "Crossings") -> "Crossings":
        return jax.tree.map(lambda new, old: jnp.where(fired, new, old), step, self)

    def located(
        self, lists: list[Firings], level: Array, end: Array, plan: Plan
    ) -> tuple[list[Firings], Array]:
        """The level's `lists` with the waiting ones added, and how late in their steps any rose."""
        start, *higher = self.polynomial
        polynomial, slopes = [start - level, *higher], self.slopes
        rose, (rises, *falls) = self.waiting, lists
        if falls:
            rose &= start < level
            polynomial, slopes = jax.tree.map(
                lambda c: jnp.where(rose, c, -c), (polynomial, slopes)
            )
        root = implicit_root(polynomial, slopes)
        lateness = self.length * root
        times, vigour = self.t0 + lateness, rises.vigour
        if vigour is not None:
            rise = evaluate(own_slopes(polynomial), root)
            vigour += vigour_of(rose, times, rise / jnp.where(rose, self.length, 1.0), end)
        if slopes:
            before = jnp.nan_to_num(jax.lax.stop_gradient(rises.latest)).max(axis=1)
            unsure = drifts_too_far(
                _bend_error(polynomial, slopes), polynomial, self.length, times, before
            )
            times = first_order_where(unsure, times)

        def added(to: Firings, crossed: Array, vigour: Array | None = None) -> Firings:
            nodes, kept = to.latest.shape
            column = jnp.where(crossed, to.count if plan.earliest else to.count % kept, kept)
            latest = to.latest.at[np.arange(nodes), column].set(
                times, mode="drop", unique_indices=True
            )
            first = jnp.where(crossed & (to.count == 0), times, to.first)
            return Firings(first, latest, to.count + crossed, vigour=vigour)

        lists = [added(rises, rose, vigour), *(added(to, self.waiting & ~rose) for to in falls)]
        return lists, jnp.where(rose, lateness, 0.0).sum() / jnp.maximum(rose.sum(), 1)


def _bend_error(polynomial: list[Array], slopes: list[Array]) -> Array:
    """The error in the polynomial's curvature that a second derivative of its root meets."""
    polynomial, slopes = jax.lax.stop_gradient((polynomial, slopes))
    pairs = enumerate(zip(own_slopes(polynomial), slopes, strict=True))
    apart = sum(power * jnp.abs(own - true) for power, (own, true) in pairs)
    # Its slopes and the solution's part as the cube of the step. Using the solution's cancels two
    # more powers, as halving the step on rings and chains shows.
    left = 2 * apart * (apart / jnp.abs(sum(polynomial[1:]))) ** (2 / 3)
    # An implicit method has only its own slopes, so its last term has to stand for the error.
    return jnp.where(apart > 0, left, len(slopes) * jnp.abs(polynomial[-1]))


class Samples(eqx.Module):
    values: Array
    taken: Array

    @classmethod
    def none(cls, sampling: Sampling) -> Self:
        shape = (sampling.count, sampling.variables, len(sampling.nodes))
        return cls(jnp.zeros(shape), jnp.zeros((), jnp.int32))

    def due(self, sampling: Sampling, end: Array, t1: Array) -> tuple[Array, Array]:
        """The time of the next sample, and whether it comes by `t1`."""
        time = sampling.start + self.taken * sampling.interval
        # Rounding may put the last sample just past the end.
        return time, (self.taken < sampling.count) & ((time <= t1) | (t1 >= end))

    def taking(
        self,
        sampling: Sampling,
        wanted: Array,
        fraction: Array,
        stepper: Stepper,
        knots: Sequence[State],
    ) -> "Samples":
        nodes = np.array(sampling.nodes)
        rows = [
            evaluate(stepper.polynomial([knot[k][nodes] for knot in knots]), fraction)
            for k in range(sampling.variables)
        ]
        index = jnp.where(wanted, self.taken, sampling.count)
        values = self.values.at[index].set(jnp.stack(rows), mode="drop", unique_indices=True)
        return Samples(values, self.taken + wanted)
