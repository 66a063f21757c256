"""A sheet's maps, speed and period, and the report of a mesh that is too coarse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import OUTSIDE
from tissues import Front, Squid, holed

import jaxwave as jw

OK, COARSE = jw.Status.OK, jw.Status.NEEDS_FINER_MESH
HEART = OUTSIDE / "cell-models" / "LuoRudy1991.cellml"
CELLS = 40
ROW, COLUMN = np.indices((CELLS, CELLS))


class Patchy(jw.Sheet):
    """Nagumo's equation with maps for everything, so that one compiled run serves many cases."""

    variables = ("u",)
    threshold = 0.5
    length: float = 20.0
    rows: int = CELLS
    columns: int = CELLS
    duration: float = 60.0
    a: float = 0.2
    D: float = 1.0
    u0: float = 0.0

    def reaction(self, state, above, drive):
        (u,) = state
        return (u * (1 - u) * (u - self.a) + drive,)

    def diffusion(self):
        return self.D

    def time_step(self):
        return 0.2

    def initial_state(self, key):
        return (self.u0,)


def patchy(h=0.5, a=0.2, D=1.0, u0=COLUMN < 8, push=0.0, **others):
    maps = {name: x + np.zeros(ROW.shape) for name, x in {"a": a, "D": D, "u0": u0}.items()}
    pulse = jw.At(jw.Constant(amplitude=push, stop=2.0), edge="left", depth=6 * h)
    return jw.measure(Patchy(length=CELLS * h, stimulus=pulse, **maps, **others))


def nagumo(d=1.0, a=0.2):
    return np.sqrt(d / 2) * (1 - 2 * a)


@pytest.mark.parametrize("start", [{}, {"u0": 0.0, "push": 0.5}, {"duration": 25.0}])
def test_a_plane_wave_has_nagumos_speed(start):
    out = patchy(h=0.7, **start)
    assert out.propagates and not out.sustained and np.isnan(out.period)
    assert out.speed == pytest.approx(nagumo(), rel=0.012)


def test_the_maps_have_rows_along_y():
    out = patchy(u0=ROW >= CELLS - 8)
    assert (out.first_firing[-8:] == 0).all() and (np.diff(out.first_firing[:-8], axis=0) < 0).all()
    np.testing.assert_allclose(out.velocity_y[12:18], -nagumo(), rtol=0.02)
    np.testing.assert_allclose(out.velocity_x[12:18], 0, atol=1e-9)
    assert np.isnan(out.velocity_x[-8:]).all()


def test_a_collision_has_no_velocity_and_leaves_the_speed_alone():
    out = patchy(h=1.5, u0=(COLUMN < 4) | (COLUMN > 34), duration=100.0)
    assert np.isnan(out.velocity_x[:, 19]).all() and (out.velocity_x[:, 25] < 0).all()
    assert out.speed == pytest.approx(float(patchy(h=1.5, duration=100.0).speed), rel=2e-3)


def test_a_ring_is_slowed_by_its_curvature():
    out = patchy(h=1.0, u0=np.hypot(ROW - 19.5, COLUMN - 19.5) < 6, duration=30.0)
    radius = np.sqrt(np.isfinite(out.first_firing).sum() / np.pi)
    assert nagumo() - 1 / (0.65 * radius) < out.speed < nagumo() - 1 / radius


def test_a_wave_that_passes_a_scar_propagates():
    out = patchy(h=1.0, D=np.hypot(ROW - 20, COLUMN - 20) > 4, duration=200.0)
    assert out.propagates and np.isnan(out.first_firing[20, 20])
    assert out.speed == pytest.approx(nagumo(), rel=0.05)


BEYOND = COLUMN >= 20


@pytest.mark.parametrize(
    "case",
    [
        {"D": 1.0 * (COLUMN != 20)},
        {"D": np.clip(20.0 - COLUMN, 0, 8) / 8, "h": 1.0},
        {"a": np.where(BEYOND, 0.9, 0.2), "h": 2.0},
        {"a": np.where(BEYOND, 5.0, 0.2), "h": 1.0},
        {"a": 0.2 + COLUMN / 60, "h": 1.5},
        {"a": 0.4, "D": np.where(BEYOND, 20.0, 1.0), "h": 1.5},
        {"a": 0.5, "h": 1.5},
        {"a": 0.7, "h": 1.5},
        {"u0": 0.0},
        {"u0": 0.0, "push": 0.05},
        {"u0": 3.0 * ((ROW == 20) & (COLUMN == 20))},
        {"u0": 0.9 * ((ROW == 20) & (COLUMN == 20))},
        {"u0": 0.6 * (COLUMN == 0)},
        {"u0": np.hypot(ROW - 20, COLUMN - 20) < 3},
        {"u0": 0.4},
        {"duration": 0.02},
    ],
)
def test_a_true_block_is_no_fault_of_the_mesh(case):
    out = patchy(**{"duration": 600.0} | case)
    assert out.status == OK and not out.propagates and np.isnan(out.speed)


