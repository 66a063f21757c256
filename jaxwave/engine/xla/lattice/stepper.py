"""What the integration loop asks of a method."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxwave.engine.settings import Description
from jaxwave.engine.xla.lattice.switching import Jumps, is_kinked
from jaxwave.engine.xla.lattice.system import Arriving, System, step_end
from jaxwave.engine.xla.second_order import DELAYED, KINKED
from jaxwave.media.lattice import Lattice, State
from jaxwave.media.status import Status


class Span(NamedTuple):
    """The step to try: from `t0` to `t1`, which is `dt` unless it was cut short."""

    t0: Array
    t1: Array
    dt: Array
    # A loop counter that all members of a batch share.
    tick: Array
    # Whether no rate may be taken from the memory.
    afresh: bool


class Step(NamedTuple):
    # States that fix the solution within the step: the first is its start, the last its end.
    knots: Sequence[State]
    accurate: Array | bool
    next_dt: Array
    memory: Any


class Taken(NamedTuple):
    """What became of a step. Unless it is `kept`, the loop stays at its start."""

    kept: Array
    start: Array
    end: Array
    # A reset cuts it short.
    fraction: Array | float
    reached: Array
    before_reset: State
    state: State


class Stepper(eqx.Module):
    """Its `memory` is any tree of arrays, which the loop only hands back to it."""

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """What `solver=` calls it."""

    @property
    def scheme(self) -> str:
        """What the compiled backends know it by."""
        return self.name

    @property
    def adaptive(self) -> bool:
        return False

    @property
    def implicit(self) -> bool:
        return False

    @property
    def has_history(self) -> bool:
        """Whether the rates depend on earlier steps, which are in its memory."""
        return False

    @property
    def shifts(self) -> bool:
        """Whether a step is worth differentiating along the flow, for a crossing's true slopes.

        For an implicit method that would double the cost. One that reads its past cannot shift.
        """
        return not (self.implicit or self.has_history)

    @property
    def needs_time_step(self) -> bool:
        """Whether it can choose no step unless the model has a `time_step`."""
        return not self.adaptive

    def own_step(self, model: Lattice) -> ArrayLike | None:
        """The step that suits the model, if it knows one."""
        return model.explicit_step()

    def stability_limit(self, model: Lattice) -> ArrayLike:
        return jnp.inf if self.adaptive else model.stability_limit()

    def jumps(self, system: System) -> Jumps:
        """The switches on which a step must end, for its derivatives' sake."""
        return Jumps.of(system)

    def why_first_order(self, system: System) -> str:
        """Why second derivatives would be wrong, or ""."""
        return DELAYED if self.has_history else KINKED if is_kinked(system) else ""

    def describe(self) -> Description:
        return {"solver": self.name}

    def tightened(self, share: float) -> Self:
        """With this share of any tolerances, as far as the floats in use can meet them."""
        return self

    def require_slack(self) -> None:
        """Raise if a tolerance cannot be made much tighter."""

    @abc.abstractmethod
    def working_numbers(self, model: Lattice) -> int:
        """About how many floats a step holds at once."""

    def prepare(self, system: System, dt: Array) -> System:
        """The system with whatever the method works out once for a run."""
        return system

    def start(self, system: System, dt: Array) -> object:
        """The memory for the first step."""
        return None

    def end_of_step(self, system: System, t: Array, dt: Array, memory: Any) -> Array:
        return step_end(t, dt, system.next_stop(t))

    def arriving(
        self, system: System, t0: Array, t1: Array, knots: Sequence[State], memory: Any
    ) -> Arriving | None:
        """What comes from the history in a step; from its first knot alone, only at its start."""
        return None

    def remembered(self, system: System, memory: Any, step: Step, taken: Taken) -> object:
        """The memory for the next step."""
        return jax.tree.map(lambda new, old: jnp.where(taken.kept, new, old), step.memory, memory)

    def shown(self, system: System, step: Step, memory: Any) -> Sequence[State]:
        """The knots of all variables, if the step's own are right only for the first."""
        return step.knots

    def synchronised(self, system: System, state: State, memory: Any) -> State:
        """The state with all variables at one time, if the method keeps some of them behind."""
        return state

    def status(self, system: System, memory: Any) -> Array:
        return Status.OK.when(True)

    @abc.abstractmethod
    def step(self, system: System, span: Span, state: State, memory: Any) -> Step:
        """Try one step. The loop decides whether to keep it."""

    @property
    @abc.abstractmethod
    def degree(self) -> int:
        """The degree of `polynomial`."""

    @abc.abstractmethod
    def polynomial(self, knots: Sequence[Array]) -> list[Array]:
        """The solution's coefficients in the fraction of the step, lowest power first."""
