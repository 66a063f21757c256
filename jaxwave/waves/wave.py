"""What `find_waves` returns."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxwave.errors import InputError, unknown
from jaxwave.media.fields import is_traced
from jaxwave.media.model import Model, require_model
from jaxwave.media.parameters import brief
from jaxwave.waves.equations import Solution


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Wave:
    """A travelling wave. What its model adds, such as `period` or `width`, is an attribute too.

    Attributes:
        multiplier: how much the worst disturbance grows in one period; below 1 for a stable wave.
        profile: from values of `coordinate` to a dict of the variables there.
        extent: the values of `coordinate` between which the profile is worth seeing.
        fault: why this candidate is not a wave, or "" if it is one.
    """

    kind: str
    speed: float
    stable: bool
    multiplier: float
    launch: Callable[[], dict[str, Any]]
    profile: Callable[[Any], dict[str, np.ndarray]]
    extent: tuple[float, float]
    details: dict[str, Any]
    fault: str = ""
    coordinate: str = "time since firing"
    solution: Solution | None = None

    @property
    def stimulus(self) -> dict[str, Any]:
        """The parameters that launch it: `model.replace(**wave.stimulus)`."""
        return self.launch()

    @property
    def admissible(self) -> bool:
        return not self.fault

    def __getattr__(self, name: str) -> Any:
        details = vars(self).get("details", {})
        if name not in details:
            raise AttributeError(str(unknown("attribute", name, ["speed", "stable", *details])))
        return details[name]

    def summary(self) -> dict[str, Any]:
        common = {"stable": self.stable, "multiplier": self.multiplier}
        return {"kind": self.kind, "speed": self.speed, **self.details, **common}

    def __repr__(self) -> str:
        fields = self.summary() | ({"fault": self.fault} if self.fault else {})
        return f"Wave({', '.join(f'{name}={brief(value)}' for name, value in fields.items())})"


class Waves(list[Wave]):
    """A list of waves. `search` says how far the search went; `facts` holds what else is known."""

    def __init__(
        self, waves: Iterable[Wave], model: Model, search: str, facts: dict[str, Any] | None = None
    ) -> None:
        super().__init__(waves)
        self.model, self.search, self.facts = model, search, facts or {}


def find_waves(model: Model, *, inadmissible: bool = False, max_period: int | None = None) -> Waves:
    """The travelling waves that `model` can carry, stable or not, slowest first.

    This runs on the host, and cannot be traced.

    Args:
        inadmissible: also list candidates that solve the equations but are not waves, each with
            its `fault`.
        max_period: on a transmission line, the longest period to search exhaustively.
    """
    require_model(model)
    if is_traced(model):
        raise InputError("find_waves cannot be traced. Under jit, vmap or grad, use measure.")
    found = model.waves(max_period)
    kept = sorted((w for w in found if inadmissible or w.admissible), key=lambda wave: wave.speed)
    return Waves(kept, model, found.search, found.facts)


def leading_multiplier(matrices: Iterable[np.ndarray]) -> float:
    """Of linear maps applied in turn, on which a common shift of all entries has no effect."""
    product = None
    for matrix in matrices:
        product = matrix if product is None else matrix @ product
    assert product is not None
    # Measuring every entry from the first removes the shift, whose multiplier is 1.
    relative = (product[1:] - product[0])[:, 1:]
    if not relative.size:
        return 0.0
    largest = float(np.abs(np.linalg.eigvals(relative)).max())
    # Rounding moves a repeated eigenvalue of 0 by a root of itself.
    vanishes = np.abs(np.linalg.matrix_power(relative, len(relative))).max() < 1e-14
    return 0.0 if largest < 1e-4 and vanishes else largest
