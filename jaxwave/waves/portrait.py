"""What there is to say of one wave, without the means to continue it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Portrait:
    """The fields are explained in `Wave`, which is what a user gets."""

    kind: str
    speed: float
    stable: bool
    multiplier: float
    launch: Callable[[], dict[str, Any]]
    profile: Callable[[ArrayLike], dict[str, np.ndarray]]
    extent: tuple[float, float]
    details: dict[str, Any]
    fault: str = ""
    coordinate: str = "time since firing"
    multipliers: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, complex))
