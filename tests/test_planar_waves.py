"""`speeds` on two-dimensional arrays, against fronts in closed form."""

import json

import numpy as np
import pandas as pd
import pytest
from support import OUTSIDE

import jaxwave as jw
from jaxwave.cli import main

X, Y = (z.ravel() * 100.0 for z in np.meshgrid(np.arange(8), np.arange(8)))
ERK = OUTSIDE / "erk-wave" / "cells.csv"


def ring(x=X, y=Y, source=(260, 410), speed=50.0):
    return np.hypot(x - source[0], y - source[1]) / speed


def plane(degrees, x=X, y=Y, speed=50.0):
    return (x * np.cos(np.radians(degrees)) + y * np.sin(np.radians(degrees))) / speed


def spikes(times, **more):
    return pd.DataFrame({"x_um": X, "y_um": Y, "time_ms": times, **more})


@pytest.mark.parametrize("degrees", [0, 37, 90, -135])
def test_a_plane_wave(degrees):
    (wave,) = jw.speeds(spikes(100 + plane(degrees))).itertuples()
    assert (wave.shape, wave.places) == ("plane", 64)
    assert wave.speed_m_per_s == pytest.approx(0.05)
    assert wave.direction_deg == pytest.approx(degrees, abs=1e-5)
    assert wave.start_ms == pytest.approx(100 + plane(degrees).min())
    assert np.isnan(wave.source_x_mm)


@pytest.mark.parametrize("source", [(260, 410), (300, 300), (0, 700), (-900, 350)])
def test_a_ring_among_cells_that_fire_alone(source):
    times = 5 + ring(source=source)
    times[::6] = np.random.default_rng(0).uniform(40, 90, 11)
    (wave,) = jw.speeds(spikes(times)).itertuples()
    assert (wave.shape, wave.places) == ("ring", 53)
    found = 1000 * wave.source_x_mm, 1000 * wave.source_y_mm, wave.speed_m_per_s, wave.start_ms
    np.testing.assert_allclose(found, [*source, 0.05, 5], atol=1e-3, rtol=1e-5)
    if min(source):
        assert np.isnan(wave.direction_deg) == (source[0] > 0)


@pytest.mark.slow
@pytest.mark.parametrize("alike", [False, True])
def test_errors_match_the_scatter(alike):
    from scipy.ndimage import gaussian_filter

    rng, scores = np.random.default_rng(1), []
    for _ in range(100):
        noise = gaussian_filter(rng.normal(size=(20, 20)), 1.0 * alike)[6:14, 6:14].ravel()
        wave = jw.speeds(spikes(ring() + 0.3 * noise / noise.std()), shape="ring").iloc[0]
        scores.append((wave.speed_m_per_s - 0.05) / wave.speed_error_m_per_s)
        scores.append((wave.source_x_mm - 0.26) / wave.source_x_error_mm)
    assert 0.8 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_many_waves_among_stray_spikes():
    rng = np.random.default_rng(2)
    waves = [300 * k + (ring() if k % 2 else plane(40 * k)) for k in range(1, 7)]
    table = pd.concat(
        [spikes(t + rng.normal(0, 0.2, 64)).sample(58, random_state=rng) for t in waves]
    )
    table = pd.concat([table, *(spikes(rng.uniform(0, 2000, 64)) for _ in range(2))])
    found = jw.speeds(table)
    assert list(found["shape"]) == ["ring", "plane"] * 3
    np.testing.assert_allclose(found.speed_m_per_s, 0.05, rtol=0.05)
    np.testing.assert_allclose(found.direction_deg[1::2], [80, 160, -120], atol=2)
    assert (found.attrs["arrivals"].table.wave >= 0).sum() == found.places.sum()


@pytest.mark.parametrize("repeats", [1, 6])
def test_chance_and_one_common_time_are_no_waves(repeats):
    rng = np.random.default_rng(3)
    for draw in (lambda k: rng.uniform(0, 1000, 64), lambda k: 100 * k + rng.normal(size=64)):
        found = jw.speeds(pd.concat([spikes(draw(k)) for k in range(repeats)]))
        assert found.empty and "No wave was found" in found.attrs["notes"][-1]


def test_wells_trials_and_positions():
    layout = {"electrode": [f"e{k}" for k in range(64)], "x_um": X, "y_um": Y}
    table = pd.concat(
        pd.DataFrame({"electrode": layout["electrode"], "time_ms": 50 + t, "well": w, "trial": k})
        for w, k, t in [("A", 1, ring()), ("A", 2, plane(10)), ("B", 1, plane(10, speed=20))]
    )
    found = jw.speeds(table, positions=layout)
    assert list(zip(found.well, found.recording, strict=True)) == [
        ("A", "1"),
        ("A", "2"),
        ("B", "1"),
    ]
    np.testing.assert_allclose(found.speed_m_per_s, [0.05, 0.05, 0.02])


def test_six_places_are_enough_and_five_are_not():
    table = spikes(plane(30)).iloc[[0, 1, 2, 8, 9, 10]]
    assert jw.speeds(table).direction_deg[0] == pytest.approx(30)
    with pytest.raises(jw.InputError, match="do not lie along one path"):
        jw.speeds(table[:5])


