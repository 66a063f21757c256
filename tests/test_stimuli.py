"""Each signal, integrated by a cell whose solution is its integral."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from support import Integrator, assert_same, sweep

import jaxwave as jw
from jaxwave.media.sine import sine

TIMES = np.array([0.0, 0.31, 0.5, 1.77, 2.0, 3.3, 6.1])
VALUES = np.array([1.0, -0.4, 2.0, 0.3, 0.9, 1.5, 0.2])

# The signal, what it should be, and where that jumps. No jump lies on a step.
SIGNALS = {
    "sine": (
        jw.Sine(amplitude=2, omega=1.3, phase=0.2, start=0.123, stop=7.777),
        lambda t: 2 * np.sin(1.3 * t + 0.2) * (0.123 <= t < 7.777),
        [0.123, 7.777],
    ),
    "sum": (
        jw.Sine(amplitude=[1, 0.5], omega=[0.7, 2.1]),
        lambda t: np.sin(0.7 * t) + 0.5 * np.sin(2.1 * t),
        [],
    ),
    "chirp": (
        jw.Chirp(omega=0.5, omega_end=2.5, start=1.01, stop=9.01),
        lambda t: np.sin(0.5 * (t - 1.01) + (t - 1.01) ** 2 / 8) * (1.01 <= t < 9.01),
        [1.01, 9.01],
    ),
    "pulses": (
        jw.PulseTrain(amplitude=30, period=1.37, width=0.013, start=0.21),
        lambda t: 30.0 * (t >= 0.21 and (t - 0.21) % 1.37 < 0.013),
        [0.21 + 1.37 * k + width for k in range(8) for width in (0, 0.013)],
    ),
    "recorded": (
        jw.Recorded(times=TIMES, values=VALUES, start=0.77, amplitude=0.5),
        lambda t: 0.5 * np.interp(t - 0.77, TIMES, VALUES, left=0, right=0),
        TIMES + 0.77,
    ),
}


@pytest.mark.parametrize("name", SIGNALS)
def test_signal(name):
    signal, expected, jumps = SIGNALS[name]
    model = Integrator(stimulus=signal.replace(nodes=[0, 2]))
    integral = quad(expected, 0, 10, points=jumps, limit=200)[0]
    for options in ({}, {"rtol": 1e-9}):
        run = jw.simulate(model, **options)
        np.testing.assert_allclose(run.final["x"], [integral, 0, integral], atol=1e-7)
    native = sweep(model, backend="native")
    assert native.reached == 2
    assert_same(jw.measure(model), native)


def noisy(std=2.0, **parameters):
    return Integrator(nodes=400, stimulus=jw.Noise(std=std, nodes=range(400)), **parameters)


def test_noise_is_a_wiener_process_of_the_stated_strength():
    path = jw.simulate(noisy(), traces=1001).traces["x"]
    draws = np.diff(path, axis=0) / 0.01 / 2
    assert abs(draws.mean()) < 0.005
    assert abs(draws.std() - 1) < 0.005
    assert abs((draws**4).mean() - 3) < 0.05
    assert abs((draws[1:] * draws[:-1]).mean()) < 0.005
    assert abs((draws[:, 1:] * draws[:, :-1]).mean()) < 0.005


def test_noise_depends_on_seed_and_realization_but_not_on_the_step():
    def final(model, **options):
        return jw.simulate(model, **options).final["x"]

    reference = final(noisy())
    for options in ({"dt": 0.003}, {"dt": 0.05}, {"solver": "bosh3"}):
        np.testing.assert_allclose(final(noisy(), **options), reference, atol=1e-10)
    for other in (final(noisy(seed=1)), final(noisy(), realization=1)):
        assert abs(np.corrcoef(reference, other)[0, 1]) < 0.2


def test_stimuli_add():
    one, two = SIGNALS["sine"][0], SIGNALS["pulses"][0].replace(nodes=[0, 1])
    both = Integrator(stimulus=[one, two, jw.Bump(height=0.25, centre=2)])
    parts = [jw.simulate(Integrator(stimulus=part)).final["x"] for part in (one, two)]
    expected = sum(parts) + np.array([0, 0, 0.25])
    np.testing.assert_allclose(jw.simulate(both).final["x"], expected, atol=1e-7)


def test_two_pulses_on_a_ring_behave_as_one_on_half_of_it():
    second = jw.Bump(height=2, centre=0, width=5)
    outputs = sweep(jw.FHNRing(nodes=500, stimulus=second))
    np.testing.assert_allclose(outputs.period, 3.35753, rtol=1e-5)


def test_sine_is_exact_to_the_rounding_of_its_angle():
    angles = np.random.default_rng(0).uniform(-1, 1, 5000) * np.logspace(-8, 6, 5000)
    error = np.abs(sine(jnp.asarray(angles)) - np.sin(angles))
    assert (error <= 1e-15 * np.abs(angles)).all()
