"""Choosing the next step from the error of the last, with the controller of diffrax."""

import abc
import dataclasses
from typing import Any, Self

import diffrax
import jax.numpy as jnp
from jax import Array, lax

from jaxwave.engine.xla.lattice.stepper import Stepper
from jaxwave.errors import InputError
from jaxwave.media.fields import is_traced


def least_rtol() -> float:
    return 10 * float(jnp.finfo(jnp.result_type(float)).eps)


def _largest(errors: Array) -> Array:
    # A root mean square would dilute the error of a narrow front as the lattice grows.
    return jnp.max(jnp.abs(errors))


class Controlled(Stepper):
    rtol: Array
    atol: Array

    @property
    @abc.abstractmethod
    def order(self) -> int:
        """The method's order."""

    @property
    def adaptive(self) -> bool:
        return True

    def describe(self) -> dict[str, Any]:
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
        rtol, atol = lax.stop_gradient((self.rtol, self.atol))
        # A proportional term keeps rejections rare where stability limits the step.
        return diffrax.PIDController(
            rtol=rtol, atol=atol, pcoeff=0.3, icoeff=0.4, factormax=4.0, norm=_largest
        )

    def first_control(self, y0: Array, dt: Array) -> Any:
        term: Any = diffrax.ODETerm(lambda t, y, args: y)
        return self._controller().init(term, 0.0, dt, y0, dt, None, term.vf, self.order)[1]

    def judge(
        self, h: Array, dt: Array, y0: Array, y1: Array, error: Array, control: Any
    ) -> tuple[Array, Array, Any]:
        """Whether a step of `h` was accurate, the next `dt`, and the controller's memory."""
        # Step sizes are chosen, not differentiated.
        h, y0, y1, error = lax.stop_gradient((h, y0, y1, error))
        within_tolerance, begin, finish, _, control, _ = self._controller().adapt_step_size(
            0.0, h, y0, y1, None, error, self.order, control
        )
        finite = jnp.isfinite(y1).all() & jnp.isfinite(error).all()
        accurate = finite & within_tolerance
        proposal = jnp.where(finite, finish - begin, h / 4)
        # A step that an edge cut short says nothing against the longer one.
        next_dt = jnp.where(accurate & (h < 0.9 * dt), jnp.maximum(proposal, dt), proposal)
        return accurate, next_dt, control
