"""Periodic waves of rings and delay equations, solved by collocation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.sparse.linalg import LinearOperator, eigs
from support import MorrisLecar, approx, difference, reference_cases, ring_multipliers

import jaxwave as jw
from jaxwave.waves import continuation


@functools.cache
def ring_waves():
    return jw.find_waves(jw.FHNRing())


@functools.cache
def delay_waves():
    return jw.find_waves(jw.FHNDelay())


def moved(wave, model):
    (found,) = jw.find_waves(model, near=wave)
    return found


def simulated(name):
    cases = reference_cases(name, "run")
    cases = [c for c in cases if c["source"] == "simulated" and c["expect"]["propagates"]]
    return pytest.mark.parametrize("case", cases, ids=lambda case: case["name"])


def assert_matches(wave, case):
    assert wave.stable
    assert wave.period == pytest.approx(case["expect"]["period"], rel=1e-6)
    for name in case["expect"].keys() - {"propagates"}:
        assert getattr(wave, name) == pytest.approx(case["expect"][name], rel=case["rtol"])


@simulated("fhn-ring")
def test_ring_periods(case):
    assert_matches(moved(ring_waves()[1], jw.FHNRing(**case["params"])), case)


@simulated("fhn-delay")
def test_delay_periods(case):
    assert_matches(moved(delay_waves()[1], jw.FHNDelay(**case["params"])), case)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fhn-ring", "fhn-delay"])
def test_each_case_from_its_own_run_has_an_unstable_partner(name):
    for case in reference_cases(name, "run"):
        if case["source"] == "simulated" and case["expect"]["propagates"]:
            slow, fast = jw.find_waves(jw.model(name, **case["params"]))
            assert not slow.stable
            assert_matches(fast, case)


def test_a_ring_and_its_twin_share_the_orbit_but_not_the_multipliers():
    slow, ring = ring_waves()
    twin = moved(delay_waves()[1], jw.FHNDelay(J=0.5, tau=ring.period - ring.hop))
    assert not slow.stable
    assert twin.period == pytest.approx(ring.period, rel=1e-9)
    times = np.linspace(-1, 5, 400)
    np.testing.assert_allclose(twin.profile(times)["u"], ring.profile(times)["u"], atol=1e-6)
    np.testing.assert_allclose(ring.multipliers[:2], [-0.271 + 0.073j, -0.271 - 0.073j], atol=7e-4)
    assert twin.multipliers[0] == pytest.approx(0.928, abs=5e-4)
    assert ring.profile(0.0)["u"] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("nodes", "J", "eps", "a"),
    [(16, 0.5, 0.01, 1.3), (20, 0.3, 0.01, 1.3), (40, 1, 0.01, 1.3), (60, 0.6, 0.05, 1.1)],
)
def test_ring_multipliers_match_the_whole_ring_integrated_by_scipy(nodes, J, eps, a):
    for start in ring_waves():
        wave = moved(start, jw.FHNRing(nodes=nodes, J=J, eps=eps, a=a))
        expected = ring_multipliers(wave, nodes, J, eps, a)[0]
        assert wave.multipliers[0] == pytest.approx(
            expected.real + 1j * abs(expected.imag), rel=1e-4
        )
        assert wave.stable == (abs(expected) < 1)


@pytest.mark.slow
def test_a_disturbed_delay_run_decays_by_the_multiplier():
    model = jw.FHNDelay(J=0.5, tau=3.344096)
    wave = moved(delay_waves()[1], model)
    # The wave of a slightly different equation is the disturbance.
    start = moved(wave, model.replace(J=0.52)).stimulus
    run = jw.simulate(model.replace(**start, duration=32 * wave.period), dt=5e-4)
    errors = np.diff(np.asarray(run.firing_times[0, :30])) - wave.period
    assert (errors[-1] / errors[-11]) ** 0.1 == pytest.approx(wave.multiplier, abs=1e-4)


@pytest.mark.slow
def test_a_disturbed_ring_turns_and_decays_by_the_multiplier():
    wave = ring_waves()[1]
    start, ring = wave.stimulus["start_state"], jw.FHNRing(duration=wave.period)

    def a_lap_later(kick):
        runs = (
            jw.simulate(ring.replace(start_state=start + s * kick.reshape(2, -1)))
            for s in (1e-6, -1e-6)
        )
        return np.subtract(*(np.ravel(run.end_state) for run in runs)) / 2e-6

    lap = LinearOperator((500, 500), a_lap_later, dtype=float)
    found = eigs(lap, 3, v0=np.ones(500), ncv=40, tol=1e-5, return_eigenvectors=False)
    np.testing.assert_allclose(np.sort(found), np.sort([1, *wave.multipliers[:2]]), atol=1e-4)


@pytest.mark.slow
def test_a_stable_wave_starts_a_run_where_the_stimulus_launches_nothing():
    ring = jw.FHNRing(nodes=100, J=2, duration=10)
    slow, fast = jw.find_waves(ring)
    assert not jw.measure(ring).propagates
    assert (slow.stable, fast.stable) == (False, True)
    assert fast.period == pytest.approx(0.508222, abs=1e-6)
    assert jw.measure(ring.replace(**fast.stimulus)).period == approx(fast.period, rel=1e-6)


def test_no_wave_is_not_the_same_as_no_convergence(monkeypatch):
    none = jw.find_waves(jw.FHNDelay(J=0.1))
    assert none == []
    assert "fold" in none.search
    wave = delay_waves()[1]
    monkeypatch.setattr(continuation, "correct", lambda *args, **kwargs: None)
    with pytest.raises(jw.NotConvergedError, match="not known whether"):
        jw.find_waves(jw.FHNDelay(J=0.1))
    assert wave.at(jw.FHNDelay(J=1.2345)).status == jw.Status.NOT_CONVERGED
    alone = jw.find_waves(jw.FHNDelay())
    assert len(alone) == 1
    assert not alone.complete
    assert "There may be a partner" in alone.search


@pytest.mark.parametrize("eps", [1e-6, pytest.param(1e-12, marks=pytest.mark.slow)])
def test_a_vanishing_eps(eps):
    slow, fast = jw.find_waves(jw.FHNDelay(J=1.5, eps=eps))
    assert (slow.stable, fast.stable) == (False, True)
    assert fast.gap / eps == pytest.approx(0.638, abs=1e-3)
    # The front and the back drift against each other on the slow time scale.
    coarse = moved(fast, jw.FHNDelay(J=1.5, eps=1e-4))
    assert (1 - fast.multiplier) / eps == pytest.approx((1 - coarse.multiplier) / 1e-4, rel=2e-3)


def test_a_long_ring_needs_hardly_more_mesh():
    short, long = (moved(ring_waves()[1], jw.FHNRing(nodes=n)) for n in (2000, 2_000_000))
    assert long.stable
    assert long.speed == pytest.approx(short.speed, rel=1e-8)
    assert len(long.solution.x) < 1.6 * len(short.solution.x)


@pytest.mark.slow
def test_two_pulses_are_one_on_half_the_ring():
    one = moved(ring_waves()[1], jw.FHNRing(nodes=125))
    start = np.tile(one.stimulus["start_state"], 2)
    two = jw.find_waves(jw.FHNRing(start_state=start))[-1]
    assert two.kind == "pulse train"
    assert (two.period, two.speed) == pytest.approx((one.period, one.speed), rel=1e-8)
    assert two.multiplier > one.multiplier


@pytest.mark.parametrize(
    ("waves", "model", "names"),
    [(ring_waves, jw.FHNRing(), "J eps weights"), (delay_waves, jw.FHNDelay(), "J tau a")],
)
def test_derivatives_match_finite_differences(waves, model, names):
    for wave in waves():
        for name in names.split():

            def outputs(value, wave=wave, name=name):
                found = wave.at(model.replace(**{name: value}))
                return jnp.array([found[output] for output in wave.tracker.names])

            value = getattr(model, name)
            expected = difference(outputs, value, 1e-4 * value)
            np.testing.assert_allclose(jax.jacfwd(outputs)(value), expected, rtol=1e-5)


def test_a_solved_wave_under_grad_jit_and_vmap():
    wave = delay_waves()[1]

    def gap(J):
        return wave.at(jw.FHNDelay(J=J)).gap

    slope = jax.grad(lambda J: jw.find_waves(jw.FHNDelay(J=J))[-1].gap)(1.0)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(gap)))(jnp.array([1.0, 0.1, -1.0]))
    assert slopes[0] == approx(slope, rel=1e-7)
    assert np.isnan(values[1:]).all()
    assert np.isnan(slopes[2])
    beyond = wave.at(jw.FHNDelay(J=0.1))
    assert (beyond.status, beyond.propagates) == (0, False)
    with pytest.raises(jw.InputError, match=r"wave\.at"):
        jax.jit(lambda J: jw.find_waves(jw.FHNDelay(J=J)))(1.0)


def test_a_fit_uses_the_solved_wave():
    (case,) = (c for c in reference_cases("fhn-delay", "run") if c["name"] == "J0.5-tau2")
    seen = pd.DataFrame([{name: case["expect"][name] for name in ("period", "gap")}])
    fit = jw.fit(jw.FHNDelay(), seen, ["J", "tau"], solve=True, starts=1, progress=False)
    assert fit.converged
    assert (fit.estimate["J"], fit.estimate["tau"]) == pytest.approx((0.5, 2.0), rel=1e-6)


class Hutchinson(jw.Delay):
    """x' = r x (1 - mean of x at the delays). With one delay of 1, it oscillates for r > pi / 2."""

    variables = ("x",)
    threshold = 1.0
    r: float = 1.8
    other: float = 1.0
    duration: float = 150.0

    def delays(self):
        return [1.0, self.other]

    def field(self, t, state, delayed):
        return (self.r * state[0] * (1 - (delayed[0][0] + delayed[1][0]) / 2),)

    def history(self, t):
        return (0.5,)

    def time_step(self):
        return 0.02


