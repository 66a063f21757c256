"""Estimated errors, against closed forms."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from support import Blowup, assert_identical, sweep

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.runs.accuracy import doubts, with_errors
from jaxwave.runs.meshes import halved

slow = pytest.mark.slow


class Nagumo(jw.Cable):
    """It starts on its front, whose speed is (1 - 2 a) / sqrt(2)."""

    variables = ("u",)
    threshold = 0.5

    a: float = 0.2
    length: float = 100.0
    nodes: int = 100
    duration: float = 140.0

    def reaction(self, state, above, drive):
        (u,) = state
        return (u * (1 - u) * (u - self.a) + drive,)

    def diffusion(self):
        return 1.0

    def initial_state(self, key):
        return (1 / (1 + jnp.exp((self.positions() - 15) / np.sqrt(2))),)

    def time_step(self):
        return 0.5


class Leaky(jw.Lattice):
    """It fires every log(current / (current - 1))."""

    variables = ("u",)
    threshold = 1.0

    current: float = 2.0
    duration: float = 3.0

    def cell(self, state, coupled, drive):
        return (self.current - state[0],)

    def reset(self, state):
        return (0.0,)

    def initial_state(self, key):
        return (0.0,)

    def time_step(self):
        return 0.25


class Sinusoid(jw.Delay):
    """x' = -pi x(t - tau) / (2 tau), whose period is 4 tau."""

    variables = ("x",)

    tau: float = 1.0
    duration: float = 40.0

    def delays(self):
        return self.tau

    def field(self, t, state, delayed):
        return (-np.pi / (2 * self.tau) * delayed[0],)

    def history(self, t):
        return (jnp.cos(np.pi / 2 * t / self.tau),)

    def time_step(self):
        return 1.0


class Relay(jw.EventLine):
    nodes: int = 50
    current: float = 2.0

    def launch(self):
        return [0.0]

    def respond(self, heard):
        return heard[0] - jnp.log1p(-1 / self.current)


def assert_honest(outputs, name, truth, slack=10):
    """The true error is within three times the estimate, which is not far too large either."""
    wrong, estimate = (
        np.abs(np.asarray(outputs[name]) - truth),
        np.asarray(outputs[f"{name}_error"]),
    )
    assert np.all(wrong <= 3 * estimate), (wrong, estimate)
    assert np.all(estimate <= slack * wrong + 1e-11), (wrong, estimate)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"dt": 0.3, "backend": "xla"}, marks=slow),
        pytest.param({"solver": "tsit5", "rtol": 1e-3}, marks=slow),
        pytest.param({"solver": "kvaerno5"}, marks=slow),
    ],
    ids=str,
)
def test_a_nagumo_front(options):
    for a in (0.1, 0.2, 0.3):
        outputs = jw.measure(Nagumo(a=a), errors=True, **options)
        assert_honest(outputs, "speed", (1 - 2 * a) / np.sqrt(2))
        assert outputs.finer_status == 0 and outputs.propagates_error == 0
        assert np.isnan(outputs.width_error)


