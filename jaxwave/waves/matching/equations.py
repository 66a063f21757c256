"""The matching conditions of one kind of wave, as equations in its speed and width."""

import dataclasses
import functools

import numpy as np

from jaxwave.errors import NotConvergedError
from jaxwave.media.model import Model
from jaxwave.waves.equations import Equations, Linear
from jaxwave.waves.matching.launch import launch
from jaxwave.waves.matching.medium import LOWER, UPPER, Medium, describe, determinant
from jaxwave.waves.matching.profile import Profile
from jaxwave.waves.matching.spectrum import growth_rate
from jaxwave.waves.matching.system import Joined, evaluate, joinings
from jaxwave.waves.portrait import Portrait

# So small that its cube underflows: derivatives have no error from the step.
_STEP = 1e-120
# In the unit of speed, a front that is slower than this stands still.
_STILL = 1e-12
BRANCHES = "lower", "upper"


@dataclasses.dataclass(frozen=True, eq=False)
class Matching(Equations):
    """x is (log c, log L) for a pulse, (log L,) if it stands, and (asinh(c / unit),) for a front.

    Attributes:
        model: its `medium()` gives a `Medium`.
        shape: "pulse", "standing pulse" or "front".
        rest: the branch of the state ahead.
        pinned: the form of the conditions. The free one is singular at a pulse if the rate has no
            jump at the switch.
    """

    model: Model
    shape: str
    rest: int = LOWER
    pinned: bool = False
    unit: float = 1.0

    def unknowns(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Speeds and widths, for rows of x."""
        if self.shape == "front":
            x = x[:, 0] - np.where(np.abs(x[:, 0]) < _STILL, x[:, 0].real, 0)
            return self.unit * np.sinh(x), None
        return np.exp(x[:, 0]) * (self.shape == "pulse"), np.exp(x[:, -1])

    def residuals(self, medium: Medium, x: np.ndarray, cleared: bool = False) -> np.ndarray:
        """For rows of x; if `cleared`, without poles."""
        size = x.shape[1]

        def read(joined: Joined) -> np.ndarray:
            return (joined.cleared if cleared else joined.residual)(self.pinned)[:, :size]

        with np.errstate(all="ignore"):
            return evaluate(read, size, medium, self.rest, *self.unknowns(x))

    def jacobians(self, medium: Medium, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their derivatives in x, for rows of x."""
        size = x.shape[1]
        stepped = (x[:, None] + 1j * _STEP * np.eye(size)).reshape(-1, size)
        values = self.residuals(medium, stepped).reshape(-1, size, size)
        with np.errstate(over="ignore"):
            return values[:, 0].real, values.imag.swapaxes(1, 2) / _STEP

    def linearise(self, x: np.ndarray, p: np.ndarray) -> Linear:
        medium, slopes = describe(self.model, p)
        size = len(x)
        felt = np.flatnonzero(sum(part.reshape(len(p), -1).any(axis=1) for part in slopes))
        rows = np.eye(size + len(felt))
        stepped = Medium(
            *(
                part + 1j * _STEP * np.tensordot(rows[:, size:], slope[felt], 1)
                for part, slope in zip(medium, slopes, strict=True)
            )
        )
        values = self.residuals(stepped, x + 1j * _STEP * rows[:, :size])
        in_p = np.zeros((size, len(p)))
        in_p[:, felt] = values[size:].imag.T / _STEP
        return Linear(values[0].real, values[:size].imag.T / _STEP, in_p)

    def outputs(self, x: np.ndarray, p: np.ndarray) -> dict[str, float]:
        speed, width = self.unknowns(x[None])
        return {"speed": float(speed[0]), "width": np.nan if width is None else float(width[0])}

    def slopes(
        self, x: np.ndarray, p: np.ndarray, dx: np.ndarray, dp: np.ndarray
    ) -> dict[str, float]:
        outputs = self.outputs(x, p)
        gain = self.unit * np.cosh(x[0]) if self.shape == "front" else outputs["speed"]
        return {"speed": float(gain * dx[0]), "width": float(outputs["width"] * dx[-1])}

    def _profile(self, medium: Medium, x: np.ndarray) -> Profile | None:
        speed, width = self.unknowns(x[None])
        with np.errstate(all="ignore"):
            for _, joined in joinings(medium, self.rest, speed, width):
                length = np.nan if width is None else float(width[0])
                return Profile(medium, self.rest, length, joined, self.pinned)
        return None

    def _fault(self, medium: Medium, profile: Profile | None) -> str:
        if np.trace(medium.D) < 0 or (determinant(medium.D) < 0 and medium.order(True) == 4):
            return "the diffusion matrix is ill-posed"
        for branch in (LOWER, UPPER) if self.shape == "front" else (self.rest,):
            if not medium.gap(branch) > 0:
                return f"the {BRANCHES[branch]} steady state is not on its own side of the switch"
        if profile is None:
            return f"the modes that grow and decay here cannot make up a {self.shape}"
        return profile.fault()

    def fault(self, x: np.ndarray, p: np.ndarray) -> str:
        medium = describe(self.model, p)[0]
        return self._fault(medium, self._profile(medium, x))

    def portrait(self, x: np.ndarray, p: np.ndarray) -> Portrait:
        medium, outputs = describe(self.model, p)[0], self.outputs(x, p)
        profile = self._profile(medium, x)
        fault = self._fault(medium, profile)
        if profile is None:
            raise NotConvergedError(f"There is no profile to match: {fault}.")
        growth = np.nan if fault else growth_rate(profile, outputs["speed"])
        with np.errstate(over="ignore"):
            multiplier = float(np.exp(growth))
        return Portrait(
            kind="inverted pulse" if (self.shape, self.rest) == ("pulse", UPPER) else self.shape,
            speed=outputs["speed"],
            stable=bool(growth <= 0),
            multiplier=multiplier,
            launch=functools.partial(launch, self.model, profile, outputs["speed"]),
            profile=profile,
            extent=profile.extent(),
            details={"width": outputs["width"], "growth_rate": growth},
            fault=fault,
            coordinate="x - c t",
        )
