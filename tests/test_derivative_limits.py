"""Derivatives through a switch, and second ones, are right, NaN or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwave as jw
from jaxwave.engine import kinds
from jaxwave.media.parameters import as_arrays


class Ramp(jw.Lattice):
    variables = ("x",)
    threshold = 2.0
    before: float = 1.0
    after: float = 3.0
    level: float = 0.5
    duration: float = 2.0

    def cell(self, state, coupled, drive):
        return (self.rate(state[0]),)

    def rate(self, x):
        return jnp.where(x >= self.level, self.after, self.before)

    def initial_state(self, key):
        return (0.0,)

    def time_step(self):
        return 0.125


def ramp(rate):
    return type("Ramp", (Ramp,), {"rate": rate})()


def firing(model, **options):
    return jw.simulate(model, max_firings=1, **options).firing_times[0, 0]


def signed(self, x):
    return self.before + (self.after - self.before) * (1 + jnp.sign(x - self.level)) / 2


def floored(self, x):
    return self.before + (self.after - self.before) * jnp.minimum(jnp.floor(x / self.level), 1)


def branched(self, x):
    def inner():
        return self.before + (self.after - self.before) * (x * x > self.level**2)

    return jax.lax.cond(x > -1, inner, lambda: self.before)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "options"),
    [
        (Ramp.rate, {}),
        (Ramp.rate, {"backend": "native"}),
        (Ramp.rate, {"solver": "tsit5"}),
        (Ramp.rate, {"solver": "kvaerno3"}),
        *((rate, {}) for rate in (signed, floored, branched)),
    ],
)
def test_a_switch_has_the_derivatives_of_the_closed_form(rate, options):
    # It fires at level / before + (2 - level) / after. A step ends exactly on the switch.
    time, slopes = jax.value_and_grad(lambda m: firing(m, **options))(ramp(rate))
    found = [time, slopes.before, slopes.after, slopes.level]
    np.testing.assert_allclose(found, [1, -0.5, -1.5 / 9, 1 - 1 / 3], rtol=1e-4)


class Relay(jw.Lattice):
    """A node's input is on while its neighbour is above 1. Two fronts leave the middle."""

    variables = ("u",)
    threshold = 1.0
    weights: float = jw.parameter(2.0, shape="array")
    duration: float = 4.0

    def cell(self, state, coupled, drive):
        return (coupled - state[0],)

    def emit(self, state):
        return jnp.where(state[0] > 1, 1.0, 0.0)

    def coupling(self):
        senders, receivers = [3, 2, 1, 3, 4, 5, 3], [2, 1, 0, 4, 5, 6, 3]
        return jw.EdgeList(
            nodes=7, senders=senders, receivers=receivers, weights=self.weights, diffusive=False
        )

    def initial_state(self, key):
        return (jnp.where(jnp.arange(7) == 3, 2.0, 0.0),)

    def time_step(self):
        return 0.05


@pytest.mark.slow
def test_senders_that_switch_at_once_keep_their_own_derivatives():
    # A hop takes log(w / (w - 1)), whose slope at w = 2 is -1/2.
    slopes = jax.jacfwd(lambda w: jw.measure(Relay(weights=w)).first_firing)(jnp.full(7, 2.0))
    np.testing.assert_allclose(slopes[0], [-0.5] * 3 + [0] * 4, atol=1e-4)
    np.testing.assert_allclose(slopes[5], [0] * 3 + [-0.5] * 2 + [0] * 2, atol=1e-4)


class Bistable(jw.Lattice):
    variables = ("u",)
    threshold = 0.25
    D: float = 2.0
    duration: float = 30.0

    def cell(self, state, coupled, drive):
        return (self.D * coupled - state[0] + jnp.where(state[0] > 0.25, 1.0, 0.0),)

    def coupling(self):
        return jw.Chain(nodes=40)

    def initial_state(self, key):
        return (jnp.where(jnp.arange(40) < 10, 1.0, 0.0),)

    def time_step(self):
        return 0.02


@pytest.mark.slow
def test_a_front_of_switches():
    def speed(D, **options):
        return jw.measure(Bistable(D=D), **options).speed

    expected = float(speed(2.05, dt=2e-5) - speed(1.95, dt=2e-5)) / 0.1
    swept = jw.sweep(Bistable(), {"D": [2.0]}, gradient="speed", progress=False)
    assert float(swept.dspeed_dD[0]) == pytest.approx(expected, rel=2e-3)
    assert swept.attrs["backend"] == "xla" and "switch" in swept.attrs["backend_reason"]


