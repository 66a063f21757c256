"""Implicit solvers: their order, their structured solves, and their derivatives."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Blowup, Integrator, MorrisLecar, approx, difference, scipy_first_firings, sweep

import jaxwave as jw
from jaxwave.engine import kinds
from jaxwave.engine.settings import Choices
from jaxwave.engine.xla.lattice.linearised import Linearised
from jaxwave.engine.xla.lattice.system import System
from jaxwave.engine.xla.linear.tridiagonal import Numbers

RNG = np.random.default_rng(4)


class Slaved(jw.Lattice):
    """Prothero and Robinson's problem: x = sin t at any stiffness."""

    variables = ("x", "clock")
    threshold = 0.5

    stiffness: float = 1e6
    level: float = 1.0
    duration: float = 20.0

    def cell(self, state, coupled, drive):
        x, t = state
        return self.level * jnp.cos(t) - self.stiffness * (x - self.level * jnp.sin(t)), 1.0

    def initial_state(self, key):
        return 0.0, 0.0


class TwoChannels(MorrisLecar):
    def emit(self, state):
        return jnp.tanh(state[0]), state[0] * state[1]

    def cell(self, state, coupled, drive):
        dV, dw = super().cell(state, coupled[0], drive)
        return dV, dw + 0.3 * coupled[1]


def network(coupling):
    return jw.FHNNetwork(weights=coupling, eps=0.05)


def edges(nodes, senders, receivers):
    weights = RNG.random(len(senders))
    return network(jw.EdgeList(nodes=nodes, senders=senders, receivers=receivers, weights=weights))


STRUCTURES = {
    "ring": (network(jw.Ring(nodes=23, weights=RNG.random(23))), "Banded"),
    "chain": (network(jw.Chain(nodes=17)), "Banded"),
    "wide ring": (network(jw.Kernel(nodes=20, offsets=[-2, 1, 3], periodic=True)), "Banded"),
    "two channels": (TwoChannels(nodes=11), "Banded"),
    "short edges": (edges(9, [0, 8, 3, 3], [8, 0, 4, 3]), "Banded"),
    "cable": (jw.PWLAdEx(nodes=13, length=5, h_u=-0.5, h_v=0.5), "Banded"),
    "loop": (jw.PWLAdEx(nodes=10, length=5, periodic=True), "Banded"),
    "tiny ring": (network(jw.Ring(nodes=2)), "_Dense"),
    "graph": (network(RNG.random((12, 12))), "_Dense"),
    "large graph": (edges(450, *RNG.integers(450, size=(2, 1500))), "_Sparse"),
}


@pytest.mark.parametrize(("model", "expected"), STRUCTURES.values(), ids=STRUCTURES)
@pytest.mark.slow
def test_structured_solves_and_their_transposes_match_dense_ones(model, expected):
    stepper = kinds.settings_for(model, Choices(solver="kvaerno5")).stepper
    y, b = 1 + np.random.default_rng(0).normal(size=(2, 2, model.node_count()))
    zero = jnp.zeros(())

    @jax.jit
    def solved(model):
        system = stepper.prepare(System.of(model, 0))
        assert type(system.structure).__name__ == expected
        solve = Linearised.of(system, zero, zero, jnp.asarray(y), 0.02).solve
        jacobian = jax.jacfwd(lambda y: system.field(zero, zero, y))(y)
        return solve(b), jax.vjp(solve, b)[1](b)[0], jacobian.reshape(y.size, y.size)

    forward, backward, jacobian = solved(model)
    matrix = np.eye(y.size) - 0.02 * jacobian
    np.testing.assert_allclose(matrix @ forward.ravel(), b.ravel(), atol=1e-8)
    np.testing.assert_allclose(matrix.T @ backward.ravel(), b.ravel(), atol=1e-8)


def test_the_tridiagonal_solve_of_other_devices_agrees():
    lower, upper, b = jnp.asarray(RNG.random((3, 30)))
    factored = Numbers.of(lower, 3 + lower, upper)
    np.testing.assert_allclose(factored.by_library(b), factored.by_sweeps(b), rtol=1e-12)


@pytest.mark.parametrize(("solver", "order"), [("kvaerno3", 3), ("kvaerno4", 4), ("kvaerno5", 5)])
def test_order_at_the_end_and_between_steps(solver, order):
    # A loose tolerance leaves every step at dt, and Newton's method is exact on a linear cell.
    model = Integrator(leak=1.0, duration=4, stimulus=jw.Sine(omega=2))

    def errors(dt):
        run = jw.simulate(model, traces=401, solver=solver, dt=dt, rtol=10.0)
        t = run.times
        exact = (np.sin(2 * t) - 2 * np.cos(2 * t) + 2 * np.exp(-t)) / 5
        return np.abs(run.traces["x"][:, 0] - exact).max()

    assert np.log2(errors(0.05) / errors(0.025)) == approx(order, abs=0.25)


@pytest.mark.parametrize("stiffness", [1.0, 1e4, 1e8])
def test_firings_of_a_slaved_variable_are_as_accurate_as_the_solve(stiffness):
    run = jw.simulate(Slaved(stiffness=stiffness), rtol=1e-7, max_steps=5000)
    expected = np.pi / 6 + 2 * np.pi * np.arange(4)
    np.testing.assert_allclose(run.firing_times[0, :4], expected, atol=1e-6)


