"""The split solver: its order, its exact gates, its switches, and both backends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends import assert_backends_agree
from membranes import Axon, Buffered, Crossed, Relay, Schaeffer, by_scipy
from support import OUTSIDE

import jaxwave as jw
from jaxwave.engine.xla.lattice.split.kinetics import Kinetics
from jaxwave.engine.xla.lattice.split.sparse import Factors
from jaxwave.engine.xla.lattice.system import System

slow = pytest.mark.slow


def split(model, dt, **options):
    return jw.simulate(model, solver="split", dt=dt, **options)


def roles(model):
    found = Kinetics.of(System.of(model, 0), 0.1).roles
    return [[model.variables[k] for k in group] for group in (found.gates, found.others)]


def test_gates_are_found_in_the_traced_cell():
    assert roles(Axon(nodes=8)) == [["m", "h", "n"], []]
    assert roles(Buffered()) == [["m", "h", "n"], ["free", "bound", "q"]]
    assert roles(Schaeffer()) == [["h"], []]
    assert roles(Crossed()) == [[], ["w"]]


@pytest.mark.parametrize(
    ("model", "edges", "dt", "error"),
    [
        (Axon(nodes=25, length=0.5, duration=2), (), 0.02, 0.5),
        pytest.param(Buffered(), (1.013, 12.507), 0.02, 1e-4, marks=slow),
        pytest.param(Schaeffer(), (1,), 0.025, 3e-5, marks=slow),
        pytest.param(Relay(), (), 0.02, 2e-4, marks=slow),
        pytest.param(Crossed(), (0.513,), 0.01, 3e-4, marks=slow),
        pytest.param(Crossed(periodic=True, duration=3), (0.513,), 0.005, 6e-4, marks=slow),
    ],
    ids=lambda x: getattr(x, "title", str)(),
)
def test_it_is_of_second_order(model, edges, dt, error):
    exact = by_scipy(model, edges)[0]
    coarse, fine = (np.abs(split(model, h).end_state - exact).max() for h in (dt, dt / 4))
    assert coarse < error
    assert 12 < coarse / fine < 24


class Clamped(jw.Lattice):
    variables = ("V", "x", "y")
    duration: float = 3.0
    rate: float = 2.0

    def cell(self, state, coupled, drive):
        V, x, _ = state
        return 0.0, (jax.nn.sigmoid(V) - x) * self.rate, V

    def initial_state(self, key):
        return -1.0, 1.0, 0.0


@pytest.mark.parametrize("backend", ["native", pytest.param("xla", marks=slow)])
def test_a_gate_is_exact_at_any_step_and_rate(backend):
    for rate in (0.0, 1e-6, 1e-4, 0.7, 1e9, -2.0):
        run = split(Clamped(rate=rate), 0.7, backend=backend)
        steady = 1 / (1 + np.e)
        expected = [-1, steady + (1 - steady) * np.exp(-3 * rate), -3]
        np.testing.assert_allclose(run.end_state[:, 0], expected, rtol=1e-13)


class Markov(jw.Lattice):
    """A channel with three states, whose rates are a million times the step's."""

    variables = ("V", "closed", "open", "inactive")
    duration: float = 5.0

    def cell(self, state, coupled, drive):
        V, closed, opened, inactive = state
        opens = 1e8 * (jnp.exp(V) * closed - opened)
        inactivates = opened - 0.1 * inactive
        return opened - V, -opens, opens - inactivates, inactivates

    def initial_state(self, key):
        return -1.0, 1.0, 0.0, 0.0


@slow
def test_a_stiff_markov_chain_keeps_its_total():
    end = split(Markov(), 0.01).end_state[:, 0]
    assert float(end[1:].sum()) == pytest.approx(1, abs=1e-9)
    exact = jw.simulate(Markov(), solver="kvaerno5").end_state[:, 0]
    np.testing.assert_allclose(end, exact, atol=1e-3)


class Nagumo(jw.Cable):
    variables = ("u",)
    threshold = 0.5
    length: float = 60.0
    nodes: int = 3000
    duration: float = 80.0
    a: float = 0.2

    def reaction(self, state, above, drive):
        return (state[0] * (1 - state[0]) * (state[0] - self.a),)

    def diffusion(self):
        return 1.0

    def time_step(self):
        return 0.4

    def initial_state(self, key):
        return (jnp.where(self.positions() < 10, 1.0, 0.0),)


@slow
def test_a_rough_start_on_a_fine_mesh_does_not_ring():
    assert jw.simulate(Nagumo(), solver="split").firing_counts.max() == 1
    speed, slope = jax.value_and_grad(lambda a: jw.measure(Nagumo(a=a), solver="split").speed)(0.2)
    assert float(speed) == pytest.approx(0.6 / np.sqrt(2), rel=5e-4)
    assert float(slope) == pytest.approx(-np.sqrt(2), rel=2e-3)


