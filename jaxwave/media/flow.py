"""What the kinds that are stepped in time share: lattices, cables and delay equations."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxwave.errors import InputError
from jaxwave.media.fields import REQUIRED, Number, array_or_none, is_traced, option
from jaxwave.media.model import Model
from jaxwave.media.parameters import Constraint
from jaxwave.media.past import Past
from jaxwave.media.placing import At
from jaxwave.media.status import Status
from jaxwave.media.stimuli import Bump, Signal, Stimulus, as_stimuli

State = tuple[Array, ...]


class Ended(Protocol):
    """What `continued` needs of a run."""

    model: Model
    status: Array
    end: Array
    end_state: Array | Past | None


class Flow(Model):
    """A node fires when its first variable rises through `threshold`, which may be a property."""

    threshold: ClassVar[Any] = 0.0

    start_clock: Number = option(
        None,
        "set by `continued`: the time so far, and then when each stimulus was added",
        array_or_none,
        static=False,
    )

    if TYPE_CHECKING:
        # Each kind declares these in its own words.
        stimulus: tuple[Stimulus, ...] = ()
        start_state: Number = None

    def time_step(self) -> Any:
        """A fixed step that is accurate: one number, or one for each node. None if unknown."""
        return None

    @property
    def has_time_step(self) -> bool:
        return type(self).time_step is not Flow.time_step

    def stability_limit(self) -> Array | float:
        """The fixed step beyond which answers are known to be wrong. A longer `dt` fails."""
        return jnp.inf

    def end_time(self) -> Array:
        """When a run ends; by default, the parameter `duration`."""
        duration = getattr(self, "duration", REQUIRED)
        if duration is REQUIRED:
            raise InputError(
                f"{self.title()} needs a `duration` parameter or an `end_time` method."
            )
        if jnp.ndim(duration):
            raise InputError("duration must be one number.")
        return duration

    def run_constraints(self) -> Iterable[Constraint]:
        """Conditions that a run needs, though the model makes sense without them."""
        return ()

    def own_stimuli(self) -> Sequence[Stimulus]:
        """The stimuli that are part of the model. A user's `stimulus` is added to them."""
        return ()

    @property
    def given_stimuli(self) -> tuple[Stimulus, ...]:
        # A user's delay equation may have its own use for the name.
        spec = self.specs().get("stimulus")
        return self.stimulus if spec and spec.convert is as_stimuli else ()

    def _on_nodes(self) -> tuple[Sequence[Stimulus], Sequence[Stimulus]]:
        """Its own stimuli and the given ones, as the engine takes them."""
        return self.own_stimuli(), self.given_stimuli

    def stimuli(self) -> tuple[Stimulus, ...]:
        own, given = self._on_nodes()
        return (*own, *given)

    def signals(self) -> tuple[Signal, ...]:
        return tuple(stimulus for stimulus in self.stimuli() if isinstance(stimulus, Signal))

    def peak_drive(self) -> Array | float:
        """At most how large `drive` becomes, for a `time_step` that allows for it."""
        signals = self.signals()
        hit = [np.unique(signal.nodes.array) for signal in signals]
        rivals = [[np.intersect1d(one, other).size > 0 for other in hit] for one in hit]
        peaks = [signal.peak() for signal in signals]
        return (np.array(rivals) * jnp.array(peaks)).sum(axis=1).max() if signals else 0.0

    def bumps(self) -> tuple[Bump, ...]:
        # The model's own bumps belong to its own start, and the others to the run that they joined.
        own = self._on_nodes()[0] if self.start_state is None else ()
        given = (
            bump.replace_unchecked(height=bump.height * (added == self.start_age))
            for bump, added in self.added_stimuli()
            if isinstance(bump, Bump)
        )
        return (*(bump for bump in own if isinstance(bump, Bump)), *given)

    @property
    def is_continued(self) -> bool:
        return self.start_state is not None and self.start_clock is not None

    @property
    def start_age(self) -> Number:
        """How long the runs that this one continues took together."""
        return self.start_clock[0] if self.is_continued else 0.0

    def added_stimuli(self) -> list[tuple[Stimulus, Number]]:
        """Each of `stimulus`, with the age at which its clock started."""
        return [
            (stimulus, self.start_clock[1 + k] if self.is_continued else 0.0)
            for k, stimulus in enumerate(self._on_nodes()[1])
        ]

    def replace(self, **changes: object) -> Self:
        if self.start_clock is not None and "start_clock" not in changes:
            if changes.get("start_state", self.start_state) is None:
                changes["start_clock"] = None
            elif "stimulus" in changes:
                new = super().replace(**changes, start_clock=None).given_stimuli
                changes["start_clock"] = [self.start_age] * (1 + len(new))
        return super().replace(**changes)

    def continued(self, run: Ended) -> Self:
        """This model, starting where `run` ended. The times of its own run count from 0 again.

        Its own stimuli, and those that `run` had too, go on where they were. Others start now.

        Args:
            run: a successful result of `simulate`, with the same variables and nodes.
        """
        if getattr(run, "end_state", None) is None or not isinstance(run.model, Flow):
            raise InputError(f"continued needs a run from `simulate`, not {run!r:.60}.")
        if not is_traced(run.status) and run.status != Status.OK:
            raise InputError(f"This run cannot be continued: {Status(int(run.status)).label}.")
        started = self.replace(start_state=run.end_state, start_clock=None)
        age = run.model.start_age + run.end
        clock, ages = [age], [added for _, added in run.model.added_stimuli()]
        for stimulus in self.given_stimuli:
            clock.append(age)
            for earlier, added in zip(run.model.given_stimuli, ages, strict=True):
                clock[-1] = jnp.where(_equal(stimulus, earlier), added, clock[-1])
        return started.replace(start_clock=clock)

    def check_shapes(self) -> None:
        super().check_shapes()
        if jnp.ndim(self.threshold):
            raise InputError("threshold must be one number for all nodes.")
        if any(isinstance(stimulus, At) for stimulus in self.stimuli()):
            raise InputError(
                f"At places a stimulus on a sheet, and {self.title()} is not one. Give a signal "
                "its nodes, or a bump its centre."
            )
        for signal in self.signals():
            signal.nodes.require_nodes(signal.title(), self.node_count())
        if self.is_continued and self.start_clock.shape != (1 + len(self.given_stimuli),):
            raise InputError("start_clock does not fit the stimuli: use model.continued(run).")

    def per_variable(
        self, method: str, values: Sequence[ArrayLike], nodes: int | None = None
    ) -> State:
        """What `method` returned, checked to be a float for each variable, or one for each node."""
        if values is None:
            raise InputError(f"{self.title()}.{method} returned nothing.")
        if not isinstance(values, Sequence) and jnp.ndim(values) == 0:
            values = [values]
        arrays = tuple(jnp.asarray(value, float) for value in values)
        shapes = [array.shape for array in arrays]
        if len(arrays) != len(self.variables) or not set(shapes) <= {(), (nodes,)}:
            raise InputError(
                f"{self.title()}.{method} must return one value for each of "
                f"{', '.join(self.variables)}, but it returned shapes {shapes}."
            )
        return arrays

    def as_known(self) -> Self:
        """The model for choices made before compiling: a traced value gives way to its default."""
        known, defaults = {}, self.defaults()
        for name, value in self.parameters().items():
            if is_traced(value):
                # Under `grad` or `jacfwd` alone, the value itself is at hand.
                with jax.ensure_compile_time_eval():
                    value = lax.stop_gradient(value)
                if is_traced(value) and defaults[name] is not REQUIRED:
                    value = self.specs()[name].accept(name, defaults[name])
                known[name] = value
        return self.replace_unchecked(**known)


def _equal(one: Stimulus, other: Stimulus) -> Array | bool:
    if len({jax.tree.structure(one), jax.tree.structure(other)}) > 1:
        return False
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return jnp.array([np.shape(a) == np.shape(b) and jnp.all(a == b) for a, b in pairs]).all()