@pytest.mark.parametrize("a", [0.1, 0.2, 0.3, 0.4, 0.45])
def test_a_front_is_nearly_right_or_else_reported(a):
    for h in (1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 6.0, 10.0, 20.0):
        out = patchy(h=h, a=a, duration=20 * h / nagumo(a=a))
        assert out.status == (OK if h <= 2 else COARSE if h >= 3.5 else out.status), h
        assert out.status == COARSE or out.speed > 0.84 * nagumo(a=a), h


@pytest.mark.parametrize(
    "case",
    [
        {"h": 12.0, "u0": 0.0, "push": 0.5},
        {"D": np.where(BEYOND, 0.01, 1.0)},
        {"D": np.where(BEYOND, 0.001, 1.0)},
        {"D": np.where(holed(CELLS, CELLS), 1.0, 0.001)},
    ],
)
def test_a_slowed_or_pinned_front_is_reported(case):
    out = patchy(duration=300.0, **case)
    assert out.status == COARSE and np.isnan(out.speed) and "needs finer mesh" in repr(out)


@pytest.mark.slow
def test_discrete_cells_may_be_asked_for():
    out = patchy(h=6.0, duration=600.0, check_mesh=False)
    assert out.status == OK and 0.5 < out.speed / nagumo() < 0.75


class Step(Front):
    def initial_state(self, key):
        return (jnp.where(self.distances() < -10, 1.0, 0.0),)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "duration"), [(Front, 10.0), (Step, 50.0)])
def test_the_speed_at_any_angle_is_of_second_order(kind, duration):
    for heading, angle in [(0, 0), (0.5, 0), (np.pi / 4, 0.3), (2, 1), (4, 0.5)]:
        errors = []
        for cells in (50, 100):
            sheet = kind(rows=cells, columns=cells, heading=heading, angle=angle, duration=duration)
            errors.append(jw.measure(sheet).speed / nagumo(sheet.normal_diffusion()) - 1)
        assert abs(errors[1]) < 0.01 and 3.4 < errors[0] / errors[1] < 4.6


@pytest.mark.slow
def test_a_front_pinned_across_the_fibres_is_reported():
    sheet = Front(rows=50, columns=50, across=0.002, duration=30.0)
    assert jw.measure(sheet).status == OK
    assert jw.measure(sheet.replace(heading=np.pi / 2)).status == COARSE


@pytest.mark.slow
def test_outputs_have_derivatives_and_are_nan_outside_the_tissue():
    mask = holed(CELLS, CELLS) | (ROW > 16)
    starts = np.stack([COLUMN < 8, np.hypot(ROW - 39, COLUMN) < 9]).astype(float)

    def read(a, u0):
        out = jw.measure(Patchy(a=a, u0=u0, mask=mask, length=40.0, duration=50.0))
        return out.speed, out

    slope = jax.jit(jax.grad(read, has_aux=True))
    for u0 in starts:
        found, out = slope(0.2, u0)
        higher, lower = (slope(0.2 + step, u0)[1].speed for step in (1e-4, -1e-4))
        assert found == pytest.approx(float(higher - lower) / 2e-4, rel=0.01)
        assert np.isnan(out.first_firing[~mask]).all() and np.isnan(out.velocity_x[~mask]).all()


class Strip(Squid):
    rows: int = 3
    columns: int = 40

    def initial_state(self, key):
        return jnp.where(self.positions()[0] < self.length / 8, 0.0, -65.0), 0.053, 0.596, 0.318

    def time_step(self):
        return 0.01


@pytest.mark.slow
def test_squid_cells_on_fine_and_coarse_meshes():
    def run(h, **changes):
        return jw.measure(Strip(length=40 * h, duration=10 + 100 * h, **changes))

    assert run(0.05).propagates
    assert [run(h).status for h in (0.08, 0.2, 0.4, 0.8, 2.0)] == [OK, *[COARSE] * 4]
    poisoned = run(0.05, g_Na=5.0)
    assert poisoned.status == OK and not poisoned.propagates


