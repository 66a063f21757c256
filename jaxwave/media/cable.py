"""The cable kind: reaction and diffusion on a line, in equal cells, to second order."""

import abc
from collections.abc import Iterable, Sequence, Sized
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxwave.errors import InputError
from jaxwave.limits import MAX_NODES
from jaxwave.media.couplings import Coupling, Mesh
from jaxwave.media.faces import CONTACT, ENDS, RATES, as_profile, faces_of, holds_of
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
REAL_REACH, SAFE_REACH = 2.785, 2.5
# Kvaerno's method pays once diffusion shortens RK4's step by this factor, times the cube of the
# number of variables that diffuse, and four times that if a switch limits its steps too.
_STIFF = 30.0
# A switch moves by about this share of a cell in an adaptive step.
_SWITCH_MOVE = 0.2
# The name of a scope whose comparisons make no jump.
CONTINUOUS = "known_continuous"

# For each variable that diffuses, its values in the cells to the left and to the right.
Pairs = Sequence[Sequence[Array]]


class Cable(Lattice):
    """Reaction and diffusion on a line, such as an axon or a cardiac fibre, in equal cells.

        w_t = reaction(w) + (D w_x)_x

    Subclass this with `variables`, `reaction`, `diffusion` and `initial_state`, and a `duration`
    parameter. `time_step`, if given, need only resolve the reaction.

    An end is sealed, unless a parameter is declared to hold it: `parameter(0.0, holds="left")`.
    """

    # The mesh's own error is seldom below this.
    default_rtol: ClassVar[float] = 1e-5
    _can_be_held: ClassVar[bool] = True

    length: Number = scalar(REQUIRED, "length of the cable", above=0)
    nodes: int = size(1000, "number of equal cells", at_least=8, at_most=MAX_NODES)
    periodic: bool = option(False, "join the ends; otherwise no flux crosses them", as_flag)

    @abc.abstractmethod
    def reaction(self, state: State, above: Array, drive: Array) -> Sequence[ArrayLike]:
        """The rate of each variable without diffusion, at one place.

        Args:
            state: the variables there, in the order of `variables`.
            above: the share of the cell in which the first variable is above `threshold`. Use it in
                place of a step function: speeds then converge, and have true derivatives.
            drive: the sum of the signals that stimulate the cell.
        """

    @abc.abstractmethod
    def diffusion(self) -> ArrayLike | Sequence[ArrayLike | Sequence[ArrayLike]]:
        """D for the first few variables: one number, a list for its diagonal, or a matrix.

        In place of the number, or of any in the list, there may be one for each cell.
        """

    def ceiling(self) -> Array:
        """The size beyond which the first variable counts as having grown without bound."""
        return 1e8 * jnp.maximum(1.0, jnp.abs(self.threshold))

    def extent(self) -> Array:
        """The length that is simulated."""
        return self.length

    def spacing(self) -> Array:
        """The length of a cell."""
        return self.extent() / self.nodes

    def positions(self) -> Array:
        """The centres of the cells."""
        return (jnp.arange(self.nodes) + 0.5) * self.spacing()

    def diffusion_matrix(self) -> Array:
        """If D varies, the greatest along the cable."""
        given = self.diffusion()
        if (profile := _as_profile(self, given)) is not None:
            given = profile.max(axis=1)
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
                f"the first few of {', '.join(self.variables)}. The number, or any in the list, "
                f"may be an array with a value for each of the {self.nodes} cells; a matrix must "
                f"be the same all along the cable. It returned {_outline(self.diffusion())}."
            )
        return matrix if matrix.ndim == 2 else np.eye(matrix.size) * matrix.reshape(1, -1)

    def check_shapes(self) -> None:
        super().check_shapes()
        for name, variable, _ in holds_of(self.specs(), self.variables):
            if self.periodic:
                raise InputError(f"{name} holds an end, but a periodic cable has none.")
            if variable >= len(self.diffusion_matrix()):
                raise InputError(
                    f"{name} holds {self.variables[variable]}, which does not diffuse."
                )

    def constraints(self) -> Iterable[Constraint]:
        if (profile := diffusion_profile(self)) is not None:
            yield _is_diffusion(profile, self)
        message = (
            "The diffusion matrix is ill-posed: it has an eigenvalue with a negative real part, "
            "so short waves would grow without limit."
        )
        yield _is_well_posed(self.diffusion_matrix()), message

    def coupling(self) -> Coupling:
        return Mesh(nodes=self.nodes, periodic=self.periodic)

    def emit(self, state: State) -> State:
        # One cell's parameters may not be enough to tell a diffusion that varies.
        return state[: len(vars(self)[RATES] if RATES in vars(self) else self.diffusion_matrix())]

    def cell(self, state: State, coupled: Pairs, drive: Array) -> State:
        local = vars(self)
        if ENDS in local:
            coupled = _with_held_ends(self, coupled, local[ENDS])
        own, before, after = (value - self.threshold for value in (state[0], *coupled[0]))
        if CONTACT in local:
            before, after = (
                own + local[CONTACT][side] * (other - own)
                for side, other in enumerate((before, after))
            )
        with jax.named_scope(CONTINUOUS):
            above = share_above(own, before) + share_above(own, after)
        rates = list(self.per_variable("reaction", self.reaction(state, above, drive)))
        if RATES in local:
            for k, (left, right) in enumerate(coupled):
                leftward, rightward = local[RATES][k]
                rates[k] += leftward * (left - state[k]) + rightward * (right - state[k])
            return tuple(rates)
        bends = [left + right - 2 * state[k] for k, (left, right) in enumerate(coupled)]
        for k, row in enumerate(self.diffusion_matrix()):
            for entry, bend in zip(row, bends, strict=True):
                rates[k] += entry / self.spacing() ** 2 * bend
        return tuple(rates)

    def explicit_step(self) -> ArrayLike | None:
        accurate = self.time_step()
        if accurate is None:
            return None
        if (fastest := _fastest_decay(self)) is None:
            fastest = 4 * jnp.abs(self.diffusion_matrix()).sum(axis=1).max() / self.spacing() ** 2
        return 1 / (fastest / SAFE_REACH + 1 / accurate)

    def stability_limit(self) -> Array:
        if (fastest := _fastest_decay(self)) is not None:
            return REAL_REACH / jnp.maximum(fastest, 0.0)
        mean_eigenvalue = jnp.diag(self.diffusion_matrix()).mean()
        return REAL_REACH * self.spacing() ** 2 / (4 * jnp.maximum(mean_eigenvalue, 0.0))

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
            return jnp.stack([share_above(own, other) for other in self.coupling()(own)]).sum(0)

        return jnp.maximum(0.5, _SWITCH_MOVE / jnp.abs(shares(after) - shares(before)).max())

    def default_solver(self) -> str:
        step = self.explicit_step()
        pays = _STIFF * len(self.diffusion_matrix()) ** 3 * (4 if self.switches else 1)
        stiff = step is None or jnp.min(jnp.asarray(self.time_step() / step)) > pays
        return "kvaerno5" if stiff else "rk4"