@slow
@pytest.mark.parametrize(
    ("model", "edges", "dt", "name", "tolerance"),
    [
        (Schaeffer(), (1,), 0.025, "tau_in", 1e-3),
        (Schaeffer(), (1,), 0.025, "gate", 1e-3),
        (Buffered(), (1.013, 12.507), 0.01, "g_Na", 1e-3),
        # Where a variable's own rate jumps, the derivative is of first order.
        (Relay(), (), 0.002, "a", 3e-3),
    ],
)
def test_derivatives_see_the_switches(model, edges, dt, name, tolerance):
    def ours(value):
        run = split(model.replace(**{name: value}), dt)
        return jnp.stack([run.firing_times[-1, 0], run.end_state[-1, -1]])

    def theirs(value):
        end, firing = by_scipy(model.replace(**{name: value}), edges)
        return np.array([firing, end[-1, -1]])

    value = float(getattr(model, name))
    expected = (theirs(1.001 * value) - theirs(0.999 * value)) / (0.002 * value)
    np.testing.assert_allclose(jax.jacrev(ours)(value), expected, rtol=tolerance)


class Guarded(jw.Lattice):
    """Switches that make no jump, beside functions that are not defined on their other side."""

    variables = ("v", "x")
    threshold = 0.5
    duration: float = 2.0
    k: float = 1.0
    floor: float = 0.0

    def cell(self, state, coupled, drive):
        v, x = state
        near = jnp.abs(v - 0.3) < 1e-6
        safe = jnp.where(near, 1.0, v - 0.3)
        clipped = jnp.where(x > self.floor, x, self.floor)
        return self.k * (1 - v), jnp.where(near, 1.0, safe / jnp.expm1(safe)) - jnp.sqrt(clipped)

    def initial_state(self, key):
        return 0.0, 1.0


@slow
def test_guards_are_not_taken_for_jumps():
    def end(p):
        return split(Guarded(k=p[0], floor=p[1]), 0.005).end_state[1, 0]

    exact = [by_scipy(Guarded(k=k))[0][1, 0] for k in (0.999, 1.001)]
    value, slopes = jax.value_and_grad(end)(np.array([1.0, 0.0]))
    assert float(value) == pytest.approx(np.mean(exact), rel=1e-5)
    np.testing.assert_allclose(slopes, [np.diff(exact)[0] / 0.002, 0], atol=1e-5)


class Edged(Guarded):
    def cell(self, state, coupled, drive):
        above, v = state[0] > 1, state[0]
        return self.k, jnp.where(above, jnp.arccosh(jnp.where(above, v, 2.0)) ** 3, 0.0)


@slow
def test_a_switch_on_the_edge_of_a_domain():
    slope = jax.grad(lambda k: split(Edged(k=k), 0.015).end_state[1, 0])(1.0)
    u = np.arccosh(2)
    area = (u**3 + 6 * u) * np.cosh(u) - (3 * u**2 + 6) * np.sinh(u)
    assert float(slope) == pytest.approx(2 * u**3 - area, rel=1e-3)


class Stepped(Guarded):
    def cell(self, state, coupled, drive):
        return self.k * (1 - state[0]), jnp.floor(4 * state[0])


@slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_jump_that_is_not_located_has_no_derivative(backend):
    with pytest.raises(jw.InputError, match="not a comparison of one variable with a value"):
        jax.grad(lambda k: split(Stepped(k=k), 0.01, backend=backend).end_state[1, 0])(1.0)


PULSES = jw.PulseTrain(amplitude=0.3, period=2.513, width=0.771, nodes=[0, 9])


@slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        # Lanes that are all full, and some that are a node short; and too few nodes to fold.
        (Schaeffer(nodes=48, stimulus=PULSES), {"traces": 9, "level": 0.2}),
        (Schaeffer(nodes=51, periodic=True), {}),
        (Schaeffer(nodes=11, length=1.0, periodic=True), {"traces": 9, "trace_nodes": [10]}),
        (Crossed(nodes=53, gain=np.linspace(1, 1.2, 53)), {"traces": 7}),
        (Crossed(nodes=14, periodic=True), {}),
        (Buffered(), {"traces": 11}),
        (Relay(), {}),
    ],
)
def test_the_backends_agree(model, options):
    assert_backends_agree(model, solver="split", dt=0.0313, **options)