@pytest.mark.slow
def test_a_users_delay_equation_ends_at_its_hopf_point():
    model = Hutchinson(other=1.3)
    (wave,) = jw.find_waves(model)
    assert wave.stable
    assert wave.period == approx(jw.measure(model).period, rel=1e-7)
    branch = jw.follow(Hutchinson(), "r", (1, 2), wave=wave)
    assert "steady state" in branch.first_end
    assert branch.complete
    assert (branch.r[0], branch.period[0]) == pytest.approx((np.pi / 2, 4), abs=1e-4)


class MackeyGlass(jw.Delay):
    variables = ("x",)
    threshold = 1.0
    tau: float = 14.0
    duration: float = 3000.0

    def delays(self):
        return self.tau

    def field(self, t, state, delayed):
        return (0.2 * delayed[0] / (1 + delayed[0] ** 10) - 0.1 * state[0],)

    def history(self, t):
        return (0.5,)

    def time_step(self):
        return 0.1


@pytest.mark.slow
def test_a_doubled_period():
    (doubled,) = jw.find_waves(MackeyGlass())
    single = moved(jw.find_waves(MackeyGlass(tau=10))[0], MackeyGlass())
    assert doubled.stable
    assert single.multipliers[0].real < -1
    run = jw.simulate(MackeyGlass())
    times = run.firing_times[0, : int(run.firing_counts[0])]
    assert doubled.period == approx(times[-1] - times[-3], rel=1e-6)


