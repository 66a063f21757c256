"""Cables whose diffusion varies or whose ends are held, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends import assert_backends_agree
from kernels import needs_a_device
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import approx, assert_same, difference, sweep

import jaxwave as jw
from jaxwave.engine.xla.lattice.system import System
from jaxwave.models import MODELS

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
ROUGH, START = RNG.uniform(0.1, 2, (2, 12)), RNG.normal(size=(2, 12))
WALLED = np.where(np.isin(np.arange(12), [4, 5, 9]), 0, ROUGH[0])


class Passive(jw.Cable):
    variables = ("u", "v")
    threshold = 50.0

    D: float = 1.0
    E: float = 0.3
    length: float = 6.0
    nodes: int = 12
    duration: float = 0.5

    def reaction(self, state, above, drive):
        return 0.0, 0.0

    def diffusion(self):
        return [self.D, self.E]

    def initial_state(self, key):
        return 0.0, 0.0

    def time_step(self):
        return 0.01


class Clamped(Passive):
    left: float = jw.parameter(2.0, holds="left")
    right: float = jw.parameter(-1.0, holds="right")
    bath: float = jw.parameter(0.5, holds="right:v")


class Scarred(jw.Cable):
    """A Nagumo front that a held end starts, and that passes a stretch of poor conduction."""

    variables = ("u",)
    threshold = 0.5

    depth: float = 0.6
    clamp: float = jw.parameter(1.0, holds="left")
    length: float = 20.0
    nodes: int = 60
    duration: float = 70.0

    def reaction(self, state, above, drive):
        (u,) = state
        return (u * (1 - u) * (u - 0.15),)

    def diffusion(self):
        return 1 - self.depth * jnp.exp(-(((self.positions() - 12) / 2) ** 2))

    def initial_state(self, key):
        return (0.0,)

    def time_step(self):
        return 0.2


def operator(D, spacing, periodic=False):
    """From the resistances between the cells' centres."""
    matrix = np.zeros((len(D), len(D)))
    for a in range(len(D) - (not periodic)):
        pair = [a, (a + 1) % len(D)]
        if D[pair].all():
            matrix[np.ix_(pair, pair)] += np.array([[-1, 1], [1, -1]]) / (0.5 / D[pair]).sum()
    return matrix / spacing**2


def rates(model, state):
    return np.asarray(jax.jit(lambda m: System.of(m, 0).field(0.0, 0.0, state))(model))


def end(model, **options):
    return jw.simulate(model, **options).end_state


@pytest.mark.parametrize("periodic", [False, True])
def test_each_face_has_one_flux(periodic):
    found = rates(Passive(D=WALLED, E=ROUGH[1], periodic=periodic), START)
    expected = [operator(D, 0.5, periodic) @ START[k] for k, D in enumerate((WALLED, ROUGH[1]))]
    np.testing.assert_allclose(found, expected, atol=1e-13)
    np.testing.assert_allclose(found.sum(axis=1), 0, atol=1e-13)


@pytest.mark.parametrize(
    "options",
    [
        {"backend": "native"},
        pytest.param({"backend": "xla"}, marks=slow),
        pytest.param({"solver": "split", "dt": 1e-4}, marks=slow),
        pytest.param({"solver": "tsit5", "rtol": 1e-8}, marks=slow),
        pytest.param({"solver": "kvaerno5", "rtol": 1e-8}, marks=slow),
    ],
    ids=str,
)
@pytest.mark.parametrize("periodic", [pytest.param(False, marks=slow), True])
def test_a_run_is_the_exponential_and_conserves(options, periodic):
    found = end(Passive(D=WALLED, periodic=periodic, start_state=START), **options)
    for k, D in enumerate((WALLED, np.full(12, 0.3))):
        exact = expm(0.5 * operator(D, 0.5, periodic)) @ START[k]
        np.testing.assert_allclose(found[k], exact, atol=1e-6)
        assert found[k].sum() == approx(START[k].sum(), abs=1e-9)
    assert found[0, 6:9].sum() == approx(START[0, 6:9].sum(), abs=1e-9)


@slow
@pytest.mark.parametrize("solver", ["rk4", "split", "kvaerno5"])
def test_layers_between_held_ends_reach_their_steady_state(solver):
    D = np.repeat([2.0, 0.25, 1.0], 4)
    u, v = end(Clamped(D=D, duration=1500), solver=solver)
    resistance = np.cumsum(0.5 / D) - 0.25 / D
    np.testing.assert_allclose(u, 2 - 3 * resistance / (0.5 / D).sum(), atol=1e-6)
    np.testing.assert_allclose(v, 0.5, atol=1e-6)


