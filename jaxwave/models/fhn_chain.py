"""The driven FitzHugh-Nagumo chain of Messee Goulefack, Masoller, Yamapi and Anteneodo."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxwave.limits import MAX_NODES
from jaxwave.media.couplings import Chain, Coupling
from jaxwave.media.draws import uniform
from jaxwave.media.fields import Number, parameter, scalar, size
from jaxwave.media.lattice import Lattice, State
from jaxwave.media.record import Readout, Sampling
from jaxwave.media.stimuli import Noise, Sine, Stimulus
from jaxwave.observe.correlation import EndCorrelation

_PAPERS_STEP = 0.01
_SAMPLE_INTERVAL = 0.1
_LAGS = 500
# A shorter overlap than this correlates well by chance.
_LEAST_OVERLAP = 10
# A drive that would shorten the step by more is likely a slip, and should fail soon.
_MOST_PUSH = 30


class _ChainNoise(Noise):
    # A seed's draws are those that stored sweeps were made with.
    streams_skipped: ClassVar[int] = 1


class FHNChain(Lattice):
    """A sinusoid drives one end of a FitzHugh-Nagumo chain; does the other end follow?

        x' = eps (x (a - x) (x - 1) - y + I_ext + D (x[n+1] - 2 x + x[n-1])) + drive
        y' = eps (b x - c y)

    From t_in on, node 0 has drive = amplitude sin(omega t) + noise. The ends have no flux.
    Each realization starts with x and y uniform on [0, 1]. A node fires when x rises through 0.5.
    """

    name: ClassVar[str] = "fhn-chain"
    variables: ClassVar[tuple[str, ...]] = ("x", "y")
    threshold: ClassVar[float] = 0.5

    nodes: int = size(20, "number of cells", at_least=2, at_most=MAX_NODES)
    D: Number = parameter(0.04, "coupling strength", at_least=0)
    omega: Number = scalar(0.7, "angular frequency of the drive", at_least=0)
    amplitude: Number = scalar(0.3, "amplitude of the drive")
    I_ext: Number = parameter(0.062, "constant current")
    noise: Number = scalar(0.0, "standard deviation of draws that are held for 0.01", at_least=0)
    a: Number = parameter(0.1, "middle root of the cubic")
    b: Number = parameter(0.015, "rate at which x drives y")
    c: Number = parameter(0.015, "rate at which y decays")
    eps: Number = parameter(10.0, "speed of the cells against the drive", above=0)
    t_in: Number = scalar(150.0, "when the drive starts", at_least=0)
    window_start: Number = scalar(800.0, "when the ends start to be sampled", at_least=0)
    window: float = parameter(
        200.0, "for how long they are sampled, every 0.1", static=True, at_least=1, at_most=10**7
    )
    realizations: int = size(100, "number of random initial states", at_most=10**7)
    weights: Number = parameter(1.0, "weight of each link", at_least=0, shape="array")

    def cell(self, state: State, coupled: Array, drive: Array) -> State:
        x, y = state
        cubic = x * (x * (self.a + 1 - x) - self.a)
        dx = self.eps * (cubic + (self.I_ext - y) + self.D * coupled) + drive
        return dx, self.eps * self.b * x - self.eps * self.c * y

    def coupling(self) -> Coupling:
        return Chain(nodes=self.nodes, weights=self.weights)

    def initial_state(self, key: Array) -> State:
        return tuple(uniform(key, (2, self.nodes)))

    def own_stimuli(self) -> list[Stimulus]:
        return [
            Sine(amplitude=self.amplitude, omega=self.omega, start=self.t_in),
            _ChainNoise(std=self.noise, interval=_PAPERS_STEP, start=self.t_in),
        ]

    def end_time(self) -> Array:
        return self.window_start + self.window

    def time_step(self) -> Array:
        # The paper's step, unless the cells or the coupling are much faster than the paper's.
        cell = 1 + jnp.abs(self.a) + jnp.abs(self.c) + jnp.sqrt(jnp.abs(self.b))
        # A strong drive holds x far out on the cubic, whose slope there is 3 x^2.
        push = (self.peak_drive() / self.eps + jnp.abs(self.I_ext)) ** (2 / 3)
        cell = jnp.clip(push, cell, _MOST_PUSH * cell)
        rate = self.eps * (cell + 4 * self.D * jnp.max(self.weights))
        return jnp.minimum(_PAPERS_STEP, 0.25 / rate)

    def readout(self) -> Readout:
        count = math.ceil(round(self.window / _SAMPLE_INTERVAL, 6))
        lags = _LAGS if count >= _LAGS + _LEAST_OVERLAP else count // 2
        interval = jnp.asarray(_SAMPLE_INTERVAL)
        sampling = Sampling(self.window_start, interval, count, nodes=(0, self.nodes - 1))
        return EndCorrelation(sampling, self.threshold, lags, self.realizations)
