"""Cables, against closed forms and waves that were found by matching."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from support import approx, assert_same, sweep

import jaxwave as jw


class Nagumo(jw.Cable):
    variables = ("u",)
    threshold = 0.5

    a: float = 0.25
    edge: float = 5.0
    length: float = 60.0
    nodes: int = 600
    duration: float = 150.0

    def reaction(self, state, above, drive):
        (u,) = state
        return (u * (1 - u) * (u - self.a),)

    def diffusion(self):
        return 1.0

    def initial_state(self, key):
        return (jnp.where(self.positions() < self.edge, 1.0, 0.0),)

    def time_step(self):
        return 0.2


class Mode(jw.Cable):
    """One Fourier mode under diffusion alone."""

    variables = ("u", "v", "w")
    matrix: float = jw.parameter(((1.0, 0.6), (-0.4, 0.3)), shape="array")
    length: float = 2 * np.pi
    duration: float = 1.0

    def reaction(self, state, above, drive):
        return 0.0, 0.0, -state[2]

    def diffusion(self):
        return self.matrix

    def initial_state(self, key):
        return self.shape(), 0.0, 1.0

    def shape(self):
        return jnp.cos(self.positions() + self.periodic)


@pytest.mark.parametrize("solver", ["rk4", pytest.param("kvaerno5", marks=pytest.mark.slow)])
def test_the_nagumo_front_and_its_derivative(solver):
    speed, slope = jax.value_and_grad(lambda a: jw.measure(Nagumo(a=a), solver=solver).speed)(0.25)
    assert speed == approx(0.5 / np.sqrt(2), rel=1e-3)
    assert slope == approx(-np.sqrt(2), rel=1e-3)


@pytest.mark.slow
def test_fronts_are_read_whether_fast_slow_or_retreating():
    grid = sweep(Nagumo(edge=25), {"a": [0.05, 0.45, 0.7], "duration": [100, 1000]})
    expected = ((1 - 2 * grid.a) / np.sqrt(2)).broadcast_like(grid.speed)
    np.testing.assert_allclose(grid.speed, expected, rtol=5e-3)
    assert np.isnan(grid.width).all()


def test_a_stimulus_that_collapses_is_no_wave():
    grid = sweep(Nagumo(), {"a": [0.6, 0.9], "edge": [0, 5, 10]}, solver="rk4")
    assert not grid.propagates.any()
    assert (grid.status == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [False, True])
def test_cross_diffusion_has_order_two(periodic):
    def error(nodes):
        model = Mode(nodes=nodes, periodic=periodic)
        final = jw.simulate(model, solver="tsit5", rtol=1e-9).final
        exact = np.outer(expm(-model.matrix)[:, 0], model.shape())
        return np.abs(np.stack([final["u"], final["v"]]) - exact).max()

    assert np.log2(error(20) / error(40)) == approx(2, abs=0.1)


@pytest.mark.parametrize("solver", ["rk4", "kvaerno5"])
@pytest.mark.slow
def test_an_averaged_switch_gives_order_two_and_true_derivatives(solver):
    def exact(a):
        return (1 - 2 * a) / jnp.sqrt(a * (1 - a))

    def speed(a, nodes):
        model = jw.McKean(a=a, b=0, nodes=nodes, length=60, duration=45)
        return jw.measure(model, solver=solver).speed

    errors = [abs(speed(0.25, nodes) - exact(0.25)) for nodes in (300, 600)]
    assert np.log2(errors[0] / errors[1]) == approx(2, abs=0.2)
    assert jax.jacfwd(speed)(0.25, 1200) == approx(jax.grad(exact)(0.25), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "speed", "width"),
    [
        ({"h_u": -0.5, "h_v": 0.5}, 1.723784, 17.077164),
        ({"D_u": 25, "D_v": 25}, 5 * 1.198828, 5 * 13.405532),
        ({"D_u": 1e-4, "D_v": 1e-4}, 0.01198828, 0.13405532),
        ({"height": 10, "source": 10}, 1.198828, 13.405532),
        ({"duration": 300}, 1.198828, 13.405532),
        ({"periodic": True}, 1.198828, 13.405532),
        ({"alpha": 0.2, "b": 0.3, "eps": 1, "a": 0, "shift": -1}, 1.491405, np.nan),
        (
            {"alpha": 0.05, "beta": 2, "b": 0.4, "eps": 0.3, "a": 0, "shift": -1}
            | {"inverted": True, "nodes": 2400},
            1.031832,
            5.774672,
        ),
    ],
    ids=["cross", "fast", "slow", "train", "long", "loop", "front", "inverted"],
)
def test_the_leading_wave_is_the_matched_one(changes, speed, width):
    outputs = jw.measure(jw.PWLAdEx(**changes))
    np.testing.assert_allclose([outputs.speed, outputs.width], [speed, width], rtol=2e-3)


def test_a_source_that_grows_without_bound_gets_a_status():
    model = jw.PWLAdEx(D_u=0.78, D_v=0.78, a=1.5, eps=0.23, alpha=5.67, beta=66.9, b=-62.37)
    outputs = jw.measure(model)
    assert outputs.status == jw.Status.DIVERGED
    assert np.isnan(outputs.speed)
    assert jw.measure(model.replace(duration=8)).speed == approx(3.57842, rel=5e-3)


@pytest.mark.slow
def test_backends_agree_and_mark_an_ill_posed_point():
    model = jw.PWLAdEx(nodes=300, duration=40, h_u=0.5, stimulus=jw.Constant(nodes=7, stop=1))
    native, xla = (sweep(model, {"h_v": [-0.3, 0.2, 3]}, backend=b) for b in ("native", "xla"))
    assert_same(native, xla)
    assert native.status.values.tolist() == [0, 0, jw.Status.BAD_PARAMETER]


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[1, 0, 3], [3, 1, 0], [0, 3, 1]], "ill-posed"),
        (-1e-3, "ill-posed"),
        (np.ones(999), "each of the 1000 cells"),
        (np.ones((2, 3)), "square matrix"),
    ],
)
def test_a_bad_diffusion_matrix_is_refused(matrix, cause):
    with pytest.raises(jw.InputError, match=cause):
        Mode(matrix=matrix)
