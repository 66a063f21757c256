"""Rates that jump where a variable passes a value, as the sodium gates of heart cells do at -40 mV.

A step sees one side of such a switch, though it may spend part of its time on the other. Results
would then be first order and a staircase in any parameter, whose derivative misses the jump. So
each rate gains its jump times a weight that makes up for that time.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxwave.engine.jaxprs import needed_by
from jaxwave.engine.xla.lattice.split.formulas import Formulas, Term
from jaxwave.engine.xla.lattice.split.point import Point

_LOCATED = {"gt", "ge", "lt", "le", "sign"}


class Switch(NamedTuple):
    """A comparison whose two sides differ by an affine function of `variable`."""

    test: Term
    variable: int
    # The variables whose rates depend on it.
    moves: frozenset[int]

    @property
    def is_passed_evenly(self) -> bool:
        """Whether its own jump leaves the pace of the passage alone."""
        return not self.moves & self.test.reads


def switches_of(formulas: Formulas, variables: int) -> list[Switch]:
    used = [set(needed_by([rate])) for rate in formulas.results]
    switches = []
    for term in formulas.terms:
        if term.operation in _LOCATED and not term.continuous and _compares_numbers(term):
            curved = frozenset().union(*(x.curved for x in term.operands))
            straight = sorted(term.reads.intersection(range(variables)) - curved)
            moves = frozenset(k for k, terms in enumerate(used) if term in terms)
            switches += [Switch(term, variable, moves) for variable in straight[:1]]
    return switches


def _compares_numbers(term: Term) -> bool:
    assert term.equation is not None
    types = [var.aval for var in term.equation.invars]
    return all(x.shape == () and x.dtype.kind == "f" for x in types)  # type: ignore[attr-defined]


class _Passage:
    """A switch as it is seen from one point: how far off it is, and the rates on either side."""

    def __init__(self, switch: Switch, point: Point, others: Sequence[Switch]) -> None:
        self.switch, self._point, (test, variable, _) = switch, point, switch
        # From a variable of 0, the switch's place often depends on parameters alone.
        origin = point.moved({variable: jnp.zeros(())})
        signed = list(zip((1, -1), test.operands, strict=False))
        slopes = [(sign, origin.slope(x, variable)) for sign, x in signed]
        slope = sum((sign * x for sign, x in slopes if x is not None), jnp.zeros(()))
        place = -sum(sign * origin.value(x) for sign, x in signed) / jnp.where(slope == 0, 1, slope)
        place = jnp.where(jnp.isfinite(place), place, 0.0)
        floats = jnp.finfo(place.dtype)
        gap = floats.eps**0.6 * (lax.stop_gradient(jnp.abs(place)) + 1e-3)
        self._below, self._above = (point.probed(variable, place + side) for side in (-gap, gap))
        alike = (other for other in others if variable in other.test.reads)
        self._flips = [(other, self._changes(other.test)) for other in alike]
        # Its sign is the side that the rates are on, also on the switch itself.
        is_above = point.value(test) == self._above.value(test)
        nudge = jnp.where(is_above, 1.0, -1.0) * floats.tiny**0.25
        self.distance = point.unknowns[variable] - place + nudge

    def _changes(self, test: Term) -> Array:
        return self._above.value(test) != self._below.value(test)

    def _share(self, k: int) -> Array:
        """Several switches may lie at one place, and each then sees the jump of them all."""
        count = sum(jnp.where(flips, 1.0, 0.0) for other, flips in self._flips if k in other.moves)
        return jnp.where(self._changes(self.switch.test), 1 / jnp.maximum(count, 1.0), 0.0)

    def jump(self, k: int) -> Array:
        """Of rate k, on the switch."""
        rate = self._point.formulas.results[k]
        return self._share(k) * (self._above.value(rate) - self._below.value(rate))

    def other_side(self, near: Array) -> Point:
        return self._point.flipped({other.test: flips & near for other, flips in self._flips})

    def difference(self, other_side: Point, k: int, by: int | None = None) -> Array:
        """Between the formulas above and below the switch, for rate k or its slope `by` another.

        It also smooths a kink, which would make a derivative ragged.
        """
        rate, points = self._point.formulas.results[k], (self._point, other_side)
        own, other = (x.value(rate) if by is None else x.slope(rate, by) for x in points)
        assert own is not None and other is not None
        apart = self._share(k) * jnp.where(self.distance > 0, own - other, other - own)
        return jnp.where(other_side.is_defined(rate), apart, self.jump(k) if by is None else 0.0)

    def spread(self, before: Array, turn: "Turn", ahead: bool) -> Array:
        """The weight that smooths the jump over three steps, with a quadratic B-spline.

        The spline's values a step apart always add up to 1, so every passage counts alike.
        """
        change = self.distance - before
        middle = self.distance * turn.last_step + (change * turn.span / 2 if ahead else 0.0)
        width = jnp.abs(change) * turn.dt
        near = (jnp.abs(middle) < 1.5 * width) & (turn.last_step > 0)
        off = jnp.where(middle > 0, middle, -middle) / jnp.where(near, width, 1.0)
        tail = ((1.5 - off) ** 3 - 3 * jnp.where(off < 0.5, 0.5 - off, 0.0) ** 3) / 6
        above = jnp.where(middle > 0, 1 - tail, tail)
        return jnp.where(near, above - jnp.where(self.distance > 0, 1.0, 0.0), 0.0)

    def owed(self, before: Array, turn: "Turn", ahead: bool) -> Array:
        """The weight that makes up now for a passage within the last step."""
        crossed = (self.distance > 0) != (before > 0)
        beyond = self.distance / jnp.where(crossed, jnp.abs(self.distance - before), 1.0)
        seen = 0.0 if ahead else jnp.where(self.distance > 0, 0.5, -0.5)
        steps = turn.last_step / jnp.where(turn.span > 0, turn.span, 1.0)
        return jnp.where(crossed, (beyond - seen) * steps, 0.0)


class Turn(NamedTuple):
    """The advance of one group of variables over a `span` of time."""

    switches: Sequence[Switch]
    # From each of them, a step ago.
    distances: Sequence[Array]
    # The variables that are known at the start of the span, and not at its middle.
    at_start: Collection[int]
    span: Array
    last_step: Array
    # The usual step.
    dt: Array


class Rates:
    """A group's rates and their slopes at a point, with what its switches add."""

    def __init__(self, turn: Turn, point: Point) -> None:
        self._point, self._rates = point, point.formulas.results
        self._passages = [_Passage(switch, point, turn.switches) for switch in turn.switches]
        self._owed: list[tuple[_Passage, Array]] = []
        self._spread: list[tuple[_Passage, Array, Point]] = []
        for passage, before in zip(self._passages, turn.distances, strict=True):
            ahead = passage.switch.variable in turn.at_start
            if passage.switch.is_passed_evenly:
                weight = passage.spread(before, turn, ahead)
                self._spread.append((passage, weight, passage.other_side(weight != 0)))
            else:
                self._owed.append((passage, passage.owed(before, turn, ahead)))

    def value(self, k: int) -> Array:
        rate = self._point.value(self._rates[k]) + self._smoothing(k)
        owed = (weight * x.jump(k) for x, weight in self._owed if k in x.switch.moves)
        return sum(owed, rate)

    def slope(self, k: int, by: int) -> Array | None:
        """None stands for 0."""
        slope = self._point.slope(self._rates[k], by)
        return None if slope is None else slope + self._smoothing(k, by)

    def _smoothing(self, k: int, by: int | None = None) -> Array | float:
        moving = [each for each in self._spread if k in each[0].switch.moves]
        return sum((weight * x.difference(other, k, by) for x, weight, other in moving), 0.0)

    def distances(self) -> list[Array]:
        return [passage.distance for passage in self._passages]


def touching(switches: Sequence[Switch], variables: Collection[int]) -> list[Switch]:
    return [switch for switch in switches if switch.moves.intersection(variables)]