@pytest.mark.slow
def test_a_state_that_slides_on_a_switch_has_no_derivative():
    def run(model):
        run = jw.simulate(model)
        return run.final["x"][0], run.status

    slopes, status = jax.grad(run, has_aux=True)(Ramp(after=-1))
    assert status == jw.Status.NO_DERIVATIVE and np.isnan(slopes.level)
    searching = ramp(lambda m, x: 1.0 + jnp.searchsorted(jnp.array([0.5, 3]), x))
    assert jax.jacfwd(run, has_aux=True)(as_arrays(searching))[1] == jw.Status.NO_DERIVATIVE
    # One that only stops there has one.
    assert jax.grad(run, has_aux=True)(Ramp(after=0))[0].level == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    ("rate", "jumps"),
    [
        (lambda m, x: jnp.where(x > m.level, m.after * (x - m.level), 0.0), False),
        (lambda m, x: jnp.where(abs(x + 40) < 1e-6, 1.0, (x + 40) / jnp.expm1(x + 40)), False),
        (lambda m, x: jnp.interp(x, jnp.array([0.0, 1, 3]), jnp.array([1.0, 2, 0])), False),
        (lambda m, x: jnp.searchsorted(jnp.array([0.0, 1, 3]), x), True),
        (lambda m, x: jnp.argmax(jnp.array([x, 1 - x])), True),
        (lambda m, x: jnp.where(x > 1e-7, 1e-7, 0.0) - x, True),
        (lambda m, x: jnp.where(abs(x + 40) < 1e-3, 1.0, 0.0), True),
        (lambda m, x: jnp.where(x > 1, m.before - 1, 0.0) + x, True),
    ],
)
def test_a_kink_or_a_guard_is_told_from_a_jump(rate, jumps):
    model = ramp(rate)
    assert kinds.settings_for(model).jumps(as_arrays(model)) == jumps


class Thermostat(jw.Delay):
    variables = ("x",)
    tau: float = 1.0
    duration: float = 5.0

    def delays(self):
        return self.tau

    def field(self, t, state, delayed):
        return (-self.tau * jnp.sign(delayed[0]),)

    def history(self, t):
        return (0.53,)

    def time_step(self):
        return 0.01


@pytest.mark.slow
def test_a_delay_equation_has_a_derivative_until_its_switch_is_crossed():
    def slope(duration):
        return jax.jacfwd(
            lambda tau: jw.simulate(Thermostat(tau=tau, duration=duration)).final["x"][0]
        )(1.0)

    assert slope(1.2) == pytest.approx(-1.2) and np.isnan(slope(5.0))


def test_a_kink_refuses_a_second_derivative():
    model = ramp(lambda m, x: 1 + jnp.maximum(x - m.level, 0))
    with pytest.raises(jw.InputError, match=r"no second derivative.*kink"):
        jax.jit(jax.hessian(lambda level: firing(model.replace(level=level)))).lower(0.5)


@pytest.mark.slow
def test_a_cable_with_above_refuses_one():
    with pytest.raises(jw.InputError, match="no second derivative"):
        jax.jit(jax.hessian(lambda a: jw.measure(jw.McKean(a=a)).speed)).lower(0.25)


@pytest.mark.slow
@pytest.mark.parametrize("twice", [jax.hessian, lambda f: jax.jacfwd(jax.jacfwd(f))])
def test_second_derivatives_on_a_ring_are_right_or_nan(twice):
    def outputs(J, duration, dt):
        ring = jw.FHNRing(nodes=100, J=J, duration=duration)
        run = jw.simulate(ring, dt=dt, max_firings=16)
        last = run.firing_times[0, run.firing_counts[0] - 1]
        return jnp.stack([run.firing_times[55, 0], last, run.final["v"][0]])

    second, first = jax.jit(twice(outputs)), jax.jit(jax.jacfwd(outputs))
    for duration, dt in [(20.0, 8e-4), (2.0, 5e-5)]:
        found = second(0.5, duration, dt)
        expected = (first(0.501, duration, dt / 4) - first(0.499, duration, dt / 4)) / 0.002
        assert np.isnan(found[1]) == (duration == 20) and np.isfinite(found[::2]).all()
        np.testing.assert_allclose(found[np.isfinite(found)], expected[np.isfinite(found)], 0.01)
