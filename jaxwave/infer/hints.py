"""How a model can help `fit`, if it knows more than how to run."""

from typing import Protocol, TypeVar, runtime_checkable

import numpy as np
from jax import Array

from jaxwave.media.model import Model

# A pytree of the model's own choosing, which says what branch a speed is on.
Assignment = TypeVar("Assignment")


class SpeedBranches(Protocol[Assignment]):
    """The speed of the wave that an observed speed belongs to, whichever a run would find."""

    def assign(self, speeds: np.ndarray, period: int) -> Assignment:
        """With a row for each speed in every leaf."""

    def name(self, speed: float, period: int) -> str: ...

    def speed(self, branch: Assignment) -> tuple[Array, Array]:
        """For one row of `assign`: the speed, and how far that wave is from existing."""


@runtime_checkable
class HasBranches(Protocol):
    """A model on which waves of several speeds may coexist."""

    def speed_branches(self) -> SpeedBranches | None: ...


@runtime_checkable
class HasBorders(Protocol):
    """Branches whose simple waves take over from each other at certain speeds."""

    def borders(self) -> np.ndarray:
        """In rising order. A speed on a border belongs to the faster wave."""


@runtime_checkable
class Guesses(Protocol):
    """A model whose parameters follow roughly from arrivals."""

    def guess_from(self, times: np.ndarray) -> Model | None:
        """The model with a first guess, from first firings [trials, nodes] with gaps."""


def branches_of(model: Model) -> SpeedBranches | None:
    return model.speed_branches() if isinstance(model, HasBranches) else None


def known_branches(model: Model) -> SpeedBranches:
    """Of a model whose observations have been assigned to branches."""
    branches = branches_of(model)
    assert branches is not None
    return branches


def borders_of(model: Model) -> np.ndarray:
    branches = branches_of(model)
    return branches.borders() if isinstance(branches, HasBorders) else np.zeros(0)


def guess_from(model: Model, times: np.ndarray) -> Model | None:
    return model.guess_from(times) if isinstance(model, Guesses) else None
