"""A wave as a root of F(x, p) = 0: all that continuation and derivatives need to know of it."""

import abc
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxwave.media.fields import Number, is_traced
from jaxwave.media.model import Model
from jaxwave.runs.identity.known import equations_identity
from jaxwave.waves.portrait import Portrait

M = TypeVar("M", bound=Model)


def floats_of(model: Model) -> Number:
    """All the numbers of `model` that are not sizes, as one vector."""
    leaves = jax.tree.leaves(model)
    xp = jnp if is_traced(leaves) else np
    return xp.concatenate([xp.ravel(xp.asarray(leaf, float)) for leaf in leaves])


def with_floats(model: M, p: np.ndarray | jax.Array) -> M:
    """The inverse of `floats_of`, unchecked. Any further entries of `p` are ignored."""
    leaves, structure = jax.tree.flatten(model)
    ends = np.cumsum([np.size(leaf) for leaf in leaves])
    return jax.tree.unflatten(
        structure,
        [
            p[end - np.size(leaf) : end].reshape(np.shape(leaf))[()]
            for leaf, end in zip(leaves, ends, strict=True)
        ],
    )


def unstimulated(model: M) -> M:
    """Without what only starts a run, which has no bearing on a wave."""
    blanks: dict[str, object] = {"start_state": None, "start_clock": None}
    if getattr(model, "given_stimuli", ()):
        blanks["stimulus"] = ()
    return model.replace_unchecked(**{k: v for k, v in blanks.items() if k in model.specs()})


def identity_of(model: Model) -> str:
    """Of the program that its waves solve."""
    return equations_identity(unstimulated(model))


class Linear(NamedTuple):
    residual: np.ndarray
    in_x: np.ndarray | sparse.sparray | None  # square, dense or SciPy sparse
    in_p: np.ndarray


class Equations(abc.ABC):
    """`x` and `p` are NumPy vectors, and `p` starts with `floats_of(model)`.

    `model` is unstimulated, and gives only the structure: its values are always taken from `p`.
    """

    model: Model

    @abc.abstractmethod
    def linearise(self, x: np.ndarray, p: np.ndarray) -> Linear:
        """F and its derivatives. Where they do not exist, NaN and no error."""

    def floats(self, model: Model) -> Number:
        """`p` for another unstimulated model of the same structure."""
        return floats_of(model)

    def metric(self, x: np.ndarray) -> np.ndarray:
        """Weights for which a change `dx` with `norm(weights * dx)` = 1 is a large one."""
        return np.ones(len(x))

    @abc.abstractmethod
    def outputs(self, x: np.ndarray, p: np.ndarray) -> dict[str, float]:
        """The wave's speed, period, width and so on."""

    @abc.abstractmethod
    def slopes(
        self, x: np.ndarray, p: np.ndarray, dx: np.ndarray, dp: np.ndarray
    ) -> dict[str, float]:
        """The derivative of each output in the direction (dx, dp)."""

    def fault(self, x: np.ndarray, p: np.ndarray) -> str:
        """Why this root is not a wave, or "" if it is one."""
        return ""

    @abc.abstractmethod
    def portrait(self, x: np.ndarray, p: np.ndarray) -> Portrait:
        """The root with its stability and profile."""

    def refined(
        self, x: np.ndarray, p: np.ndarray, dx: np.ndarray
    ) -> tuple["Equations", np.ndarray, np.ndarray] | None:
        """`x` and the direction `dx` on a better mesh, or None if this one will do."""
        return None


class Solution(NamedTuple):
    equations: Equations
    x: np.ndarray
    p: np.ndarray

    def outputs(self) -> dict[str, float]:
        return self.equations.outputs(self.x, self.p)

    def fault(self) -> str:
        return self.equations.fault(self.x, self.p)
