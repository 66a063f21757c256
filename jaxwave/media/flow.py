"""What the kinds that are stepped in time share: lattices, cables and delay equations."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxwave.errors import InputError
from jaxwave.media.fields import REQUIRED, is_traced
from jaxwave.media.model import Model
from jaxwave.media.parameters import Constraint
from jaxwave.media.status import Status

State = tuple[Array, ...]


class Flow(Model):
    """A node fires when its first variable rises through `threshold`, which may be a property."""

    threshold: ClassVar[Any] = 0.0

    def time_step(self) -> Any:
        """A fixed step that is accurate: one number, or one for each node. None if unknown."""
        return None

    @property
    def has_time_step(self) -> bool:
        return type(self).time_step is not Flow.time_step

    def stability_limit(self) -> Any:
        """The fixed step beyond which answers are known to be wrong."""
        return jnp.inf

    def end_time(self) -> Any:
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

    def continued(self, run: Any) -> Self:
        """This model, starting where `run` ended. Its clock starts again at 0."""
        if getattr(run, "end_state", None) is None:
            raise InputError(f"continued needs a run from `simulate`, not {run!r:.60}.")
        if not is_traced(run.status) and run.status != Status.OK:
            raise InputError(f"This run cannot be continued: {Status(int(run.status)).label}.")
        return self.replace(start_state=run.end_state)

    def check_shapes(self) -> None:
        super().check_shapes()
        if jnp.ndim(self.threshold):
            raise InputError("threshold must be one number for all nodes.")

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