class Loop(MorrisLecar):
    """Synapses to the next two cells against the numbering, so the pulse runs backwards."""

    nodes: int = 40
    duration: float = 400.0

    def coupling(self):
        return jw.Kernel(
            nodes=self.nodes, offsets=[-1, -2], weights=[0.5, 0.1], diffusive=False, periodic=True
        )


@pytest.mark.slow
def test_a_users_ring_with_a_kernel():
    ring = Loop()
    (wave,) = (wave for wave in jw.find_waves(ring) if wave.stable)
    assert -wave.speed == approx(jw.measure(ring).speed, rel=1e-6)


class Forced(jw.FHNDelay):
    def field(self, t, state, delayed):
        u, v = super().field(t, state, delayed)
        return u + jnp.sin(t), v


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (jw.FHNRing(nodes=3, J=[0.5, 0.5, 0.6]), "J for each node"),
        (jw.FHNRing(nodes=3, weights=[1, 1, 2]), "weight for each link"),
        (jw.FHNRing(stimulus=jw.Sine(omega=1.0)), "driven"),
        (Forced(), "depends on the time"),
        (jw.FHNChain(), "not a ring"),
    ],
)
def test_a_medium_with_no_symmetry_is_refused(model, cause):
    with pytest.raises(jw.InputError, match=cause):
        jw.find_waves(model)


def test_a_wave_cannot_move_to_another_model():
    with pytest.raises(jw.InputError, match="wave of fhn-delay"):
        jw.find_waves(jw.FHNRing(), near=delay_waves()[0])
