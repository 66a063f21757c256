"""The lattice kind: one cell's vector field, repeated over the nodes of a coupling."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxwave.errors import InputError
from jaxwave.limits import MAX_BEATS
from jaxwave.media.couplings import Coupling, Lone
from jaxwave.media.draws import realization_key
from jaxwave.media.fields import Number, Spec, array_or_none, number_or_none, option, scalar
from jaxwave.media.flow import Flow, State
from jaxwave.media.stimuli import Stimulus, as_stimuli


def _room_or_none(name: str, value: object) -> int | None:
    room = Spec(shape="scalar", static=True, whole=True, at_least=1, at_most=MAX_BEATS)
    return None if value is None else room.accept(name, value)


_APD_LEVEL = Spec(
    "if a cable or one cell is paced: the level at which an action potential ends",
    "array",
    convert=number_or_none,
    yields=True,
)
_MAX_BEATS = Spec(
    "if a cable or one cell is paced: the length of the lists of beats",
    "array",
    static=True,
    convert=_room_or_none,
    yields=True,
)


class Lattice(Flow):
    """Cells of one kind, joined by links: a chain, a ring, a graph, or one cell alone.

        state[n]' = cell(state[n], what node n receives from the others, drive[n])

    Subclass this with `variables` (a tuple of names), `cell`, `coupling` and `initial_state`, and
    a `duration` parameter or an `end_time`. Each annotated attribute becomes a parameter.

    A node fires when its first variable rises through `threshold`, which is 0 unless the class
    sets it. With `time_step` the default solver is RK4, and without it Kvaerno's implicit method.
    """

    # An adaptive solver's tolerance, unless the user gives one.
    default_rtol: ClassVar[float] = 1e-7

    stimulus: tuple[Stimulus, ...] = option(
        (), "stimuli added to the model's own, from Python", as_stimuli, static=False
    )
    seed: Number = scalar(0, "seed of all random draws", whole=True, at_least=0, at_most=2**32 - 1)
    start_state: Number = option(
        None,
        "a row for each variable, in place of the model's own start",
        array_or_none,
        static=False,
    )
    apd_level: Number = _APD_LEVEL.field(None)
    max_beats: int | None = _MAX_BEATS.field(None)

    @abc.abstractmethod
    def cell(self, state: State, coupled: Any, drive: Array) -> Sequence[ArrayLike]:
        """One node's rates of change. All arguments and per-node parameters are scalars here.

        Args:
            state: the node's variables, in the order of `variables`.
            coupled: what it receives through the `coupling`; a tuple if `emit` returns one.
            drive: the sum of the signals that stimulate it.

        Returns:
            A rate for each variable.
        """

    @abc.abstractmethod
    def initial_state(self, key: Array) -> Sequence[ArrayLike]:
        """Each variable before any bump: one number, or one for each node.

        Args:
            key: a JAX random key, which depends on the `seed` and the realization.
        """

    def coupling(self) -> Coupling:
        """The nodes and their links; by default, one cell alone."""
        return Lone()

    def emit(self, state: State) -> Array | State:
        """What a node sends along its links: a number or a tuple; by default its first variable."""
        return state[0]

    def reset(self, state: State) -> Sequence[ArrayLike]:
        """The state to which a node jumps when it fires. By default there is no jump."""
        return state

    @property
    def resets(self) -> bool:
        return type(self).reset is not Lattice.reset

    def explicit_step(self) -> ArrayLike | None:
        """The step that RK4 takes, or None if the model does not know one."""
        return self.time_step()

    def step_factor(self, before: State, after: State) -> ArrayLike | None:
        """At most how many times as long as this step an adaptive solver's next may be."""
        return None

    def default_solver(self) -> str:
        return "rk4" if self.has_time_step else "kvaerno5"

    def node_count(self) -> int:
        return self.coupling().nodes

    def _own_start(self) -> State:
        """`initial_state` as the first realization takes it."""
        key = jax.random.fold_in(realization_key(self.seed, 0), 0)
        return self.per_variable("initial_state", self.initial_state(key), self.node_count())

    def check_shapes(self) -> None:
        super().check_shapes()
        shape = (len(self.variables), self.node_count())
        if self.start_state is not None and getattr(self.start_state, "shape", None) != shape:
            raise InputError(
                f"start_state must have a row of {shape[1]} nodes for each of "
                f"{', '.join(self.variables)}, not shape {self.start_state.shape}."
            )