@slow
@pytest.mark.parametrize("nodes", [41, 130])
def test_members_of_a_sweep_are_single_runs(nodes):
    cable, over = Schaeffer(nodes=nodes), {"duration": [9.0, 14.0, 11.03], "gate": [0.1, 0.13]}
    options = {"solver": "split", "dt": 0.05}
    swept = jw.sweep(cable, over, gradient="speed", wrt=["tau_in"], progress=False, **options)
    assert swept.attrs["backend"] == "native"
    point = swept.sel(duration=11.03, gate=0.1)
    speed, slope = jax.value_and_grad(
        lambda x: jw.measure(cable.replace(duration=11.03, gate=0.1, tau_in=x), **options).speed
    )(0.3)
    assert float(point.speed) == pytest.approx(float(speed), rel=1e-10)
    assert float(point.dspeed_dtau_in) == pytest.approx(float(slope), rel=1e-8)


class Adapting(jw.Lattice):
    variables = ("v", "w")
    threshold = 1.0
    duration: float = 6.0

    def cell(self, state, coupled, drive):
        return 2 - state[0] - state[1], 0.2 * state[0] - state[1]

    def reset(self, state):
        return 0.0, state[1] + 0.3

    def initial_state(self, key):
        return 0.0, 0.0


@slow
def test_a_cell_that_resets():
    exact = jw.simulate(Adapting(), solver="tsit5", rtol=1e-11).firing_times[0, :4]
    coarse, fine = (
        np.abs(split(Adapting(), dt).firing_times[0, :4] - exact).max() for dt in (0.04, 0.01)
    )
    assert coarse < 3e-3 and coarse / fine > 10


@slow
@pytest.mark.skipif(not (OUTSIDE / "rallpack3").exists(), reason="no published spike times")
def test_rallpack_3():
    table = np.genfromtxt(OUTSIDE / "rallpack3" / "spike_times.csv", delimiter=",", skip_header=1)
    run = split(Axon(), 0.025)
    assert run.firing_counts[0] == 18 and run.firing_counts[-1] == 17
    np.testing.assert_allclose(run.firing_times[0, :18], table[:, 1], atol=0.05)
    np.testing.assert_allclose(run.firing_times[-1, :17], table[:17, 2], atol=0.05)


@slow
def test_errors_continuing_and_single_precision():
    cable, options = Schaeffer(nodes=60), {"solver": "split", "dt": 0.1}
    front = jw.measure(Nagumo(nodes=200), solver="split", errors=True)
    assert abs(front.speed - 0.6 / np.sqrt(2)) < 3 * front.speed_error < 0.01

    half = cable.replace(duration=7)
    joined = split(half.continued(split(half, 0.01)), 0.01).end_state
    np.testing.assert_allclose(joined, split(cable, 0.01).end_state, atol=1e-4)

    single = jw.sweep(cable, {"gate": [0.13]}, precision="single", progress=False, **options)
    assert single.speed.item() == pytest.approx(float(jw.measure(cable, **options).speed), rel=1e-3)


@slow
def test_second_derivatives_are_refused():
    def arrival(g_Na):
        return split(Axon(nodes=16, length=0.3, duration=3, g_Na=g_Na), 0.01).firing_times[-1, 0]

    with pytest.raises(jw.InputError, match="no second derivative: the split solver"):
        jax.jacfwd(jax.jacfwd(arrival))(120.0)


class Exponentials(jw.Lattice):
    """After one step of 1, each variable is a function of `x`."""

    variables = ("x", "exp", "expm1", "exprel")
    threshold = 1e3
    duration: float = 1.0
    x: float = 0.0

    def cell(self, state, coupled, drive):
        return 0.0, jnp.exp(state[0]), jnp.expm1(state[0]), 1 + state[0] * state[3]

    def initial_state(self, key):
        return self.x, 0.0, 0.0, 0.0


def test_the_compiled_exponentials_are_good_to_a_few_roundings():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000) * rng.choice([1e-12, 1e-3, 0.35, 3, 100], 2000)
    ends = jax.vmap(lambda x: split(Exponentials(x=x), 1.0, backend="native").end_state[:, 0])(x)
    expected = np.array([x, np.exp(x), np.expm1(x), np.expm1(x) / x])
    np.testing.assert_allclose(ends.T, expected, rtol=2e-15)


def test_what_it_cannot_solve_is_refused():
    with pytest.raises(jw.InputError, match="for cables, sheets and single cells"):
        jw.measure(jw.model("fhn-ring"), solver="split")
    with pytest.raises(jw.InputError, match="split needs dt"):
        jw.measure(Axon(), solver="split")
    with pytest.raises(jw.InputError, match="split has a fixed step"):
        jw.measure(Axon(), solver="split", rtol=1e-3)


def test_sparse_factors_solve_random_systems():
    rng = np.random.default_rng(0)
    for size in (1, 2, 5, 12):
        matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.3) + 9 * np.eye(size)
        entries = {at: x for at, x in np.ndenumerate(matrix) if x}
        vector = rng.normal(size=size)
        found = Factors(entries).solve(dict(enumerate(vector)))
        np.testing.assert_allclose([*found.values()], np.linalg.solve(matrix, vector), rtol=1e-12)
