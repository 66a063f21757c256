"""How a model is to be solved. Each kind of model has its own settings; see `kinds`."""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxwave.engine.scope import scope
from jaxwave.errors import InputError
from jaxwave.limits import MAX_STEPS
from jaxwave.media.fields import Spec, is_traced
from jaxwave.media.flow import Flow
from jaxwave.media.model import Model
from jaxwave.media.parameters import as_arrays
from jaxwave.media.precision import WHOLE_NUMBERS, in_single
from jaxwave.media.record import Plan, Record
from jaxwave.media.status import Status, first_failure

POSITIVE = Spec(shape="scalar", above=0)
STEP_COUNT = Spec(shape="scalar", whole=True, at_least=1, at_most=MAX_STEPS)
# Copies of what is recorded: sorting and Fourier transforms need room too.
RECORD_COPIES = 6
_LONGER_DELAY, _LONGER_RUN, _MORE_STEPS = 8, 100, 16
# A finer run's step and tolerance. Its steps seldom end where the others do, and are stable on
# cells of half the length.
FINER_STEP, FINER_TOLERANCE = 0.243, 0.005
BACKENDS = ("auto", "xla", "native", "opencl")

# Whether a condition holds, and what to say if it does not. The words may need concrete values.
Demand = tuple[ArrayLike, Callable[[], str]]
# The choices by name, as a store keeps them.
Description = dict[str, str | float]


class SolverObject(Protocol):
    """A solver of diffrax, which is too slow to import for the sake of a type."""

    @property
    def step(self) -> Callable[..., object]: ...


class Choices(NamedTuple):
    """The solver arguments of `measure`, as the user gave them. None leaves one to the model."""

    solver: str | SolverObject | None = None
    dt: ArrayLike | None = None
    rtol: ArrayLike | None = None
    atol: ArrayLike | None = None
    max_steps: ArrayLike | None = None
    backend: str = "auto"

    @property
    def has_tolerance(self) -> bool:
        return self.rtol is not None or self.atol is not None

    def given(self) -> list[str]:
        """The names of those that were set, apart from the backend."""
        chosen = (name for name, value in self._asdict().items() if value is not None)
        return [name for name in chosen if name != "backend"]


class Outlook(eqx.Module):
    """What is known of a run before it starts. It is attempted only if `status` is OK."""

    status: Array
    dt: Array
    steps: Array
    stability_limit: Array


