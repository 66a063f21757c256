"""`measure` and `simulate` under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Integrator, MorrisLecar, difference

import jaxwave as jw

RING = jw.FHNRing(nodes=100, J=0.3, duration=40)
CHAIN = jw.FHNChain(nodes=4, realizations=2, t_in=5, window_start=60, window=30, D=0.1)


@pytest.mark.slow
def test_derivative_of_the_default_rings_speed():
    def speed(J):
        return jw.measure(jw.model("fhn-ring", J=J)).speed

    np.testing.assert_allclose(jax.grad(speed)(0.5), difference(speed, 0.5, 1e-3), rtol=1e-4)


@pytest.mark.parametrize("solver", ["rk4", pytest.param("tsit5", marks=pytest.mark.slow)])
def test_both_modes_match_finite_differences_in_every_parameter(solver):
    def speed(x):
        return jw.measure(RING.replace(J=x[0], eps=x[1], a=x[2]), solver=solver).speed

    x = np.array([0.3, 0.01, 1.3])
    expected = [difference(lambda s, k=k: speed(x + s * k), 0, 1e-3) for k in np.diag(x)] / x
    np.testing.assert_allclose(jax.grad(speed)(x), expected, rtol=1e-3)
    np.testing.assert_allclose(jax.jacfwd(speed)(x), expected, rtol=1e-3)


@pytest.mark.slow
def test_gradient_in_a_whole_model_with_a_weight_for_each_link():
    ring = RING.replace(weights=np.ones(100))
    gradient = jax.grad(lambda model: jw.measure(model).speed)(ring)
    # Scaling every weight is scaling J.
    np.testing.assert_allclose(gradient.weights.sum(), 0.3 * gradient.J, rtol=1e-8)
    link = np.arange(100) == 7
    expected = difference(lambda w: jw.measure(ring.replace(weights=1 + w * link)).speed, 0.0, 1e-2)
    np.testing.assert_allclose(gradient.weights[7], expected, rtol=1e-3)


@pytest.mark.parametrize("noise", [0.0, 0.2])
@pytest.mark.slow
def test_chain_derivatives_reach_the_drive_its_onset_and_the_noise(noise):
    def c_max(x):
        return jw.measure(CHAIN.replace(omega=x[0], t_in=x[1], D=x[2], noise=x[3])).c_max

    x = np.array([0.7, 5.0, 0.1, noise])
    expected = [(c_max(x + k) - c_max(x)) / 1e-8 for k in 1e-8 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(c_max)(x), expected, rtol=1e-3, atol=1e-6)


def test_derivative_of_a_firing_time_in_closed_form():
    def firing(x):
        pulse = jw.PulseTrain(amplitude=x[0], start=x[1], period=100, width=50)
        return jw.simulate(Integrator(stimulus=pulse)).firing_times[0, 0]

    # It is start + 1 / amplitude.
    np.testing.assert_allclose(jax.grad(firing)(np.array([0.3, 1.234])), [-1 / 0.09, 1], rtol=1e-10)


@pytest.mark.slow
def test_silent_nodes_put_no_nan_into_a_gradient():
    def arrival(g):
        return jw.measure(MorrisLecar(g=g, duration=3)).first_firing[1]

    assert np.isnan(jw.measure(MorrisLecar(duration=3)).first_firing[-1])
    np.testing.assert_allclose(jax.grad(arrival)(1.2), difference(arrival, 1.2, 1e-3), rtol=1e-4)


def test_a_bad_member_spoils_no_other_value_or_gradient():
    def speed(J):
        outputs = jw.measure(RING.replace(J=J))
        return outputs.speed, outputs.status

    Js = jnp.array([0.3, -1.0, jnp.nan, 0.01, 1e12])
    (speeds, statuses), slopes = jax.jit(jax.vmap(jax.value_and_grad(speed, has_aux=True)))(Js)
    assert statuses.tolist() == [0, 4, 4, 0, 2]
    np.testing.assert_allclose(speeds[0], speed(0.3)[0], rtol=1e-12)
    np.testing.assert_allclose(slopes[0], difference(lambda J: speed(J)[0], 0.3, 1e-3), rtol=1e-4)
    assert np.isnan(speeds[1:]).all()
    assert np.isnan(slopes[np.array([1, 2, 4])]).all()


def test_new_floats_compile_once(compilations):
    def call(k):
        ring = jw.model("fhn-ring", nodes=37, J=0.2 + k / 999, eps=0.01 + k / 1e5, duration=k + 1)
        return jw.measure(ring.replace(duration=ring.duration / 100))

    call(0)
    assert compilations
    compilations.clear()
    for k in range(1, 200):
        call(k)
    assert not compilations
