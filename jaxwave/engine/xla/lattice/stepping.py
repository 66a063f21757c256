"""The choice of a lattice's solver, and whether a run can be attempted with it."""

import dataclasses
from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxwave.engine.settings import (
    FINER_STEP,
    FINER_TOLERANCE,
    POSITIVE,
    RECORD_COPIES,
    STEP_COUNT,
    Choices,
    Demand,
    Description,
    Outlook,
    Settings,
    more_steps,
)
from jaxwave.engine.xla.lattice.integrate import SINGLE_STEPS, integrate
from jaxwave.engine.xla.lattice.rk4 import RK4
from jaxwave.engine.xla.lattice.stepper import Stepper
from jaxwave.engine.xla.lattice.system import System
from jaxwave.errors import InputError
from jaxwave.limits import MAX_STEPS
from jaxwave.media.couplings import Coupling
from jaxwave.media.lattice import Lattice
from jaxwave.media.model import Model
from jaxwave.media.record import Plan, Record
from jaxwave.media.sheet import Sheet
from jaxwave.media.status import Status, first_failure

_ADAPTIVE_STEPS = 1_000_000
# What a tolerance turns a default solver into.
_ADAPTIVE = {"rk4": "tsit5", "euler": "tsit5", "split": "kvaerno5"}
# A model's `time_step` is meant for RK4, unless another is its default solver.
_SHARE_OF_RK4 = 0.25
_CACHED_CELLS = 2**12
# From so many nodes on, several members' split steps would not stay in cache together.
_LONG_CABLE = 64
# With no step from the model, an adaptive solver starts from this share of the run.
_FIRST_STEP = 1e-6
# The way to the threshold, as a share of it, that 32-bit floats give to four digits.
_SINGLE_SWING = 1e-3


