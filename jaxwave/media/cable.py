"""The cable kind: reaction and diffusion on a line, in equal cells, to second order."""

import abc
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxwave.errors import InputError
from jaxwave.limits import MAX_NODES
from jaxwave.media.couplings import Coupling, Mesh
from jaxwave.media.fields import (
    REQUIRED,
    Number,
    as_flag,
    is_traced,
    option,
    scalar,
    size,
    uses_first_argument,
)
from jaxwave.media.flow import State
from jaxwave.media.lattice import Lattice
from jaxwave.media.parameters import Constraint

# RK4 is stable up to these products of step and rate: for decay, and in any direction.
_REAL_REACH, _SAFE_REACH = 2.785, 2.5
# Kvaerno's method pays once diffusion shortens RK4's step by this factor, times the cube of the
# number of variables that diffuse, and four times that if a switch limits its steps too.
_STIFF = 30.0
# A switch moves by about this share of a cell in an adaptive step.
_SWITCH_MOVE = 0.2
# The name of a scope whose comparisons make no jump.
CONTINUOUS = "known_continuous"


class Cable(Lattice):
    """`w_t = reaction(w) + D w_xx`. Subclass this with `variables`, `reaction`, `diffusion` and
    `initial_state`. `time_step`, if given, need only resolve the reaction.
    """

    # The mesh's own error is seldom below this.
    default_rtol: ClassVar[float] = 1e-5

    length: Number = scalar(REQUIRED, "length of the cable", above=0)
    nodes: int = size(1000, "number of equal cells", at_least=8, at_most=MAX_NODES)
    periodic: bool = option(False, "join the ends; otherwise no flux crosses them", as_flag)

    @abc.abstractmethod
    def reaction(self, state: State, above: Array, drive: Array) -> Sequence[ArrayLike]:
        """The rates without diffusion, at one place.

        `above` is the share of the cell in which the first variable is above `threshold`. Use it
        in place of a step function: speeds then converge, and have true derivatives.
        """

    @abc.abstractmethod
    def diffusion(self) -> Any:
        """D for the first few variables: one number, a list for its diagonal, or a matrix."""

    def ceiling(self) -> Any:
        """The size beyond which the first variable counts as having grown without bound."""
        return 1e8 * jnp.maximum(1.0, jnp.abs(self.threshold))

    def extent(self) -> Array:
        """The length that is simulated."""
        return self.length

    def spacing(self) -> Array:
        return self.extent() / self.nodes

    def positions(self) -> Array:
        """The centres of the cells."""
        return (jnp.arange(self.nodes) + 0.5) * self.spacing()

    def diffusion_matrix(self) -> Array:
        given = self.diffusion()
        try:
            matrix = (jnp if is_traced(given) else np).asarray(given, float)
        except (TypeError, ValueError):
            matrix = np.zeros((0, 0))
        if not 0 < max(matrix.shape, default=1) <= len(self.variables) or matrix.shape[1:] not in (
            (),
            matrix.shape[:1],
        ):
            raise InputError(
                f"{self.title()}.diffusion must return one number, or a list or square matrix for "
                f"the first few of {', '.join(self.variables)}, the same all along the cable."
            )
        return matrix if matrix.ndim == 2 else np.eye(matrix.size) * matrix.reshape(1, -1)

    def constraints(self) -> Iterable[Constraint]:
        message = (
            "The diffusion matrix is ill-posed: it has an eigenvalue with a negative real part, "
            "so short waves would grow without limit."
        )
        yield _is_well_posed(self.diffusion_matrix()), message

    def coupling(self) -> Coupling:
        return Mesh(nodes=self.nodes, periodic=self.periodic)

    def emit(self, state: State) -> State:
        return state[: len(self.diffusion_matrix())]

    def cell(self, state: State, coupled: Any, drive: Array) -> State:
        own, before, after = (value - self.threshold for value in (state[0], *coupled[0]))
        with jax.named_scope(CONTINUOUS):
            above = _share_above(own, before) + _share_above(own, after)
        rates = list(self.per_variable("reaction", self.reaction(state, above, drive)))
        bends = [left + right - 2 * state[k] for k, (left, right) in enumerate(coupled)]
        for k, row in enumerate(self.diffusion_matrix()):
            for entry, bend in zip(row, bends, strict=True):
                rates[k] += entry / self.spacing() ** 2 * bend
        return tuple(rates)

    def explicit_step(self) -> ArrayLike | None:
        accurate = self.time_step()
        if accurate is None:
            return None
        fastest = 4 * jnp.abs(self.diffusion_matrix()).sum(axis=1).max() / self.spacing() ** 2
        return 1 / (fastest / _SAFE_REACH + 1 / accurate)

    def stability_limit(self) -> Array:
        mean_eigenvalue = jnp.diag(self.diffusion_matrix()).mean()
        return _REAL_REACH * self.spacing() ** 2 / (4 * jnp.maximum(mean_eigenvalue, 0.0))

    @property
    def switches(self) -> bool:
        """Whether the reaction uses `above`."""

        def reaction(above: Array, zero: Array) -> State:
            local = {name: value[0] for name, value in self.node_parameters().items()}
            state = (zero,) * len(self.variables)
            rates = self.replace_unchecked(**local).reaction(state, above, zero)
            return self.per_variable("reaction", rates)

        return uses_first_argument(reaction, 0.0, 0.0)

    def step_factor(self, before: State, after: State) -> Array | None:
        # A step over several cells can have an accurate value, but not an accurate derivative.
        if not self.switches:
            return None

        def shares(state: State) -> Array:
            own = state[0] - self.threshold
            return jnp.stack([_share_above(own, other) for other in self.coupling()(own)]).sum(0)

        return jnp.maximum(0.5, _SWITCH_MOVE / jnp.abs(shares(after) - shares(before)).max())

    def default_solver(self) -> str:
        step = self.explicit_step()
        pays = _STIFF * len(self.diffusion_matrix()) ** 3 * (4 if self.switches else 1)
        stiff = step is None or jnp.min(jnp.asarray(self.time_step() / step)) > pays
        return "kvaerno5" if stiff else "rk4"


def _share_above(own: Array, other: Array) -> Array:
    """The part of the way to a neighbour on which the straight line between them is above 0.

    Near points weigh more, as they do in the three-point second difference. That also makes the
    share smooth as a crossing passes from cell to cell.
    """
    inside, crosses = own > 0, (own > 0) != (other > 0)
    beyond = jnp.where(crosses, other, 0.0) / jnp.where(crosses, other - own, 1.0)
    return 0.5 * jnp.where(inside, 1 - beyond**2, beyond**2)


def _is_well_posed(matrix: Any) -> Any:
    if is_traced(matrix):
        # Exact for two variables. With more, a matrix that slips through makes the run diverge.
        slack = 1e-12 * jnp.abs(matrix).max()
        return (jnp.trace(matrix) >= -slack) & (jnp.linalg.det(matrix) >= -(slack ** len(matrix)))
    matrix = np.asarray(matrix)
    slack = 1e-12 * np.abs(matrix).max()
    return np.isfinite(matrix).all() and np.linalg.eigvals(matrix).real.min() >= -slack
