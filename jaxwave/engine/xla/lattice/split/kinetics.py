"""One node's part in a split step. Both backends run these very functions.

The *leading* variables are those that diffuse, or a single cell's first. The others are kept half a
step behind, so each group advances while the other stands at the middle of its way (Hines, 1984):

- A *gate* has a rate that is affine in itself, and otherwise depends on leading variables alone.
  It follows its exact exponential (Rush and Larsen, 1978).
- The rest, such as concentrations, take an L-stable Rosenbrock step with their whole Jacobian. So
  fast buffers and Markov chains stay stable, and keep their totals.
- The leading variables take a linearised Crank-Nicolson step, for which the loop solves.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxwave.engine.xla.exprel import exprel
from jaxwave.engine.xla.lattice.split.formulas import Formulas
from jaxwave.engine.xla.lattice.split.point import Point
from jaxwave.engine.xla.lattice.split.sparse import Factors
from jaxwave.engine.xla.lattice.split.switching import Rates, Turn, switches_of, touching
from jaxwave.engine.xla.lattice.system import System
from jaxwave.errors import InputError
from jaxwave.media.couplings import Lone
from jaxwave.media.lattice import State

# Between steps, the first variable is a polynomial through so many earlier values too. With 2, the
# derivative of a heart cable's velocity still rippled by 3e-3 as firings moved past the steps.
PAST = 4
_GAMMA = 1 - math.sqrt(0.5)
# The first steps are backward Euler steps, which smooth a rough start (Rannacher, 1984).
_DAMPED_STEPS = 2
# A rate of growth counts in the matrix only up to this, so that the matrix cannot be singular.
_MOST_GROWTH = 0.5


class Memory(NamedTuple):
    """What a node carries from step to step. A run starts from zeros."""

    # How far the lagging variables are behind.
    lag: Array
    # How many steps have been taken since the last edge, and the first variable before each.
    known: Array
    past: list[Array]
    # The drive at the end of the last step, if a lagging variable feels it.
    drive: list[Array]
    # From each switch, as the lagging and the leading variables last saw it.
    distances: tuple[list[Array], list[Array]]


class Timing(NamedTuple):
    start: Array
    length: Array
    # 1 if the step ends on a signal's edge, and otherwise 0.
    at_edge: Array


class Reacted(NamedTuple):
    """The leading variables rise by x, where `x = rise + sum(gain @ x at that side)`."""

    lagging: list[Array]
    memory: Memory
    rise: list[Array]
    # [side][row][column]: the node itself, and then its neighbours.
    gains: list[list[list[Array]]]


class Roles:
    """What the traced cell says of its variables. Its unknowns are the state, `heard` and drive."""

    def __init__(self, formulas: Formulas, variables: int, leading: int) -> None:
        self.formulas, self.rates = formulas, formulas.results
        self.leading, self.lagging = range(leading), range(leading, variables)
        self.drive = len(formulas.unknowns) - 1
        self.heard = range(variables, self.drive)
        self.gates = [
            k
            for k in self.lagging
            if k not in self.rates[k].curved and self.rates[k].reads & {*self.lagging} <= {k}
        ]
        self.others = [k for k in self.lagging if k not in self.gates]
        self.switches = switches_of(formulas, variables)
        located = [switch.test for switch in self.switches]
        self.has_other_switches = any(x.may_switch and x not in located for x in formulas.terms)
        self.feels_drive = any(self.drive in self.rates[k].reads for k in self.lagging)


class Kinetics(eqx.Module):
    roles: Roles = eqx.field(static=True)
    constants: list[Array]
    # The usual step.
    dt: Array

    @classmethod
    def of(cls, system: System, dt: Array) -> Self:
        leading, coupling, zero = _leading(system), system.coupling, jnp.zeros(())
        local = jax.tree.map(lambda x: x[0], system.locals())
        ports, heard = jax.tree.flatten(jax.eval_shape(system.heard, system.initial))

        def rates(state: State, sides: list[Array], drive: Array, local: object) -> State:
            coupled = jax.tree.unflatten(heard, sides or [zero] * len(ports))
            return system.cell(local, state, coupled, drive)

        state = (zero,) * len(system.initial)
        sides = [] if isinstance(coupling, Lone) else [zero] * len(ports)
        closed = jax.make_jaxpr(rates)(state, sides, zero, local)
        formulas = Formulas(closed, len(state) + len(sides) + 1)
        return cls(Roles(formulas, len(state), leading), list(closed.consts), dt)

    def blank(self, zero: Array) -> Memory:
        roles = self.roles
        lagging, leading = (touching(roles.switches, k) for k in (roles.lagging, roles.leading))
        distances = [zero] * len(lagging), [zero] * len(leading)
        return Memory(zero, zero, [zero] * PAST, [zero] * roles.feels_drive, distances)

    def point(
        self, state: Sequence[Array], heard: Sequence[Array], drive: Array, local: object
    ) -> Point:
        parameters = [*jax.tree.leaves(local), *self.constants]
        return Point(self.roles.formulas, [*state, *heard, drive], parameters)

    def caught_up(
        self, state: Sequence[Array], memory: Memory, local: object, heard: Sequence[Array]
    ) -> list[Array]:
        """The lagging variables at the time of the leading ones."""
        zero = jnp.zeros(())
        return self._lagging(self.point(state, heard, zero, local), memory, zero)[0]

    def react(
        self,
        state: Sequence[Array],
        memory: Memory,
        local: object,
        heard: Sequence[Array],
        drives: Sequence[Array],
        timing: Timing,
    ) -> Reacted:
        """`heard` has all neighbours of each leading variable; `drives` are at 0, 1/2 and 1."""
        roles, (first, middle, last) = self.roles, drives
        point = self.point(state, heard, first, local)
        lagging, behind = self._lagging(point, memory, timing.length)
        point = point.moved({**dict(zip(roles.lagging, lagging, strict=True)), roles.drive: middle})
        rise, gains, ahead = self._leading(point, memory, timing)
        known = jnp.where(timing.at_edge > 0, 0.0, memory.known + 1)
        past, drive = [state[0], *memory.past[:-1]], [last] * roles.feels_drive
        memory = Memory(timing.length / 2, known, past, drive, (behind, ahead))
        return Reacted(lagging, memory, rise, gains)

    def _lagging(
        self, point: Point, memory: Memory, length: Array
    ) -> tuple[list[Array], list[Array]]:
        """Up to the middle of a step of this `length`; and the distances from the switches."""
        roles, span = self.roles, memory.lag + length / 2
        for before in memory.drive:
            now = point.unknowns[roles.drive]
            mean = now + (before - now) * memory.lag / jnp.where(span > 0, span, 1.0)
            point = point.moved({roles.drive: mean})
        switches = touching(roles.switches, roles.lagging)
        turn = Turn(switches, memory.distances[0], roles.others, span, 2 * memory.lag, self.dt)
        old, new, rates = point.unknowns, {}, Rates(turn, point)
        for k in roles.gates:
            slope = rates.slope(k, k)
            stretch = span if slope is None else span * exprel(span * slope)
            new[k] = old[k] + stretch * rates.value(k)
        rates = Rates(turn, point.moved({k: (old[k] + new[k]) / 2 for k in roles.gates}))
        rises = _rosenbrock(rates, roles.others, span)
        new |= {k: old[k] + rises[k] for k in roles.others}
        return [new[k] for k in roles.lagging], rates.distances()

    def _leading(
        self, point: Point, memory: Memory, timing: Timing
    ) -> tuple[list[Array], list[list[list[Array]]], list[Array]]:
        roles, h = self.roles, timing.length
        switches = touching(roles.switches, roles.leading)
        turn = Turn(switches, memory.distances[1], roles.leading, h, 2 * memory.lag, self.dt)
        rates = Rates(turn, point)
        damped = (timing.start < (_DAMPED_STEPS - 0.5) * self.dt) & bool(roles.heard)
        implicit = jnp.where(damped, 1.0, 0.5) * h

        def gain(k: int, by: int) -> Array:
            slope = rates.slope(k, by)
            return jnp.zeros(()) if slope is None else implicit * slope

        ports = len(roles.heard) // len(roles.leading)
        sides = [roles.leading, *(roles.heard[port::ports] for port in range(ports))]
        gains = [[[gain(k, by) for by in side] for k in roles.leading] for side in sides]
        for k in roles.leading:
            excess = sum(side[k][k] for side in gains) - _MOST_GROWTH
            gains[0][k][k] -= (excess + jnp.abs(excess)) / 2
        return [h * rates.value(k) for k in roles.leading], gains, rates.distances()


def _rosenbrock(rates: Rates, variables: Sequence[int], span: Array) -> dict[int, Array]:
    """A rational form of `exprel`, of second order, that goes to 0 when stiff."""
    factor, entries = -_GAMMA * span, {}
    for k in variables:
        for by in variables:
            slope = rates.slope(k, by)
            if slope is not None:
                entries[k, by] = factor * slope
        entries[k, k] = 1 + entries[k, k] if (k, k) in entries else jnp.ones(())
    factors = Factors(entries)
    once = factors.solve({k: span * rates.value(k) for k in variables})
    twice = factors.solve(once)
    return {k: _GAMMA * once[k] + (1 - _GAMMA) * twice[k] for k in variables}


def _leading(system: System) -> int:
    """How many variables lead."""
    if isinstance(system.coupling, Lone):
        return 1
    sent = jax.make_jaxpr(system.emitted)(system.initial).jaxpr
    if sent.outvars != sent.invars[: len(sent.outvars)]:
        raise InputError(
            f"The split solver needs a cable's first variables to diffuse as they are, and "
            f"{system.model.title()} has an `emit` of its own. Leave solver out."
        )
    return len(sent.outvars)


def bends(before: Array, after: Array, memory: Memory, share: Array) -> list[Array]:
    """The first variable's terms in the second and higher powers of the fraction of a step.

    The step is this `share` of the usual one. Values from before the last edge are left out.
    """
    # Newton's form, with time in usual steps: through `share`, 0, -1, -2 and so on.
    values = [before, *memory.past]
    top = (after - before) / jnp.where(share > 0, share, 1.0)
    basis, terms = [-share, jnp.ones_like(share)], [jnp.zeros_like(before)] * PAST
    for order in range(1, PAST + 1):
        values = [(one - other) / order for one, other in itertools.pairwise(values)]
        top = (top - values[0]) / (order + share)
        used = jnp.where(memory.known >= order, top, 0.0)
        terms[:order] = [term + used * x for term, x in zip(terms, basis[1:], strict=False)]
        inner = [lower + order * x for lower, x in itertools.pairwise(basis)]
        basis = [order * basis[0], *inner, basis[-1]]
    return [term * share ** (2 + k) for k, term in enumerate(terms)]