@pytest.mark.slow
def test_derivatives_of_a_stiff_cell_in_both_modes():
    def first(level):
        return jw.measure(Slaved(level=level), rtol=1e-9).first_spike

    exact = -0.5 / np.sqrt(0.75)
    assert jax.grad(first)(1.0) == approx(exact, rel=1e-4)
    assert jax.jacfwd(first)(1.0) == approx(exact, rel=1e-4)


def test_jumps_of_a_stimulus_are_respected_and_differentiated():
    def first(start):
        pulses = jw.PulseTrain(amplitude=50, period=1, width=0.008, start=start)
        return jw.simulate(Integrator(stimulus=pulses), solver="kvaerno4").firing_times[0, 0]

    np.testing.assert_allclose(jax.jvp(first, (3.3,), (1.0,)), (5.304, 1.0), rtol=1e-9)


@pytest.mark.slow
def test_a_graph_matches_scipy():
    weights = RNG.random((8, 8)) * (RNG.random((8, 8)) < 0.4)
    expected = scipy_first_firings(weights, 0.5, 2.0, 3.0 * (np.arange(8) == 0))
    outputs = jw.measure(jw.FHNNetwork(weights=weights, duration=2), solver="kvaerno5")
    assert outputs.reached > 2
    np.testing.assert_allclose(outputs.first_firing, expected, atol=1e-6)


@pytest.mark.slow
def test_ring_gradients_match_finite_differences_and_survive_a_bad_member():
    ring = jw.FHNRing(nodes=100, J=0.3, duration=12)

    def speed(J, eps):
        return jw.measure(ring.replace(J=J, eps=eps), solver="kvaerno5", rtol=1e-5).speed

    by_J, by_eps = jax.vmap(jax.grad(speed, (0, 1)))(jnp.full(2, 0.3), jnp.array([0.01, -1.0]))
    for slope, name, step in [(by_J, "J", 1e-5), (by_eps, "eps", 1e-7)]:

        def reference(value, name=name):
            return jw.measure(ring.replace(**{name: value}), dt=2e-4).speed

        assert slope[0] == approx(difference(reference, getattr(ring, name), step), rel=1e-3)
        assert np.isnan(slope[1])


def test_diverging_and_running_out_of_steps_differ_and_spoil_no_other_member():
    grid = sweep(Blowup(), {"leak": [0.15, 5.0]}, solver="kvaerno5")
    assert grid.status.values.tolist() == [jw.Status.OK, jw.Status.DIVERGED]
    np.testing.assert_allclose(grid.first_firing[0], 1 / 0.15, rtol=1e-6)
    broken = jw.measure(
        Blowup(leak=np.full(3, 1e308), stimulus=jw.Bump(height=9)), solver="kvaerno5"
    )
    assert broken.status == jw.Status.DIVERGED
    tired = sweep(Blowup(), {"leak": [0.15, 5.0]}, solver="kvaerno5", max_steps=10)
    assert (tired.status == jw.Status.OUT_OF_STEPS).all()


@pytest.mark.parametrize("solver", ["tsit5", "kvaerno3"])
@pytest.mark.slow
def test_a_rejected_step_that_overflows_leaves_the_gradient_finite(solver):
    class Steep(Integrator):
        def cell(self, state, coupled, drive):
            return (self.leak * (200 - jnp.exp(state[0])),)

    def first(leak):
        # The first step, of dt, is far too long.
        return jw.measure(Steep(leak=leak, duration=1), solver=solver, dt=1.0).first_firing[0]

    value, slope = jax.value_and_grad(first)(50.0)
    assert slope == approx(-value / 50, rel=1e-3)


@pytest.mark.parametrize(
    ("solver", "tolerance"),
    [
        (diffrax.Euler(), 5e-3),
        (diffrax.Midpoint(), 1e-4),
        (diffrax.ReversibleHeun(), 1e-4),
        (diffrax.ImplicitEuler(), 5e-3),
        (diffrax.KenCarp4(), 1e-5),
        (diffrax.Sil3(), 1e-4),
        (diffrax.HalfSolver(diffrax.Kvaerno3()), 1e-5),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.slow
def test_any_solver_object(solver, tolerance):
    model = Integrator(leak=1.0, duration=1, stimulus=jw.Constant(amplitude=2))
    fixed = not isinstance(solver, diffrax.AbstractAdaptiveSolver)
    outputs = jw.measure(model, solver=solver, **({"dt": 1e-3} if fixed else {}))
    assert outputs.first_firing[0] == approx(np.log(2), abs=tolerance)


def test_the_default_solver_follows_the_stiffness():
    def default(model):
        return kinds.settings_for(model).stepper.name

    assert default(jw.FHNRing()) == default(jw.PWLAdEx()) == "rk4"
    assert default(Slaved()) == default(jw.PWLAdEx(nodes=50_000)) == "kvaerno5"
    seen = []
    jax.jit(lambda a: seen.append(default(jw.McKean(a=a))))(0.3)
    jax.jit(lambda a: seen.append(default(jw.McKean(a=a, nodes=50_000))))(0.3)
    assert seen == ["rk4", "kvaerno5"]