class Tapered(Passive):
    """With D = x^2 on 1 < x < 3, `sin(k log x) / sqrt(x)` decays at the rate k^2 + 1/4."""

    length = 2.0
    duration = 0.1
    ends: float = jw.parameter(0.7, holds="both")

    def diffusion(self):
        return (1 + self.positions()) ** 2

    def initial_state(self, key):
        return self.exact(0.0), 0.0

    def exact(self, t):
        x, k = 1 + self.positions(), np.pi / np.log(3)
        return self.ends + jnp.sin(k * jnp.log(x)) / jnp.sqrt(x) * jnp.exp(-(k**2 + 0.25) * t)


@slow
def test_a_taper_with_held_ends_has_order_2():
    cables = [Tapered(nodes=nodes) for nodes in (100, 200, 400)]
    errors = [np.abs(end(cable, solver="rk4")[0] - cable.exact(0.1)).max() for cable in cables]
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.05)


def test_a_held_end_takes_part_in_cross_diffusion():
    class Crossed(Clamped):
        def diffusion(self):
            return [[1.0, 0.5], [-0.2, 0.3]]

    bends = START @ operator(np.ones(12), 0.5)
    for k, cell, value in [(0, 0, 2.0), (0, -1, -1.0), (1, -1, 0.5)]:
        bends[k, cell] += (value - START[k, cell]) / 0.25 / 0.5
    np.testing.assert_allclose(rates(Crossed(), START), Crossed().diffusion() @ bends, atol=1e-12)


def scipy_arrivals(model):
    D, spacing = np.asarray(model.diffusion()), float(model.spacing())
    matrix, source = operator(D, spacing), np.eye(len(D))[0] * 2 * D[0] / spacing**2

    def field(t, u):
        return matrix @ u + source * (model.clamp - u) + u * (1 - u) * (u - 0.15)

    events = [lambda t, u, n=n: u[n] - 0.5 for n in range(len(D))]
    run = solve_ivp(field, (0, 70), 0 * D, "DOP853", events=events, rtol=1e-10, atol=1e-12)
    return np.concatenate(run.t_events)


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"backend": "native", "dt": 0.005},
        {"backend": "xla", "dt": 0.005},
        {"solver": "kvaerno5", "rtol": 1e-7},
        {"solver": "split", "dt": 0.001},
    ],
    ids=str,
)
def test_arrivals_and_their_derivatives_match_scipy(options):
    def arrival(depth, clamp):
        times = jw.simulate(Scarred(depth=depth, clamp=clamp), **options).firing_times[:, 0]
        return times[50], times

    slopes, times = jax.grad(arrival, (0, 1), has_aux=True)(0.6, 1.0)
    np.testing.assert_allclose(times[3:], scipy_arrivals(Scarred())[3:], rtol=1e-5)
    for slope, name, value in zip(slopes, ("depth", "clamp"), (0.6, 1.0), strict=True):
        exact = difference(lambda x, name=name: scipy_arrivals(Scarred(**{name: x})), value, 1e-4)
        assert slope == approx(exact[50], rel=1e-4)


@slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_the_gradient_in_the_whole_profile_is_finite_at_walls(backend):
    def exact(D):
        return START[1] @ expm(0.5 * operator(D, 0.5)) @ START[0]

    def found(D):
        return START[1] @ end(Passive(D=D, start_state=START), backend=backend)[0]

    gradient, cells = jax.grad(found)(WALLED), np.eye(12)
    # The two cells of the thick wall are raised together, as a scar's one parameter would.
    for move in [*np.delete(cells, [4, 5], axis=0), cells[4] + cells[5]]:
        slope = (exact(WALLED + 1e-7 * move) - exact(WALLED)) / 1e-7
        assert gradient @ move == approx(slope, rel=1e-4, abs=1e-6)


@slow
@pytest.mark.parametrize("small", [1e-300, 1e-155, 1e-150])
def test_a_vanishing_diffusion_has_finite_derivatives(small):
    def total(D):
        return (System.of(Passive(D=D), 0).field(0.0, 0.0, START) * ROUGH).sum()

    slopes = jax.jit(jax.grad(total))
    np.testing.assert_allclose(slopes(np.full(12, small)), slopes(np.ones(12)), atol=1e-12)


