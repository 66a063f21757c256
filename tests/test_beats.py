"""Each beat of a paced cell or cable, against SciPy and against waves whose fate is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from paced import Cell, Fibre, by_scipy, pulses, rates

import jaxwave as jw
from jaxwave.media.record import Firings, Record
from jaxwave.observe import readout_of
from jaxwave.observe.conduction import Way

slow = pytest.mark.slow
nan, LEFT = np.nan, range(4)


def listed(outputs, name):
    return np.asarray(outputs[f"beat_{name}"])[: int(outputs["beat_count"])]


def assert_listed(outputs, name, expected, **tolerances):
    np.testing.assert_allclose(listed(outputs, name), expected, **tolerances)


def spread_over(blocked, values):
    """A value for each beat that is not blocked, as far as there are values."""
    full = np.full(len(blocked), nan)
    full[np.flatnonzero(np.equal(blocked, 0))[: len(values)]] = values
    return full


def durations(firings, falls):
    """And the diastolic intervals. A pulse that fails may pass the level too."""
    falls = np.array([falls[falls > t][0] for t in firings if t < falls[-1]])
    return falls - firings[: len(falls)], np.r_[nan, firings[1:] - falls[: len(firings) - 1]]


@pytest.mark.parametrize(("period", "blocked"), [(310, [0] * 7), (200, [0, 1] * 5)])
def test_a_cell_with_alternans_or_block_matches_scipy(period, blocked):
    model = Cell(stimulus=pulses(period, amplitude=0.3))
    found, starts = jw.measure(model), period * np.arange(len(blocked))
    ((firings, falls),) = by_scipy(model, starts, [0], 0.1)
    # One that is lifted over the threshold while it is refractory has had no fall before it.
    firings = firings[np.unique(np.searchsorted(falls, firings), return_index=True)[1]]
    apd, di = durations(firings, falls)
    assert_listed(found, "start", starts)
    assert_listed(found, "blocked", blocked)
    assert_listed(found, "apd", spread_over(blocked, apd), atol=2e-3)
    assert_listed(found, "di", spread_over(blocked, di), atol=2e-3)
    last = [apd[-1], di[len(apd) - 1], abs(apd[-1] - apd[-2]), np.diff(firings)[-1]]
    np.testing.assert_allclose(
        [found.apd, found.di, found.alternans, found.period], last, atol=4e-3
    )
    assert found.blocked_count == sum(blocked)


@slow
def test_a_cable_conducts_every_other_beat():
    found = jw.measure(Fibre(duration=900, stimulus=pulses(200, LEFT)))
    assert_listed(found, "blocked", [0, 1, 0, 1, 0])
    assert found.beat_cv[0] == pytest.approx(float(found.speed), rel=1e-3)
    assert (found.apd, found.cv) == (found.beat_apd[2], found.beat_cv[2])


@slow
@pytest.mark.parametrize(("period", "blocked"), [(320, [0] * 7), (290, [0, 1] * 3 + [0])])
def test_a_cable_matches_scipy(period, blocked):
    model = Fibre(stimulus=pulses(period, LEFT))
    found = jw.measure(model)
    # Half of the 36 unpaced cells, and four fifths of them.
    *near, (before, _), (after, _) = by_scipy(model, period * np.arange(7), [21, 22, 32, 33], 0.1)
    firings, falls = np.mean([near[0][0], near[1][0]], 0), np.mean([near[0][1], near[1][1]], 0)
    apd, di = durations(firings, falls)
    cv = 0.3 * 36 * 0.3 / (0.7 * before + 0.3 * after - firings)
    assert_listed(found, "blocked", blocked)
    assert_listed(found, "apd", spread_over(blocked, apd), atol=2e-3)
    assert_listed(found, "di", spread_over(blocked, di), atol=2e-3)
    assert_listed(found, "cv", spread_over(blocked, cv), rtol=1e-4)
    # The run ends within the last beat.
    assert (found.apd, found.cv) == pytest.approx((apd[-1], cv[-2]), rel=1e-4)


def test_the_way_is_the_longest_free_one():
    def way(site, periodic=False):
        found = Way.longest(np.array(site), 40, periodic)
        return found and (*found.cells[:2], found.length, found.back)

    assert way([0, 1]) == (2, 3, 38, None)
    assert way([38, 39]) == (37, 36, 38, None)
    assert way([24, 25]) == (23, 22, 24, (25, 26))
    assert way([0, 39]) == (1, 2, 19, None)
    assert way([39, 0], periodic=True) == (1, 2, 19, (39, 38))
    assert way(range(36)) == (36, 37, 4, None)
    assert way(range(37)) is None


@slow
def test_the_site_of_pacing_makes_no_difference():
    left = jw.measure(Fibre(stimulus=pulses(290, LEFT)))
    for other in (
        Fibre(stimulus=pulses(290, range(36, 40))),
        Fibre(nodes=80, length=24, stimulus=pulses(290, range(36, 44))),
        Fibre(nodes=80, length=24, periodic=True, stimulus=pulses(290, [*LEFT, *range(76, 80)])),
    ):
        found = jw.measure(other)
        for name in ("blocked", "apd", "di", "cv"):
            assert_listed(found, name, listed(left, name), rtol=1e-7)


@slow
def test_waves_that_take_longer_than_a_period_keep_their_pulses():
    model = Fibre(nodes=400, length=200, duration=3000, stimulus=pulses(200, LEFT))
    found, run = jw.measure(model), jw.simulate(model)
    # The last wave is still on its way, which is no block.
    assert_listed(found, "blocked", [0, 1] * 7 + [nan])
    near = np.mean(run.firing_times[201:203, :7], axis=0)
    far = np.array([0.7, 0.3]) @ run.firing_times[320:322, :7]
    assert (far - 400 * np.arange(7) > 400).all()
    np.testing.assert_allclose(listed(found, "cv")[:14:2], 0.3 * 396 * 0.5 / (far - near))


@slow
def test_a_block_part_way_counts_wherever_it_is():
    # From this cell on, the cable is passive. Waves are read in cells 21, 22, 32 and 33.
    for start, blocked, is_read in ((10, 1, False), (29, 1, True), (38, 0, True)):
        tau_in = np.where(np.arange(40) < start, 0.3, 1e6)
        found = jw.measure(Fibre(length=28, tau_in=tau_in, stimulus=pulses(500, LEFT)))
        assert_listed(found, "blocked", [blocked] * 4)
        assert (np.isfinite(listed(found, "apd")) == is_read).all()
        assert (np.isnan([found.apd, *listed(found, "cv")]) == blocked).all()


@slow
def test_a_reflected_wave_is_given_to_no_pulse():
    tau_close = np.where(np.arange(40) < 29, 100.0, 400.0)
    model = Fibre(length=28, tau_close=tau_close, duration=1950, stimulus=pulses(500, LEFT))
    assert 300 < jw.simulate(model).firing_times[21, 1] < 500
    found = jw.measure(model)
    assert_listed(found, "blocked", [0, 1, 0, 1])
    assert np.isnan(listed(found, "apd")[1::2]).all()


@slow
def test_a_wave_is_followed_through_a_gap_that_never_fires():
    tau_in = np.where(np.isin(np.arange(40), [10, 11, 12, 13, 14]), 1e6, 0.15)

    class High(Fibre):
        threshold = 0.85

    model = High(tau_in=tau_in, D=0.5, duration=1900, stimulus=pulses(1000, LEFT, amplitude=1))
    assert jw.simulate(model).firing_counts[12] == 0
    assert_listed(jw.measure(model), "blocked", [0, 0])


@slow
def test_a_second_train_gives_its_own_beat():
    def s1_s2(delay, nodes):
        s2 = pulses(1e6, nodes, start=1000 + delay)
        return jw.measure(Fibre(stimulus=[s2, pulses(500, LEFT, stop=1001)]))

    early, late = s1_s2(250, range(6)), s1_s2(500, range(6))
    assert_listed(early, "start", [0, 500, 1000, 1250])
    assert_listed(early, "blocked", [0, 0, 0, 1])
    steady = jw.measure(Fibre(stimulus=pulses(500, LEFT)))
    assert_listed(late, "apd", listed(steady, "apd"), rtol=5e-3)
    assert_listed(s1_s2(500, range(36, 40)), "blocked", [0, 0, 0, 0])


@slow
@pytest.mark.parametrize("site", [LEFT, range(14, 18)])
def test_a_pulse_that_fails_is_not_given_the_wave_of_another_site(site):
    others = [range(10, 14), range(34, 40)] if site == LEFT else [LEFT]
    for other in others:
        weak, strong = pulses(1e4, site, amplitude=0.01), pulses(1e4, other, start=50)
        assert_listed(jw.measure(Fibre(stimulus=[weak, strong])), "blocked", [1, 0])


@slow
def test_a_wave_that_meets_another_is_blocked():
    def blocked(start):
        other = jw.Constant(nodes=range(36, 40), amplitude=0.6, start=start, stop=start + 1)
        return listed(jw.measure(Fibre(stimulus=[pulses(1e4, LEFT), other])), "blocked")

    assert [blocked(start) for start in (0, 8, 100)] == [1, 1, 0]


@slow
def test_a_last_pulse_is_blocked_only_once_the_run_can_tell():
    for duration, last in ((200.5, nan), (209, nan), (211, 1)):
        found = jw.measure(Cell(duration=duration, stimulus=pulses(200, amplitude=0.3)))
        assert_listed(found, "blocked", [0, last])
        assert np.isnan(found.apd)


@slow
def test_a_pulse_that_lifts_a_refractory_cell_is_no_beat():
    model = Cell(duration=1000, stimulus=pulses(275))
    found, run = jw.measure(model), jw.simulate(model, level=0.1)
    assert found.spike_count == 4
    assert_listed(found, "blocked", [0, 1, 0, 0])
    assert listed(found, "apd")[0] == pytest.approx(run.level_fall_times[0, 0] - found.first_spike)


def _record(model, *levels):
    """Of one cell, from the times at which it passes each level, upwards first."""
    kept = readout_of(model).plan().firings

    def crossings(times):
        latest = np.full((1, kept), nan)
        latest[0, np.arange(len(times)) % kept] = times
        return Firings(latest[:, 0], jnp.asarray(latest), jnp.array([len(times)]))

    lists = [crossings(times[k::2]) for times in levels for k in (0, 1)]
    return Record(0, None, None, None).with_lists(lists)


@slow
@pytest.mark.parametrize(("level", "end"), [(0.1, 300), (0.45, 260)])
def test_a_notch_neither_ends_a_beat_nor_starts_one(level, end):
    def twice(*times):
        return [*times, *np.add(times, 500)]

    model = Cell(duration=1000, apd_level=level, stimulus=pulses(500))
    own = twice(0.5, 300) if level < 0.25 else twice(0.9, 12, 28, 260)
    recovery = own if level < 0.25 else twice(0.7, 280)
    found = jax.jit(lambda record: readout_of(model).read(record))(
        _record(model, twice(1, 10, 30, 250), recovery, own)
    )
    assert_listed(found, "apd", [end - 1] * 2)
    assert_listed(found, "di", [nan, 501 - end])
    assert (found["spike_count"], found["period"]) == (4, 500)


@slow
def test_a_level_that_is_never_reached_gives_no_verdict():
    found = jw.measure(Cell(apd_level=-0.1, stimulus=pulses(500)))
    assert_listed(found, "blocked", [0, nan, nan, nan])
    on_cable = jw.measure(Fibre(apd_level=-0.1, stimulus=pulses(500, LEFT)))
    assert_listed(on_cable, "blocked", [0] * 4)
    assert np.isnan([found.apd, *on_cable.beat_apd]).all()


@slow
@pytest.mark.parametrize("model", [Cell(stimulus=pulses(275)), Fibre(stimulus=pulses(290, LEFT))])
def test_a_continued_run_takes_up_the_beats(model):
    whole, period = jw.measure(model), model.stimulus[0].period
    # On a pulse that is blocked, and between two pulses.
    for cut, skipped in ((period, 1), (1.5 * period, 2)):
        run = jw.simulate(model.replace(duration=cut))
        rest = jw.measure(model.replace(duration=2000 - cut).continued(run))
        assert_listed(rest, "start", listed(whole, "start")[skipped:] - cut, atol=1e-9)
        for name in ("blocked", "apd"):
            assert_listed(rest, name, listed(whole, name)[skipped:], rtol=1e-4)


@slow
def test_lists_grow_outside_jit_and_scalars_hold_within_it():
    for beats in (16, 17, 150):
        model = Cell(duration=400 * beats, stimulus=pulses(400))
        found, traced = jw.measure(model), jax.jit(jw.measure)(model)
        assert np.isfinite(listed(found, "apd")).sum() == beats == traced.beat_count
        assert traced.apd == pytest.approx(listed(found, "apd")[-1], rel=1e-12)
        assert np.isnan([*traced.beat_apd, traced.blocked_count]).all() == (beats > 16)
    roomy = jax.jit(jw.measure)(model.replace(max_beats=150))
    np.testing.assert_allclose(roomy.beat_apd, listed(found, "apd"), rtol=1e-12)


@slow
def test_beats_whose_crossings_were_overwritten_are_unknown():
    model = jw.model("adex-neuron", I=0, duration=6000, stimulus=pulses(600, width=400))
    model = model.replace(stimulus=model.stimulus[0].replace(amplitude=1500))
    found = jw.measure(model)
    assert found.spike_count > 128
    assert np.isnan([found.beat_blocked[0], found.blocked_count]).all()
    assert found.beat_blocked[9] == 0
    assert "apd" not in found
    assert_listed(jw.measure(model.replace(max_beats=64)), "blocked", [0] * 10)


@slow
@pytest.mark.parametrize(
    ("mode", "backend"), [(jax.jacfwd, "native"), (jax.jacrev, "native"), (jax.jacfwd, "xla")]
)
def test_derivatives_match_finite_differences(mode, backend):
    def outputs(x):
        train = pulses(x[0], LEFT)
        model = Fibre(stimulus=train, tau_in=x[1], tau_close=x[2], apd_level=x[3], duration=1150)
        found = jw.measure(model, backend=backend)
        return jnp.stack([found.apd, found.di, found.cv, found.alternans, found.beat_cv[0]])

    x, value = jnp.array([205.0, 0.3, 150.0, 0.15]), jax.jit(outputs)
    expected = [(value(x + h) - value(x - h)) / (2 * h.sum()) for h in 1e-4 * jnp.diag(x)]
    found = jax.jit(mode(outputs))(x)
    scale = np.abs(value(x))[:, None] / x
    np.testing.assert_allclose(found / scale, np.transpose(expected) / scale, rtol=1e-3, atol=2e-4)


@slow
def test_a_cell_gives_its_period_while_it_fires():
    class Rotor(jw.Lattice):
        variables = ("x", "y")
        damping: float = 0.0
        duration: float = 200.0
        threshold = 0.5

        def cell(self, state, coupled, drive):
            return 2 * state[1], -2 * state[0] - self.damping * state[1]

        def initial_state(self, key):
            return -1.0, 0.0

        def time_step(self):
            return 0.01

    found = jw.measure(Rotor())
    assert found.period == pytest.approx(np.pi, rel=1e-7)
    assert found.last_spike == pytest.approx(np.pi / 3 + 63 * np.pi, rel=1e-7)
    stopped, once = jw.measure(Rotor(damping=0.1)), jw.measure(Rotor(duration=3))
    assert stopped.spike_count > 2
    assert np.isnan([stopped.period, once.period]).all()


@slow
def test_a_subclass_keeps_its_own_uses_of_the_names():
    class Own(Cell):
        period: float = 500.0
        apd: float = 1.0
        beat: float = 0.3
        max_beats: float = 2.5
        apd_level = "ninety"

        def own_stimuli(self):
            return [pulses(self.period, amplitude=self.beat)]

        def cell(self, state, coupled, drive):
            return rates(jnp, *state, drive, self.tau_in, self.tau_close * self.apd)

    over = {"period": [400, 500], "apd": [1.0], "beat": [0.3], "max_beats": [1.5]}
    grid = jw.sweep(Own(), over, progress=False).squeeze()
    expected = jw.measure(Cell(stimulus=pulses(500, amplitude=0.3)))
    np.testing.assert_allclose(grid.beat_apd.sel(period=500), expected.beat_apd)
    assert grid.spike_count.values.tolist() == [5, 4]
