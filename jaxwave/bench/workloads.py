"""The workloads, each with answers that jaxwave did not compute."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwave.media.cable import Cable
from jaxwave.media.fields import Number, scalar
from jaxwave.media.flow import State
from jaxwave.media.model import Model
from jaxwave.models.fhn_ring import FHNDelay, FHNRing
from jaxwave.models.transmission_line import TransmissionLine

# Any change to the work or to its timing needs a new version, or old results would be compared.
VERSION = 1

Columns = dict[str, np.ndarray]


class Workload(NamedTuple):
    model: Model
    # For so many runs: their parameters, and the right value of `checked` for each.
    cases: Callable[[int], tuple[Columns, np.ndarray]]
    checked: str
    tolerance: float
    gradient: str | None = None
    smallest_batch: int = 8
    # For each core or accelerator.
    batches: int = 1


class Nagumo(Cable):
    """u_t = D u_xx + u (1 - u) (u - a), started on its exact front. It is smooth, so its gradient
    does not depend on where the front stands within a cell.
    """

    variables: ClassVar[tuple[str, ...]] = ("u",)
    threshold: ClassVar[float] = 0.5

    D: Number = scalar(1.0, "diffusion", above=0)
    a: Number = scalar(0.1, "middle root of the cubic")
    duration: Number = scalar(40.0, "length of the run", above=0)

    def reaction(self, state: State, above: Array, drive: Array) -> State:
        (u,) = state
        return (u * (1 - u) * (u - self.a),)

    def diffusion(self) -> Array:
        return self.D

    def initial_state(self, key: Array) -> State:
        return (1 / (1 + jnp.exp((self.positions() - 10) / jnp.sqrt(2 * self.D))),)

    def time_step(self) -> float:
        return 0.1


def _in_turn(count: int, answers: list[float], **values: list[float]) -> tuple[Columns, np.ndarray]:
    columns = {name: np.resize(column, count) for name, column in values.items()}
    return columns, np.resize(answers, count)


def _ring_speeds(count: int) -> tuple[Columns, np.ndarray]:
    """Settled speeds from an independent solver, as in tests/reference/fhn-ring.json."""
    return _in_turn(count, [30.382956, 38.763089], J=[0.2, 0.6], eps=[0.01, 0.02])


def _delay_gaps(count: int) -> tuple[Columns, np.ndarray]:
    """Settled gaps from an independent solver, as in tests/reference/fhn-delay.json."""
    return _in_turn(count, [0.0098376117, 0.0067972198], J=[1.0, 1.5], tau=[1.0, 0.6])


def _front_speeds(count: int) -> tuple[Columns, np.ndarray]:
    """The closed form, sqrt(D / 2) (1 - 2 a)."""
    D = np.linspace(0.9, 1.1, count)
    return {"D": D}, np.sqrt(D / 2) * (1 - 2 * _FRONT.a)


def _front_slopes(count: int) -> tuple[Columns, np.ndarray]:
    """Its derivative in D."""
    points, speeds = _front_speeds(count)
    return points, speeds / (2 * points["D"])


def _line_speeds(count: int) -> tuple[Columns, np.ndarray]:
    """Tonnelier's (2024) signal in which all three ramps are live has the speed sum_j j w[j]."""
    nearest = np.linspace(1.2, 1.6, count)
    return {"weights.0": nearest}, nearest + 2 * 0.6 + 3 * 0.3


# Every parameter is spelt out, so that a new default does not change the work.
_RING = FHNRing(nodes=100, J=0.2, eps=0.01, a=1.3, height=2, duration=40)
_FRONT = Nagumo(nodes=400, length=60)
_ECHO = FHNDelay(J=1, tau=1, eps=0.01, a=1.3, amplitude=1.261566, sigma=0.1, duration=40)
_LINE = TransmissionLine(weights=[1.2, 0.6, 0.3], nodes=200, start=[0, 0.3, 0.6])

# A tolerance covers the mesh, what so short a run lacks of the settled wave, and 32-bit times.
WORKLOADS = {
    "lattice": Workload(_RING, _ring_speeds, "speed", 1e-4),
    "cable": Workload(_FRONT, _front_speeds, "speed", 1e-3),
    "delay": Workload(_ECHO, _delay_gaps, "gap", 2e-3),
    "event": Workload(_LINE, _line_speeds, "speed", 2e-4, smallest_batch=512, batches=8),
    "gradient": Workload(_FRONT, _front_slopes, "dspeed_dD", 1e-3, gradient="speed"),
}
