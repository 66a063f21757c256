"""The event kind: a line on which each node's events follow from those of the nodes before it."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxwave.media.model import Model


class Response(NamedTuple):
    """A node's events, and whether there were more than it had room for."""

    # [variables, room]: when each variable crosses its threshold, up and down in turn, then inf.
    crossings: Array
    overflow: Array | bool = False


Responder = Callable[[Sequence[Array]], Response]


class EventLine(Model):
    """Subclass this with `variables`, `launch`, `responder` and `trace`. There is no time step.

    A node fires when its first variable crosses upwards, and only that variable is heard.
    """

    # Whether the launching nodes are the line's first ones, or lie before node 0.
    launch_is_on_line: ClassVar[bool] = False

    @abc.abstractmethod
    def launch(self) -> Array:
        """[range, room]: the crossings imposed on the nodes that start the wave, in order."""

    @abc.abstractmethod
    def responder(self) -> Responder:
        """The map from the senders' crossings, nearest first, to one node's own.

        Per-node parameters are that node's here. If there are none, this is called only once.
        """

    @abc.abstractmethod
    def trace(self, heard: Sequence[Array], own: Array, times: Array) -> Sequence[Array]:
        """Each variable of one node at `times`, given its senders' crossings and its own."""

    def node_count(self) -> int:
        return self.parameters()["nodes"]

    def scratch_size(self) -> int:
        """About how many numbers it takes to work out one node."""
        reach, room = self.launch().shape
        return reach * max(reach, room)

    def time_scale(self) -> Any:
        """For how long after the last event there is something to see."""
        return 1.0


def finite_part(times: Array) -> tuple[Array, Array]:
    """Which times exist, and the times with 0 for the others, which keeps NaN from gradients."""
    exists = jnp.isfinite(times)
    return exists, jnp.where(exists, times, 0.0)
