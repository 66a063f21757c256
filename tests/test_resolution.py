"""The defaults follow a model's scales and edges, or the run says that they do not, and why."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends import assert_backends_agree
from scipy.integrate import solve_ivp

import jaxwave as jw
from jaxwave.cli import main

STEP = jw.Constant(amplitude=100, start=0.1, stop=0.2)
PAIR = jw.FHNNetwork(weights=[[0, 0], [1, 0]], J=0.3, height=0, duration=1, stimulus=STEP)


def test_the_step_follows_a_strong_drive():
    run = jw.simulate(PAIR)
    assert run.firing_counts[0] == 1
    # By SciPy's LSODA at 1e-10.
    assert run.firing_times[1, 0] - 0.1 == pytest.approx(0.005631, rel=1e-3)


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_firings_that_a_long_step_invents_are_a_failure(backend):
    run = jw.simulate(PAIR, dt=8.7e-4, backend=backend)
    assert run.status == jw.Status.UNRESOLVED and 0.1 <= run.failure.time < 0.2
    assert jw.simulate(PAIR, dt=3e-4, backend=backend).firing_counts[0] == 1


class Logistic(jw.Lattice):
    variables = ("x", "y")
    unit: float = 1.0
    other_unit: float = 1.0
    offset: float = 0.0
    duration: float = 12.0

    @property
    def threshold(self):
        return self.offset + self.unit / 2

    def cell(self, state, coupled, drive):
        x, y = (state[0] - self.offset) / self.unit, state[1] / self.other_unit
        return self.unit * x * (1 - x), self.other_unit * (5 * jnp.cos(40 * x) - y)

    def initial_state(self, key):
        return self.offset + self.unit / 100, 0.0


@pytest.mark.parametrize("solver", ["tsit5", pytest.param("kvaerno5", marks=pytest.mark.slow)])
def test_tolerances_follow_each_variables_unit(solver):
    def rates(t, y):
        return 5 * np.cos(40 / (1 + 99 * np.exp(-t))) - y

    y = solve_ivp(rates, (0, 12), [0], rtol=1e-11, atol=1e-11).y[0, -1]
    for unit, other, offset in [
        (1, 1, 0),
        (1e-9, 1e-9, 0),
        (1, 1e-7, 0),
        (1e-6, 1e6, 0),
        (1, 1, 1e5),
    ]:
        run = jw.simulate(Logistic(unit=unit, other_unit=other, offset=offset), solver=solver)
        assert run.firing_times[0, 0] == pytest.approx(np.log(99), rel=2e-4)
        assert run.final["y"][0] / other == pytest.approx(y, rel=2e-4)


def test_single_precision_refuses_a_large_offset():
    with jax.enable_x64(False), pytest.raises(jw.InputError, match="few digits"):
        jw.simulate(Logistic(offset=1e4))


class Echo(jw.Delay):
    variables = ("x",)
    width: float = 0.1
    at: float = -0.71
    duration: float = 1.0

    def delays(self):
        return 1.0

    def field(self, t, state, delayed):
        return (delayed[0],)

    def history(self, t):
        return (jnp.where(abs(t - self.at) < self.width / 2, 1 / self.width, 0.0),)

    def time_step(self):
        return 0.05


def end(model, **options):
    return jw.simulate(model, **options).final["x"][0]


@pytest.mark.slow
def test_a_square_pulse_in_the_history_is_found():
    for width in (0.1, 0.01, 1e-6):
        assert end(Echo(width=width)) == pytest.approx(1, rel=1e-8)
    # The pulse comes back as a ramp at 1 + at, and is summed from 2 + at on.
    value, slopes = jax.value_and_grad(end)(Echo(duration=1.9))
    np.testing.assert_allclose([value, slopes.at, slopes.width], [1.61, -1, 0], atol=1e-7)


class Bell(Echo):
    at: float = -0.51

    def history(self, t):
        return (jnp.exp(-np.pi * ((t - self.at) / self.width) ** 2) / self.width,)


@pytest.mark.slow
def test_a_history_that_the_steps_miss_is_a_failure():
    assert end(Bell(width=0.2)) == pytest.approx(1, rel=1e-5)
    run = jw.simulate(Bell(width=0.005))
    assert run.status == jw.Status.UNRESOLVED and "smaller dt" in repr(run)
    assert end(Bell(width=0.005), dt=1e-3) == pytest.approx(1, rel=1e-5)


@pytest.mark.slow
def test_declared_jumps():
    class Kinked(Echo):
        def history(self, t):
            return (jnp.maximum(t - self.at, 0),)

        def jumps(self):
            return [self.at]

    assert end(Kinked()) == pytest.approx(0.71 + 0.71**2 / 2, rel=1e-9)


class Driven(Echo):
    def field(self, t, state, delayed, drive):
        return (2 * drive - delayed[0],)

    def history(self, t):
        return (0.0,)


def step_response(t):
    """Of x' = 1 - x(t - 1)."""
    return sum(
        (-1) ** k * np.maximum(t - k, 0) ** (k + 1) / np.prod(range(1, k + 2)) for k in range(9)
    )


