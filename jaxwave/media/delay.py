"""The delay kind: a vector field of the present state and of earlier ones."""

import abc
import dataclasses
import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxwave.errors import InputError
from jaxwave.limits import MAX_STEPS
from jaxwave.media.fields import Number, is_traced, option, size
from jaxwave.media.flow import Flow, State
from jaxwave.media.lattice import Lattice
from jaxwave.media.parameters import Constraint
from jaxwave.media.past import Past
from jaxwave.media.stimuli import Stimulus

_STIMULUS = dataclasses.replace(Lattice.specs()["stimulus"], yields=True)
_SEED = dataclasses.replace(Lattice.specs()["seed"], yields=True)
_CONSTANT = (
    "but a delay that varies with the time or the state is not supported. "
    "Each delay must be a constant, which may depend on the parameters."
)


def _as_past(name: str, value: object) -> Past | None:
    if value is not None and not isinstance(value, Past):
        raise InputError(f"{name} must come from a run of a delay model: use model.continued(run).")
    return value


class Delay(Flow):
    """A delay differential equation with constant delays.

        state'(t) = field(t, state(t), state(t - delay))

    Subclass this with `variables`, `delays`, `field`, `history` and `time_step`, and a `duration`
    parameter. It fires when its first variable rises through `threshold`, by default 0.
    """

    stimulus: tuple[Stimulus, ...] = _STIMULUS.field(())
    seed: Number = _SEED.field(0)
    start_state: Past | None = option(
        None, "the end of an earlier run, in place of the history", _as_past, static=False
    )
    history_steps: int = size(
        0, "room for the steps of a delay; 0 chooses", at_least=0, at_most=MAX_STEPS
    )

    @abc.abstractmethod
    def delays(self) -> ArrayLike | Sequence[ArrayLike]:
        """One constant delay, or a list of them."""

    @abc.abstractmethod
    def field(self, t: Array, state: State, delayed: Any) -> Sequence[ArrayLike]:
        """The rates of change. `delayed` is the state one delay ago, or a list like `delays`.

        With a further argument `drive`, it receives the signals. Otherwise they are added to the
        first variable's rate.
        """

    @abc.abstractmethod
    def history(self, t: Array) -> Sequence[ArrayLike]:
        """Each variable at one time `t` up to 0."""

    def initial_state(self) -> Sequence[ArrayLike]:
        """Each variable at time 0, which may differ from where the history ends."""
        return self.history(jnp.zeros(()))

    def jumps(self) -> ArrayLike | Sequence[ArrayLike]:
        """Times at which `history` or `field` has a jump or a kink, for steps to end at."""
        return ()

    def jump_array(self) -> Array:
        # A user's model may have its own use for the name.
        return jnp.asarray(self.jumps() if callable(self.jumps) else (), float).ravel()

    def node_count(self) -> int:
        return 1

    def delay_array(self) -> Array:
        try:
            given = self.delays()
        except TypeError:
            if not (wanted := inspect.signature(self.delays).parameters):
                raise
            raise InputError(
                f"{self.title()}.delays takes {', '.join(wanted)}, {_CONSTANT}"
            ) from None
        if any(map(callable, given if isinstance(given, list | tuple) else [given])):
            raise InputError(f"{self.title()}.delays returns a function, {_CONSTANT}")
        delays = (jnp if is_traced(given) else np).asarray(given, float)
        if delays.ndim > 1 or not delays.size:
            raise InputError(f"{self.title()}.delays must return one number or a list of them.")
        return delays

    def check_shapes(self) -> None:
        super().check_shapes()
        if self.node_parameters():
            raise InputError(f"{next(iter(self.node_parameters()))} must be one number.")
        if self.start_state is not None and self.start_state.values.shape[-1] != len(
            self.variables
        ):
            raise InputError(f"start_state must have the variables {', '.join(self.variables)}.")

    def constraints(self) -> Iterable[Constraint]:
        delays = self.delay_array()
        yield (delays > 0) & (delays < np.inf), "Every delay must be positive and finite."

    def run_constraints(self) -> Iterable[Constraint]:
        if self.start_state is not None:
            yield (
                self.start_state.reach() >= self.delay_array().max() * (1 - 1e-6),
                "The earlier run does not reach back as far as this model's delay. "
                "Make it longer, with more history_steps.",
            )

    def rates(self, t: Array, state: Array, delayed: Array, drive: Array | None = None) -> Array:
        """`field` on arrays: [variables] from [variables] and [delays, variables]."""
        earlier = [tuple(row) for row in delayed]
        given = (t, tuple(state), earlier if self.delay_array().ndim else earlier[0])
        field: Callable[..., Sequence[ArrayLike]] = self.field
        wanted = inspect.signature(field).parameters.get("drive")
        if wanted and (drive is not None or wanted.default is wanted.empty):
            field, drive = partial(field, drive=jnp.zeros(()) if drive is None else drive), None
        first, *others = self.per_variable("field", field(*given))
        return jnp.stack([first if drive is None else first + drive, *others])

    def history_array(self, t: Array) -> Array:
        return jnp.stack(self.per_variable("history", self.history(t)))

    def before_start(self, times: Array) -> Array:
        """[times, variables], from the history or from the run that is continued."""
        if self.start_state is not None:
            return jax.vmap(self.start_state.at)(times)
        return jax.vmap(self.history_array)(times)

    def at_start(self) -> Array:
        if self.start_state is not None:
            state = self.start_state.at(jnp.zeros(()))
        else:
            state = jnp.stack(self.per_variable("initial_state", self.initial_state()))
        for bump in self.bumps():
            state = state.at[:1].add(bump.profile(1, periodic=False))
        return state