# These are not methods, so that they take no name from a user's subclass.


def diffusion_profile(cable: Cable) -> Array | np.ndarray | None:
    """D as [variables that diffuse, cells], or None if it is given once for the whole cable."""
    return _as_profile(cable, cable.diffusion())


def face_values(cable: Cable) -> dict[str, Array]:
    """What each cell needs to know of its two faces. `cell` finds it among the attributes."""
    values = {}
    if (profile := diffusion_profile(cable)) is not None:
        diffusion, values[CONTACT] = faces_of(profile, cable.periodic)
        values[RATES] = diffusion / cable.spacing() ** 2
    if holds_of(cable.specs(), cable.variables):
        values[ENDS] = jnp.asarray(np.arange(cable.nodes)[:, None] == [0, cable.nodes - 1], float)
    if values and type(cable).cell is not Cable.cell:
        _require_heeded(cable, values)
    return values


def unevenness(cable: Cable) -> str:
    """Why some cells have other faces than the rest, or ""."""
    if holds := holds_of(cable.specs(), cable.variables):
        return f"{holds[0].parameter} holds an end"
    return "" if diffusion_profile(cable) is None else "its diffusion has a value for each cell"


def _as_profile(cable: Cable, given: object) -> Array | np.ndarray | None:
    profile, count = as_profile(given, cable.nodes), len(cable.variables)
    if profile is None or type(cable).diffusion_matrix is not Cable.diffusion_matrix:
        return None
    # With so few cells, the same numbers could be a diagonal or a matrix.
    doubtful = cable.nodes <= count and isinstance(given, Sized) and len(given) == cable.nodes
    return None if len(profile) > count or (doubtful and not _follows_mesh(cable)) else profile


