"""The delay kind, against exact solutions, and `fhn-delay` against its ring."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import approx, assert_same, difference, sweep

import jaxwave as jw

SHORT = jw.FHNDelay(duration=40)


class Forced(jw.Delay):
    """x = sin t, at any stiffness and delay."""

    variables = ("x",)

    stiffness: float = 1e6
    tau: float = 1.3
    jump: float = 0.0
    duration: float = 20.0

    def delays(self):
        return self.tau

    def field(self, t, state, delayed):
        error, earlier = state[0] - jnp.sin(t), delayed[0] - jnp.sin(t - self.tau)
        return (jnp.cos(t) - self.stiffness * (error - 0.5 * earlier),)

    def history(self, t):
        return (jnp.sin(t),)

    def initial_state(self):
        return (self.jump,)

    def time_step(self):
        return 0.02


class Echoes(jw.Delay):
    """x' = -x - a x(t - tau) - b x(t - sigma), from 0 with a jump to 1."""

    variables = ("x",)

    a: float = 2.0
    b: float = 1.5
    tau: float = 1.0
    sigma: float = 2**0.5
    duration: float = 5.3

    def delays(self):
        return [self.tau, self.sigma]

    def field(self, t, state, delayed):
        return (-state[0] - self.a * delayed[0][0] - self.b * delayed[1][0],)

    def history(self, t):
        return (0.0,)

    def initial_state(self):
        return (1.0,)

    def time_step(self):
        return 0.01

    def exact(self, t):
        """By the Laplace transform: a term for each way to reach t by delays."""
        total = 0.0
        for i, j in itertools.product(range(7), repeat=2):
            age = t - i * self.tau - j * self.sigma
            weight = (-self.a) ** i * (-self.b) ** j / math.factorial(i) / math.factorial(j)
            total += jnp.where(age >= 0, weight * age ** (i + j) * jnp.exp(-jnp.abs(age)), 0.0)
        return total


def test_exact_solution_at_stiffness_a_million():
    run = jw.simulate(Forced(), traces=777)
    np.testing.assert_allclose(run.traces["x"][:, 0], np.sin(run.times), atol=1e-9)
    np.testing.assert_allclose(run.firing_times[0, :3], 2 * np.pi * np.arange(1, 4), atol=1e-9)


def test_a_stiff_jump_is_damped_at_once():
    run = jw.simulate(Forced(jump=1.0), traces=777, trace_span=(0.1, 20))
    np.testing.assert_allclose(run.traces["x"][:, 0], np.sin(run.times), atol=2e-4)


def test_one_delay_has_order_five():
    model = Forced(stiffness=3.0, tau=8.0, duration=24)
    errors = [abs(jw.simulate(model, dt=dt).final["x"][0] - np.sin(24)) for dt in (1 / 8, 1 / 16)]
    assert np.log2(errors[0] / errors[1]) == approx(5, abs=0.25)


@pytest.mark.slow
def test_two_delays_and_a_jump_have_order_four():
    def error(dt):
        run = jw.simulate(Echoes(), traces=777, dt=dt)
        return np.abs(run.traces["x"][:, 0] - Echoes().exact(run.times)).max()

    assert error(0.03) < 1e-7
    assert np.log2(error(0.03) / error(0.0075)) / 2 > 3.8


@pytest.mark.parametrize("sigma", [2**0.5, 2.0, 1.0])
@pytest.mark.slow
def test_derivatives_in_each_of_two_delays(sigma):
    model = Echoes(sigma=sigma)
    got = jax.grad(lambda model: jw.simulate(model).final["x"][0])(model)
    expected = jax.grad(lambda model: model.exact(model.duration))(model)
    for name in ("a", "b", "tau", "sigma", "duration"):
        assert getattr(got, name) == approx(getattr(expected, name), rel=1e-4), name


@pytest.mark.slow
def test_a_large_state():
    turn = np.random.default_rng(1).normal(size=(10, 10))

    class Many(Forced):
        variables = tuple("abcdefghij")

        def history(self, t):
            return [jnp.sin(t + k) for k in range(10)]

        def initial_state(self):
            return self.history(0.0)

        def field(self, t, state, delayed):
            error = jnp.array(state) - jnp.array(self.history(t))
            earlier = jnp.array(delayed) - jnp.array(self.history(t - self.tau))
            return jnp.cos(t + jnp.arange(10)) - 50 * (turn @ turn.T + np.eye(10)) @ error + earlier

    final = jw.simulate(Many(duration=5)).final
    np.testing.assert_allclose(
        np.ravel([final[k] for k in "abcdefghij"]), np.sin(5 + np.arange(10)), atol=1e-8
    )