@slow
def test_fit_finds_a_scar_and_a_held_value():
    cells = np.arange(4, 60, 4)
    data = {"position": (cells + 0.5) / 3, "time": scipy_arrivals(Scarred())[cells]}
    fit = jw.fit(Scarred(depth=0.4, clamp=0.9), data, free=["depth", "clamp"])
    assert fit.estimate == pytest.approx({"depth": 0.6, "clamp": 1.0}, rel=1e-3)


@slow
def test_backends_agree():
    assert_backends_agree(Clamped(D=WALLED, E=ROUGH[1], start_state=START))
    assert_backends_agree(Scarred(nodes=130))


@slow
@pytest.mark.parametrize("backend", [pytest.param("opencl", marks=needs_a_device)])
def test_a_device_sweeps_a_scar_and_a_held_value(backend):
    over = {"depth": [0.0, 0.9], "clamp": [0.1, 1.0]}
    grids = [sweep(Scarred(), over, backend=b, gradient="speed") for b in (backend, "native")]
    assert_same(*grids, 1e-7)
    assert grids[0].propagates.values.tolist() == [[False, True]] * 2


class WalledMcKean(MODELS["mckean"]):
    scar: float = 0.0

    def diffusion(self):
        return jnp.where(jnp.abs(self.positions() - 20) < 0.3, self.scar, 1.0)


@slow
@pytest.mark.parametrize("solver", ["rk4", "kvaerno5"])
def test_a_switch_is_not_felt_through_a_wall(solver):
    sizes = {"nodes": 200, "length": 40, "duration": 30}
    walled = jw.simulate(WalledMcKean(**sizes), solver=solver)
    assert walled.firing_counts[50:98].all() and not walled.end_state[:, 99:].any()
    healed, uniform = WalledMcKean(scar=1, **sizes), jw.model("mckean", **sizes)
    np.testing.assert_allclose(end(healed, solver=solver), end(uniform, solver=solver), atol=1e-6)


@slow
def test_a_jump_in_the_reaction_keeps_its_derivative():
    class Jumping(Scarred):
        def reaction(self, state, above, drive):
            return (jnp.where(state[0] > 0.15, 1.0, 0.0) - state[0],)

    def arrival(depth):
        return jw.simulate(Jumping(depth=depth, nodes=40, duration=12), dt=2e-4).firing_times[30, 0]

    assert jax.grad(arrival)(0.4) == approx(difference(arrival, 0.4, 2e-2), rel=5e-3)


@slow
def test_the_stability_limit_follows_the_faces():
    lone = np.where(np.arange(12) == 6, 100.0, 1.0)
    for D in (ROUGH[0], WALLED, lone, lone[::-1] * np.arange(12, 0, -1) ** 3):
        cable = Clamped(D=D, E=0.0)
        matrix = operator(D, 0.5) - np.diag(np.isin(np.arange(12), [0, 11]) * 8 * D)
        exact = 2.785 / -np.linalg.eigvalsh(matrix)[0]
        assert exact / 2 <= cable.stability_limit() <= exact
        assert cable.explicit_step() < cable.stability_limit()
    with pytest.raises(jw.InputError, match="dt"):
        jw.measure(Passive(D=ROUGH[0]), dt=1.01 * float(Passive(D=ROUGH[0]).stability_limit()))
    assert Passive(D=lone).default_solver() == "rk4"
    assert Passive(D=1e4 * lone).default_solver() == "kvaerno5"


@slow
def test_errors_cover_a_finer_mesh():
    found, fine = jw.measure(Scarred(), errors=True), jw.measure(Scarred(nodes=480))
    assert 0.5 < found.speed_error / abs(found.speed - fine.speed) < 3

    class Given(Scarred):
        D: float = 1.0

        def diffusion(self):
            return self.D

    assert jw.measure(Given(D=Scarred().diffusion()), errors=True).speed_error < 0.01


@slow
@pytest.mark.parametrize(
    ("profile", "cause"),
    [
        (lambda self: np.linspace(1, 2, 60), "does not fit 120 nodes"),
        (lambda self: np.linspace(1, 2, 60) + self.positions(), "does not fit 120 nodes"),
        (lambda self: jnp.where(jnp.arange(self.nodes) < 30, 1.0, 0.5), "given in cells"),
    ],
)
def test_errors_refuse_a_profile_that_is_tied_to_the_mesh(profile, cause):
    with pytest.raises(jw.InputError, match=cause):
        jw.measure(type("Tied", (Scarred,), {"diffusion": profile})(), errors=True)


