"""Cells and cables as a user would write them, for the tests of the split solver."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxwave as jw
from jaxwave.engine.xla.lattice.system import System


def squid(self, state, drive):
    V, m, h, n = state
    u = V + 65
    ionic = self.g_Na * m**3 * h * (V - 50) + self.g_K * n**4 * (V + 77) + 0.025 * u
    dm = (2.5 - u / 10) / jnp.expm1(2.5 - u / 10) * (1 - m) - 4 * jnp.exp(-u / 18) * m
    dh = 0.07 * jnp.exp(-u / 20) * (1 - h) - h / (jnp.exp(3 - u / 10) + 1)
    dn = (0.1 - u / 100) / jnp.expm1(1 - u / 10) * (1 - n) - 0.125 * jnp.exp(-u / 80) * n
    return drive - ionic, dm, dh, dn


class Axon(jw.Cable):
    """Rallpack 3."""

    variables = ("V", "m", "h", "n")
    length: float = 1.0
    nodes: int = 1000
    duration: float = 250.0
    g_Na: float = 120.0
    g_K: float = 36.0
    D: float = 0.025
    current: float = 0.1

    def reaction(self, state, above, drive):
        return squid(self, state, drive)

    def diffusion(self):
        return self.D

    def initial_state(self, key):
        return -65.0, 0.0529324852572, 0.596120753508, 0.317676914061

    def own_stimuli(self):
        return [jw.Constant(amplitude=self.current * 100 / (jnp.pi * self.spacing()))]


class Buffered(jw.Lattice):
    """A squid cell with a calcium pool, a very fast buffer, and a gate that calcium opens."""

    variables = ("V", "m", "h", "n", "free", "bound", "q")
    duration: float = 20.0
    g_Na: float = 120.0
    g_K: float = 36.0
    binding: float = 1e4
    pump: float = 0.3
    onset: float = 1.013

    def cell(self, state, coupled, drive):
        V, m, _, _, free, bound, q = state
        dV, *gates = squid(self, state[:4], drive)
        binds = self.binding * (free * (2 - bound) - bound)
        influx = 0.02 * m**2 * (60 - V) + 0.01 * drive - self.pump * free
        return dV - q * (V + 77), *gates, influx - binds, binds, (free**2 / (1 + free**2) - q) / 3

    def initial_state(self, key):
        return -65.0, 0.053, 0.596, 0.318, 0.25, 0.4, 0.0

    def own_stimuli(self):
        return [jw.Constant(amplitude=20.0, start=self.onset, stop=12.507)]


class Schaeffer(jw.Cable):
    """Mitchell and Schaeffer (2003): the gate's rate jumps at `gate`."""

    variables = ("v", "h")
    threshold = 0.5
    length: float = 4.0
    nodes: int = 41
    duration: float = 14.0
    tau_in: float = 0.3
    tau_close: float = 10.0
    gate: float = 0.13

    def reaction(self, state, above, drive):
        v, h = state
        dh = jnp.where(v < self.gate, (1 - h) / 20, -h / self.tau_close)
        return h * v**2 * (1 - v) / self.tau_in - v / 6 + drive, dh

    def diffusion(self):
        return 0.1

    def initial_state(self, key):
        return 0.0, 1.0

    def own_stimuli(self):
        return [jw.Constant(amplitude=0.8, stop=1.0, nodes=range(5))]


class Relay(jw.Lattice):
    """Each variable's own rate jumps, and the third one's at a value of the second."""

    variables = ("v", "w", "z")
    threshold = 0.9
    duration: float = 3.0
    a: float = 0.31
    b: float = 0.43

    def cell(self, state, coupled, drive):
        v, w, z = state
        dv = 0.4 - 0.2 * v + jnp.where(v > self.a, 0.5, 0.0) - 0.1 * z
        dw = jnp.where(v + 1 > 1 + self.a, 1.0, 0.2) * v - w**2 - 0.1 * (w >= self.b)
        return dv, dw, jnp.where(w > 0.2, 1.0, 0.0) - z

    def initial_state(self, key):
        return 0.0, 0.0, 0.0


def by_scipy(model, edges=(), method="LSODA"):
    """The end state and the last node's first firing, from the model's rates alone."""
    system = System.of(model, 0)
    y = np.stack(system.initial)
    field = jax.jit(lambda within, t, flat: system.field(within, t, flat.reshape(y.shape)).ravel())
    times, firings = [0.0, *edges, float(model.duration)], []
    for start, end in itertools.pairwise(times):
        found = solve_ivp(
            lambda t, flat, within=(start + end) / 2: np.asarray(field(within, t, flat)),
            (start, end),
            y.ravel(),
            method,
            events=lambda t, flat: flat[model.node_count() - 1] - model.threshold,
            rtol=1e-10,
            atol=1e-12,
        )
        y, firings = found.y[:, -1].reshape(y.shape), [*firings, *found.t_events[0]]
    return y, next(iter(firings), np.nan)


class Crossed(jw.Cable):
    """Two variables diffuse into each other, and the reaction uses `above`."""

    variables = ("u", "v", "w")
    threshold = 0.25
    length: float = 12.0
    nodes: int = 27
    duration: float = 6.0
    gain: float = 1.0
    cross: float = 0.2

    def reaction(self, state, above, drive):
        u, v, w = state
        return self.gain * above - u - v + drive, 0.05 * u - 0.1 * v * w, u**2 - w**2 + drive

    def diffusion(self):
        return [[1.0, self.cross], [-0.1, 0.5]]

    def initial_state(self, key):
        return jnp.where(self.positions() < 3, 1.0, 0.0), 0.0, 0.1

    def own_stimuli(self):
        return [jw.Sine(amplitude=0.1, omega=2.0, start=0.513, nodes=[0, 5, 13])]