@pytest.mark.slow
@pytest.mark.skipif(not HEART.exists(), reason="the cell file is not here")
def test_heart_cells_on_fine_and_coarse_meshes():
    pytest.importorskip("myokit")
    strip = jw.model(f"{HEART}:sheet", rows=2, columns=50, length=10, D=0.1, duration=450)
    # Less diffusion stands for a wider cell, and needs no new build.
    sizes = 0.2, 0.25, 0.4, 1, 1.5, 2, 3, 8
    statuses = [jw.measure(strip.replace(D=0.1 * (0.2 / h) ** 2)).status for h in sizes]
    assert statuses == [OK, OK, *[COARSE] * 6]
    poisoned = jw.measure(strip.replace(g_Na=1))
    assert poisoned.status == OK and not poisoned.propagates


def barkley(cells=150, **changes):
    return jw.measure(jw.model("barkley", rows=cells, columns=cells, **changes))


@pytest.mark.slow
def test_barkleys_period_tends_to_its_known_value():
    coarse, fine = (barkley(cells).period / 3.344425 - 1 for cells in (150, 300))
    assert abs(fine) < 0.003 and 3 < coarse / fine < 5


@pytest.mark.slow
def test_a_meandering_spiral_has_its_mean_period():
    changes = {"a": 0.65, "b": 0.03, "delta": 0.0, "duration": 90.0}
    run = jw.simulate(jw.model("barkley", rows=150, columns=150, **changes))
    corners = run.fields().firing_times[4:, ::149, ::149].diff("firing")
    assert corners.std() > 0.02 * corners.mean()
    assert barkley(**changes).period == pytest.approx(float(corners.mean()), rel=0.01)


@pytest.mark.slow
def test_a_dead_spiral_and_a_single_wave_have_no_period():
    for changes in ({"b": 0.2}, {"b": 0.4}, {"duration": 2.0}, {"a": 0.5, "b": 0.09}):
        out = barkley(**changes)
        assert out.status == OK and not out.sustained and np.isnan(out.period), changes


@pytest.mark.slow
def test_barkley_is_reported_on_a_coarse_mesh():
    statuses = [barkley(30, length=30 * h, b=0.05).status for h in (0.3, 0.7, 1.0, 2.0, 4.0)]
    assert statuses == [OK, *[COARSE] * 4]


class Resting(type(jw.model("barkley"))):
    def initial_state(self, key):
        return 0.0, 0.0


@pytest.mark.slow
@pytest.mark.parametrize("stop", [1.0, 20.0, np.inf])
def test_paced_waves_are_not_sustained_while_they_are_on_their_way(stop):
    pulses = jw.PulseTrain(amplitude=10, period=6, width=0.2, stop=stop)
    strip = {"rows": 2, "columns": 400, "length": 100.0, "duration": 33.0, "b": 0.05}
    out = jw.measure(Resting(stimulus=jw.At(pulses, edge="left", depth=1), **strip))
    assert out.propagates and not out.sustained and np.isnan(out.period)


@pytest.mark.slow
def test_a_wave_round_a_periodic_sheet_is_sustained():
    x = np.tile(np.arange(200), 2)
    start = 1.0 * np.stack([(x >= 20) & (x < 30), (x >= 5) & (x < 20)])
    ring = {"rows": 2, "columns": 200, "length": 40.0, "duration": 60.0, "periodic": "x"}
    out = jw.measure(Resting(start_state=start, b=0.05, **ring))
    assert out.sustained and out.period == pytest.approx(40 / float(out.speed), rel=0.01)


@pytest.mark.slow
def test_maps_reach_a_sweep_its_store_and_its_table(tmp_path):
    from jaxwave.sweeps.store.table import as_table

    sheet = Front(rows=12, columns=16, length=16.0)
    grid = jw.sweep(sheet, {"rows": [10, 12], "a": [0.1, 0.2]}, store=tmp_path / "maps.zarr")
    assert grid.first_firing.dims == ("rows", "a", "row", "column")
    np.testing.assert_allclose(grid.velocity_x[1, 1], jw.measure(sheet).velocity_x, rtol=1e-6)
    assert np.isnan(grid.first_firing[0, :, 10:]).all()
    assert as_table(grid)["first_firing.1.10"][3] == grid.first_firing[1, 1, 1, 10]
