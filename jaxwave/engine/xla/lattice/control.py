"""Choosing the next step from the error of the last, with the controller of diffrax."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxwave.engine.settings import Description
from jaxwave.engine.xla.lattice.stepper import Stepper
from jaxwave.engine.xla.lattice.system import System
from jaxwave.errors import InputError
from jaxwave.media.fields import is_traced

# A variable that stays below this is taken to have a small unit, and its `atol` shrinks with it.
_ORDINARY = 0.1
# One that is below this share of the largest may be all rounding.
_NEGLIGIBLE = 1e-7
# If the threshold is nearer to the start than this share of its size, `rtol` shrinks with the gap.
_OFFSET = 0.01


class Control(NamedTuple):
    # The state of diffrax's, whose form changes between its releases.
    controller: Any
    # The largest size that each variable has had, [variables, 1].
    peaks: Array
    # What is left of `rtol` for a variable with a large offset.
    rtol: Array


def least_rtol() -> float:
    return 10 * float(jnp.finfo(jnp.result_type(float)).eps)


def _largest(errors: Array) -> Array:
    # A root mean square would dilute the error of a narrow front as the lattice grows.
    return jnp.max(jnp.abs(errors))


class Controlled(Stepper):
    rtol: Array
    atol: Array
    # Whether the user left `atol` open.
    follows_scales: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    @abc.abstractmethod
    def order(self) -> int:
        """The method's order."""

    @property
    def scheme(self) -> str:
        # Its class may have any name, even that of a compiled scheme.
        return f"{self.name} from diffrax"

    @property
    def adaptive(self) -> bool:
        return True

    def describe(self) -> Description:
        tolerances = {"rtol": float(self.rtol), "atol": float(self.atol)}
        return super().describe() | (tolerances if self.adaptive else {})

    def tightened(self, share: float) -> Self:
        factor = jnp.maximum(share, least_rtol() / self.rtol)
        return dataclasses.replace(self, rtol=factor * self.rtol, atol=factor * self.atol)

    def require_slack(self) -> None:
        if self.adaptive and not is_traced(self.rtol) and self.rtol < 8 * least_rtol():
            raise InputError(
                f"Errors need a run at a tighter tolerance, so rtol must be at least "
                f"{10 * least_rtol():.2g}, not {float(self.rtol):.2g}."
            )

    def _controller(self) -> diffrax.PIDController:
        # It is given errors as shares of their tolerances.
        # A proportional term keeps rejections rare where stability limits the step.
        return diffrax.PIDController(
            rtol=0.0, atol=1.0, pcoeff=0.3, icoeff=0.4, factormax=4.0, norm=_largest
        )

    def first_control(self, system: System, dt: Array) -> Control:
        term: Any = diffrax.ODETerm(lambda t, y, args: y)
        y0, level = lax.stop_gradient((jnp.stack(system.initial), jnp.abs(system.model.threshold)))
        controller = self._controller().init(term, 0.0, dt, y0, dt, None, term.vf, self.order)[1]
        peaks = jnp.abs(y0).max(axis=1, keepdims=True).at[0].max(level)
        rtol = jnp.broadcast_to(lax.stop_gradient(self.rtol), peaks.shape)
        if self.follows_scales:
            tighter = rtol[0] * system.swing() / (_OFFSET * level)
            rtol = rtol.at[0].min(jnp.maximum(tighter, 100 * jnp.finfo(y0.dtype).eps))
        return Control(controller, peaks, rtol)

    def tolerance(self, control: Control, y: Array) -> Array:
        """The error that is allowed in each entry of a state of this size."""
        atol = self.atol
        if self.follows_scales:
            sizes = jnp.maximum(control.peaks, _NEGLIGIBLE * control.peaks.max())
            # Of a variable that has been 0 so far, nothing is known.
            sizes = jnp.where(control.peaks > 0, sizes, jnp.inf)
            atol = control.rtol * jnp.minimum(sizes / _ORDINARY, 1.0)
        return lax.stop_gradient(atol + control.rtol * jnp.abs(y))

    def judge(
        self, h: Array, dt: Array, y0: Array, y1: Array, error: Array, control: Control
    ) -> tuple[Array, Array, Control]:
        """Whether a step of `h` was accurate, the next `dt`, and the controller's memory."""
        # Step sizes are chosen, not differentiated.
        h, y0, y1, error = lax.stop_gradient((h, y0, y1, error))
        shares = error / self.tolerance(control, jnp.maximum(jnp.abs(y0), jnp.abs(y1)))
        within_tolerance, begin, finish, _, controller, _ = self._controller().adapt_step_size(
            0.0, h, y0, y1, None, shares, self.order, control.controller
        )
        peaks = jnp.maximum(control.peaks, jnp.abs(y1).max(axis=1, keepdims=True))
        finite = jnp.isfinite(y1).all() & jnp.isfinite(error).all()
        accurate = finite & within_tolerance
        proposal = jnp.where(finite, finish - begin, h / 4)
        # A step that an edge cut short says nothing against the longer one.
        next_dt = jnp.where(accurate & (h < 0.9 * dt), jnp.maximum(proposal, dt), proposal)
        return accurate, next_dt, Control(controller, peaks, control.rtol)
