"""The classical Runge-Kutta method, written in its stage values.

The stage values alone give both the new state and the cubic between steps, so no rate is stored.
"""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array, lax

from jaxwave.engine.xla.lattice.stepper import Span, Step, Stepper
from jaxwave.engine.xla.lattice.system import System
from jaxwave.media.lattice import Lattice, State

_ARRAYS = 24


def finish(start: Array, second: Array, third: Array, fourth: Array, last_rise: Array) -> Array:
    """The new value, given a sixth of the step times the last rate. Exact for a step of 0."""
    return start + (second + fourth + 2 * third - 4 * start) * (1 / 3) + last_rise


class RK4(Stepper):
    @property
    def name(self) -> str:
        return "rk4"

    def working_numbers(self, model: Lattice) -> int:
        return _ARRAYS * model.node_count() * len(model.variables)

    def rates_within(
        self, system: System, t0: Array, t1: Array, state: State, memory: Any
    ) -> Callable[[Sequence[State], Array], State]:
        """The rates at the last of a step's stage values so far, under a drive."""
        return lambda stages, drive: system.rates(stages[-1], drive)

    def step(self, system: System, span: Span, state: State, memory: Any) -> Step:
        t0, t1, dt, tick, _ = span
        h = t1 - t0
        middle = t0 + h / 2
        early, midway, late = system.drives(middle, [t0, middle, t1])
        rates_at = self.rates_within(system, t0, t1, state, memory)

        def stage(before: list[State], drive: Array, length: Array) -> State:
            def compute() -> State:
                rates = rates_at(before, system.spread(drive))
                return tuple(y + length * rate for y, rate in zip(state, rates, strict=True))

            return _kept_apart(compute, before[-1], tick)

        second = stage([state], early, h / 2)
        third = stage([state, second], midway, h / 2)
        fourth = stage([state, second, third], midway, h)

        def last() -> State:
            rates = rates_at([state, second, third, fourth], system.spread(late))
            rises = (h / 6 * rate for rate in rates)
            return tuple(map(finish, state, second, third, fourth, rises))

        return Step((state, second, third, fourth, _kept_apart(last, fourth, tick)), True, dt, None)

    @property
    def degree(self) -> int:
        return 3

    def polynomial(self, knots: Sequence[Array]) -> list[Array]:
        start, *later = knots
        second, third, fourth, rise = (knot - start for knot in later)
        slope0 = 2 * second
        slope1 = 6 * rise - 2 * (second + 2 * third + fourth)
        return [start, slope0, 3 * rise - 2 * slope0 - slope1, slope0 + slope1 - 2 * rise]


def _kept_apart(compute: Callable[[], State], like: State, tick: Array) -> State:
    """`compute()`, behind a branch that is always taken but that XLA cannot see through.

    On a CPU, XLA otherwise fuses the stages and recomputes each for every neighbour that reads it.
    On a GPU a branch would wait for the host, so there is none.
    """
    return lax.platform_dependent(
        cpu=lambda: lax.cond(tick >= 0, compute, lambda: like), default=compute
    )
