"""Lattices whose links have delays, against independent solvers and finite differences."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends import assert_backends_agree
from method_of_steps import firing_times
from support import reference_cases

import jaxwave as jw
from jaxwave.media.status import Status

slow = pytest.mark.slow
PATHS = ["native", pytest.param("xla", marks=slow)]
CASES = reference_cases("delayed-network", "run")
# It has a link of length 0, and one that is shorter than a step.
EIGHT = {name: np.array(value) for name, value in CASES[0]["params"].items()}


def eight(**changes):
    return jw.model("fhn-network", **(EIGHT | changes))


class Mixed(jw.Lattice):
    """It sends two numbers, is not linear in what it hears, and does not start at rest."""

    variables: ClassVar = ("u", "v")
    weights: float = jw.parameter(0.0, shape="array")
    delays: float = jw.parameter(0.0, shape="array")
    eps: float = jw.parameter(0.05)
    duration: float = jw.parameter(3.0)

    def cell(self, state, coupled, drive):
        (u, v), (fast, late) = state, coupled
        return (u - u**3 / 3 - v + jnp.tanh(0.6 * fast) + drive) / self.eps, u + 1.1 + 0.1 * late

    def emit(self, state):
        return state[0], jnp.tanh(state[0] * state[1])

    def coupling(self):
        return jw.Graph(weights=self.weights, delays=self.delays)

    def initial_state(self, key):
        return -1.2, -0.6

    def time_step(self):
        return 0.0025


class Leaky(jw.Lattice):
    """Integrate and fire, with a synapse that jumps at each spike."""

    variables: ClassVar = ("v", "s")
    threshold: ClassVar = 1.0
    weights: float = jw.parameter(0.0, shape="array")
    delays: float = jw.parameter(0.0, shape="array")
    current: float = jw.parameter(1.0)
    duration: float = jw.parameter(6.0)

    def cell(self, state, coupled, drive):
        return self.current - state[0] + coupled + drive, -3 * state[1]

    def emit(self, state):
        return state[1]

    def reset(self, state):
        return 0.0, state[1] + 1

    def coupling(self):
        nodes = len(self.weights)
        receivers, senders = np.nonzero(1 - np.eye(nodes))
        weights, delays = self.weights[receivers, senders], self.delays[receivers, senders]
        return jw.EdgeList(
            nodes=nodes,
            senders=senders,
            receivers=receivers,
            weights=weights,
            delays=delays,
            diffusive=False,
        )

    def initial_state(self, key):
        return 0.2, 0.0

    def time_step(self):
        return 0.01


def random_links(seed, nodes, shortest, longest):
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.3, 1, (nodes, nodes)) * (rng.random((nodes, nodes)) < 0.6)
    delays = rng.uniform(shortest, longest, weights.shape) * (rng.random(weights.shape) < 0.85)
    return weights * (1 - np.eye(nodes)), delays, rng


def mixed(seed, nodes=5, shortest=0.05):
    weights, delays, rng = random_links(seed, nodes, shortest, 0.4)
    stimulus = [jw.Bump(height=2.5, centre=0), jw.Constant(nodes=1, start=1.503, stop=1.91)]
    eps = rng.uniform(0.04, 0.06, nodes)
    return Mixed(weights=weights, delays=delays, eps=eps, stimulus=stimulus)


def leaky(seed, nodes=5, shortest=0.05):
    weights, delays, rng = random_links(seed, nodes, shortest, 2.0)
    bump, current = jw.Bump(height=1.0, centre=0), rng.uniform(0.8, 1.6, nodes)
    return Leaky(weights=weights, delays=delays, current=current, stimulus=bump)


def solved_apart(model):
    weights, delays = np.asarray(model.weights), np.asarray(model.delays)
    first = np.arange(len(weights)) == 0
    if isinstance(model, Leaky):
        rest = np.outer([0.2, 0], np.ones(len(first)))
        return firing_times(
            lambda t, y, heard: (model.current - y[0] + heard[0], -3 * y[1]),
            lambda y: y[1:],
            *(weights, delays, rest, rest + np.outer([1, 0], first), 6.0),
            reset=lambda y: (0, y[1] + 1),
            level=1,
        )

    def emit(y):
        return np.stack([y[0], np.tanh(y[0] * y[1])])

    def rates(t, y, heard):
        (u, v), (fast, late) = y, heard - weights.sum(axis=0) * emit(y)
        drive = np.roll(first, 1) * (1.503 < t < 1.91)
        return (u - u**3 / 3 - v + np.tanh(0.6 * fast) + drive) / model.eps, u + 1.1 + 0.1 * late

    rest = np.outer([-1.2, -0.6], np.ones(len(first)))
    start = rest + np.outer([2.5, 0], first)
    return firing_times(rates, emit, weights, delays, rest, start, 3.0, edges=(1.503, 1.91))


def error_of(model, expected, **options):
    run = jw.simulate(model, max_firings=12, **options)
    assert run.firing_counts.tolist() == list(map(len, expected))
    times = np.asarray(run.firing_times)
    return np.abs(times[~np.isnan(times)] - np.concatenate(expected)).max()


@pytest.mark.parametrize("backend", PATHS)
@pytest.mark.parametrize("case", [CASES[0], pytest.param(CASES[1], marks=slow)], ids=["8", "12"])
def test_reference_case(case, backend):
    found = jw.measure(jw.model(case["model"], **case["params"]), backend=backend)
    np.testing.assert_allclose(found.first_firing, case["expect"]["first_firing"], 0, case["atol"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("make", [mixed, leaky])
def test_a_users_cell_converges_to_the_method_of_steps(make, seed):
    model = make(seed)
    expected, dt = solved_apart(model), model.time_step()
    assert sum(map(len, expected)) > 2
    coarse, fine = (error_of(model, expected, dt=step, backend="native") for step in (dt, dt / 16))
    assert coarse < 1e-4
    assert fine < max(coarse / 256, 2e-8)


@slow
@pytest.mark.parametrize(("make", "nodes"), [(mixed, 5), (mixed, 2), (leaky, 6), (leaky, 3)])
def test_backends_agree_in_values_and_derivatives(make, nodes):
    model = make(7, nodes)
    delays = np.array(model.delays)
    delays[1, 0], delays[0, 1] = 0.41 * model.time_step(), 1.23 * model.time_step()
    noise = jw.Noise(std=0.1, interval=0.3317, nodes=[0, 1])
    weights = model.weights + 0.3 * (delays < 0.02) * (1 - np.eye(nodes))
    model = model.replace(delays=delays, weights=weights, stimulus=[*model.stimulus, noise])
    assert_backends_agree(model, traces=37)


def test_xla_agrees_with_the_compiled_loop():
    native, xla = (jw.measure(eight(), backend=b).first_firing for b in ("native", "xla"))
    np.testing.assert_allclose(native, xla, atol=1e-12)


@slow
def test_no_delay_is_the_undelayed_network():
    plain = jw.measure(eight(lengths=None)).first_firing
    zero = jw.measure(eight(lengths=np.zeros((8, 8)))).first_firing
    np.testing.assert_allclose(zero, plain, atol=1e-12)


@pytest.mark.parametrize("steps", [1e-9, 0.3, 0.999, 1, 1.001, 1.499, 1.5, 2, 7.999, 8])
def test_delays_around_a_step(steps):
    model = eight(lengths=np.full((8, 8), steps * 1e-3), velocity=1.0)
    coarse, fine = (jw.measure(model, dt=dt).first_firing for dt in (1e-3, 1.1e-5))
    np.testing.assert_allclose(coarse, fine, atol=2e-6)


@slow
def test_a_delay_longer_than_the_run_hears_the_constant_past():
    found = jw.measure(eight(velocity=1e-9))
    assert (found.status, found.reached) == (0, 1)


def arrivals(lengths, velocity, **options):
    return jw.measure(eight(lengths=lengths, velocity=velocity), **options).first_firing


@pytest.mark.parametrize("backend", PATHS)
@pytest.mark.parametrize("mode", [jax.jacrev, pytest.param(jax.jacfwd, marks=slow)])
@pytest.mark.parametrize(
    "lengths", [EIGHT["lengths"], pytest.param(np.full((8, 8), 0.2), marks=slow), np.zeros((8, 8))]
)
def test_derivatives_match_differences_of_a_finer_run(backend, mode, lengths):
    """Equal lengths arrive together, and on a grid point. A length of 0 can only grow."""
    links, h = [*zip(*np.nonzero(EIGHT["weights"]), strict=True)], 2e-6
    by_length, by_velocity = mode(arrivals, (0, 1))(lengths, 2.0, backend=backend, dt=5e-4)
    found = np.array([by_velocity, *(by_length[:, n, m] for n, m in links)])
    moved = [arrivals(lengths, 2 + h, dt=5e-5)]
    for link in links:
        longer = lengths.copy()
        longer[link] += h
        moved.append(arrivals(longer, 2.0, dt=5e-5))
    expected = (np.array(moved) - np.array(arrivals(lengths, 2.0, dt=5e-5))) / h
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@slow
@pytest.mark.parametrize("backend", ["native", "xla"])
@pytest.mark.parametrize("make", [mixed, leaky])
def test_gradient_of_a_users_cell(make, backend):
    model, h = make(1), 1e-6

    def total(delays, **options):
        run = jw.simulate(model.replace(delays=delays), max_firings=12, **options)
        return jnp.nansum(run.firing_times)

    def differences(dt):
        moved = np.array([total(model.delays + h * move, dt=dt) for move in moves])
        return (moved - total(model.delays, dt=dt)) / h

    moves = np.eye(25).reshape(25, 5, 5)
    for dt, fine in ((0.01, 0.01), (0.0025, 0.00025)):
        found, expected = jax.grad(total)(model.delays, dt=dt, backend=backend), differences(fine)
        np.testing.assert_allclose(found.ravel(), expected, atol=1e-3 * np.abs(expected).max())


@slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_sweep_whose_members_have_other_delays(backend):
    over = {"velocity": [0.3, 2.0, 500.0], "source": [0, 3], "J": [0.3, 0.5]}
    found = jw.sweep(eight(), over, backend=backend, progress=False).first_firing
    for point in (
        {"velocity": 0.3, "source": 3, "J": 0.5},
        {"velocity": 500, "source": 0, "J": 0.3},
    ):
        alone = jw.measure(eight(**point)).first_firing
        np.testing.assert_allclose(found.sel(point), alone, atol=1e-10)


@slow
def test_errors_bound_the_true_ones():
    found, fine = jw.measure(eight(), errors=True, dt=2e-3), jw.measure(eight(), dt=2e-5)
    error = np.abs(found.first_firing - fine.first_firing).max()
    assert found.finer_status == 0
    assert error < found.first_firing_error.max() < 3 * error


@slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_traced_delays_fit_or_get_a_status(backend):
    """The room is 8,192 steps, twice what the default velocity needs."""

    def run(velocity):
        return jw.measure(eight(velocity=velocity), dt=1e-4, backend=backend)

    found = jax.jit(jax.vmap(run))(jnp.array([2.0, 0.474, 0.473, -1.0, jnp.nan]))
    assert found.status.tolist() == [0, 0, Status.HISTORY_TOO_LONG, *[Status.BAD_PARAMETER] * 2]
    np.testing.assert_allclose(found.first_firing[1], run(0.474).first_firing, atol=1e-12)


class Switched(Mixed):
    """It jumps at a level of its state, and at one of what it hears."""

    def cell(self, state, coupled, drive):
        u, v = super().cell(state, coupled, drive)
        return u + jnp.where(state[0] > -0.5, 8.0, 0.0), v - jnp.where(coupled[0] > 1.0, 0.5, 0.0)


@slow
def test_derivative_of_a_cell_that_jumps_at_switches():
    """Values do not locate a switch, so the difference takes them from a differentiated run."""
    model = Switched(**mixed(1, 4).parameters() | {"duration": 1.4})

    def first(scale, dt):
        run = jw.simulate(model.replace(delays=scale * model.delays), max_firings=4, dt=dt)
        return jnp.nan_to_num(run.firing_times[:, 0]) + run.final["v"]

    def both(scale, dt):
        return jax.jvp(lambda scale: first(scale, dt), (scale,), (1.0,))

    np.testing.assert_allclose(both(1.0, 0.002)[0], first(1.0, 1e-6), atol=1e-5)
    # At some of these, the step that ends on a switch is very short.
    for scale in np.linspace(0.999, 1.001, 5):
        (above, _), (below, _) = both(scale + 2e-4, 0.002), both(scale - 2e-4, 0.002)
        slopes = both(scale, 0.002)[1]
        np.testing.assert_allclose(slopes, (above - below) / 4e-4, atol=3e-4 * np.abs(slopes).max())


class Spiking(Mixed):
    def emit(self, state):
        return state[0], jnp.where(state[0] > 0, 1.0, 0.0)


@slow
def test_derivative_of_an_emit_that_jumps_is_refused():
    model = Spiking(**mixed(1).parameters())
    with pytest.raises(jw.InputError, match="`emit` jumps"):
        jax.jacfwd(lambda delays: jw.measure(model.replace(delays=delays)).reached)(model.delays)


@slow
def test_a_run_cannot_be_continued():
    with pytest.raises(jw.InputError, match="cannot be continued"):
        jw.measure(eight().continued(jw.simulate(eight())))


@slow
def test_single_precision():
    found = jw.sweep(eight(), {"velocity": [2.0]}, precision="single", progress=False)
    np.testing.assert_allclose(found.first_firing[0], jw.measure(eight()).first_firing, atol=1e-5)
    with pytest.raises(jw.InputError, match="delayed links"):
        jw.sweep(eight(), {"velocity": [2.0]}, precision="single", dt=9e-5, progress=False)


@slow
def test_a_gradient_in_a_sweep_and_a_fit():
    over, exact = {"velocity": [0.8, 2.0]}, jw.measure(eight()).first_firing
    found = jw.sweep(eight(), over, gradient="first_firing", progress=False)
    expected = jax.jacfwd(arrivals, 1)(EIGHT["lengths"], 2.0)
    np.testing.assert_allclose(found.dfirst_firing_dvelocity[1], expected, atol=1e-10)
    table = {"node": np.arange(1, 8), "time": np.asarray(exact[1:])}
    fit = jw.fit(eight(velocity=3.0, J=0.45), table, free=["velocity", "J"])
    np.testing.assert_allclose([fit.model.velocity, fit.model.J], [2.0, 0.4], rtol=1e-5)


@slow
def test_a_link_from_a_node_to_itself():
    """One node is fewer than a vector's lanes."""
    model = jw.model("fhn-network", weights=[[1.0]], lengths=3.0, duration=7.0)
    rest = np.array([[-1.3], [1.3**3 / 3 - 1.3]])
    expected = firing_times(
        lambda t, y, heard: (
            100 * (y[0] - y[0] ** 3 / 3 - y[1] + 0.5 * (heard[0] - y[0])),
            y[0] + 1.3,
        ),
        lambda y: y[:1],
        *(np.ones((1, 1)), np.full((1, 1), 3.0), rest, rest + np.c_[[3, 0]], 7.0),
    )
    assert error_of(model, expected) < 1e-6


class Stepless(Mixed):
    time_step = jw.Lattice.time_step


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: jw.measure(eight(), solver="tsit5"), "one solver"),
        (lambda: jw.measure(eight(), rtol=1e-6), "one solver"),
        (lambda: jw.measure(eight(), dt=0.1), "stability limit"),
        (lambda: jw.measure(Stepless(weights=np.ones((2, 2)))), "needs dt"),
        (lambda: jw.find_waves(eight()), "fhn-network"),
        (lambda: jw.measure(wide(duration=5e4, velocity=1e-5)), "history of the delayed links"),
        (lambda: jax.grad(lambda v: jw.measure(wide(velocity=v)).reached)(1.0), "the gradient"),
    ],
)
def test_refusals(attempt, words):
    with pytest.raises(jw.InputError, match=words):
        attempt()


def wide(duration=5e4, **values):
    links = jw.EdgeList(nodes=20_000, senders=[0], receivers=[1])
    return jw.model("fhn-network", weights=links, lengths=0.1, duration=duration, **values)


@slow
def test_second_derivatives_are_refused():
    with pytest.raises(jw.InputError, match="links have delays"):
        jax.jacfwd(jax.jacfwd(lambda v: arrivals(EIGHT["lengths"], v)))(2.0)
