"""The choice of solver, and whether a run can be attempted with it."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwave.errors import InputError, unknown
from jaxwave.limits import MAX_STEPS
from jaxwave.media.fields import Spec, is_traced
from jaxwave.media.lattice import Lattice
from jaxwave.media.status import Status, first_failure
from jaxwave.solvers.adaptive import METHODS, Adaptive, differentiable_both_ways
from jaxwave.solvers.rk4 import RK4
from jaxwave.solvers.stepper import Stepper

_POSITIVE = Spec(shape="scalar", above=0)
_ADAPTIVE_STEPS = 1_000_000


class Outlook(eqx.Module):
    """What is known of a run before it starts. It is attempted only if `status` is OK."""

    status: Array
    dt: Array
    steps: Array
    stability_limit: Array


class Settings(eqx.Module):
    stepper: Stepper
    dt: Array | None
    max_steps: Array

    @classmethod
    def of(cls, solver: Any, dt: Any, rtol: Any, atol: Any, max_steps: Any) -> Self:
        """Check the user's choices and fill in the defaults."""
        stepper = _stepper(solver, rtol, atol)
        if max_steps is None:
            max_steps = _ADAPTIVE_STEPS if isinstance(stepper, Adaptive) else MAX_STEPS
        count = Spec(shape="scalar", whole=True, at_least=1, at_most=MAX_STEPS)
        dt = None if dt is None else _POSITIVE.accept("dt", dt)
        return cls(stepper, dt, count.accept("max_steps", max_steps))

    @property
    def adaptive(self) -> bool:
        return isinstance(self.stepper, Adaptive)

    def describe(self) -> dict[str, Any]:
        described: dict[str, Any] = {"solver": "rk4"}
        if isinstance(self.stepper, Adaptive):
            described = {
                "solver": type(self.stepper.method).__name__.lower(),
                "rtol": float(self.stepper.rtol),
                "atol": float(self.stepper.atol),
            }
        dt = "default" if self.dt is None else float(self.dt)
        return described | {"dt": dt, "max_steps": int(self.max_steps)}

    def outlook(self, model: Lattice) -> Outlook:
        resolving = jnp.min(jnp.array([jnp.inf, *(s.time_step() for s in model.signals())]))
        default = jnp.minimum(jnp.min(jnp.asarray(model.time_step())), resolving)
        # The step is chosen, not differentiated.
        dt = lax.stop_gradient(default if self.dt is None else self.dt)
        end = model.end_time()
        limit = jnp.min(jnp.asarray(jnp.inf if self.adaptive else model.stability_limit(), float))
        valid = jnp.array(
            [part.valid() for part in (model, model.coupling(), *model.own_stimuli())]
            + [(dt > 0) & (dt <= limit) & (end > 0)]
            + [(setting > 0) & jnp.isfinite(setting) for setting in jax.tree.leaves(self)]
        ).all()
        steps = end / jnp.minimum(dt, resolving)
        hopeless = (steps - 0.5 > self.max_steps) & (not self.adaptive)
        status = first_failure(
            Status.BAD_PARAMETER.when(~valid), Status.OUT_OF_STEPS.when(hopeless)
        )
        return Outlook(status, dt, steps, limit)


def _stepper(solver: Any, rtol: Any, atol: Any) -> Stepper:
    if solver is None:
        solver = "rk4" if rtol is None and atol is None else "tsit5"
    if isinstance(solver, str):
        if solver.lower() == "rk4":
            if rtol is not None or atol is not None:
                raise InputError("rk4 has a fixed step: give dt, or choose an adaptive solver.")
            return RK4()
        if solver.lower() not in METHODS:
            raise unknown("solver", solver, ["rk4", *METHODS])
        solver = METHODS[solver.lower()]()
    floor = 10 * float(jnp.finfo(jnp.result_type(float)).eps)
    rtol = _POSITIVE.accept("rtol", max(1e-7, 10 * floor) if rtol is None else rtol)
    if not is_traced(rtol) and rtol < floor:
        raise InputError(
            f"rtol must be at least {floor:.2g}: the floats in use cannot meet {rtol}."
        )
    atol = _POSITIVE.accept("atol", rtol if atol is None else atol)
    return Adaptive(differentiable_both_ways(solver), rtol, atol)
