"""The event kind: a line on which each node's events follow from those of the nodes before it."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxwave.errors import InputError
from jaxwave.media.model import Model


class Response(NamedTuple):
    """A node's events, and whether there were more than it had room for."""

    # [variables, room]: when each variable crosses its threshold, up and down in turn, then inf.
    crossings: Array
    overflow: Array | bool = False


Responder = Callable[[Sequence[Array]], Response]


class EventLine(Model):
    """A line on which each node's firing time follows from those of the nodes before it.

        t[i] = respond(t[i-1], ..., t[i-range])

    Subclass this with a parameter `nodes: int`, `launch` and `respond`. There is no time step.
    A node fires when its first variable crosses upwards, and only that variable is heard.
    """

    variables: ClassVar[tuple[str, ...]] = ("x",)
    # Whether the launching nodes are the line's first ones, or lie before node 0.
    launch_is_on_line: ClassVar[bool] = False

    @abc.abstractmethod
    def launch(self) -> ArrayLike | Sequence[ArrayLike]:
        """The firing times of the nodes that start the wave, one for each link that a node hears.

        If nodes cross their threshold several times, give an array `[range, room]`: a row for
        each node, with its rises and falls in turn, padded with inf.
        """

    def respond(self, heard: Array) -> ArrayLike | Sequence[ArrayLike]:
        """A node's firing time, or inf, from its senders': nearest first, and inf if silent.

        If `launch` gives rows, this maps `[range, room]` to `[variables, room]`. Per-node
        parameters are that node's here. A node whose senders are all silent stays silent.
        """
        raise InputError(f"{self.title()} must define respond.")

    def responder(self) -> Responder:
        """`respond` for a list of senders. A model can replace it to do some work only once."""
        shape = (len(self.variables), self.reach_and_room()[1])

        def respond(senders: Sequence[Array]) -> Response:
            heard = jnp.stack(list(senders)).reshape(jnp.shape(jnp.asarray(self.launch())) or 1)
            silent = (heard == jnp.inf).all()
            own = jnp.asarray(self.respond(jnp.where(silent, 0.0, heard)), float)
            if own.shape != shape and (own.size, shape) != (1, (1, 1)):
                wanted = "one time" if shape == (1, 1) else f"shape {shape}"
                raise InputError(
                    f"{self.title()}.respond must return {wanted}, not shape {own.shape}."
                )
            # A NaN is a fault, which goes down the line to be reported.
            own = jnp.where(jnp.isnan(heard).any(), jnp.nan, jnp.where(silent, jnp.inf, own))
            return Response(own.reshape(shape))

        return respond

    def trace(self, heard: Sequence[Array], own: Array, times: Array) -> Sequence[Array]:
        """Each variable of one node at `times`, given its senders' crossings and its own."""
        raise InputError(f"{self.title()} has no traces, because it does not define `trace`.")

    @property
    def has_traces(self) -> bool:
        return type(self).trace is not EventLine.trace

    @property
    def launch_is_open(self) -> bool:
        """Whether `fit` should launch each trial as it was observed, by `launched_at`."""
        return False

    def launched_at(self, times: Array) -> Self:
        return self

    def imposed(self) -> Array:
        """`launch` as [range, room]."""
        times = jnp.atleast_1d(jnp.asarray(self.launch(), float))
        if times.ndim > 2 or not times.size:
            raise InputError(f"{self.title()}.launch must return a time for each link of a node.")
        return times.reshape(len(times), -1)

    def reach_and_room(self) -> tuple[int, int]:
        """The shape of `imposed`, without computing it."""
        return jax.eval_shape(lambda: self.imposed()).shape

    def node_count(self) -> int:
        nodes = self.parameters().get("nodes")
        if not isinstance(nodes, int) or nodes < 1:
            raise InputError(f"{self.title()} needs a field `nodes: int` of at least 1.")
        return nodes

    def scratch_size(self) -> int:
        """About how many numbers it takes to work out one node."""
        reach, room = self.reach_and_room()
        return reach * max(reach, room)

    def time_scale(self) -> ArrayLike:
        """For how long after the last event there is something to see."""
        return 1.0


def finite_part(times: Array) -> tuple[Array, Array]:
    """Which times exist, and the times with 0 for the others, which keeps NaN from gradients."""
    exists = jnp.isfinite(times)
    return exists, jnp.where(exists, times, 0.0)
