"""The adaptive explicit methods of diffrax, one step at a time.

`diffeqsolve` cannot locate every node's firings without storing the solution, so the loop is ours.
"""

import copy
from collections.abc import Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.errors import InputError
from jaxwave.media.lattice import State
from jaxwave.solvers.stepper import Step, Stepper
from jaxwave.solvers.system import System

METHODS = {
    "tsit5": diffrax.Tsit5,
    "dopri5": diffrax.Dopri5,
    "dopri8": diffrax.Dopri8,
    "bosh3": diffrax.Bosh3,
    "heun": diffrax.Heun,
}


def differentiable_both_ways(method: Any) -> diffrax.AbstractERK:
    if not (
        isinstance(method, diffrax.AbstractERK)
        and isinstance(method, diffrax.AbstractAdaptiveSolver)
    ):
        raise InputError(
            "solver must be a name or an adaptive explicit Runge-Kutta solver of diffrax, "
            f"not {method!r:.60}."
        )
    # By default the stages run in a loop that has no forward mode.
    method = copy.copy(method)
    object.__setattr__(method, "scan_kind", "bounded")
    return method


def _largest(errors: Array) -> Array:
    # A root mean square would dilute the error of a narrow front as the lattice grows.
    return jnp.max(jnp.abs(errors))


class Adaptive(Stepper):
    method: diffrax.AbstractERK = eqx.field(static=True)
    rtol: Array
    atol: Array

    def _controller(self) -> diffrax.PIDController:
        rtol, atol = lax.stop_gradient((self.rtol, self.atol))
        # A proportional term keeps rejections rare where stability limits the step.
        return diffrax.PIDController(
            rtol=rtol, atol=atol, pcoeff=0.3, icoeff=0.4, factormax=4.0, norm=_largest
        )

    def _term(self, system: System, within: Array) -> diffrax.ODETerm:
        def field(t: Any, state: Array, args: None) -> Array:
            (drive,) = system.drives(within, [t])
            return jnp.stack(system.rates(tuple(state), system.spread(drive)))

        return diffrax.ODETerm(field)

    @property
    def _order(self) -> int:
        return int(self.method.order(diffrax.ODETerm(lambda t, y, args: y)) or 0)

    def start(self, system: System, dt: Array) -> Any:
        t0, y0 = jnp.zeros(()), jnp.stack(system.initial)
        term = self._term(system, t0)
        _, control = self._controller().init(
            term, t0, dt, y0, dt, None, self.method.func, self._order
        )
        return self.method.init(term, t0, dt, y0, None), control

    def step(
        self,
        system: System,
        t0: Array,
        t1: Array,
        dt: Array,
        state: State,
        memory: Any,
        tick: Array,
        afresh: bool,
    ) -> Step:
        carried, control = memory
        y0, h = jnp.stack(state), t1 - t0
        # After an edge, the last rate of one step is not the first of the next.
        may_jump = afresh or bool(system.signals)
        term = self._term(system, t0 + h / 2)
        y1, error, dense, carried, _ = self.method.step(term, t0, t1, y0, None, carried, may_jump)

        # Step sizes are chosen, not differentiated.
        length, old, new, error = lax.stop_gradient((h, y0, y1, error))
        within_tolerance, begin, finish, _, control, _ = self._controller().adapt_step_size(
            0.0, length, old, new, None, error, self._order, control
        )
        finite = jnp.isfinite(y1).all() & jnp.isfinite(error).all()
        accurate = finite & within_tolerance
        proposal = jnp.where(finite, finish - begin, length / 4)
        # A step that an edge cut short says nothing against the longer one.
        next_dt = jnp.where(accurate & (length < 0.9 * dt), jnp.maximum(proposal, dt), proposal)

        curve = self.method.interpolation_cls(t0=0.0, t1=1.0, **dense)
        inner = jax.vmap(curve.evaluate)(self._fractions()[1:-1])
        knots = [state, *(tuple(knot) for knot in inner), tuple(y1)]
        return Step(knots, accurate, next_dt, (carried, control))

    @property
    def degree(self) -> int:
        return max(3, self._order - 1)

    def _fractions(self) -> np.ndarray:
        """Chebyshev points, enough to hold the method's own interpolant."""
        return (1 - np.cos(np.linspace(0, np.pi, self.degree + 1))) / 2

    def polynomial(self, knots: Sequence[Array]) -> list[Array]:
        powers = self._fractions()[1:, None] ** np.arange(1, self.degree + 1)
        start, *later = knots
        rises = jnp.stack(later) - start
        return [start, *jnp.tensordot(np.linalg.inv(powers), rises, 1, precision="highest")]
