"""What a run is asked to keep, what it kept, and how outputs are read from that."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxwave.media.past import Past
from jaxwave.media.status import Status

Values = dict[str, Array]
# A run's vigour is summed over so many equal parts of it.
PARTS_OF_A_RUN = 8


class Sampling(eqx.Module):
    """Keep the first `variables` variables of `nodes` at `count` evenly spaced times."""

    start: Array
    interval: Array
    count: int = eqx.field(static=True)
    nodes: tuple[int, ...] = eqx.field(static=True)
    variables: int = eqx.field(static=True, default=1)


class Plan(eqx.Module):
    """Keep each node's first firing and its latest `firings` (0: none at all), and any samples."""

    firings: int = eqx.field(static=True, default=0)
    sampling: Sampling | None = None
    # An event line may keep only this many of its last nodes; 0 keeps all.
    tail: int = eqx.field(static=True, default=0)
    # Whether to keep falls through the threshold too, in the same way as firings.
    falls: bool = eqx.field(static=True, default=False)
    # Whether a node that starts at or above the threshold fires at time 0.
    fires_at_start: bool = eqx.field(static=True, default=True)
    # Whether `Firings.latest` keeps a node's earliest firings instead.
    earliest: bool = eqx.field(static=True, default=False)
    # Whether to keep all that another run needs to go on from this one's end.
    resumable: bool = eqx.field(static=True, default=False)
    # Whether to stop at the very step that fails, and to keep a `Tally`. Only XLA does.
    tallied: bool = eqx.field(static=True, default=False)
    # Whether to keep `Firings.vigour`.
    vigour: bool = eqx.field(static=True, default=False)
    # A time at which a run in steps ends, if it has not by then.
    until: Array | None = None
    # With `falls`, other levels of a lattice's first variable, whose rises and falls are kept too.
    levels: tuple[Array, ...] = ()

    @property
    def lists(self) -> int:
        """How many lists of crossings a node has: each level's rises and then its falls."""
        assert self.falls or not self.levels
        return (1 + self.falls) * (1 + len(self.levels))

    def ending(self, end: Array | float) -> Array:
        return jnp.asarray(end if self.until is None else jnp.fmin(end, self.until), float)


class Firings(eqx.Module):
    """The crossings of one level in one direction. NaN stands for none."""

    first: Array  # [nodes]
    latest: Array  # [nodes, kept]; a node's k-th firing is in column k modulo kept
    count: Array  # [nodes]
    # Of a delay equation, like `latest`: the integral so far of its first variable, less the
    # threshold, by its second.
    integrals: Array | None = None
    # [parts, 3]: over the firings of all nodes in each part of the run, the sums of 1, of the time,
    # and of the squared slope of the first variable. It has no derivative.
    vigour: Array | None = None


def no_vigour(plan: Plan) -> Array | None:
    return jnp.zeros((PARTS_OF_A_RUN, 3)) if plan.vigour else None


def vigour_of(fired: Array, times: Array, slopes: Array, end: Array) -> Array:
    """What a list of firings adds to `Firings.vigour`."""
    part = jnp.minimum(jnp.floor(PARTS_OF_A_RUN * times / end), PARTS_OF_A_RUN - 1)
    within = fired & (part == jnp.arange(PARTS_OF_A_RUN)[:, None])
    sums = [jnp.where(within, term, 0.0).sum(axis=1) for term in (1.0, times, slopes**2)]
    return jax.lax.stop_gradient(jnp.stack(sums, axis=1))


class Tally(eqx.Module):
    """How far a run got."""

    time: Array
    steps: Array
    rejected: Array


class Record(eqx.Module):
    status: Array
    final: Array | None  # [variables, nodes]
    firings: Firings | None
    samples: Array | None  # [count, variables, sampled nodes]
    crossings: Array | None = None  # of an event line: [nodes, variables, room], padded with inf
    past: Past | None = None  # of a delay equation: its last stretch, if the plan asks for it
    tally: Tally | None = None
    falls: Firings | None = None
    # For each of the plan's levels, its rises and its falls.
    levels: tuple[tuple[Firings, Firings], ...] = ()

    def with_lists(self, lists: Sequence[Firings]) -> Self:
        """With crossings in the order of `Plan.lists`."""
        firings, falls, *_ = *lists, None, None
        levels = tuple(zip(lists[2::2], lists[3::2], strict=True))
        return dataclasses.replace(self, firings=firings, falls=falls, levels=levels)


class Readout(eqx.Module):
    """How a model's outputs are read from its runs."""

    # The outputs that are true or false.
    flags: ClassVar[tuple[str, ...]] = ("propagates", "settled")
    # The longest event line that can be read in 32-bit floats: its last gap is good to 1e-3.
    single_nodes: ClassVar[int] = 2**13

    @property
    @abc.abstractmethod
    def meanings(self) -> dict[str, str]:
        """For each output, in order, what it is."""

    @property
    def dimensions(self) -> dict[str, str]:
        """The outputs that are lists, with the name of their dimension; the others are scalars."""
        return {}

    def extent(self, output: str, nodes: int) -> dict[str, int]:
        """The dimension and length of an output that is a list, on so many nodes."""
        return {self.dimensions[output]: nodes} if output in self.dimensions else {}

    def all_meanings(self) -> dict[str, str]:
        failures = ", ".join(f"{status.value} {status.label}" for status in Status)
        return self.meanings | {"status": f"how the computation ended: {failures}"}

    @property
    def realizations(self) -> int:
        return 1

    @abc.abstractmethod
    def plan(self) -> Plan:
        """What a run must keep."""

    @abc.abstractmethod
    def read(self, record: Record) -> Values:
        """The values of one realization, which may include a `status` of their own."""

    def combine(self, values: Values) -> Values:
        """The outputs, from the values of all realizations along the first axis."""
        return {name: value[0] for name, value in values.items()}


def voided(value: Array, status: Array, model: eqx.Module) -> Array:
    """`value` if the computation succeeded; otherwise false or NaN, with NaN derivatives."""
    ok = status == Status.OK
    if value.dtype == bool:
        return value & ok
    return value + _tied_to(jnp.where(ok, 0.0, jnp.nan), jax.tree.leaves(model))


@jax.custom_jvp
def _tied_to(zero_or_nan: Array, parameters: list[Array]) -> Array:
    return zero_or_nan


@_tied_to.defjvp
def _tied_to_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _tied_to(*primals), primals[0] * sum(jnp.sum(tangent) for tangent in tangents[1])