def test_images(tmp_path):
    y, x = np.indices((20, 30)) + 0.5
    image = ring(x, y, (21, 6), 2.0)
    image[:3, :4], image[10, 10] = np.nan, -1
    np.save(tmp_path / "map.npy", image)
    np.savetxt(tmp_path / "map.csv", image, delimiter=",")
    for data, columns in [
        (image, None),
        (tmp_path / "map.npy", None),
        (tmp_path / "map.csv", "image"),
    ]:
        (wave,) = jw.speeds(data, columns=columns).itertuples()
        np.testing.assert_allclose([wave.source_x, wave.source_y, wave.speed], [21, 6, 2])
    both = jw.speeds([image, 2 * np.abs(image)], spacing="50um", time_unit="s")
    np.testing.assert_allclose(both.speed_m_per_s, [1e-4, 5e-5])
    with pytest.raises(jw.InputError, match="--columns image"):
        jw.speeds(tmp_path / "map.csv")
    # Frames round the times, and an ellipse is no ring.
    assert jw.speeds(np.round(plane(5, x, y, 4.0))).speed[0] == pytest.approx(4, rel=0.02)
    assert "not quite" in jw.speeds(ring(x / 2, y, (8, 9), 1.0)).attrs["notes"][-1]


def tracks(falls=True):
    """Cells that drift, each with its own baseline and height. Two fire long before the wave."""
    rng = np.random.default_rng(4)
    t, (x, y) = np.arange(70.0)[:, None], rng.uniform(0, 200, (2, 50))
    arrival = 25 + ring(x, y, (80, 120), 5.0)
    up = 1 / (1 + np.exp(2 * (arrival - t))) - falls / (1 + np.exp(arrival + 12 - t))
    up[4:8, :2] = 1
    signal = rng.uniform(5, 20, 50) + rng.uniform(2, 4, 50) * up + rng.normal(0, 0.05, up.shape)
    x, y = (z + rng.normal(0, 0.3, 50) * (t - arrival) for z in (x, y))
    columns = {"track_id": np.arange(50) + 0 * t, "frame": t + 0 * x, "x_px": x, "y_px": y}
    table = pd.DataFrame({k: v.ravel() for k, v in (columns | {"ratio": signal}).items()})
    return table.sample(frac=0.98, random_state=0)


@pytest.mark.parametrize("falls", [True, False])
def test_tracked_cells(falls):
    table = tracks(falls)
    (wave,) = jw.speeds(table).itertuples()
    np.testing.assert_allclose([wave.source_x, wave.source_y, wave.speed], [80, 120, 5], rtol=0.02)
    assert wave.start == pytest.approx(25, abs=0.3)
    table = table.assign(ratio=-table.ratio, area=np.arange(len(table)))
    with pytest.raises(jw.InputError, match="--signal from 'ratio', 'area'"):
        jw.speeds(table)
    assert jw.speeds(table, signal="-ratio").speed[0] == pytest.approx(wave.speed)


def test_amplitudes_of_paced_spikes_are_no_signal():
    table = pd.concat(spikes(200 * k + plane(0), amplitude=np.arange(64)) for k in range(9))
    np.testing.assert_allclose(jw.speeds(table).speed_m_per_s, [0.05] * 9)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (spikes(ring()), {"shape": "disc"}, "shape"),
        (spikes(ring(), z_um=X * Y), {}, "do not lie in a plane"),
        (spikes(ring()), {"signal": "ratio"}, "ratio"),
        (spikes(ring(), ratio=X), {"signal": "ratio"}, "need a column track"),
        (np.full((6, 6), np.nan), {}, "has no times"),
        (np.ones((6, 6)), {"signal": "m"}, "not to an image"),
        (np.ones((6, 6)), {"spacing": -1}, "spacing"),
        (np.ones(6), {"columns": "image"}, "rows and columns of times"),
    ],
)
def test_what_is_refused(data, options, cause):
    with pytest.raises(jw.InputError, match=cause):
        jw.speeds(data, **options)


@pytest.mark.slow
def test_the_command_and_its_picture(tmp_path, capsys):
    tracks().to_csv(tmp_path / "cells.csv", index=False)
    words = ["speeds", str(tmp_path / "cells.csv"), "--spacing", "2um", "--time-unit", "s"]
    for more in (["--json"], ["--plot", str(tmp_path / "waves.png")]):
        with pytest.raises(SystemExit) as exit:
            main(words + more)
        assert exit.value.code == 0
        printed = capsys.readouterr().out
        if "--json" in more:
            assert json.loads(printed)["ring"]["median_speed_m_per_s"] == pytest.approx(1e-5, 0.02)
    assert "source_x_mm" in printed and (tmp_path / "waves.png").exists()


@pytest.mark.skipif(not ERK.exists(), reason="needs the recording of an ERK wave")
def test_a_recorded_ring_of_erk_activity():
    wave = jw.speeds(ERK).iloc[0]
    assert np.hypot(wave.source_x - 149, wave.source_y - 147) < 10
    assert wave.speed == pytest.approx(2.4, rel=0.15)
