"""Cells that jump when they fire."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Integrator, approx, difference, sweep

import jaxwave as jw

# Two independent integrators agree on these to the digits given.
SPIKES = [
    (jw.AdExNeuron(), [11.79157, 25.37606, 41.19621, 59.77566, 81.64406, 107.14628, 136.17445]),
    (
        jw.AdExNeuron(I=800, V_r=-47.4),
        [17.71952, 19.86684, 22.41234, 25.62751, 30.39541, 156.00054],
    ),
    (jw.PWLAdExNeuron(), [18.91475, 40.41785, 65.01647, 93.22072, 125.38474, 161.45250]),
]


class Leaky(Integrator):
    current: float = 2.0
    floor: float = 0.0

    def cell(self, state, coupled, drive):
        return (self.current - state[0],)

    def reset(self, state):
        return (self.floor,)


@pytest.mark.parametrize(("model", "expected"), SPIKES, ids=["adapting", "bursting", "linear"])
def test_spike_times(model, expected):
    times = jw.simulate(model).firing_times[0, : len(expected)]
    np.testing.assert_allclose(times, expected, atol=6e-6, rtol=0)


def test_a_high_peak_a_sharp_onset_and_no_spike():
    grid = sweep(jw.AdExNeuron(V_peak=20), {"Delta_T": [2, 0.05], "I": [1000, 100]})
    assert (grid.status == 0).all()
    assert grid.last_spike[0, 0] == approx(168.07099, abs=1e-4)
    assert grid.spike_count[1, 0] > 5
    assert (grid.spike_count[:, 1] == 0).all()
    assert np.isnan(grid.first_spike[:, 1]).all()


@pytest.mark.slow
def test_derivatives_pass_through_resets():
    neuron = jw.AdExNeuron()
    slopes = jax.grad(lambda model: jw.measure(model).last_spike)(neuron)
    for name in ("I", "b", "V_r", "Delta_T"):

        def last(value, name=name):
            return jw.measure(neuron.replace(**{name: value})).last_spike

        expected = difference(last, getattr(neuron, name), 1e-3)
        assert getattr(slopes, name) == approx(expected, rel=1e-4)


@pytest.mark.parametrize("solver", ["rk4", "kvaerno5"])
def test_nodes_reset_on_their_own_or_together(solver):
    current = np.array([2.0, 2.0, 3.1])
    run = jw.simulate(Leaky(current=current), solver=solver, traces=500)
    periods = np.log(current / (current - 1))
    np.testing.assert_allclose(run.firing_times[:, :12], np.outer(periods, np.arange(1, 13)), 1e-6)
    exact = current * (1 - jnp.exp(-(run.times[:, None] % periods)))
    np.testing.assert_allclose(run.traces["x"], exact, atol=1e-5)


@pytest.mark.native
def test_a_reset_that_stays_above_the_threshold_fails():
    grid = sweep(Leaky(), {"floor": [0.5, 1.5]})
    assert grid.attrs["backend"] == "native"
    assert grid.status.values.tolist() == [jw.Status.OK, jw.Status.DIVERGED]