@pytest.mark.parametrize("backend", ["native", "xla"])
@pytest.mark.slow
def test_a_delay_equation_takes_stimuli(backend):
    for period in (1.0, 0.37, 0.004):
        train = jw.PulseTrain(period=period, width=period / 4, start=0.5)
        ages = 3.5 - np.arange(0, 3.5, period)
        expected = 2 * (step_response(ages) - step_response(ages - period / 4)).sum()
        assert end(Driven(stimulus=train, duration=4), backend=backend) == pytest.approx(expected)


@pytest.mark.slow
def test_the_edges_of_a_delay_equations_stimuli_have_derivatives():
    # The pulse ends just when its start comes back.
    model = Driven(stimulus=jw.Constant(start=0.5, stop=1.5), duration=3.2)
    (slopes,) = jax.grad(end)(model).stimulus
    rates = [(step_response(t + 1e-6) - step_response(t - 1e-6)) / 1e-6 for t in (2.7, 1.7)]
    np.testing.assert_allclose([slopes.start, slopes.stop], [-rates[0], rates[1]], rtol=1e-4)
    noisy = [jw.Noise(std=1, interval=0.13), jw.Sine(omega=3.0), jw.Bump(height=0.5)]
    assert_backends_agree(model.replace(stimulus=noisy), 1e-6, traces=7)


@pytest.mark.slow
def test_switches_in_time_need_no_declaring_but_need_room():
    class Square(Driven):
        def field(self, t, state, delayed):
            return (jnp.where(t % self.width < self.width / 100, 100.0, 0.0),)

    assert end(Square(width=0.1, duration=50)) == pytest.approx(50)
    status = jax.jit(lambda width: jw.simulate(Square(width=width)).status)
    assert [status(0.01), status(1e-4)] == [jw.Status.OK, jw.Status.HISTORY_TOO_LONG]


@pytest.mark.slow
def test_a_kick_launches_the_built_in_delay_equation():
    quiet = jw.FHNDelay(amplitude=0, duration=30)
    kicked = quiet.replace(stimulus=jw.Constant(amplitude=1, start=2, stop=2.05))
    grid = jw.sweep(kicked, {"stimulus.amplitude": [0.01, 1, 300]}, progress=False)
    assert list(grid.propagates[:2]) == [False, True] and not grid.status.any()


@pytest.mark.slow
def test_a_delay_equations_own_stimulus_and_seed_stay_its_own():
    class Own(Echo):
        seed: int = 3

        def stimulus(self, t):
            return float(np.arange(5)[self.seed])

        def field(self, t, state, delayed):
            return (self.stimulus(t),)

    class Valued(Echo):
        stimulus: float = 2.0

    assert end(Own()) == pytest.approx(3) and Valued(stimulus=4).stimulus == 4


@pytest.mark.parametrize("delays", [lambda m, t: 1 + t, lambda m: [1.0, lambda t, x: x]])
def test_a_delay_that_varies_is_refused(delays):
    with pytest.raises(jw.InputError, match="delay that varies"):
        type("Varying", (Echo,), {"delays": delays})()


EXPLODING = """
import jaxwave as jw

class Exploding(jw.Lattice):
    variables = ("x",)
    threshold = 2.0
    duration: float = 3.0

    def cell(self, state, coupled, drive):
        return (state[0] ** 2,)

    def initial_state(self, key):
        return (1.0,)

    def time_step(self):
        return 0.01
"""


@pytest.fixture
def exploding(tmp_path):
    (tmp_path / "model.py").write_text(EXPLODING)
    return f"{tmp_path / 'model.py'}:Exploding"


@pytest.mark.parametrize("solver", ["rk4", pytest.param("tsit5", marks=pytest.mark.slow)])
def test_a_failed_run_says_how_far_it_got(exploding, solver):
    run = jw.simulate(jw.model(exploding), traces=31, solver=solver)
    failure = run.failure
    assert run.status == jw.Status.DIVERGED and np.isnan(run.traces["x"]).all()
    # It is 1 / (1 - t).
    assert failure.time == pytest.approx(1, abs=0.03) and failure.steps >= 100
    assert failure.firing_times[0, 0] == pytest.approx(0.5, rel=1e-5)
    np.testing.assert_allclose(failure.traces["x"][:9, 0], 1 / (1 - failure.times[:9]), 1e-4)
    assert failure.times[-1] <= failure.time
    assert jw.simulate(run.model.replace(duration=0.9), traces=31, solver=solver).failure is None


@pytest.mark.slow
def test_so_does_a_delay_equation():
    class Exploding(Bell):
        def field(self, t, state, delayed):
            return (1 + state[0] ** 2,)

    failure = jw.simulate(Exploding(duration=3), traces=7).failure
    assert np.pi / 2 - 0.07 < failure.time < np.pi / 2 and failure.steps == failure.time * 32
    np.testing.assert_allclose(failure.traces["x"][:3, 0], np.tan([0, 0.5, 1]), atol=1e-6)


def test_so_does_the_command(exploding, tmp_path, capsys):
    with pytest.raises(SystemExit) as exit:
        main(["run", exploding, "--json", "--plot", str(tmp_path / "run.png")])
    out, err = capsys.readouterr()
    assert exit.value.code == 1 and "It reached t = 1.0" in err and (tmp_path / "run.png").exists()
    assert json.loads(out)["failure"]["firing_times"] == [[pytest.approx(0.5)]]
