"""The E-I chain against SciPy, closed forms and its own waves."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import assert_same, difference, sweep

import jaxwave as jw


def chain(coupling, c_ee, c_ie, c_ei, **others):
    return jw.EIChain(coupling=coupling, c_ee=c_ee, c_ie=c_ie, c_ei=c_ei, **others)


def front_speed(c):
    return (1 + c) / np.log(100 * c / (70 * c - 30))


def test_every_crossing_and_the_traces_match_scipy():
    c = np.array([[2.0, 1.0], [1.5, 1.2], [3.0, 0.3]])
    threshold = np.array([30.0, 26.0, 33.0])
    run = jw.simulate(chain(c, 1, 10, 1.5, u_th=threshold, nodes=3, pulse=2.5), traces=300)

    def field(t, y, on, stimulus):
        gains = np.append([stimulus] * 2, on[:3])
        excitation = on[:3] + c[:, 0] * gains[1:-1] + c[:, 1] * gains[:-2]
        v, u = y[:3], y[3:]
        return np.append(
            -v + excitation * (100 - v) + 10 * on[3:] * (-20 - v), -u + 1.5 * on[:3] * (100 - u)
        )

    def crossing(k, on):
        def event(t, y, *_):
            return y[k] - threshold[k % 3]

        event.terminal, event.direction = True, -1 if on[k] else 1
        return event

    t, y, on, crossings = 0.0, np.zeros(6), np.zeros(6), [[] for _ in range(6)]
    traces, times = np.hstack([run.traces["v"], run.traces["u"]]), np.asarray(run.times)
    while t < run.end:
        piece = solve_ivp(
            field, (t, 2.5 if t < 2.5 else float(run.end)), y, "DOP853", args=(on, t < 2.5),
            events=[crossing(k, on) for k in range(6)], rtol=1e-12, atol=1e-12, dense_output=True,
        )  # fmt: skip
        for k in np.flatnonzero((times >= t) & (times < piece.t[-1])):
            np.testing.assert_allclose(traces[k], piece.sol(times[k]), atol=1e-5)
        t, y = piece.t[-1], piece.y[:, -1]
        for k in np.flatnonzero([len(found) for found in piece.t_events]):
            on[k] = 1 - on[k]
            crossings[k].append(t)
    # More than the room that a model starts with.
    assert len(crossings[0]) > 16
    for row, expected in zip([*run.crossings["v"], *run.crossings["u"]], crossings, strict=True):
        np.testing.assert_allclose(row[~np.isnan(row)], expected, atol=1e-7)


def test_endless_crossings_overflow_and_give_no_width():
    outputs = jw.measure(chain([3], 0, 10, 1.5))
    assert outputs.status == jw.Status.TOO_MANY_EVENTS
    assert np.isnan([outputs.width, outputs.speed]).all()


@pytest.mark.slow
def test_room_grows_outside_jit_and_in_a_sweep():
    crowded = chain([3], 1, 10, 1.5, pulse=2.5, nodes=20)
    assert jax.jit(jw.measure)(crowded).status == jw.Status.TOO_MANY_EVENTS
    grid = sweep(crowded, {"pulse": [0.3, 2.5, np.inf]})
    assert grid.status.values.tolist() == [0, 0, jw.Status.TOO_MANY_EVENTS]
    assert_same(jw.measure(crowded), grid.isel(pulse=1))
    assert np.isfinite(jax.grad(lambda c: jw.measure(crowded.replace(c_ie=c)).width)(10.0))


def test_touching_the_threshold_is_not_firing():
    hop = 1 / front_speed(1.0)
    counts = [jw.simulate(jw.EIChain(pulse=pulse)).firing_counts[0] for pulse in (hop, hop + 1e-9)]
    assert counts == [0, 1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_each_stable_wave_is_what_its_stimulus_settles_on(seed):
    rng, kinds = np.random.default_rng(seed), set()
    for _ in range(25):
        coupling = rng.dirichlet(np.ones(seed + 1)) * rng.uniform(0.6, 8)
        model = chain(coupling, *rng.uniform(0, [1.5, 12, 3]) * rng.choice([0.2, 1]), nodes=200)
        for wave in jw.find_waves(model):
            if wave.stable and wave.multiplier < 0.85:
                nudge = {"pulse": wave.stimulus["pulse"] * (1 + 1e-5)}
                outputs = jw.measure(model.replace(**(wave.stimulus | nudge)))
                for name in ("speed", "width", "wake_speed"):
                    if not np.isnan(getattr(wave, name)):
                        np.testing.assert_allclose(outputs[name], getattr(wave, name), rtol=1e-8)
                kinds.add(wave.kind)
    assert kinds == {"front", "pulse", "growing pulse"}


def test_pulses_by_every_route():
    pulses = [wave for wave in jw.find_waves(chain([1], 0.4, 4, 0.6)) if wave.kind == "pulse"]
    np.testing.assert_allclose([wave.width for wave in pulses], [0.477477, 1.055783], atol=1e-6)
    assert [(wave.route, wave.stable) for wave in pulses] == [("a, c", False), ("a, c, d", True)]
    assert any(wave.route == "a, b, d" for wave in jw.find_waves(chain([10], 2, 15, 3)))

    narrow = [wave for wave in jw.find_waves(chain([1, 1, 1, 1], 0.5, 15, 3)) if wave.stable]
    np.testing.assert_allclose(
        [(wave.speed, wave.width) for wave in narrow], [(24.7897898215, 0.140549065834)]
    )


def test_profiles_at_the_published_points():
    front = next(wave for wave in jw.find_waves(jw.EIChain()) if wave.kind == "front")
    pulse = next(wave for wave in jw.find_waves(chain([4], 0.5, 15, 3)) if wave.stable)
    for wave, expected in ((front, (55.191077, 20.649773)), (pulse, (4.110893, 30.782304))):
        np.testing.assert_allclose(list(wave.profile(2 / wave.speed).values()), expected, atol=1e-6)


def test_facts():
    facts = jw.find_waves(jw.EIChain()).facts
    assert facts["propagation_threshold"] == pytest.approx(3 / 7)
    assert list(facts["fixed_points"]) == ["E0", "E3"]
    assert facts["fixed_points"]["E3"] == pytest.approx((175 / 3, 200 / 7))

    unequal = jw.EIChain(coupling=[[1], [2], [0.7], [3], [1.5]], u_th=[30, 20, 35, 25, 40], nodes=5)
    times = jw.find_waves(unequal).facts["crossing_times"]
    assert times[-1] == pytest.approx(2.233801, abs=1e-6)
    np.testing.assert_allclose(jw.simulate(unequal).firing_times[:, 0], times, rtol=1e-13)


@pytest.mark.slow
def test_derivatives():
    gradient = jax.grad(lambda model: jw.measure(model).speed)(jw.EIChain())
    np.testing.assert_allclose(gradient.coupling, difference(front_speed, 1.0, 1e-5), rtol=1e-8)
    np.testing.assert_allclose([gradient.c_ee, gradient.c_ie, gradient.u_ei], 0, atol=1e-12)

    def width(x):
        return jw.measure(chain(x[:2], *x[2:5], pulse=x[5], nodes=5)).width

    x = np.array([3, 1, 0.5, 15, 3, 0.12])
    expected = [difference(lambda s, k=k: width(x + s * k), 0, 1e-6) for k in np.eye(6)]
    for derivative in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(derivative(width)(x), expected, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_derivatives_of_random_fronts_match_the_closed_form():
    def measured(x):
        return jw.measure(chain(x[0], x[1], 0.3, 0.3, u_th=x[2], nodes=4)).speed

    def closed(x):
        return (1 + x[0]) / jax.numpy.log(100 * x[0] / (x[0] * (100 - x[2]) - x[2]))

    points = np.random.default_rng(0).uniform([1, 0, 10], [8, 2, 40], (50, 3))
    got, expected = (jax.vmap(jax.grad(speed))(points) for speed in (measured, closed))
    np.testing.assert_allclose(got, expected, rtol=1e-9, atol=1e-10)


def test_silent_nodes_put_no_nan_into_a_gradient():
    def arrival(pulse):
        run = jw.simulate(jw.EIChain(pulse=pulse))
        return run.crossings["v"][0, 1], run.firing_counts[-1]

    slope, last = jax.grad(arrival, has_aux=True)(0.47)
    assert last == 0
    np.testing.assert_allclose(slope, difference(lambda p: arrival(p)[0], 0.47, 1e-6), rtol=1e-7)


@pytest.mark.parametrize(
    ("parameters", "speed", "width", "rest"),
    [
        ({}, 2.24708, np.inf, (0.3493, 0.1059)),
        (
            {"weights": [5], "c_ee": 6, "c_ie": 10, "c_ei": 10, "pulse": 1, "duration": 6},
            16.86,
            0.0826,
            (4.4164, 5.6247),
        ),
    ],
)
@pytest.mark.slow
def test_the_sigmoid_chain_of_figure_3(parameters, speed, width, rest):
    model = jw.model("ei-sigmoid", **parameters)
    outputs = jw.measure(model)
    np.testing.assert_allclose([outputs.speed, outputs.width], [speed, width], rtol=6e-4)
    assert_same(outputs, sweep(model, backend="native"))
    unstimulated = jw.simulate(model.replace(pulse=0))
    np.testing.assert_allclose([unstimulated.final[name][0] for name in "vu"], rest, atol=1e-4)
