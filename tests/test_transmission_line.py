"""The transmission line against exact rational arithmetic, closed forms and its own waves."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from support import assert_same, difference, sweep

import jaxwave as jw

LINE = jw.TransmissionLine()


def exact_times(rows, start):
    """Firing times in fractions, by walking the ramps' edges in order."""
    times = list(start)
    for row in rows[len(start) :]:
        heard = [(w, t) for w, t in zip(row, reversed(times), strict=False) if t is not None]
        times.append(None)
        for edge in sorted({t + end for _, t in heard for end in (0, 1)}):
            live = [(w, t) for w, t in heard if t < edge <= t + 1]
            if sum(w * (edge - t) for w, t in live) >= 1:
                times[-1] = (1 + sum(w * t for w, t in live)) / sum(w for w, _ in live)
                break
    return np.array([np.nan if t is None else float(t) for t in times])


@pytest.mark.parametrize("reach", [1, 2, 3, 4, 5, 9])
def test_random_lines_with_ties_silence_and_unequal_weights(reach):
    rng = np.random.default_rng(reach)
    silent = fired = 0
    for _ in range(40):
        # Coarse decimals make ties at the cut-off common.
        rows = rng.integers(0, 40 // reach + 3, (24, reach))
        start = rng.integers(0, 15, reach)
        tenths = np.frompyfunc(lambda n: Fraction(int(n), 10), 1, 1)
        expected = exact_times(tenths(rows), tenths(start))
        line = jw.TransmissionLine(weights=rows / 10, start=start / 10, nodes=24)
        np.testing.assert_allclose(jw.simulate(line).firing_times[:, 0], expected, atol=1e-11)
        silent, fired = silent + np.isnan(expected).sum(), fired + np.isfinite(expected).sum()
    assert silent
    assert fired > 80 * reach


@pytest.mark.parametrize(
    ("weights", "start", "period", "speed"),
    [
        ([0.1, 0.3, 1.1], [0, 0.8, 1.5], 3, 93 / 26),
        ([0.35, 0.05, 0.4, 0.9], [0, 0.3, 1, 1.4], 4, 8462 / 1775),
        ([0.4, 0.7, 0.45, 0.35], [0, 0.2, 0.2, 0.8], 8, 3.725396),
        ([0.2, 1.2, 0.2], [0, 2, 5 / 6], 2, 2.4),
    ],
)
@pytest.mark.slow
def test_long_periods_are_measured_and_found(weights, start, period, speed):
    line = jw.TransmissionLine(weights=weights, start=start, nodes=1000)
    outputs = jw.measure(line)
    assert (outputs.period, outputs.settled) == (period, True)
    np.testing.assert_allclose(outputs.speed, speed, rtol=2e-7)
    offsets = outputs.offsets[:period]
    matches = [
        w for w in jw.find_waves(line) if w.period == period and np.allclose(w.offsets, offsets)
    ]
    assert len(matches) == 1


@pytest.mark.parametrize(
    ("weights", "start"),
    [([0.25, 0.1, 0.3, 0.85], [0, 0.7, 1, 1.7]), ([0.1, 1.05, 0.15, 0.5], [0, 0.7, 1.2, 1.2])],
)
@pytest.mark.slow
def test_a_wave_with_no_period_says_so(weights, start):
    line = jw.TransmissionLine(weights=weights, start=start)
    outputs = jw.measure(line)
    assert (outputs.status, outputs.propagates, outputs.settled) == (0, True, False)
    assert np.isnan([outputs.period, outputs.speed, *outputs.offsets]).all()
    assert outputs.mean_speed > 0
    assert "no periodic wave" in jw.find_waves(line).search

    # The first of these leaves every fourth node silent.
    def last(w):
        return jnp.nanmax(jw.simulate(line.replace(weights=w)).firing_times)

    w = np.array(weights)
    expected = [difference(lambda s, k=k: last(w + s * k), 0, 1e-7) for k in np.eye(4)]
    np.testing.assert_allclose(jax.grad(last)(w), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("reach", [2, 3, 4, 6])
@pytest.mark.slow
def test_each_stable_wave_is_what_its_stimulus_settles_on(reach):
    rng, checked = np.random.default_rng(reach), 0
    for _ in range(6):
        weights = rng.dirichlet(np.ones(reach)) * rng.uniform(1.4, 2.2)
        line = jw.TransmissionLine(weights=weights, nodes=3000)
        for wave in jw.find_waves(line):
            if wave.stable and wave.multiplier < 0.9:
                nudged = wave.stimulus["start"] + rng.normal(0, 1e-6, reach)
                outputs = jw.measure(line.replace(start=nudged))
                assert outputs.period == wave.period
                np.testing.assert_allclose(outputs.speed, wave.speed, rtol=1e-9)
                np.testing.assert_allclose(outputs.offsets[: wave.period], wave.offsets, atol=1e-9)
                np.testing.assert_allclose(wave.profile(0.0)["s"], 1)
                checked += 1
    assert checked >= 4


def test_three_link_waves_meet_the_papers_conditions():
    rng = np.random.default_rng(0)
    for w1, w2, w3 in rng.uniform(0.05, 1.3, (40, 3)):
        speeds = np.cumsum([w1, 2 * w2, 3 * w3])
        admissible = [
            1 <= speeds[0] < 2 and w1 + w2 < 2 and w3 + w2 * (1 - 1 / w1) < 1,
            2 <= speeds[1] < 3 and (w1 + w2 + w3 - 1) * (w1 + 2 * w2) < 2 * w1 + w2,
            speeds[2] >= 3,
        ]
        waves = jw.find_waves(
            jw.TransmissionLine(weights=[w1, w2, w3]), inadmissible=True, max_period=2
        )
        simple = [wave for wave in waves if wave.period == 1]
        np.testing.assert_allclose([wave.speed for wave in simple], speeds)
        assert [wave.admissible for wave in simple] == admissible


def test_the_four_waves_of_the_default_line():
    waves = jw.find_waves(LINE)
    np.testing.assert_allclose([wave.speed for wave in waves], [1.2, 2.4, 2.8, 3.3])
    np.testing.assert_allclose(
        [wave.multiplier for wave in waves], [0, 1 / 3, 0, 7**-0.5], atol=1e-12
    )
    assert "period up to 6" in waves.search
    assert jw.find_waves(LINE.replace(weights=[0.96, 0.48, 0.24])) == []


@pytest.mark.parametrize("weights", [[1.2, 0.6, 0.3], [0.9, 0.5, 0.4, 0.3, 0.3, 0.2]])
def test_the_gradient_of_the_fastest_speed_is_the_distance_of_each_link(weights):
    links = np.arange(1, len(weights) + 1)

    def speed(w):
        return jw.measure(
            jw.TransmissionLine(weights=w, start=(links - 1) / (links @ weights))
        ).speed

    for derivative in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(derivative(speed)(np.array(weights)), links, rtol=1e-9)


@pytest.mark.parametrize("reach", [2, 5])
def test_derivatives_of_arrivals_on_random_unequal_lines(reach):
    def arrivals(x):
        line = jw.TransmissionLine(weights=x[1:], start=x[0], nodes=10)
        return jnp.nansum(jw.simulate(line).firing_times)

    rng, gradient = np.random.default_rng(reach), jax.jit(jax.grad(arrivals))
    for _ in range(10):
        x, direction = rng.uniform(0.1, 4 / reach, (11, reach)), rng.normal(size=(11, reach))
        expected = difference(lambda s, x=x, d=direction: arrivals(x + s * d), 0, 1e-7)
        np.testing.assert_allclose(np.sum(gradient(x) * direction), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_a_smooth_pulse_and_its_implicit_derivative():
    def hop(weights):
        ages = np.arange(1, 4)
        return brentq(lambda x: weights @ (ages * x * np.exp(1 - ages * x)) - 1, 0, 0.3, xtol=1e-15)

    line, w = LINE.replace(shape="alpha", nodes=80), np.array([1.2, 0.6, 0.3])
    np.testing.assert_allclose(jw.measure(line).speed, 6.827782, rtol=1e-7)
    expected = [difference(lambda s, k=k: 1 / hop(w + s * k), 0, 1e-5) for k in np.eye(3)]
    gradient = jax.grad(lambda w: jw.measure(line.replace(weights=w)).speed)(w)
    np.testing.assert_allclose(gradient, expected, rtol=1e-7)
    fastest = jw.find_waves(line)[-1]
    np.testing.assert_allclose(
        [fastest.speed, fastest.multiplier], [1 / hop(w), 0.287682], rtol=2e-6
    )


def test_a_users_pulse_takes_its_first_crossing_even_if_it_only_grazes():
    def two_humps(age):
        return jnp.exp(-(((age - 1.013) / 0.2) ** 2)) + 2 * jnp.exp(-(((age - 4) / 0.2) ** 2))

    line = jw.TransmissionLine(weights=[1.0], shape=two_humps, nodes=20)
    grid = sweep(line, {"weights": [1 + 1e-6, 0.9, 0.4]})
    hops = [1.013 - 0.2 * np.log(1 + 1e-6) ** 0.5, 4 - 0.2 * np.log(1.8) ** 0.5, np.nan]
    np.testing.assert_allclose(1 / grid.speed, hops, rtol=1e-9)


def test_a_pulse_that_jumps_fires_with_its_sender():
    def last(start):
        line = jw.TransmissionLine(weights=[1.5], start=start, nodes=4, shape=delayed_step)
        return jw.simulate(line).firing_times[-1, 0]

    def delayed_step(age):
        return 1.0 * (age > 0.33)

    np.testing.assert_allclose(jax.value_and_grad(last)(0.5), [0.5 + 3 * 0.33, 1])


def test_sweep_and_traces():
    grid = sweep(LINE, {"weights.0": [1.2, 0.1, -1.0], "nodes": [200, 41]})
    assert grid.status.values.tolist() == [[0, 0], [0, 0], [4, 4]]
    assert grid.offsets.dims == ("weights.0", "nodes", "phase")
    assert_same(jw.measure(LINE), grid.isel({"weights.0": 0, "nodes": 0}))

    run = jw.simulate(LINE.replace(nodes=5), traces=True, trace_nodes=[3])
    rising = np.where(run.times <= 1 / 2.1, 2.1 * run.times, 0)
    np.testing.assert_allclose(run.traces["s"][:, 0], rising, atol=1e-12)