class Stepping(Settings):
    stepper: Stepper
    dt: Array | None
    max_steps: Array
    # How many times the model's own step is taken, as far as it is stable.
    stride: float | np.ndarray = 1.0

    @classmethod
    def of(cls, model: Lattice, choices: Choices) -> Self:
        solver, max_steps = choices.solver, choices.max_steps
        if solver is None:
            solver = _default_solver(model)
            solver = _ADAPTIVE.get(solver, solver) if choices.has_tolerance else solver
        stepper = _stepper(model, choices._replace(solver=solver))
        if choices.has_tolerance and not stepper.adaptive:
            raise InputError(
                f"{stepper.name} has a fixed step: give dt, or choose an adaptive solver."
            )
        if max_steps is None:
            max_steps = _ADAPTIVE_STEPS if stepper.adaptive else MAX_STEPS
        dt = None if choices.dt is None else POSITIVE.accept("dt", choices.dt)
        if dt is None and stepper.needs_time_step and not model.has_time_step:
            raise InputError(
                f"{model.title()} has no time_step, so {stepper.name} needs dt. "
                "Or leave solver out."
            )
        return cls(stepper, dt, STEP_COUNT.accept("max_steps", max_steps))

    def run(self, model: Lattice, plan: Plan, realization: Array) -> Record:
        outlook = self.outlook(model)
        longest = jnp.inf if self.dt is None else lax.stop_gradient(self.dt)
        return integrate(model, self.stepper, plan, realization, outlook, longest, self.max_steps)

    def describe(self) -> Description:
        dt = "default" if self.dt is None else float(self.dt)
        return self.stepper.describe() | {"dt": dt, "max_steps": int(self.max_steps)}

    def roughened(self) -> Self:
        return self if self.stepper.adaptive else dataclasses.replace(self, stride=np.array(3.0))

    def jumps(self, model: Model) -> bool:
        assert isinstance(model, Lattice)
        system = self.stepper.prepare(System.of(model, 0), self.outlook(model).dt)
        return bool(self.stepper.jumps(system))

    def refined(self, model: Lattice) -> Self:
        # An adaptive solver has a step only if it was given a longest one.
        dt = self.dt if self.stepper.adaptive else model.end_time() / self.outlook(model).steps
        return dataclasses.replace(
            self,
            stepper=self.stepper.tightened(FINER_TOLERANCE),
            dt=None if dt is None else FINER_STEP * lax.stop_gradient(dt),
            max_steps=more_steps(self.max_steps),
        )

    def require_refinable(self) -> None:
        self.stepper.require_slack()

    def runs_alone(self, model: Model) -> bool:
        long_cable = self.stepper.scheme == "split" and model.node_count() >= _LONG_CABLE
        # Members with other delays take other steps.
        return long_cable or self.stepper.has_history or isinstance(model, Sheet)

    def advice(self) -> str:
        return "Shorten it, or use a larger dt or an adaptive solver: kvaerno5 if it is stiff."

    def cpu_batch_size(self, model: Lattice) -> int:
        return _CACHED_CELLS // model.node_count()

    def working_numbers(self, model: Lattice, plan: Plan) -> int:
        recorded = model.node_count() * RECORD_COPIES * plan.firings * plan.lists
        return self.stepper.working_numbers(model) + recorded

    def outlook(self, model: Lattice) -> Outlook:
        if has_delays(model) != self.stepper.has_history:
            raise InputError("Runs with and without delayed links cannot be made together.")
        adaptive, end, own = self.stepper.adaptive, model.end_time(), self.stepper.own_step(model)
        resolving = jnp.min(jnp.array([jnp.inf, *(s.time_step() for s in model.signals())]))
        default = jnp.min(jnp.asarray(_FIRST_STEP * end if own is None else own))
        limit = jnp.min(jnp.asarray(self.stepper.stability_limit(model), float))
        default = jnp.clip(limit / 2, default, self.stride * default)
        # The step is chosen, not differentiated.
        dt = lax.stop_gradient(jnp.minimum(default, resolving) if self.dt is None else self.dt)
        parts = [part.valid() for part in (model.coupling(), *model.own_stimuli())]
        valid = self.allows(model, dt, limit) & jnp.array(parts).all()
        steps = end / jnp.minimum(dt, resolving)
        hopeless = (steps - 0.5 > self.max_steps) & (not adaptive)
        status = first_failure(
            Status.BAD_PARAMETER.when(~valid),
            Status.OUT_OF_STEPS.when(hopeless),
            self.precision_status(model, steps),
        )
        return Outlook(status, dt, steps, limit)

    def single_demands(self, model: Lattice, steps: Array) -> Iterator[Demand]:
        yield from super().single_demands(model, steps)
        yield (
            System.of(model, 0).swing() >= _SINGLE_SWING * jnp.abs(model.threshold),
            lambda: "few digits tell the first variable's start from the threshold",
        )
        # An adaptive solver's steps are counted as it runs.
        if not self.stepper.adaptive:
            yield (
                steps <= SINGLE_STEPS,
                lambda: (
                    f"it takes {float(steps):,.0f} steps, and beyond {SINGLE_STEPS:,} too much of "
                    "each is lost in the rounding of the time and the state"
                ),
            )


def has_delays(model: Lattice) -> bool:
    delays = Coupling.link_delays(model.coupling())
    return delays is not None and np.size(delays) > 0


def _default_solver(model: Lattice) -> str:
    try:
        with jax.ensure_compile_time_eval():
            return model.as_known().default_solver()
    except jax.errors.ConcretizationTypeError:
        # A traced value has no default, so the stiffness is unknown; this solver takes any.
        return "kvaerno5"


def _stepper(model: Lattice, choices: Choices) -> Stepper:
    name = choices.solver.lower() if isinstance(choices.solver, str) else None
    if name == "rk4":
        return RK4()
    if name in ("split", "euler"):
        from jaxwave.engine.xla.lattice.split.sheet import Explicit
        from jaxwave.engine.xla.lattice.split.stepper import Split

        share = 1.0 if _default_solver(model) in ("split", "euler") else _SHARE_OF_RK4
        if name == "split" and not isinstance(model, Sheet):
            return Split.of(model, share)
        return Explicit.of(model, name, share)
    # diffrax takes a third of a second to import.
    from jaxwave.engine.xla.lattice.methods import stepper_for

    return stepper_for(choices, model.default_rtol)
