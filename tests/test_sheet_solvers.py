"""A sheet's steps: closed forms, conservation, order, and both backends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from backends import assert_backends_agree, recorded
from tissues import Front, Ink, Squid, Switched, holed

import jaxwave as jw
from jaxwave.engine.native import loop, traced

slow = pytest.mark.slow


def speed_error(front):
    """Near the centre, which the edges do not reach in time."""
    first = np.asarray(jw.simulate(front, max_firings=4).firing_times[:, 0])
    x, y = (np.ravel(z) - 20 for z in front.positions())
    used = (np.hypot(x, y) < 6) & (first > 4)
    slowness = np.polyfit(np.ravel(front.distances())[used], first[used], 1)[0]
    return 1 / slowness / (np.sqrt(front.normal_diffusion() / 2) * (1 - 2 * front.a)) - 1


@slow
@pytest.mark.parametrize(("heading", "angle"), [(0, 0), (0.6, 0), (0.6, 1.1), (2.0, 0.7)])
def test_a_front_has_its_exact_speed_at_any_angle(heading, angle):
    coarse, fine = (
        speed_error(Front(rows=n, columns=n, heading=heading, angle=angle)) for n in (80, 160)
    )
    assert abs(fine) < 2e-3
    assert 3.7 < coarse / fine < 4.5


@pytest.mark.parametrize("periodic", [pytest.param(False, marks=slow), "x"])
def test_diffusion_conserves_the_total_round_obstacles(periodic):
    rng = np.random.default_rng(0)
    maps = {name: rng.uniform(0, 1, (20, 30)) for name in ("along", "across", "angle")}
    ink = Ink(rows=20, columns=30, mask=holed(20, 30), periodic=periodic, **maps)
    start, end = ink.initial_state(None)[0].ravel(), np.ravel(jw.simulate(ink).end_state)
    assert end.sum() == pytest.approx(start.sum(), rel=1e-13)
    hole = ~holed(20, 30).ravel()
    np.testing.assert_array_equal(end[hole], start[hole])
    assert end[~hole].std() < 0.5 * start[~hole].std()


@slow
def test_nothing_crosses_a_wall_that_is_oblique_to_the_fibres():
    class Strip(Ink):
        def initial_state(self, key):
            return (jnp.cos(2 * jnp.pi * self.positions()[0] / self.length),)

    # A narrow strip conducts as xx - xy^2 / yy.
    strip = Strip(rows=4, columns=400, length=40, angle=np.pi / 4, across=0.2, periodic="x")
    decay = -np.log(jw.simulate(strip).end_state.mean(where=np.arange(1600) % 400 == 0)) / 10
    assert float(decay) == pytest.approx((0.6 - 0.4**2 / 0.6) * (2 * np.pi / 40) ** 2, rel=5e-3)


@slow
@pytest.mark.parametrize(("solver", "order", "error"), [("euler", 1, 0.04), ("split", 2, 2e-4)])
def test_the_order_in_time(solver, order, error):
    exact = jw.simulate(Squid(), solver="tsit5", rtol=1e-9).firing_times[:, 0]
    coarse, fine = (
        np.abs(jw.simulate(Squid(), solver=solver, dt=dt).firing_times[:, 0] - exact).max()
        for dt in (0.008, 0.002)
    )
    assert coarse < error
    assert coarse / fine == pytest.approx(4**order, rel=0.15)


@slow
def test_a_switch_in_the_reaction_has_mckeans_speed():
    class Plane(Switched):
        def initial_state(self, key):
            return jnp.where(self.positions()[0] < 4, 1.0, 0.0), 0.0

    def speed(D):
        times = jw.simulate(Plane(rows=2, columns=400, length=20, duration=11, D=D)).firing_times
        return 4 / (times[300, 0] - times[220, 0])

    value, slope = jax.value_and_grad(speed)(1.0)
    exact = 0.5 / np.sqrt(0.25 * 0.75)
    np.testing.assert_allclose([value, slope], [exact, exact / 2], rtol=5e-3)


PULSES = jw.PulseTrain(amplitude=0.3, period=1.213, width=0.471, nodes=[0, 1, 9, 30, 77])
RANDOM = np.random.default_rng(1).uniform(0.5, 1, (11, 13))


@slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Switched(rows=11, columns=13, stimulus=PULSES), {"traces": 5, "level": 0.4}),
        (Switched(rows=8, columns=16, periodic=True), {"traces": 4, "trace_nodes": [40, 3, 17]}),
        (Switched(rows=11, columns=13, periodic="y", D=RANDOM, mask=holed(11, 13)), {}),
        (Switched(rows=1, columns=9), {}),
        (Front(rows=11, columns=13, length=12, angle=RANDOM, heading=0.4, periodic="x"), {}),
        (Front(rows=11, columns=13, length=12, angle=0.5, mask=holed(11, 13)), {"solver": "split"}),
        (Squid(), {"traces": 4}),
        (Squid(columns=70, length=3, stimulus=PULSES), {"solver": "split", "traces": 4}),
    ],
)
def test_the_backends_agree(model, options):
    assert_backends_agree(model, **options)


@slow
@pytest.mark.parametrize("periodic", [False, True])
def test_threads_change_no_result(periodic, monkeypatch):
    sheet = Switched(rows=301, columns=130, length=30, duration=1.5, periodic=periodic)

    def with_cores(cores):
        monkeypatch.setattr(loop, "usable_cores", lambda: cores)
        traced._traced_run.cache_clear()
        jax.clear_caches()
        run = recorded("native", max_firings=1)
        values, back = jax.vjp(lambda D: run(sheet.replace(D=D)), np.ones((301, 130)))
        return values, back(np.isfinite(values) * 1.0)[0]

    (values, slopes), *others = map(with_cores, (1, 2, 7))
    traced._traced_run.cache_clear()
    for found, found_slopes in others:
        np.testing.assert_array_equal(found, values)
        np.testing.assert_allclose(found_slopes, slopes, rtol=1e-10, atol=1e-13)


@slow
def test_a_sweep_pads_no_batch():
    swept = jw.sweep(Switched(rows=40, columns=40), {"D": [0.9, 1.0]}, progress=False)
    assert swept.attrs["backend"] == "native" and swept.attrs["batch_size"] == 1


def test_an_unstable_step_is_refused():
    sheet = Switched(rows=12, columns=12)
    for solver, limit in (("euler", 0.25), ("split", 0.125)):
        with pytest.raises(jw.InputError, match=f"stability limit for these parameters, {limit}"):
            jw.measure(sheet, solver=solver, dt=1.01 * limit)
