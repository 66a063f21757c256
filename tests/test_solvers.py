"""Accuracy, statuses and what a run records."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Blowup, Integrator, sweep

import jaxwave as jw
from jaxwave.engine.xla.crossing import rising_root
from jaxwave.observe.correlation import lagged_correlation

RING = jw.FHNRing(nodes=100, J=0.2, duration=8)
OSCILLATOR = Integrator(duration=20, stimulus=jw.Sine(amplitude=3, omega=3))


def oscillator_firings(duration):
    """x = 1 - cos(3t) rises through 1 at these times."""
    return np.arange(np.pi / 6, duration, 2 * np.pi / 3)


def test_rk4_has_order_four_in_firing_times():
    def firings(dt):
        return jw.simulate(RING.replace(duration=1), dt=dt).firing_times[:, 0]

    exact = firings(2.5e-5)
    errors = [np.nanmax(np.abs(firings(dt) - exact)) for dt in (8e-4, 4e-4, 2e-4)]
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 4, atol=0.25)


@pytest.mark.parametrize("solver", ["tsit5", "dopri8", diffrax.Dopri5()], ids=str)
def test_adaptive_solvers_reach_the_reference_period(solver):
    outputs = jw.measure(RING.replace(duration=60), solver=solver)
    np.testing.assert_allclose(outputs.period, 3.291319, rtol=1e-6)


@pytest.mark.parametrize(
    ("solver", "tolerance"), [("rk4", 1e-5), ("tsit5", 1e-7), ("bosh3", 1e-6), ("heun", 1e-5)]
)
def test_firings_and_traces_between_steps(solver, tolerance):
    options = {} if solver == "rk4" else {"rtol": 1e-9 if solver != "heun" else 1e-7}
    run = jw.simulate(OSCILLATOR, traces=1234, solver=solver, **options)
    expected = oscillator_firings(20)
    assert run.firing_counts.tolist() == [len(expected), 0, 0]
    np.testing.assert_allclose(run.firing_times[0, : len(expected)], expected, atol=tolerance)
    np.testing.assert_allclose(run.times, np.linspace(0, 20, 1234), atol=1e-12)
    np.testing.assert_allclose(run.traces["x"][:, 0], 1 - np.cos(3 * run.times), atol=2 * tolerance)


def test_keeping_traces_does_not_change_a_run():
    bare = jw.simulate(OSCILLATOR)
    traced = jw.simulate(OSCILLATOR, traces=5000, trace_nodes=[0], trace_span=(3, 7))
    assert bare.traces is None
    assert traced.traces["x"].shape == (5000, 1)
    np.testing.assert_allclose(traced.firing_times, bare.firing_times, rtol=1e-14)


def test_room_for_firings_grows_outside_jit_and_overflows_inside():
    long = OSCILLATOR.replace(duration=700)
    expected = oscillator_firings(700)
    np.testing.assert_allclose(
        jw.simulate(long).firing_times[0, : len(expected)], expected, atol=1e-4
    )
    cramped = jax.jit(jw.simulate)(long)
    assert cramped.status == jw.Status.TOO_MANY_EVENTS
    assert np.isnan(cramped.firing_times).all()


@pytest.mark.parametrize("solver", ["rk4", "tsit5"])
def test_divergence_is_a_status(solver):
    grid = sweep(Blowup(), {"leak": [0.15, 5.0]}, solver=solver)
    assert grid.status.values.tolist() == [jw.Status.OK, jw.Status.DIVERGED]
    np.testing.assert_allclose(grid.first_firing[0], 1 / 0.15, rtol=1e-6)
    assert np.isnan(grid.first_firing[1]).all()
    assert np.isnan(grid.reached[1])


def test_running_out_of_steps_is_another_status():
    outputs = jw.measure(RING.replace(duration=30), solver="tsit5", max_steps=50)
    assert outputs.status == jw.Status.OUT_OF_STEPS
    assert np.isnan(outputs.speed)
    assert not outputs.propagates


@pytest.mark.parametrize("backend", ["xla", "native"])
def test_edges_that_use_up_the_steps_are_noticed(backend):
    pulses = Integrator(stimulus=jw.PulseTrain(period=0.13, width=0.01))
    assert sweep(pulses, backend=backend, max_steps=200).status == jw.Status.OUT_OF_STEPS
    assert sweep(pulses, backend=backend, max_steps=400).status == jw.Status.OK


def test_settled_needs_two_laps_that_agree():
    grid = sweep(RING, {"duration": [5, 60]})
    assert grid.propagates.all()
    assert grid.settled.values.tolist() == [False, True]


@pytest.mark.slow
def test_a_reading_that_would_miss_firings_is_refused():
    # One node oscillates on its own while the rest are silent, which is no wave.
    lone = RING.replace(a=np.where(np.arange(100) == 50, 0.5, 1.3), J=0.0)
    durations = {"duration": np.linspace(60, 62, 8)}
    assert not sweep(lone, durations).propagates.any()
    # If they have all fired once, its firings are read, and are more than are kept.
    grid = sweep(lone.replace(stimulus=jw.Bump(height=2, centre=50, width=100)), durations)
    assert (grid.status == jw.Status.TOO_MANY_EVENTS).any()
    assert np.isnan(grid.speed).all()


def test_roots_of_random_cubics():
    rng = np.random.default_rng(0)
    root, centre, spread = rng.random(500), rng.normal(size=500), rng.uniform(0.01, 1, 500)
    # (x - root) ((x - centre)^2 + spread)
    square = centre**2 + spread
    cubic = [-root * square, square + 2 * root * centre, -2 * centre - root, np.ones(500)]
    np.testing.assert_allclose(rising_root(list(map(jnp.asarray, cubic))), root, atol=1e-12)


@pytest.mark.parametrize("spike", [0, 1e6])
def test_lagged_correlation_is_pearsons_on_the_overlap(spike):
    x, y = 5 + 1e-3 * np.random.default_rng(3).normal(size=(2, 300))
    y[:3] += spike
    expected = [
        np.corrcoef(x[max(0, -lag) : 300 - max(0, lag)], y[max(0, lag) : 300 - max(0, -lag)])[0, 1]
        for lag in range(-80, 81)
    ]
    got = lagged_correlation(jnp.asarray(x), jnp.asarray(y), 80)
    np.testing.assert_allclose(got, expected, atol=1e-6 if spike else 1e-12)


def test_a_far_end_at_rest_has_no_correlation():
    outputs = sweep(jw.FHNChain(I_ext=0.05, D=0.0, realizations=2))
    assert outputs.status == 0
    assert np.isnan(outputs.c_max)
    assert outputs.far_range < 1e-14
    assert not outputs.propagates


@pytest.mark.parametrize(
    ("name", "model"),
    [("RK4", jw.FHNRing), ("Split", jw.FHNRing), ("Euler", jw.Barkley)],
)
@pytest.mark.native
def test_a_solver_object_is_not_taken_for_the_compiled_scheme_of_its_name(name, model):
    solver = type(name, (diffrax.Heun,), {})()
    chosen = jw.backend_for(model(), solver=solver)
    assert chosen.name == "xla" and f"not {name.lower()} from diffrax" in chosen.reason
