"""Falls through the threshold, and crossings of a second level."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends import assert_backends_agree
from kernels import assert_as_native, needs_a_device, plan_for, posing

import jaxwave as jw

slow = pytest.mark.slow
KINDS = ("firing_times", "fall_times", "level_rise_times", "level_fall_times")


class Circle(jw.Lattice):
    """x = -cos(omega t)."""

    variables = ("x", "y")
    threshold = 0.5
    omega: float = 2.0
    duration: float = 10.0

    def cell(self, state, coupled, drive):
        return self.omega * state[1], -self.omega * state[0]

    def initial_state(self, key):
        return -1.0, 0.0

    def time_step(self):
        return 0.01


class Sawtooth(jw.Lattice):
    """Two ramps from 0 to 1, whose resets cut each other's long steps."""

    variables = ("v",)
    threshold = 1.0
    rate: float = (1.0, 0.93)
    duration: float = 3.6

    def coupling(self):
        return jw.Graph(weights=np.zeros((2, 2)))

    def cell(self, state, coupled, drive):
        return (self.rate,)

    def initial_state(self, key):
        return (0.0,)

    def reset(self, state):
        return (0.0,)

    def time_step(self):
        return 0.3


def on_circle(omega, level, turns=3):
    def rises_and_falls(height):
        phase, laps = jnp.arccos(-height), 2 * jnp.pi * jnp.arange(turns)
        return (laps + phase) / omega, (laps + 2 * jnp.pi - phase) / omega

    return jnp.stack([*rises_and_falls(0.5), *rises_and_falls(level)])


def found_on_circle(omega, level, **options):
    run = jw.simulate(Circle(omega=omega), level=level, max_firings=4, **options)
    return jnp.stack([getattr(run, kind)[0, :3] for kind in KINDS])


@pytest.mark.parametrize(
    "options",
    [
        {"backend": "native"},
        pytest.param({"backend": "xla"}, marks=slow),
        pytest.param({"solver": "kvaerno5", "rtol": 1e-10}, marks=slow),
        pytest.param({"solver": "split", "dt": 1e-4}, marks=slow),
        pytest.param({"solver": "tsit5", "rtol": 1e-10}, marks=slow),
    ],
)
def test_times_are_those_of_the_closed_form(options):
    # Far from the threshold, within a step of it on either side, and on it.
    for level in (-0.7, 0.499, 0.5, 0.501, 0.9):
        found = found_on_circle(2.0, level, **options)
        np.testing.assert_allclose(found, on_circle(2.0, level), atol=1e-7)


@slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    "options", [{"backend": "native"}, {"backend": "xla"}, {"solver": "kvaerno5", "rtol": 1e-10}]
)
def test_derivatives_are_those_of_the_closed_form(mode, options):
    found = jax.jit(mode(lambda x: found_on_circle(*x, **options)))
    for level in (-0.7, 0.499):
        x = jnp.array([2.0, level])
        np.testing.assert_allclose(found(x), mode(lambda x: on_circle(*x))(x), atol=2e-6)


@slow
def test_room_grows_for_a_level_that_is_crossed_more_often_than_the_threshold():
    class Quiet(Circle):
        threshold = 2.0

    run = jw.simulate(Quiet(duration=300 * np.pi), level=0.0)
    assert (run.status, run.firing_counts[0]) == (0, 0)
    assert np.isfinite(run.level_fall_times).sum() == 300
    assert jw.simulate(Quiet(), level=0.0, max_firings=2).status == jw.Status.TOO_MANY_EVENTS


@slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_nothing_after_a_reset_counts_twice_and_the_jump_is_no_fall(backend):
    periods = 1 / np.array([[1.0], [0.93]])
    for level in (0.05, 0.95, 0.99, 1.0):
        run = jw.simulate(Sawtooth(), level=level, backend=backend, max_firings=4)
        expected = periods * (level + np.arange(4))
        np.testing.assert_allclose(run.level_rise_times, np.where(expected < 3.6, expected, np.nan))
        assert np.isnan([run.fall_times, run.level_fall_times]).all()
    above = jw.simulate(Sawtooth(), level=1.01, backend=backend, max_firings=4)
    assert np.isnan(above.level_rise_times).all()


MODELS = {
    "folded": lambda: (jw.model("fhn-ring", nodes=64, duration=30), -0.3),
    "resets": lambda: (Sawtooth(), 0.95),
}


@slow
@pytest.mark.parametrize("name", MODELS)
def test_the_backends_agree(name):
    model, level = MODELS[name]()
    assert_backends_agree(model, level=level)


@slow
@pytest.mark.parametrize("name", [pytest.param(name, marks=needs_a_device) for name in MODELS])
def test_opencl_agrees(name):
    model, level = MODELS[name]()

    def plan_of(model):
        levels = (level * model.duration / MODELS[name]()[0].duration, jnp.asarray(0.1))
        return dataclasses.replace(plan_for(model), falls=True, levels=levels)

    record = assert_as_native(model, posing(), tangents=True, plan_of=plan_of)
    assert all(rises.count.any() for rises, _ in record.levels)


def test_other_kinds_and_bad_levels_are_refused():
    with pytest.raises(jw.InputError, match="in `crossings`"):
        jw.simulate(jw.model("transmission-line"), falls=True)
    with pytest.raises(jw.InputError, match="level"):
        jw.simulate(Circle(), level=np.nan)
    with pytest.raises(jw.InputError, match="level"):
        jw.simulate(Circle(), level=[0.1, 0.2])
