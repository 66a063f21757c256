"""Readouts hold for any direction, cell and unit, and tell a decaying motion from a lasting one."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import approx, sweep

import jaxwave as jw
from jaxwave.engine import door, kinds
from jaxwave.media.parameters import as_arrays
from jaxwave.media.record import Plan


class Relay(jw.Lattice):
    """Integrate-and-fire cells. A hop takes the time t at which gain (e^-t - e^-2t) = 1."""

    variables = ("v", "s")
    threshold = 1.0
    offset: int = 1
    periodic: bool = True
    gain: float = 8.0
    source: float = 0.0
    duration: float = 40.0

    def cell(self, state, coupled, drive):
        return self.gain * coupled - state[0], -2 * state[1]

    def emit(self, state):
        return state[1]

    def reset(self, state):
        return -6.0, state[1] + 1

    def coupling(self):
        return jw.Kernel(nodes=60, offsets=[self.offset], diffusive=False, periodic=self.periodic)

    def initial_state(self, key):
        return 0.0, 0.0

    def own_stimuli(self):
        return [jw.Bump(height=1.5, centre=self.source)]

    def time_step(self):
        return 0.01


RELAY_SPEED = -1 / math.log((1 + math.sqrt(0.5)) / 2)


@pytest.mark.parametrize("offset", [pytest.param(1, marks=pytest.mark.slow), -1])
def test_a_ring_of_resetting_cells(offset):
    grid = sweep(Relay(offset=offset), {"gain": [3, 8], "duration": [5, 40, 40.1]})
    assert grid.propagates.values.tolist() == [[False] * 3, [True] * 3]
    np.testing.assert_allclose(grid.speed.sel(gain=8), RELAY_SPEED, rtol=1e-3)


@pytest.mark.slow
def test_a_line_of_resetting_cells_that_is_linked_leftwards():
    grid = sweep(Relay(offset=-1, periodic=False), {"source": [59, 30, 9, 0]})
    assert grid.propagates.values.tolist() == [True, True, True, False]
    np.testing.assert_allclose(grid.speed[:3], -RELAY_SPEED, rtol=1e-6)


def test_a_chain_is_read_alike_from_either_side():
    chain = jw.FHNNetwork(weights=jw.Chain(nodes=60), J=0.3, duration=6)
    right, left = (sweep(chain, {"source": s}) for s in ([0, 5, 20, 29], [59, 54, 39, 30]))
    assert right.propagates.all()
    assert left.propagates.all()
    assert left.settled[0]
    np.testing.assert_allclose(left.speed, -right.speed, rtol=1e-9)
    np.testing.assert_allclose(
        right.speed, 15 / np.ptp(right.first_firing[0, [29, 44]].values), 1e-4
    )


@pytest.mark.slow
def test_a_stopped_wave_has_not_crossed_a_chain_by_reaching_the_end_behind_it():
    cut = jw.FHNNetwork(weights=jw.Chain(nodes=60, weights=np.arange(59) != 30), J=0.3, duration=6)
    grid = sweep(cut, {"source": [2, 57]})
    assert (grid.reached > 20).all()
    assert not grid.propagates.any()


def test_a_driven_end_is_a_source_and_no_arrival():
    chain = jw.FHNNetwork(weights=jw.Chain(nodes=20), stimulus=jw.Constant(nodes=19, start=0.02))
    grid = sweep(chain, {"J": [0, 0.3], "height": [0, 3]})
    assert grid.propagates.values.tolist() == [[False, False], [True, False]]
    assert grid.speed[1, 0] < 0


def test_an_event_line_may_be_launched_at_any_time():
    class Line(jw.EventLine):
        nodes: int = 20

        def launch(self):
            return [-100.0]

        def respond(self, heard):
            return heard[0] + 0.5

    outputs = jw.measure(Line())
    assert (outputs.propagates, outputs.speed) == (True, 2)


def test_short_gaps_repeat_only_if_they_agree():
    """These are about 1e-7, and still alternate by a large share of that."""
    line = jw.model("transmission-line", weights=[3e6, 6e6], nodes=8, start=[0, 1e-8])
    outputs = jw.measure(line)
    assert outputs.propagates
    assert not outputs.settled
    assert np.isnan(outputs.speed)


class Oscillators(jw.Lattice):
    """Small oscillations about `rest` grow at the rate `growth`, up to sqrt(growth / limit)."""

    variables = ("x", "y")
    nodes: int = 6
    growth: float = -0.01
    limit: float = 0.0
    J: float = 0.0
    kick: float = 0.0
    rest: float = 0.0
    unit: float = 1.0
    clock: float = 1.0
    turns: float = 50.0

    @property
    def threshold(self):
        return self.rest * self.unit

    def cell(self, state, coupled, drive):
        x, y = state[0] - self.threshold, state[1]
        rate = self.growth - self.limit * (x * x + y * y) / self.unit**2
        return (rate * x - y) / self.clock, (rate * y + x - self.J * coupled) / self.clock

    def coupling(self):
        return jw.Kernel(nodes=self.nodes, offsets=[1, -1], periodic=True)

    def initial_state(self, key):
        return self.threshold - self.unit * (1 + self.kick * (jnp.arange(self.nodes) == 0)), 0.0

    def time_step(self):
        return 0.05 * self.clock

    def end_time(self):
        return 2 * np.pi * self.turns * self.clock


UNITS = {"unit": [1e-7, 1e6], "clock": [1e-7, 1e6], "rest": [0, 1e6], "turns": [50.1, 50.6]}


@pytest.mark.parametrize("backend", ["native", pytest.param("xla", marks=pytest.mark.slow)])
def test_a_damped_ring_is_dead_in_any_unit(backend):
    over = {"growth": [-0.5, -0.05, -1e-3, -1e-4], **UNITS}
    grid = sweep(Oscillators(), over, backend=backend)
    assert (grid.status == 0).all()
    assert not grid.propagates.any()
    assert not grid.settled.any()


def test_a_small_oscillation_lasts_in_any_unit_and_phase():
    grid = sweep(Oscillators(growth=0.1, limit=0.1), UNITS)
    assert grid.settled.all()
    np.testing.assert_allclose(grid.period / grid.clock, 2 * np.pi, rtol=1e-6)
    # This is still sinking from an amplitude of 1 to one of 0.03.
    assert sweep(Oscillators(growth=1e-3, limit=1), UNITS).propagates.all()


@pytest.mark.slow
def test_one_cell_on_a_ring_lasts_from_its_hopf_point_on():
    grid = sweep(Oscillators(limit=1, nodes=1, turns=5000), {"growth": [-1e-5, 1e-5]})
    assert grid.propagates.values.tolist() == [False, True]


@pytest.mark.slow
def test_damped_modes_that_beat_are_dead():
    over = {"growth": [-0.3, -0.02, -3e-3], "J": [0.02, 0.3], "kick": [1, 30]}
    assert not sweep(Oscillators(nodes=24), over).propagates.any()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["tsit5", "kvaerno5"])
def test_an_adaptive_solvers_noise_is_dead(solver):
    grid = sweep(Oscillators(rest=1), {"growth": [-0.5, -0.2, -0.1, -0.01]}, solver=solver)
    assert not grid.propagates.any()


@pytest.mark.slow
def test_a_pacemaker_that_nobody_follows_is_no_wave():
    a = np.where(np.arange(20) == 10, 0.5, 1.3)
    grid = sweep(jw.FHNRing(nodes=20, J=0, a=a), {"duration": np.linspace(40, 43, 7)})
    assert (grid.status == 0).all()
    assert not grid.propagates.any()


class MackeyGlass(jw.Delay):
    variables = ("x",)
    tau: float = 4.0
    rest: float = 0.0
    unit: float = 1.0
    duration: float = 1000.0

    @property
    def threshold(self):
        return (self.rest + 1) * self.unit

    def delays(self):
        return self.tau

    def field(self, t, state, delayed):
        x, earlier = (values[0] / self.unit - self.rest for values in (state, delayed))
        return (self.unit * (0.2 * earlier / (1 + earlier**10) - 0.1 * x),)

    def history(self, t):
        return ((self.rest + 0.5) * self.unit,)

    def time_step(self):
        return 0.25


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_the_onset_of_a_delay_equation_is_its_hopf_point(backend):
    over = {"unit": [1e-7, 1, 1e6], "rest": [0, 1e3]}
    edge = sweep(MackeyGlass(), over, boundary={"tau": (1, 9)}, backend=backend)
    np.testing.assert_allclose(edge.tau, math.acos(-0.25) / math.sqrt(0.15), atol=0.01)


@pytest.mark.slow
def test_a_delay_equation_is_dead_below_its_hopf_point_and_lasts_through_chaos():
    taus = np.r_[np.linspace(1, 4.68, 47), np.linspace(4.73, 30, 80)]
    grid = sweep(MackeyGlass(), {"tau": taus, "duration": [1000, 4000]})
    np.testing.assert_array_equal(grid.propagates.T, [taus > 4.7] * 2)
    assert not grid.settled[:47].any()


@pytest.mark.slow
def test_a_damped_oscillation_has_no_wave_to_solve_for():
    assert jw.find_waves(MackeyGlass()) == []


@pytest.mark.slow
def test_the_area_of_a_loop_does_not_depend_on_the_origin():
    class Spiral(jw.Delay):
        """It nears the unit circle about (threshold, 0), too slowly for the loop to close."""

        variables = ("x", "y")
        threshold = 1e6
        duration: float = 40.0

        def delays(self):
            return 1.0

        def field(self, t, state, delayed):
            x, y = state[0] - self.threshold, state[1]
            rate = 0.1 * (1 - x * x - y * y)
            return rate * x - y, rate * y + x

        def history(self, t):
            return self.threshold - 0.9, 0.0

        def time_step(self):
            return 0.03

    assert jw.measure(Spiral()).area == approx(np.pi, rel=1e-3)


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_the_slopes_at_firings_match_scipy(backend):
    def field(t, state):
        return -0.01 * state[0] - state[1], -0.01 * state[1] + state[0]

    def fires(t, state):
        return state[0]

    fires.direction = 1
    end = 2 * np.pi * 16
    solved = solve_ivp(field, (0, end), [-1, 0], events=fires, rtol=1e-10, atol=1e-12)
    each = np.c_[np.ones(16), solved.t_events[0], solved.y_events[0][:, 1] ** 2]
    model = Oscillators(nodes=100, turns=16)
    settings = kinds.settings_for(model, kinds.Choices(backend=backend))
    record = jax.jit(door.run)(*as_arrays((model, settings)), Plan(firings=1, vigour=True), 0)
    np.testing.assert_allclose(record.firings.vigour, 100 * (each[::2] + each[1::2]), rtol=1e-4)


class Front(jw.Cable):
    """Nagumo's front, of speed sqrt(1/2) / 2."""

    variables = ("u",)
    threshold = 0.5
    length: float = 100.0
    nodes: int = 400
    source: float = 0.0
    duration: float = 100.0
    a: float = 0.25

    def reaction(self, state, above, drive):
        return (state[0] * (1 - state[0]) * (state[0] - self.a),)

    def diffusion(self):
        return 1.0

    def initial_state(self, key):
        return (jnp.where(jnp.abs(self.positions() - self.source) < 5, 1.0, 0.0),)

    def time_step(self):
        return 0.2


@pytest.mark.slow
def test_a_cable_is_read_from_any_source():
    grid = sweep(Front(), {"source": [0, 50, 100]})
    np.testing.assert_allclose(grid.speed, np.array([1, 1, -1]) * 0.5**1.5, rtol=2e-3)


@pytest.mark.slow
def test_a_wave_is_followed_across_the_seam_of_a_loop():
    # A wall behind the source lets it go only one way.
    a = np.where(np.abs(np.arange(400) - 280) < 16, 0.9, 0.25)
    outputs = jw.measure(Front(periodic=True, source=80, a=a, duration=65))
    assert outputs.speed == approx(0.5**1.5, rel=2e-3)
