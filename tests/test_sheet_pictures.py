"""A sheet's run as fields, tip paths and pictures."""

import json

import numpy as np
import pytest
from matplotlib import pyplot as plt
from PIL import Image
from tissues import holed

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.observe.keeping import default_room, other_crossings, sampling_of
from jaxwave.observe.tips import tip_paths

SMALL = {"rows": 40, "columns": 50, "length": 15, "duration": 12}


def crossings_of(field):
    """Those of `Re(field exp(-i t))` through 1, in three turns. Its tips are where |field| is 1."""
    size, angle = np.abs(field).reshape(-1, 1), np.angle(field).reshape(-1, 1) % (2 * np.pi)
    half = np.where(size > 1, np.arccos(1 / np.maximum(size, 1)), np.nan)
    peaks = angle + 2 * np.pi * np.arange(3)
    return np.where(peaks > half, peaks - half, peaks * half * np.nan), peaks + half


def paths_in(field, **changes):
    sheet = jw.model("barkley", rows=40, columns=60, length=30, duration=25, **changes)
    x, y = np.meshgrid(np.arange(60) / 2 + 0.25, np.arange(40) / 2 + 0.25)
    rises, falls = crossings_of(field(x + 1j * y))
    return tip_paths(sheet, np.sort(rises), falls)


def test_a_tip_goes_round_its_core_to_half_a_cell():
    found = paths_in(lambda z: (z - (12 + 9j)) / 2)
    offsets = found["x"] + 1j * found["y"] - (12 + 9j)
    assert set(found["tip"]) == {0} and np.ptp(found["time"]) > 15
    np.testing.assert_allclose(offsets, 2 * np.exp(1j * found["time"]), atol=0.25)


def test_two_spirals_have_a_path_each():
    found = paths_in(lambda z: (z - (8 + 9j)) * np.conj(z - (22 + 9j)) / 20)
    assert {(tip, x > 15) for tip, x in zip(found["tip"], found["x"], strict=True)} in (
        {(0, False), (1, True)},
        {(0, True), (1, False)},
    )


def test_a_plane_wave_has_no_tip_at_an_obstacle_or_where_it_dies():
    assert not len(paths_in(lambda z: 2 * np.exp(0.2j * z.real), mask=holed(40, 60))["tip"])
    assert not len(paths_in(lambda z: (3 - z.real / 10) * np.exp(0.2j * z.real))["tip"])
    assert not len(paths_in(lambda z: 0 * z)["tip"])


@pytest.mark.parametrize(("cells", "snapshots", "room"), [(50, 101, 256), (600, 31, 16)])
def test_a_large_sheet_keeps_less(cells, snapshots, room):
    sheet = jw.model("barkley", rows=cells, columns=cells)
    assert sampling_of(sheet, 1.0, True, None, None).count == snapshots
    assert sampling_of(sheet, 1.0, True, [0, 7], None).count == 2001
    assert default_room(sheet, other_crossings(sheet, False, None)) == room


@pytest.fixture(scope="module")
def run():
    mask = np.hypot(*(np.indices((40, 50)) - 8)) > 4
    return jw.simulate(jw.model("barkley", mask=mask, **SMALL), traces=13, falls=True)


@pytest.mark.slow
def test_fields_are_maps_with_coordinates(run):
    fields = run.fields()
    assert fields.u.dims == ("time", "y", "x") and np.isnan(fields.u[:, 8, 8]).all()
    assert fields.u.sel(time=0, x=1, y=11, method="nearest") == 1
    assert fields.v.sel(time=0, x=1, y=11, method="nearest") == 0
    np.testing.assert_allclose(fields.final_v, fields.v[-1], atol=1e-9)
    np.testing.assert_array_equal(fields.firing_times[:2, 30, 40], run.firing_times[1540, :2])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [None, "activation", "latest", "tips", "snapshots", "traces"])
def test_pictures(run, kind, tmp_path):
    figure = jw.plot(run, kind, file=tmp_path / "sheet.png")
    if kind == "activation":
        drawn = figure.axes[0].images[-1].get_array().filled(np.nan)
        np.testing.assert_array_equal(drawn, run.fields().first_firing)
    if kind == "tips":
        np.testing.assert_array_equal(figure.axes[0].lines[0].get_xdata(), run.tips().x)
    assert np.asarray(Image.open(tmp_path / "sheet.png")).std() > 10
    plt.close(figure)


@pytest.mark.slow
def test_what_cannot_be_drawn_is_refused(run):
    with pytest.raises(jw.InputError, match=r"ends in \.gif"):
        jw.plot(run, "animation")
    with pytest.raises(jw.InputError, match="activation"):
        jw.plot(run, "raster")
    bare = jw.simulate(run.model)
    with pytest.raises(jw.InputError, match="traces=True"):
        jw.plot(bare, "snapshots")
    with pytest.raises(jw.InputError, match="falls=True"):
        bare.tips()


def command(line):
    with pytest.raises(SystemExit) as stopped:
        main(line.split())
    return stopped.value.code


@pytest.mark.slow
def test_the_command_line_animates_a_sheet_and_reports_its_mesh(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    line = "run barkley rows=40 columns=50 duration=12"
    assert not command(f"{line} length=15 --plot spiral.gif --json")
    assert np.shape(json.loads(capsys.readouterr().out)["velocity_x"]) == (40, 50)
    assert Image.open("spiral.gif").n_frames == 101
    assert command(f"{line} length=50") == 1 and "more rows and columns" in capsys.readouterr().err
    assert command("run fhn-ring --plot ring.gif") == 2
