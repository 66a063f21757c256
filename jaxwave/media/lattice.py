"""The lattice kind: one cell's vector field, repeated over the nodes of a coupling."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxwave.errors import InputError
from jaxwave.media.couplings import Coupling
from jaxwave.media.fields import REQUIRED, Number, option, scalar
from jaxwave.media.model import Model
from jaxwave.media.stimuli import Bump, Signal, Stimulus, as_stimuli

State = tuple[Array, ...]


class Lattice(Model):
    """Subclass this with `variables`, `cell`, `coupling`, `initial_state` and `time_step`.

    A node fires when its first variable rises through `threshold`.
    """

    threshold: ClassVar[float] = 0.0

    stimulus: tuple[Stimulus, ...] = option(
        (), "stimuli added to the model's own, from Python", as_stimuli, static=False
    )
    seed: Number = scalar(0, "seed of all random draws", whole=True, at_least=0, at_most=2**32 - 1)

    @abc.abstractmethod
    def cell(self, state: State, coupled: Array, drive: Array) -> Sequence[Any]:
        """One node's rates of change. All arguments and per-node parameters are scalars here."""

    @abc.abstractmethod
    def coupling(self) -> Coupling:
        """The nodes and their links."""

    @abc.abstractmethod
    def initial_state(self, key: Array) -> Sequence[Any]:
        """Each variable before any bump: one number, or one for each node."""

    @abc.abstractmethod
    def time_step(self) -> Any:
        """A step at which RK4 is accurate: one number, or one for each node."""

    def stability_limit(self) -> Any:
        """The step beyond which RK4 is known to give wrong answers."""
        return jnp.inf

    def emit(self, state: State) -> Array:
        """What a node sends along its links."""
        return state[0]

    def own_stimuli(self) -> Sequence[Stimulus]:
        """The stimuli that are part of the model."""
        return ()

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

    def stimuli(self) -> tuple[Stimulus, ...]:
        return (*self.own_stimuli(), *self.stimulus)

    def signals(self) -> tuple[Signal, ...]:
        return tuple(stimulus for stimulus in self.stimuli() if isinstance(stimulus, Signal))

    def bumps(self) -> tuple[Bump, ...]:
        return tuple(stimulus for stimulus in self.stimuli() if isinstance(stimulus, Bump))

    def node_count(self) -> int:
        return self.coupling().nodes

    def check_shapes(self) -> None:
        super().check_shapes()
        for signal in self.signals():
            signal.nodes.require_nodes(signal.title(), self.node_count())