@slow
@pytest.mark.parametrize("nodes", [300, 1200])
def test_a_mckean_front(nodes):
    a = np.array([0.1, 0.2, 0.3, 0.4])
    grid = sweep(jw.McKean(b=0, nodes=nodes, duration=200), {"a": a}, errors=True)
    assert_honest(grid, "speed", (1 - 2 * a) / np.sqrt(a * (1 - a)))


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"solver": "tsit5", "rtol": 1e-4}, marks=slow),
        pytest.param({"solver": "heun", "rtol": 1e-3}, marks=slow),
        pytest.param({"solver": "kvaerno3", "rtol": 1e-4}, marks=slow),
        pytest.param({"solver": "dopri8", "dt": 0.5}, marks=slow),
    ],
    ids=str,
)
def test_an_integrate_and_fire_cell(options):
    currents = np.linspace(1.2, 3, 30)
    grid = sweep(Leaky(), {"current": currents}, errors=True, **options)
    interval = np.log(currents / (currents - 1))
    assert_honest(grid, "first_spike", interval, slack=100)
    assert_honest(grid, "last_spike", interval * (3 // interval), slack=100)
    assert not grid.spike_count_error.any()


@slow
def test_a_delay_equation():
    taus = np.array([0.5, 1.0, 2.1])
    assert_honest(sweep(Sinusoid(), {"tau": taus}, errors=True), "period", 4 * taus)
    assert_honest(jw.measure(Sinusoid(), errors=True), "period", 4)


def test_an_event_line_has_only_rounding():
    outputs = jw.measure(Relay(), errors=True)
    assert_honest(outputs, "speed", 1 / np.log(2))
    assert_honest(outputs, "first_firing", np.log(2) * np.arange(1, 51), slack=1e3)


@slow
def test_the_outputs_and_their_derivatives_are_those_of_the_plain_run():
    def speed(a):
        outputs = jw.measure(Nagumo(a=a), errors=True)
        return outputs.speed, outputs

    plain = jax.value_and_grad(lambda a: jw.measure(Nagumo(a=a)).speed)(0.2)
    for transform in (lambda f: f, jax.jit):
        (value, outputs), slope = transform(jax.value_and_grad(speed, has_aux=True))(0.2)
        np.testing.assert_allclose([value, slope], plain, rtol=1e-12)
        assert_honest(outputs, "speed", 0.6 / np.sqrt(2))


@slow
def test_gradients_boundaries_and_realizations_have_errors():
    grid = sweep(Nagumo(), {"a": [0.2, 0.3]}, gradient="speed", errors=True)
    assert_honest(grid, "dspeed_da", -np.sqrt(2))

    class Pair(Leaky):
        def coupling(self):
            return jw.Chain(nodes=2)

    # It fires within the run if current > 1 / (1 - exp(-3)).
    edge = sweep(Pair(), boundary={"current": (1.0, 2.0)}, tolerance=1e-8, errors=True)
    assert_honest(edge, "current", 1 / (1 - np.exp(-3)))

    chain = jw.FHNChain(nodes=4, realizations=3, t_in=5, window_start=20, window=20)
    grid, outputs = sweep(chain, {"D": [0.04]}, errors=True), jw.measure(chain, errors=True)
    exact = jw.measure(chain, dt=5e-4)
    for found in (grid, outputs):
        assert_honest(found, "far_range", exact.far_range)


def test_a_finer_run_that_fails_gives_no_estimate():
    # x passes through infinity at 2, which one long step does not see.
    silent = type("Silent", (Blowup,), {"threshold": -1e9})
    outputs = jw.measure(silent(leak=1, duration=5), dt=5, errors=True)
    assert outputs.status == 0 and outputs.finer_status == jw.Status.DIVERGED
    assert np.isnan(outputs.first_firing_error).all() and np.isnan(outputs.propagates_error)
    assert doubts(outputs) == {"a finer run failed: diverged": 1}


def test_a_finer_run_that_disagrees_gives_no_estimate():
    def run(propagates, settled, width):
        values = {
            "propagates": propagates,
            "settled": settled,
            "width": width,
            "reached": [4.0] * 3,
        }
        return {k: np.array(v) for k, v in (values | {"status": [0, 0, 0]}).items()}

    own = run([True] * 3, [True] * 3, [2.0, 2.0, np.nan])
    found = with_errors([own, run([False, True, True], [True, False, True], [2.0, 2.3, 1.0])], 4)
    np.testing.assert_array_equal(found["propagates_error"], [1, 0, 0])
    np.testing.assert_array_equal(found["settled_error"], [0, 1, 0])
    np.testing.assert_allclose(found["width_error"], [np.inf, 0.4, np.inf])
    np.testing.assert_array_equal(found["reached_error"], [np.inf, 0, 0])


def test_what_is_given_for_a_cell_holds_for_its_halves():
    stimuli = [jw.Constant(nodes=[0, 3]), jw.Bump(height=1, centre=2.2)]
    stimuli += [jw.Bump(height=2, centre=4, width=1.5)]
    values = np.linspace(0.1, 0.3, 8)
    fine = halved(Nagumo(nodes=8, length=8, a=values, start_state=[values], stimulus=stimuli))
    np.testing.assert_array_equal([fine.a, fine.start_state[0]], [np.repeat(values, 2)] * 2)
    assert fine.signals()[0].nodes.array.tolist() == [0, 1, 6, 7]
    x = fine.positions()
    np.testing.assert_allclose(
        sum(bump.profile(16, False) for bump in fine.bumps()),
        ((x > 2) & (x < 3)) + 2 * np.exp(-0.5 * ((x - 4.5) / 1.5) ** 2),
    )


@slow
def test_a_cable_with_values_a_start_and_a_stimulus_for_each_cell():
    a = np.where(np.arange(100) < 30, 0.1, 0.25)
    kick = jw.Constant(nodes=range(8), stop=2, amplitude=0.5)
    cable = Nagumo(a=a, start_state=np.zeros((1, 100)), stimulus=kick, duration=220)
    assert_honest(jw.measure(cable, errors=True), "speed", 0.5 / np.sqrt(2))


@pytest.mark.parametrize(
    ("members", "values", "cause"),
    [
        ({}, {"stimulus": jw.Noise(std=0.1)}, "Noise"),
        ({"own_stimuli": lambda self: [jw.Bump(height=1, width=5)]}, {}, "Bump in own_stimuli"),
        ({"own_stimuli": lambda self: [jw.Constant()]}, {}, "Constant in own_stimuli"),
        ({"initial_state": lambda self, key: (np.arange(self.nodes) < 9,)}, {}, "initial_state"),
        ({"initial_state": lambda self, key: (np.zeros(100),)}, {}, "do not fit 200 nodes"),
    ],
)
def test_a_cable_that_is_given_in_cells_is_refused(members, values, cause):
    cable = type(Nagumo)("InCells", (Nagumo,), members)(**values)
    for call in (jw.measure, sweep):
        with pytest.raises(jw.InputError, match=cause):
            call(cable, errors=True)


def test_other_bad_requests_are_refused():
    with pytest.raises(jw.InputError, match="errors must be true or false"):
        jw.measure(Leaky(), errors="yes")
    with pytest.raises(jw.InputError, match="rtol must be at least"):
        jw.measure(Leaky(), rtol=3e-15, errors=True)


def test_stores_tables_and_json_hold_the_errors(tmp_path, capsys):
    def printed(line):
        with pytest.raises(SystemExit) as exit:
            main(line.split())
        assert exit.value.code == 0
        return capsys.readouterr().out

    line, store = "transmission-line weights=2.3 nodes=12", tmp_path / "s.zarr"
    assert 0 < json.loads(printed(f"run {line} --errors --json"))["speed_error"] < 1e-12
    assert printed(f"run {line} --errors").split()[:3] == ["output", "value", "error"]
    assert "speed_error" in printed(f"sweep {line} --over support=9,10 --errors --out {store}")
    model, over = jw.TransmissionLine(weights=2.3, nodes=12), {"support": [9, 10]}
    assert_identical(xr.open_zarr(store).load(), sweep(model, over, errors=True))
    with pytest.raises(jw.InputError, match="setting errors"):
        sweep(model, over, store=store)
