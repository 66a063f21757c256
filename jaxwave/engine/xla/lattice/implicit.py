"""Kvaerno's methods, and the other diagonally implicit ones of diffrax, with structured solves.

The coefficients and the step-size controller are those of diffrax. The stages are solved here,
because diffrax gives no way to reach the dense solve in each stage's derivative.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.engine.xla.lattice.control import Control, Controlled
from jaxwave.engine.xla.lattice.linearised import Linearised
from jaxwave.engine.xla.lattice.stepper import Span, Step
from jaxwave.engine.xla.lattice.system import System
from jaxwave.engine.xla.lattice.tableaus import Tableau
from jaxwave.engine.xla.linear import structure
from jaxwave.media.lattice import Lattice, State

_ITERATIONS = 8
# Newton's method stops when the error that is left is this share of the tolerance.
_SHARE = 0.02
_ARRAYS = 48


class _Stage(eqx.Module):
    """The equation `z = known + weight * field(t, z)`."""

    system: System
    within: Array
    t: Array
    known: Array
    weight: Array

    def residual(self, z: Array) -> Array:
        return self.known - z + self.weight * self.system.field(self.within, self.t, z)

    def linearised(self, z: Array) -> Linearised:
        return Linearised.of(self.system, self.within, self.t, z, self.weight)


@eqx.filter_custom_jvp
def _solve(stage: _Stage, guess: Array, near: Linearised, tolerance: Array) -> Array:
    """The stage's value by a chord method with the matrix `near`, or NaN if that fails."""

    def iterate(carry: tuple) -> tuple:
        z, count, before, _ = carry
        change = near.solve(stage.residual(z))
        size = jnp.max(jnp.abs(change) / tolerance)
        rate = jnp.where(count > 0, size / before, 0.5)
        left = jnp.where(rate < 1, size * rate / (1 - rate), jnp.inf)
        # A change that is far below the tolerance may be all rounding, and show no rate.
        return z + change, count + 1, size, jnp.minimum(left, 10 * size)

    def unfinished(carry: tuple) -> Array:
        _, count, _, left = carry
        return (count == 0) | ((left > _SHARE) & (left < 1e12) & (count < _ITERATIONS))

    z, _, _, left = lax.while_loop(unfinished, iterate, (guess, 0, jnp.ones(()), jnp.ones(())))
    return jnp.where(left <= _SHARE, z, jnp.nan)


@_solve.def_jvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    stage, z = primals[0], _solve(*primals)
    _, push = eqx.filter_jvp(lambda stage: stage.residual(z), (stage,), tangents[:1])
    return z, stage.linearised(z).solve(jnp.zeros_like(z) if push is None else push)


class Implicit(Controlled):
    tableau: Tableau = eqx.field(static=True)

    @property
    def name(self) -> str:
        return self.tableau.name

    @property
    def order(self) -> int:
        return self.tableau.order

    def working_numbers(self, model: Lattice) -> int:
        variables = len(model.variables)
        cells = model.node_count() * variables * (_ARRAYS + 4 * variables)
        return cells + structure.working_numbers(model.coupling(), variables)

    def prepare(self, system: System, dt: Array) -> System:
        return system.with_structure(structure.of(system.coupling, system.channels()))

    def start(self, system: System, dt: Array) -> Control:
        return self.first_control(system, dt)

    def step(self, system: System, span: Span, state: State, memory: Control) -> Step:
        t0, y0, h, tableau = span.t0, jnp.stack(state), span.t1 - span.t0, self.tableau
        within, diagonal = t0 + h / 2, np.diag(tableau.a)
        frozen = lax.stop_gradient(_Stage(system, within, t0, y0, h * diagonal[1:].mean()))
        near = frozen.linearised(frozen.known)
        tolerance = self.tolerance(memory, y0)

        def stage(carry: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], None]:
            (rises, steps), (index, earlier, own, c, guess) = carry, row
            equation = _Stage(system, within, t0 + c * h, y0 + _weigh(earlier, steps), own * h)
            z = _solve(equation, lax.stop_gradient(y0 + _weigh(guess, rises)), near, tolerance)
            step = (z - equation.known) / own
            return (rises.at[index].set(z - y0), steps.at[index].set(step)), None

        # For each stage, how far it is from the start, and `h` times its rate.
        rises = jnp.zeros((len(diagonal), *y0.shape))
        steps = rises.at[0].set(h * system.field(within, t0, y0))
        rows = np.arange(len(diagonal)), np.tril(tableau.a, -1), diagonal, tableau.c, tableau.guess
        (rises, steps), _ = lax.scan(stage, (rises, steps), tuple(row[1:] for row in rows))

        error = self._error(frozen, near, *lax.stop_gradient((h, rises, steps)))
        accurate, next_dt, control = self.judge(h, span.dt, y0, y0 + rises[-1], error, memory)
        knots = [state, *(tuple(y0 + rise) for rise in rises[1:])]
        return Step(knots, accurate, next_dt, control)

    def _error(
        self, start: _Stage, near: Linearised, h: Array, rises: Array, steps: Array
    ) -> Array:
        """The larger of the errors at the step's end and in its middle.

        A very stiff variable is right at the end of any step, but firings are read from within it.
        """
        powers = np.arange(1, self.degree + 1)
        value = start.known + _weigh(0.5**powers @ self.tableau.dense, rises)
        slope = _weigh(powers * 0.5 ** (powers - 1) @ self.tableau.dense, rises)
        defect = h * start.system.field(start.within, start.within, value) - slope
        middle = near.solve(self.tableau.a[-1, -1] * defect)
        return jnp.maximum(jnp.abs(_weigh(self.tableau.error, steps)), jnp.abs(middle))

    @property
    def degree(self) -> int:
        return len(self.tableau.dense)

    @property
    def implicit(self) -> bool:
        return True

    def polynomial(self, knots: Sequence[Array]) -> list[Array]:
        rises = [knot - knots[0] for knot in knots]
        return [knots[0], *(_weigh(row, rises) for row in self.tableau.dense)]


def _weigh(weights: Array | np.ndarray, stages: Array | Sequence[Array]) -> Array:
    return sum((weights[k] * stages[k] for k in range(1, len(stages))), weights[0] * stages[0])