@slow
def test_a_store_tells_which_end_is_held(tmp_path):
    def cable(side):
        return type("Held", (Scarred,), {"clamp": jw.parameter(1.0, holds=side)})()

    over, store = {"depth": [0.5, 1.5]}, tmp_path / "scar.zarr"
    grid = sweep(cable("right"), over, store=store)
    assert grid.speed[0] < 0 and grid.status[1] == jw.Status.BAD_PARAMETER
    assert_same(sweep(cable("right"), over, store=store), grid)
    with pytest.raises(jw.InputError, match="rates"):
        sweep(cable("left"), over, store=store)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (np.ones(11), r"each of the 12 cells.*shape \(11,\)"),
        (np.ones((12, 2)), r"shape \(12, 2\)"),
        (np.ones((3, 12)), "first few of u, v"),
        ([np.ones(12), np.ones(11)], "each of the 12 cells"),
        ([[np.ones(12), 0.0], [0.0, 1.0]], "a matrix must be the same all along"),
        ([1.0, 2 - np.arange(12.0)], "that of v is -1 in cell 3"),
        (np.where(np.arange(12) == 7, np.nan, 1), "that of u is nan in cell 7"),
    ],
)
def test_a_bad_profile_is_refused(given, cause):
    with pytest.raises(jw.InputError, match=cause):
        type("Bad", (Passive,), {"diffusion": lambda self: given})()


def test_a_traced_negative_profile_is_not_valid():
    valid = jax.jit(lambda D: Passive(D=D).valid())
    assert valid(WALLED) and not valid(WALLED - 1e-9)
    with pytest.raises(jw.InputError, match="is -1 in cell 4"):
        jax.grad(lambda D: Passive(D=D).explicit_step())(np.where(WALLED, 1.0, -1.0))


@pytest.mark.parametrize(
    ("base", "holds", "values", "cause"),
    [
        (Passive, "top", {}, "'left', 'right' or 'both'"),
        (Passive, "left:w", {}, "one of u, v"),
        (Passive, "left", {"periodic": True}, "periodic cable has none"),
        (Passive, "left", {"extra": np.ones(12)}, "one number"),
        (Clamped, "both:u", {}, "hold u at the same end"),
        (Tapered, "left:v", {}, "v, which does not diffuse"),
        (MODELS["fhn-ring"], "left", {}, "not a cable"),
    ],
)
def test_a_bad_hold_is_refused(base, holds, values, cause):
    with pytest.raises(jw.InputError, match=cause):
        type("Bad", (base,), {"extra": jw.parameter(0.0, holds=holds)})(**values)


def test_a_diagonal_as_long_as_the_cable_stays_a_diagonal():
    class Many(Passive):
        variables = tuple("abcdefghijkl")
        diagonal: float = jw.parameter(ROUGH[0], shape="array")

        def diffusion(self):
            return self.D * self.diagonal

    class Placed(Many):
        def diffusion(self):
            return self.positions()

    np.testing.assert_array_equal(Many().diffusion_matrix(), np.diag(ROUGH[0]))
    assert Many(D=ROUGH[1]).diffusion_matrix().shape == Placed().diffusion_matrix().shape == (1, 1)


@slow
def test_a_cell_of_ones_own_builds_on_the_faces_or_is_refused():
    class Slowed(Clamped):
        def cell(self, state, coupled, drive):
            return [rate / 2 for rate in super().cell(state, coupled, drive)]

    class Apart(Passive):
        def cell(self, state, coupled, drive):
            return [self.D * (sum(pair) - 2 * y) for pair, y in zip(coupled, state, strict=True)]

    np.testing.assert_allclose(rates(Slowed(D=WALLED), START), rates(Clamped(D=WALLED), START) / 2)
    np.testing.assert_allclose(rates(Apart(), START), START @ operator(np.ones(12), 1), atol=1e-13)
    with pytest.raises(jw.InputError, match=r"must call `super\(\).cell`"):
        jw.measure(Apart(D=WALLED))


@slow
def test_waves_are_not_solved_for():
    held = type("Held", (MODELS["mckean"],), {"clamp": jw.parameter(1.0, holds="left")})
    ring = type("Ring", (Passive,), {"diffusion": Tapered.diffusion})(periodic=True)
    for model, cause in [
        (held(), "clamp holds an end"),
        (WalledMcKean(length=40), "value for each cell"),
        (ring, "value for each cell"),
    ]:
        with pytest.raises(jw.InputError, match=cause):
            jw.find_waves(model)
