"""Any solver of diffrax, by its own `step`.

`diffeqsolve` cannot locate every node's firings without storing the solution, so the loop is ours.
"""

import copy
from collections.abc import Sequence
from typing import Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.engine.xla.lattice.control import Control, Controlled
from jaxwave.engine.xla.lattice.stepper import Span, Step
from jaxwave.engine.xla.lattice.switching import Held
from jaxwave.engine.xla.lattice.system import System
from jaxwave.errors import InputError
from jaxwave.media.lattice import Lattice, State

_ARRAYS = 64

# The solver's own state, and the controller's.
_Memory = tuple[object, Control]


class Foreign(Controlled):
    method: diffrax.AbstractSolver = eqx.field(static=True)

    @classmethod
    def of(cls, method: object, rtol: Array, atol: Array) -> Self:
        if not isinstance(method, diffrax.AbstractSolver):
            raise InputError(
                "solver must be a name or a solver object of diffrax, such as diffrax.Kvaerno5(), "
                f"not {method!r:.60}."
            )
        if method.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
            raise InputError(
                f"{type(method).__name__} is for stochastic or split equations, and a lattice is "
                "one ordinary differential equation."
            )
        return cls(rtol, atol, _prepared(method, rtol, atol))

    @property
    def name(self) -> str:
        return type(self.method).__name__.lower()

    @property
    def adaptive(self) -> bool:
        return isinstance(self.method, diffrax.AbstractAdaptiveSolver)

    @property
    def order(self) -> int:
        return int(self.method.order(diffrax.ODETerm(lambda t, y, args: y)) or 1)

    def working_numbers(self, model: Lattice) -> int:
        size = model.node_count() * len(model.variables)
        inner = getattr(self.method, "solver", self.method)
        return size * (_ARRAYS + 4 * size * isinstance(inner, diffrax.AbstractImplicitSolver))

    def _term(self, system: System, within: Array) -> diffrax.ODETerm:
        return diffrax.ODETerm(lambda t, state, args: system.field(within, jnp.asarray(t), state))

    def start(self, system: System, dt: Array) -> _Memory:
        t0, y0 = jnp.zeros(()), jnp.stack(system.initial)
        carried = self.method.init(self._term(system, t0), t0, dt, y0, None)
        return carried, self.first_control(system, dt)

    def step(self, system: System, span: Span, state: State, memory: _Memory) -> Step:
        (t0, t1, dt, _, afresh), (carried, control) = span, memory
        y0, h = jnp.stack(state), t1 - t0
        # After an edge, reset or switch, the last rate of a step is not the first of the next.
        may_jump = (
            afresh or isinstance(system, Held) or bool(system.drive.sources) or system.model.resets
        )
        term = self._term(system, t0 + h / 2)
        y1, error, dense, carried, result = self.method.step(
            term, t0, t1, y0, None, carried, may_jump
        )
        y1 += jnp.where(result == diffrax.RESULTS.successful, 0.0, jnp.nan)
        accurate: Array | bool = True
        if self.adaptive:
            assert error is not None
            accurate, dt, control = self.judge(h, dt, y0, y1, error, control)

        curve = self.method.interpolation_cls(t0=0.0, t1=1.0, **dense)
        inner = jax.vmap(curve.evaluate)(self._fractions()[1:-1])
        knots = [state, *(tuple(knot) for knot in inner), tuple(y1)]
        return Step(knots, accurate, dt, (carried, control))

    @property
    def degree(self) -> int:
        return max(3, self.order - 1)

    def _fractions(self) -> np.ndarray:
        """Chebyshev points, enough to hold the method's own interpolant."""
        return (1 - np.cos(np.linspace(0, np.pi, self.degree + 1))) / 2

    def polynomial(self, knots: Sequence[Array]) -> list[Array]:
        powers = self._fractions()[1:, None] ** np.arange(1, self.degree + 1)
        start, *later = knots
        rises = jnp.stack(later) - start
        return [start, *jnp.tensordot(np.linalg.inv(powers), rises, 1, precision="highest")]


def _prepared(method: diffrax.AbstractSolver, rtol: Array, atol: Array) -> diffrax.AbstractSolver:
    """A copy with what `diffeqsolve` would fill in."""
    changes: dict[str, object] = {}
    if isinstance(method, diffrax.AbstractWrappedSolver):
        changes["solver"] = _prepared(method.solver, rtol, atol)
    elif isinstance(method, diffrax.AbstractImplicitSolver) and not isinstance(
        method.root_finder.rtol, float
    ):
        changes["root_finder"] = diffrax.VeryChord(rtol=float(rtol), atol=float(atol))
    if isinstance(method, diffrax.AbstractRungeKutta):
        # By default the stages run in a loop that has no forward mode.
        changes["scan_kind"] = "bounded"
    method = copy.copy(method)
    for name, value in changes.items():
        object.__setattr__(method, name, value)
    return method
