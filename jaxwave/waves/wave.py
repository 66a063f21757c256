"""What `find_waves` returns."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from jaxwave.errors import InputError, unknown
from jaxwave.media.model import Model
from jaxwave.media.parameters import brief
from jaxwave.runs.outputs import Outputs
from jaxwave.waves.equations import Solution
from jaxwave.waves.portrait import Portrait
from jaxwave.waves.tracking import Tracker


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Wave(Portrait):
    """A travelling wave. What its model adds, such as `period` or `width`, is an attribute too.

    Attributes:
        kind: its name, such as "pulse", "front", "pulse train" or "doublet".
        speed: in nodes, or on a cable in lengths, per unit time.
        stable: whether small disturbances die out.
        multiplier: how much the worst disturbance grows in one period, or on a piecewise-linear
            cable in unit time; below 1 for a stable wave.
        profile: a function from values of `coordinate` to a dict of the variables there.
        coordinate: what the profile is a function of: "time since firing" or "x - c t".
        extent: the values of `coordinate` between which the profile is worth seeing.
        multipliers: a periodic wave's largest Floquet multipliers, without the trivial 1.
        fault: why this candidate is not a wave, or "" if it is one.
    """

    solution: Solution | None = None

    @classmethod
    def of(cls, solution: Solution) -> Self:
        equations, x, p = solution
        return cls(**vars(equations.portrait(x, p)), solution=solution)

    @property
    def stimulus(self) -> dict[str, Any]:
        """The parameters that launch it: `model.replace(**wave.stimulus)`."""
        return self.launch()

    @property
    def admissible(self) -> bool:
        """Whether it is a true wave. If not, `fault` says why."""
        return not self.fault

    @functools.cached_property
    def tracker(self) -> Tracker:
        if self.solution is None:
            raise InputError(
                "The waves of an event line cannot be continued. Use find_waves at each value, "
                "or measure for derivatives."
            )
        if self.fault:
            raise InputError(f"This is not a wave, so it cannot be continued: {self.fault}.")
        return Tracker(self.solution)

    def at(self, model: Model) -> Outputs:
        """This wave's outputs at other parameters. Works under `jit`, `vmap`, `grad` and `jacfwd`.

        Args:
            model: of the wave's own class, with other values of its numbers or of `nodes`.

        Returns:
            `speed` and the wave's other outputs, with `propagates` and `status`. Beyond a fold,
            `propagates` is false. If the solver fails, `status` says so.
        """
        return self.tracker.outputs(model)

    def __getattr__(self, name: str) -> Any:
        details = vars(self).get("details", {})
        if name not in details:
            raise AttributeError(str(unknown("attribute", name, ["speed", "stable", *details])))
        return details[name]

    def summary(self) -> dict[str, object]:
        """Its kind, speed and stability, and what its model adds, by name."""
        common = {"stable": self.stable, "multiplier": self.multiplier}
        return {"kind": self.kind, "speed": self.speed, **self.details, **common}

    def __repr__(self) -> str:
        fields = self.summary() | ({"fault": self.fault} if self.fault else {})
        return f"Wave({', '.join(f'{name}={brief(value)}' for name, value in fields.items())})"


class Waves(list[Wave]):
    """The list of waves that `find_waves` returns.

    Attributes:
        model: the model that was searched.
        search: how far the search went, or why there is no wave, in words.
        facts: what else the model's theory tells, by name.
        complete: false if some part of the search did not converge, so that a wave may be missing.
    """

    def __init__(
        self,
        waves: Iterable[Wave],
        model: Model,
        search: str,
        facts: dict[str, Any] | None = None,
        complete: bool = True,
    ) -> None:
        super().__init__(waves)
        self.model, self.search, self.facts = model, search, facts or {}
        self.complete = complete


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
