"""A medium that is linear on either side of a switch, and its natural units."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwave.media.model import Model
from jaxwave.waves.equations import with_floats

LOWER, UPPER = 0, 1
# Below this ratio of its eigenvalues, rounding costs more than treating D as singular does.
_SINGULAR = 1e-8


class Medium(NamedTuple):
    """`w_t = J[i] w + k[i] + D w_xx` for w = (u, v), on branch i = 0 if u <= level, or else 1.

    The branches may differ only in the terms of u's equation that do not hold v. Leading axes, if
    there are any, hold copies that differ by an imaginary step.
    """

    # JAX's arrays as a model gives them, and NumPy's from `describe` on.
    J: Any
    k: Any
    D: Any
    level: Any

    def plain(self) -> "Medium":
        """Without the copies and their steps."""
        first = (0,) * np.ndim(self.level)
        return Medium(*(np.asarray(part)[first].real for part in self))

    @property
    def scalar(self) -> bool:
        """Whether v never changes, so that it stays at 0."""
        parts = self.J[..., 1, :], self.k[..., 1], self.D[..., 1, :]
        return not any(part.real.any() for part in parts)

    def state(self, branch: int) -> tuple[np.ndarray, np.ndarray]:
        """The branch's steady (u, v), wherever it lies; not finite if there is no single one."""
        J, k = self.J[..., branch, :, :], self.k[..., branch, :]
        if self.scalar:
            return -k[..., 0] / J[..., 0, 0], np.zeros_like(k[..., 0])
        with np.errstate(all="ignore"):
            u = (J[..., 0, 1] * k[..., 1] - J[..., 1, 1] * k[..., 0]) / determinant(J)
            return u, (J[..., 1, 0] * k[..., 0] - J[..., 0, 0] * k[..., 1]) / determinant(J)

    def gap(self, branch: int) -> float:
        """How far the steady state is inside its own side of the switch; NaN if there is none."""
        gap = float((self.level - self.state(branch)[0]) * (1 if branch == LOWER else -1))
        return gap if np.isfinite(gap) else np.nan

    def excess(self, u: np.ndarray) -> np.ndarray:
        """By how much u's rate on the upper branch exceeds that on the lower."""
        slope = self.J[..., UPPER, 0, 0] - self.J[..., LOWER, 0, 0]
        return slope * u + self.k[..., UPPER, 0] - self.k[..., LOWER, 0]

    def order(self, moving: bool) -> int:
        """The number of modes on each branch, or 0 if u need not be continuous."""
        if self.scalar:
            return 2
        trace = np.trace(self.D)
        if abs(determinant(self.D)) > _SINGULAR * trace**2:
            return 4
        if moving:
            return 3 if trace else 2
        return 0 if abs(self.D[1, 1]) > _SINGULAR * trace else 2

    def rates(self) -> tuple[float, float]:
        """The slowest and the fastest rate of the reaction."""
        J = self.J[:, :1, :1] if self.scalar else self.J
        rates = np.abs([np.linalg.eigvals(J), np.diagonal(J, axis1=1, axis2=2)])
        # The upper branch can be singular, and its zero is no time scale.
        own = rates[:, LOWER][rates[:, LOWER] > 0].min()
        return float(max(rates[rates > 0].min(), own / 10)), float(rates.max())

    def spreads(self) -> tuple[float, float]:
        """The least and the greatest coefficient of diffusion, whatever the unit of v."""
        (own, cross), (back, other) = self.D
        J = self.J[LOWER]
        unit = np.sqrt(abs(J[1, 0] / J[0, 1])) if J[1, 0] * J[0, 1] else 1.0
        sizes = np.abs([own, other, cross * unit, back / unit])
        return float(own or sizes.max()), float(sizes.max())

    def signal_speed(self) -> float:
        """With cross-diffusion alone, the speed at which an exponent is infinite; or else NaN."""
        if self.scalar or self.order(moving=True) != 2:
            return np.nan
        squared = self.D[0, 1] * self.J[LOWER, 1, 0] + self.D[1, 0] * self.J[LOWER, 0, 1]
        return float(np.sqrt(squared)) if squared > 0 else np.nan


def determinant(matrix: np.ndarray) -> np.ndarray:
    return matrix[..., 0, 0] * matrix[..., 1, 1] - matrix[..., 0, 1] * matrix[..., 1, 0]


@functools.partial(jax.jit, static_argnums=0)
def _described(structure: jax.tree_util.PyTreeDef, p: jax.Array) -> tuple[Medium, Medium]:
    blank = structure.unflatten([0.0] * structure.num_leaves)

    def medium(p: jax.Array) -> Medium:
        return with_floats(blank, p).medium()

    return medium(p), jax.jacfwd(medium)(p)


def describe(model: Model, p: np.ndarray) -> tuple[Medium, Medium]:
    """`model.medium()` at the values `p`, and its derivatives with a first axis for `p`."""
    medium, slopes = _described(jax.tree.structure(model), p)
    return (
        Medium(*(np.asarray(part) for part in medium)),
        Medium(*(np.moveaxis(np.asarray(part), -1, 0) for part in slopes)),
    )