class Settings(eqx.Module):
    """Where a `model` is of any type here, each subclass takes its own kind of model."""

    # Whether runs differ in cost, and may be hopeless before they start.
    takes_steps: ClassVar[bool] = True
    # Whether there is a buffer whose size depends on the model's values.
    needs_room: ClassVar[bool] = False

    backend: str = eqx.field(static=True, default="auto", kw_only=True)
    # Whether runs come many at a time, so that a compiled loop need not share out one's nodes.
    in_batches: bool = eqx.field(static=True, default=False, kw_only=True)
    # A digest of the model's program, so that an edit compiles anew; "" for jaxwave's own.
    identity: str = eqx.field(static=True, default="", kw_only=True)
    # The address of an int32 that ends a C loop when it is set, which the caller keeps alive. For
    # OpenCL, the ticket of an assignment, which has such a flag.
    stop_flag: ArrayLike | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def run(self, model: Any, plan: Plan, realization: Array) -> Record:
        """One run, in pure JAX."""

    @abc.abstractmethod
    def describe(self) -> Description:
        """The choices, with the defaults filled in."""

    @abc.abstractmethod
    def cpu_batch_size(self, model: Any) -> int:
        """How many runs XLA should vectorise together so that they stay in cache."""

    @abc.abstractmethod
    def working_numbers(self, model: Any, plan: Plan) -> int:
        """How many floats a run holds at once, samples apart."""

    def outlook(self, model: Any) -> Outlook:
        zero = jnp.zeros(())
        status = first_failure(
            Status.BAD_PARAMETER.when(~model.valid()), self.precision_status(model, zero)
        )
        return Outlook(status, zero, zero, zero)

    def single_demands(self, model: Any, steps: Array) -> Iterator[Demand]:
        """What a run of so many steps must meet to make sense in 32-bit floats."""
        for name, spec in model.specs().items():
            if spec.whole and not spec.static:
                yield (
                    jnp.abs(getattr(model, name)) < WHOLE_NUMBERS,
                    partial(_too_large, name),
                )

    def precision_status(self, model: Model, steps: Array) -> Array:
        demands = self.single_demands(model, steps) if in_single() else ()
        met = jnp.array([jnp.all(holds) for holds, _ in demands], bool).all()
        return Status.NEEDS_DOUBLE.when(~met)

    def require_precision(self, model: Model) -> None:
        """Raise if the floats in use are too coarse for this run. Traced values get a status."""
        if not in_single() or is_traced((model, self)):
            return
        outlook = _outlook(*as_arrays((self, model)))
        if is_traced(outlook) or outlook.status != Status.NEEDS_DOUBLE:
            return
        for holds, cause in self.single_demands(model, outlook.steps):
            if not np.all(holds):
                raise InputError(
                    f"Single precision is too coarse for this {model.title()}: {cause()}. "
                    'Use double: precision="double" in a sweep, and JAX_ENABLE_X64=1 elsewhere.'
                )

    def jumps(self, model: Model) -> bool:
        """Whether the rates jump at some state, so that derivatives have to watch for it."""
        return False

    def runs_alone(self, model: Model) -> bool:
        """Whether a compiled run takes all lanes of a vector, even in a batch."""
        return False

    def advice(self) -> str:
        """What else to try when a run has too many steps."""
        return "Shorten it."

    def room_needed(self, model: Any) -> Array:
        return jnp.zeros(())

    def with_room(self, needed: float) -> Self:
        return self

    def require_room(self, model: Any) -> None:
        """Raise if the buffer cannot fit in memory."""

    def roughened(self) -> Self:
        """Settings of the same shape for a cheaper run, whose error may be 100 times as large."""
        return self

    def refined(self, model: Any) -> Self:
        """Settings for a run whose error in time is at most a quarter as large."""
        return self

    def require_refinable(self) -> None:
        """Raise if there can be no such run."""

    def for_exploring(self, model: Model, capped: bool) -> Self:
        """Settings for other values than the model's: more room, and no run that is far longer."""
        if not self.takes_steps:
            return self
        settings: Any = self.with_room(_LONGER_DELAY * float(self.room_needed(model)))
        if not capped or "rtol" in self.describe():
            return settings
        steps = np.ceil(_LONGER_RUN * self.expected_steps(model))
        return dataclasses.replace(settings, max_steps=min(steps, MAX_STEPS))

    def expected_steps(self, model: Model) -> float:
        return float(_outlook(self, model).steps)

    def bytes_per_run(self, model: Model, plan: Plan) -> int:
        """A generous estimate of one realization's working memory, if its buffer can fit."""
        self.require_room(model)
        numbers = self.working_numbers(model, plan)
        if (sampling := plan.sampling) is not None:
            numbers += RECORD_COPIES * sampling.count * sampling.variables * len(sampling.nodes)
        return 8 * (numbers + 3 * sum(np.size(leaf) for leaf in jax.tree.leaves(model)))

    def allows(self, model: Flow, dt: Array, limit: Array) -> Array:
        """Whether the model, the step and these settings are all in range."""
        verdicts: list[ArrayLike] = [model.valid(), dt > 0, dt <= limit, model.end_time() > 0]
        verdicts += [holds for holds, _ in model.run_constraints()]
        verdicts += [(setting > 0) & jnp.isfinite(setting) for setting in jax.tree.leaves(self)]
        return jnp.array([jnp.all(holds) for holds in verdicts]).all()

    def require_feasible(self, model: Any) -> None:
        """Raise if the run would end at once with a status. Traced values get that status."""
        self.require_precision(model)
        self.require_room(model)
        if not self.takes_steps or is_traced((model, self)):
            return
        outlook = _outlook(self, model)
        if is_traced(outlook) or outlook.status == Status.OK:
            return
        for holds, message in model.run_constraints():
            if not np.all(holds):
                raise InputError(message)
        if outlook.status == Status.OUT_OF_STEPS:
            raise InputError(
                f"This run needs {float(outlook.steps):.3g} steps, and the limit is "
                f"{self.describe()['max_steps']:,}. {self.advice()}"
            )
        if np.isnan(outlook.dt) and outlook.stability_limit == np.inf:
            raise InputError(
                f"{model.title()} has no time_step that is a number, and no diffusion to set the "
                "step. Give it a time_step, or give dt or a tolerance."
            )
        if outlook.stability_limit == 0:
            raise InputError(f"{model.title()} cannot be solved at a fixed step. Leave solver out.")
        if outlook.dt > outlook.stability_limit > 0:
            raise InputError(
                f"dt = {float(outlook.dt):.3g} is beyond the stability limit for these parameters, "
                f"{float(outlook.stability_limit):.3g}. Leave dt out to get an accurate one."
            )


def more_steps(max_steps: Array) -> Array:
    """The limit for a finer run."""
    return jnp.minimum(_MORE_STEPS * max_steps, MAX_STEPS)


def _too_large(name: str) -> str:
    return f"from {WHOLE_NUMBERS:,} on, {name} cannot be told from the next whole number"


@jax.jit
def _outlook(settings: Settings, model: Flow) -> Outlook:
    with scope(settings.identity):
        return settings.outlook(model)