def _follows_mesh(cable: Cable) -> bool:
    """Whether `diffusion` gives other shapes on a cable with one more cell."""
    longer = {name: jnp.concatenate([x, x[:1]]) for name, x in cable.node_parameters().items()}
    other = cable.replace_unchecked(**longer, nodes=cable.nodes + 1)
    try:
        return _outline(other.diffusion()) != _outline(cable.diffusion())
    except (TypeError, ValueError, IndexError):
        return True


def _outline(given: object) -> str:
    if isinstance(given, list | tuple):
        return f"a list of {len(given)} ({', '.join(dict.fromkeys(map(_outline, given)))})"
    if shape := getattr(given, "shape", ()):
        return f"an array of shape {shape}"
    return "a number" if isinstance(given, int | float | ArrayLike) else f"{given!r:.40}"


def _is_diffusion(profile: Array | np.ndarray, cable: Cable) -> Constraint:
    holds, message = (profile >= 0) & (profile < np.inf), "must be finite and at least 0"
    if not is_traced(holds) and not holds.all():
        k, cell = np.unravel_index(np.argmin(holds), holds.shape)
        # Under `grad` alone, the value itself is at hand.
        value = jax.lax.stop_gradient(profile[k, cell])
        message += f", but that of {cable.variables[k]} is {value:.6g} in cell {cell}"
    return holds, f"{cable.title()}.diffusion {message}."


def _fastest_decay(cable: Cable) -> Array | None:
    """Gershgorin's bound on the rates of a diffusion that varies. It covers held ends too."""
    if (profile := diffusion_profile(cable)) is None:
        return None
    return 2 * faces_of(profile, cable.periodic)[0].sum(axis=-1).max() / cable.spacing() ** 2


def _with_held_ends(cable: Cable, coupled: Pairs, ends: Array) -> list[list[Array]]:
    """An end cell hears itself. Mirrored about the held value, that puts the value on the face."""
    heard = [list(pair) for pair in coupled]
    for name, k, side in holds_of(cable.specs(), cable.variables):
        heard[k][side] += 2 * ends[side] * (getattr(cable, name) - heard[k][side])
    return heard


def _require_heeded(cable: Cable, values: dict[str, Array]) -> None:
    first = {name: x[0] for name, x in (cable.node_parameters() | values).items()}

    def rates(name: str, value: Array, zero: Array) -> State:
        node, state = (
            cable.replace_unchecked(**first | {name: value}),
            (zero,) * len(cable.variables),
        )
        return node.cell(state, jax.tree.map(lambda x: (x, x), node.emit(state)), zero)

    if not all(uses_first_argument(partial(rates, name), first[name], 0.0) for name in values):
        raise InputError(
            f"{cable.title()}.cell must call `super().cell`, and not be jitted, since "
            f"{unevenness(cable)}."
        )


def share_above(own: Array, other: Array) -> Array:
    """The part of the way to a neighbour on which the straight line between them is above 0.

    Near points weigh more, as they do in the three-point second difference. That also makes the
    share smooth as a crossing passes from cell to cell.
    """
    inside, crosses = own > 0, (own > 0) != (other > 0)
    beyond = jnp.where(crosses, other, 0.0) / jnp.where(crosses, other - own, 1.0)
    return 0.5 * jnp.where(inside, 1 - beyond**2, beyond**2)


def _is_well_posed(matrix: Array | np.ndarray) -> ArrayLike:
    if is_traced(matrix):
        # Exact for two variables. With more, a matrix that slips through makes the run diverge.
        slack = 1e-12 * jnp.abs(matrix).max()
        return (jnp.trace(matrix) >= -slack) & (jnp.linalg.det(matrix) >= -(slack ** len(matrix)))
    matrix = np.asarray(matrix)
    slack = 1e-12 * np.abs(matrix).max()
    return np.isfinite(matrix).all() and np.linalg.eigvals(matrix).real.min() >= -slack