@pytest.mark.slow
def test_derivatives_of_the_wave_match_finite_differences():
    def either(model, area):
        outputs = jw.measure(model)
        return jnp.where(area, outputs.area, outputs.gap)

    for output in ("gap", "area"):
        slopes = jax.grad(either)(SHORT, output == "area")
        for name in ("J", "eps", "tau"):

            def measured(value, name=name, output=output):
                return jw.measure(SHORT.replace(**{name: value}), dt=1.1e-3)[output]

            value = getattr(SHORT, name)
            expected = difference(measured, value, 1e-3 * value)
            assert getattr(slopes, name) == approx(expected, rel=1e-3), (output, name)


@pytest.mark.slow
def test_batched_gradients_survive_bad_members():
    def period(tau):
        return jw.measure(SHORT.replace(tau=tau, duration=10)).period

    slopes = jax.jit(jax.vmap(jax.jacfwd(period)))(jnp.array([1.0, -1.0, np.nan, 50.0]))
    assert slopes[0] == approx(difference(period, 1.0, 1e-3), rel=1e-4)
    assert np.isnan(slopes[1:]).all()


def test_a_traced_delay_that_outgrows_the_buffer_says_so():
    def status(tau, **room):
        return jw.measure(Forced(tau=tau, duration=1, **room)).status

    assert jax.jit(status)(200.0) == jw.Status.HISTORY_TOO_LONG
    assert jax.jit(lambda tau: status(tau, history_steps=10_000))(200.0) == jw.Status.OK


@pytest.mark.slow
def test_both_backends_agree_over_tau_and_eps():
    over = {"tau": [0.3, 0.7, 2.0, -1.0], "eps": [0.01, 0.005, 1e-12]}
    native, xla = (sweep(SHORT.replace(duration=9), over, backend=b) for b in ("native", "xla"))
    assert_same(native, xla)
    ok, tired, bad = jw.Status.OK, jw.Status.OUT_OF_STEPS, jw.Status.BAD_PARAMETER
    assert native.status.values.tolist() == [[ok, ok, tired]] * 3 + [[bad] * 3]
    assert_same(jw.measure(SHORT.replace(duration=9, tau=2)), native.isel(tau=2, eps=0))


def test_new_values_do_not_compile_again(compilations):
    jw.measure(SHORT)
    compilations.clear()
    jw.measure(SHORT.replace(tau=0.9, eps=0.008, duration=12))
    assert not compilations


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["xla", "native"])
def test_newton_failing_and_diverging_are_reported(backend):
    class Awkward(Forced):
        def field(self, t, state, delayed):
            # A relay has no solution that slides along its switch.
            return (self.stiffness * state[0] - self.jump * jnp.sign(state[0]) + 1e-3,)

    grid = sweep(
        Awkward(duration=50), {"jump": [1.0, 0.0], "stiffness": [0.0, 30]}, backend=backend
    )
    assert grid.status[0, 0] == jw.Status.NOT_CONVERGED
    assert grid.status.values[1].tolist() == [jw.Status.OK, jw.Status.DIVERGED]


@pytest.mark.slow
def test_a_run_can_be_continued():
    whole = jw.simulate(SHORT)
    first = jw.simulate(SHORT.replace(duration=17.3))
    rest = jw.simulate(SHORT.replace(duration=22.7).continued(first))
    done, more = int(first.firing_counts[0]), int(rest.firing_counts[0])
    assert done + more == whole.firing_counts[0]
    later = whole.firing_times[0, done : done + more]
    np.testing.assert_allclose(rest.firing_times[0, :more] + 17.3, later, atol=1e-7)
    with pytest.raises(jw.InputError, match="does not reach back"):
        jw.measure(SHORT.replace(tau=30).continued(first))


@pytest.mark.slow
def test_a_ring_and_its_twin_map_to_each_other():
    ring = jw.FHNRing(nodes=100, J=0.5)
    twin, period = ring.delay_twin(), jw.measure(ring).period
    outputs = jw.measure(twin)
    assert outputs.period == approx(period, rel=1e-6)
    assert outputs.gap == approx(period / 100, rel=1e-5)
    assert twin.ring_twin().nodes == 100


@pytest.mark.slow
def test_the_twin_carries_a_wave_that_the_rings_bump_cannot_launch():
    ring = jw.FHNDelay(J=1, tau=0.99 * 0.987550, duration=200).ring_twin()
    assert ring.nodes == 100
    assert jw.measure(ring.replace(duration=30)).period == approx(0.987550, rel=1e-5)
    with pytest.raises(jw.InputError, match="carries no wave"):
        jw.FHNRing(nodes=100, J=1.0, duration=30).delay_twin()
