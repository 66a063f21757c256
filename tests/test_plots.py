"""What each picture shows."""

import numpy as np
import pytest
from matplotlib import pyplot as plt
from support import sweep

import jaxwave as jw

RING = jw.FHNRing(nodes=100, duration=6)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_raster_has_a_mark_for_each_firing(tmp_path):
    run = jw.simulate(RING)
    (ax,) = jw.plot(run, file=tmp_path / "run.png").axes
    assert len(ax.lines[0].get_xdata()) == run.firing_counts.sum()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "node")
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(jw.InputError, match="traces=True"):
        jw.plot(run, "traces")


def test_traces_are_drawn_in_the_axes_given():
    run = jw.simulate(RING, trace_nodes=[3, 70])
    ax = plt.subplots()[1]
    jw.plot(run, "traces", output="v", ax=ax)
    assert legend(ax) == ["node 3", "node 70"]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), run.traces["v"][:, 1])


@pytest.mark.slow
def test_a_curve_has_error_bars():
    chain = jw.FHNChain(nodes=5, realizations=3, window_start=200, window=100)
    grid = sweep(chain, {"omega": [0.5, 0.3, 0.4]})
    (ax,) = jw.plot(grid).axes
    bars = np.array(ax.containers[0].lines[2][0].get_segments())
    np.testing.assert_allclose(np.ptp(bars[:, :, 1], axis=1), 2 * grid.c_max_std.sortby("omega"))

    repeats = sweep(chain, {"omega": [0.3, 0.4], "seed": [0, 1, 2]})
    (ax,) = jw.plot(repeats).axes
    np.testing.assert_allclose(ax.lines[0].get_ydata().astype(float), repeats.c_max.mean("seed"))


def test_a_map_tells_a_dead_wave_from_a_failed_computation():
    grid = sweep(RING, {"J": [0.01, 0.2, 0.3], "eps": [-0.01, 0.01, 0.02]})
    ax = jw.plot(grid).axes[0]
    assert legend(ax) == ["no propagation", "computation failed"]
    assert ax.collections[0].get_array().count() == grid.propagates.sum()
    assert len(ax.collections[1].get_paths()) == (~grid.propagates & (grid.status == 0)).sum()
    assert len(ax.lines[0].get_xdata()) == 3


def test_an_event_run_shows_its_intervals_and_waves_their_profiles_and_branches():
    line = jw.TransmissionLine(nodes=20)
    run, waves = jw.simulate(line), jw.find_waves(line)
    intervals = jw.plot(run).axes[1].lines[0].get_ydata()
    np.testing.assert_array_equal(intervals, np.diff(run.firing_times[:, 0]))
    assert [len(ax.lines) for ax in jw.plot(waves).axes] == [wave.period for wave in waves]
    (ax,) = jw.plot(waves, "branches", totals=[1.0, 2.1]).axes
    assert legend(ax) == ["simple", "doublet"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [1.2, 2.4, 3.3])


def test_what_cannot_be_drawn_is_refused():
    grid = sweep(RING, {"J": [0.2, 0.3], "eps": [0.01, 0.02], "a": [1.2, 1.3]})
    with pytest.raises(jw.InputError, match="one or two axes"):
        jw.plot(grid)
    with pytest.raises(jw.InputError, match="Did you mean 'speed'"):
        jw.plot(grid.sel(a=1.3), output="sped")
    assert jw.plot(grid.isel(J=[0], eps=[0], a=[0])).axes[0].get_ylabel() == "speed"
