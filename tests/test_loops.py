"""Each form of the compiled loops against XLA: values, tangents and adjoints, in every float."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends import assert_backends_agree, assert_close, recorded
from support import Integrator, MorrisLecar

import jaxwave as jw
from jaxwave.engine.native import build

RNG = np.random.default_rng(1)
# From here on, one run's nodes are shared out among the lanes.
FOLDED = 6 * build.lanes()
slow = pytest.mark.slow


class Spiking(jw.Lattice):
    """Cells that reset, and send two numbers, of which one is computed."""

    variables = ("v", "s")
    threshold = 1.0

    nodes: int = 5
    current: float = 0.4
    g: float = 6.0
    rest: float = -0.2
    duration: float = 4.0

    def cell(self, state, coupled, drive):
        (v, s), (synapse, gap) = state, coupled
        return self.current - v + self.g * synapse + 0.05 * gap + drive, -3 * s

    def emit(self, state):
        return state[1], jnp.tanh(self.current * state[0])

    def reset(self, state):
        return self.rest, state[1] + 0.7

    def coupling(self):
        return jw.Kernel(nodes=self.nodes, offsets=[1], diffusive=False)

    def initial_state(self, key):
        return 0.3, 0.0

    def own_stimuli(self):
        return [jw.Constant(amplitude=1.1, start=0.13, stop=2.9)]

    def time_step(self):
        return 0.01


class Alone(Spiking):
    coupling = jw.Lattice.coupling


class TwoDelays(jw.Delay):
    variables = ("x", "y")
    threshold = 0.1

    short: float = 0.7
    long: float = 1.9
    gain: float = 2.5
    duration: float = 21.3713

    def delays(self):
        return [self.short, self.long]

    def field(self, t, state, delayed):
        y, (near, far) = state[1], delayed
        return -self.gain * jnp.tanh(near[0]) + 0.3 * y + 0.1 * jnp.sin(t), far[0] - y

    def history(self, t):
        return 0.5 * jnp.cos(self.gain * t), 0.2

    def time_step(self):
        return 0.02


def network(weights, **changes):
    return jw.FHNNetwork(weights=weights, **({"J": 0.3, "duration": 0.6, "eps": 0.02} | changes))


def dense(nodes):
    return network(RNG.uniform(0, 3 / nodes, (nodes, nodes)) + np.eye(nodes, k=-1), height=3.5)


def sparse(nodes):
    senders = np.append(np.arange(nodes - 2), RNG.integers(nodes, size=3 * nodes))
    receivers = np.append(np.arange(1, nodes - 1), RNG.integers(min(nodes - 1, 4), size=3 * nodes))
    weights = np.append(np.ones(nodes - 2), RNG.uniform(0, 0.01, 3 * nodes))
    return network(jw.EdgeList(nodes=nodes, senders=senders, receivers=receivers, weights=weights))


def stencil(nodes, bands):
    offsets = [1, *(k // 2 * (-1) ** k for k in range(3, bands + 2))]
    weights = np.append(1, RNG.uniform(0, 0.05, bands - 1))
    return network(jw.Kernel(nodes=nodes, offsets=offsets, weights=weights), height=3.5)


SIGNALS = [
    jw.Sine(amplitude=[0.3, 0.1], omega=[2.0, 5.0], nodes=[0, 2], start=0.21),
    jw.Chirp(omega=1, omega_end=4, start=1.1, stop=6.3, nodes=1),
    jw.PulseTrain(amplitude=0.8, period=1.7, width=0.43, start=0.3, nodes=[0, 1, 2]),
    jw.Recorded(times=[0.1, 1.33, 2.5, 4.77], values=[0.1, 1.0, -0.3, 0.5], nodes=2),
    jw.Noise(std=0.3, interval=0.137, nodes=[1, 2], start=0.05),
]
MODELS = {
    "short ring": lambda: jw.FHNRing(nodes=FOLDED - 1, duration=1.5, eps=0.02, J=0.12),
    "folded ring": lambda: jw.FHNRing(nodes=FOLDED, duration=1.5, eps=0.02, J=0.12),
    "uneven links": lambda: jw.FHNRing(nodes=101, duration=3, weights=RNG.uniform(0.8, 1.2, 101)),
    "uneven cells": lambda: MorrisLecar(nodes=51, current=RNG.uniform(0, 0.02, 51), duration=20),
    "signals": lambda: Integrator(leak=0.2, stimulus=SIGNALS),
    "folded signals": lambda: Integrator(nodes=50, leak=0.2, stimulus=SIGNALS),
    "driven chain": lambda: MorrisLecar(nodes=70, duration=9, stimulus=SIGNALS[:3]),
    "dense": lambda: dense(11),
    "folded dense": lambda: dense(FOLDED + 1),
    "sparse": lambda: sparse(9),
    "folded sparse": lambda: sparse(FOLDED + 3),
    "most bands": lambda: stencil(70, 16),
    "too many bands": lambda: stencil(70, 17),
    "resets": lambda: Spiking(current=RNG.uniform(0.3, 0.5, 5)),
    "folded resets": lambda: Spiking(nodes=FOLDED + 2),
    "one cell": Alone,
    "cable": lambda: jw.McKean(nodes=150, length=30, duration=8),
    "one delay": lambda: jw.FHNDelay(duration=8.4),
    "two delays": TwoDelays,
}
QUICK = {"uneven links", "resets"}
CASES = [name if name in QUICK else pytest.param(name, marks=slow) for name in MODELS]


@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives(name):
    assert_backends_agree(MODELS[name](), traces=23)


@pytest.mark.parametrize(
    "name", ["short ring", "sparse", "dense", "resets", "signals", "one delay", "two delays"]
)
@slow
def test_members_of_different_lengths_in_one_batch(name):
    model = MODELS[name]()
    durations = model.duration * np.array([1, 0.31, 0.77, -1, 0.5, 0.02, 0.9, 0.6, 0.95])

    def total(duration):
        floats = recorded("native", traces=7)(model.replace(duration=duration))
        return jnp.sin(jnp.where(jnp.isnan(floats) & (duration > 0), 0, floats)).sum()

    good = durations > 0
    for function in (total, jax.jacfwd(total), jax.grad(total)):
        together = jax.vmap(function)(durations)
        assert np.isnan(together[~good]).all()
        alone = [jax.jit(function)(duration) for duration in durations[good]]
        assert_close(together[good], np.array(alone), 1e-12)


@pytest.mark.parametrize("name", ["driven chain", "one delay"])
@slow
def test_a_run_that_is_continued(name):
    model = MODELS[name]()
    assert_backends_agree(model.continued(jw.simulate(model)).replace(duration=3.3))


@pytest.mark.parametrize("nodes", [97 * build.lanes(), 130 * build.lanes() + 1])
def test_a_long_ring_is_stepped_in_tiles(nodes):
    ring = jw.FHNRing(nodes=nodes, duration=nodes / 30, J=0.4, eps=0.02)
    native, xla = (recorded(backend)(ring) for backend in ("native", "xla"))
    assert np.isfinite(native[: 12 * nodes : 12]).all()
    assert_close(native, xla, 1e-9)
