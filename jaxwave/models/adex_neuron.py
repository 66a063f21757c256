"""The adaptive exponential integrate-and-fire neuron, and its piecewise-linear form."""

import abc
from collections.abc import Iterable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxwave.media.fields import Number, scalar
from jaxwave.media.lattice import Lattice, State
from jaxwave.media.parameters import Constraint
from jaxwave.media.precision import in_single

# This many Delta_T above V_T, V is infinite within 2e-9 membrane time constants.
_BLOW_UP = 20.0
# Times in 32-bit floats can follow it only to here, which leaves 1e-3 of a time constant.
_SINGLE_BLOW_UP = 7.0


def _blow_up() -> float:
    return _SINGLE_BLOW_UP if in_single() else _BLOW_UP


class _Adapting(Lattice):
    variables: ClassVar[tuple[str, ...]] = ("V", "w")
    default_rtol: ClassVar[float] = 1e-11

    C: Number = scalar(281.0, "capacitance, pF", unit="pF", above=0)
    g_L: Number = scalar(30.0, "leak conductance, nS", unit="nS", above=0)
    E_L: Number = scalar(-70.6, "resting potential, mV", unit="mV")
    V_T: Number = scalar(-50.4, "threshold potential, mV", unit="mV")
    Delta_T: Number = scalar(2.0, "sharpness of the spike's onset", unit="1", above=0)
    tau_w: Number = scalar(144.0, "time constant of adaptation, ms", unit="ms", above=0)
    a: Number = scalar(4.0, "subthreshold adaptation, nS", unit="nS")
    b: Number = scalar(80.5, "what a spike adds to w, pA", unit="pA")
    V_r: Number = scalar(-70.6, "V after a spike, mV", unit="mV")
    V_peak: Number = scalar(0.0, "V at a spike, mV", unit="mV")
    I: Number = scalar(1000.0, "input current, pA", unit="pA")  # noqa: E741
    duration: Number = scalar(200.0, "length of the run, ms", unit="ms", above=0)

    @abc.abstractmethod
    def current(self, V: Array) -> Array:
        """The membrane's own current."""

    @property
    def threshold(self) -> Array:
        return self.V_peak

    def cell(self, state: State, coupled: Array, drive: Array) -> State:
        V, w = state
        dV = (self.current(V) + self.I + drive - w) / self.C
        return dV, (self.a * (V - self.E_L) - w) / self.tau_w

    def reset(self, state: State) -> State:
        return self.V_r, state[1] + self.b

    def initial_state(self, key: Array) -> tuple[ArrayLike, ...]:
        return self.E_L, 0.0

    def default_solver(self) -> str:
        return "tsit5"

    def constraints(self) -> Iterable[Constraint]:
        yield self.V_r < self.V_peak, "V_r must be below V_peak."


class AdExNeuron(_Adapting):
    """The adaptive exponential integrate-and-fire neuron of Brette and Gerstner.

            C V' = -g_L (V - E_L) + g_L Delta_T exp((V - V_T) / Delta_T) + I - w
        tau_w w' = a (V - E_L) - w

    It starts at V = E_L, w = 0. When V reaches V_peak, it is set to V_r and w grows by b.
    """

    name: ClassVar[str] = "adex-neuron"

    Delta_T: Number = scalar(2.0, "sharpness of the spike's onset, mV", unit="mV", above=0)

    @property
    def threshold(self) -> Array:
        # The rest of the way to V_peak takes less time than a float can tell.
        return jnp.minimum(self.V_peak, self.V_T + _blow_up() * self.Delta_T)

    def current(self, V: Array) -> Array:
        return self.g_L * (self.E_L - V + self.Delta_T * jnp.exp((V - self.V_T) / self.Delta_T))

    def stability_limit(self) -> float:
        return 0.0

    def constraints(self) -> Iterable[Constraint]:
        yield from super().constraints()
        yield (
            self.V_r < self.threshold,
            f"V_r must be below V_T + {_blow_up():g} Delta_T, or the neuron fires again at once.",
        )


class PWLAdExNeuron(_Adapting):
    """The piecewise-linear AdEx neuron of Chakraborty et al., in which Delta_T is a pure number.

            C V' = F(V) + I - w        F = -g_L (V - E_L)       for V <= V_T
        tau_w w' = a (V - E_L) - w     F = g_L Delta_T (V - E)  for V > V_T

    E = V_T + (V_T - E_L) / Delta_T makes F continuous. The start and reset are `adex-neuron`'s.
    """

    name: ClassVar[str] = "pwl-adex-neuron"

    def current(self, V: Array) -> Array:
        return self.g_L * (self.E_L - V + (1 + self.Delta_T) * jnp.maximum(V - self.V_T, 0.0))
