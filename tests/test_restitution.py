"""Restitution curves: sweeps over the pacing period, their stores and pictures, and fits."""

import numpy as np
import paced
import pandas as pd
import pytest
from paced import Cell, Fibre, pulses

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.cli.pulses import trains_in
from jaxwave.observe.beats import Beats
from jaxwave.observe.spikes import Spikes

slow = pytest.mark.slow
PERIODS = [110.0, 290, 320, 400, 600]


def fibre(**changes):
    return Fibre(stimulus=pulses(500, range(4)), **changes)


@slow
def test_a_sweep_has_room_for_every_beat_of_every_point(tmp_path):
    over = {"stimulus.period": [*PERIODS, -1e-9], "apd_level": [0.1, 0.4]}
    grid = jw.sweep(fibre(apd_level=0.1), over, store=tmp_path / "a.zarr", progress=False)
    assert grid.sizes["beat"] == 19
    assert (grid.status[-1] == jw.Status.BAD_PARAMETER).all()
    assert grid.beat_start[:-1, 0].count("beat").values.tolist() == [19, 7, 7, 5, 4]
    assert (grid.apd[:-1, 1] < grid.apd[:-1, 0]).all()
    alone = jw.measure(Fibre(stimulus=pulses(110, range(4)), apd_level=0.4))
    for name in ("beat_apd", "beat_cv", "beat_di", "beat_blocked"):
        np.testing.assert_allclose(grid[name][0, 1], alone[name][:19], rtol=1e-8)
    for output in ("apd", "beat_apd"):
        assert jw.plot(grid.isel(apd_level=0), output=output).axes[0].get_ylabel() == output
    with pytest.raises(jw.InputError, match="one axis"):
        jw.plot(grid, output="beat_apd")


@slow
def test_a_sweep_has_gradients_and_errors():
    over = {"stimulus.period": [399.9, 400, 400.1]}
    grid = jw.sweep(fibre(), over, gradient="beat_apd", progress=False)
    slopes = grid["dbeat_apd_dstimulus.period"][1, :5]
    np.testing.assert_allclose(slopes, (grid.beat_apd[2] - grid.beat_apd[0])[:5] / 0.2, atol=1e-4)

    grid = jw.sweep(fibre(), {"stimulus.period": [400]}, errors=True, progress=False).squeeze()
    fine = jw.measure(Fibre(nodes=320, stimulus=pulses(400, range(32))))
    for name in ("beat_apd", "beat_cv"):
        ratio = grid[f"{name}_error"] / abs(grid[name] - fine[name][:5])
        assert ((ratio > 0.5) & (ratio < 3)).all()
    assert (grid.beat_blocked_error == 0).all()


@slow
def test_a_fit_recovers_parameters_from_a_curve():
    periods = [340.0, 400, 600]
    curve = jw.sweep(fibre(), {"stimulus.period": periods}, progress=False)
    table = pd.DataFrame(
        {
            "BCL (s)": np.divide(periods, 1000),
            "APD90 (ms)": curve.apd,
            "velocity (cm/s)": 100 * curve.cv,
        }
    )
    result = jw.fit(fibre(tau_in=0.27, tau_close=135), table, free=["tau_in", "tau_close"])
    assert (result.model.tau_in, result.model.tau_close) == pytest.approx((0.3, 150), rel=1e-5)


@slow
def test_a_period_beside_durations_is_the_pacing_period():
    curve = jw.sweep(Cell(stimulus=pulses(500)), {"stimulus.period": [340, 600]}, progress=False)
    table = {"period": [340, 600], "apd": curve.apd.values}
    result = jw.fit(Cell(stimulus=pulses(500), tau_close=135), table, free=["tau_close"])
    assert result.model.tau_close == pytest.approx(150, rel=1e-5)
    with pytest.raises(jw.InputError, match=r"stimulus\.0\.period"):
        jw.fit(Cell(stimulus=[pulses(500), pulses(700)]), table, free=["tau_close"])


@slow
def test_a_store_with_fewer_outputs_resumes_without_losing_its_points(tmp_path, monkeypatch):
    model, over, path = Cell(stimulus=pulses(500)), {"tau_close": [100, 150]}, tmp_path / "a.zarr"
    old = dict.fromkeys(("spike_count", "first_spike", "last_spike"), "")
    with monkeypatch.context() as patch:
        # As an earlier release made it.
        patch.setattr("jaxwave.sweeps.store.identity.tracer", lambda: "earlier")
        for readout in (Beats, Spikes):
            patch.setattr(readout, "meanings", old)
        before = jw.sweep(model, over, store=path, progress=False)
    written = {file: file.stat().st_mtime_ns for file in path.glob("status/c/*")}
    assert jw.sweep(model, over, store=path, progress=False).equals(before)
    assert written
    assert all(file.stat().st_mtime_ns == time for file, time in written.items())
    for file in written:
        file.unlink()
    assert jw.sweep(model, over, store=path, progress=False).equals(before)


@slow
def test_a_curve_is_one_command(tmp_path, capsys):
    def command(line):
        model = f"{paced.__file__}:Fibre stimulus=pulses:period=500:width=1:amplitude=0.6:nodes=0-3"
        with pytest.raises(SystemExit) as done:
            main(line.format(model).split())
        assert done.value.code == 0
        return capsys.readouterr().out

    assert "0, 1, 0, 1, 0, 1, 0" in command("run {} stimulus.period=290")
    files = f"--out {tmp_path}/a.csv --plot {tmp_path}/a.png --show beat_cv"
    command("sweep {} --over stimulus.period=290,500 " + files)
    table = pd.read_csv(tmp_path / "a.csv")
    assert table.blocked_count.tolist() == [3, 0]
    assert table["beat_blocked.6"].isna().tolist() == [False, True]
    assert (tmp_path / "a.png").exists()


def test_pulses_are_read_from_the_command_line():
    s1, s2 = trains_in("pulses:period=1e+3:width=2:nodes=0-2,7+pulses:period=9:width=1:start=4")
    assert (s1.period, s1.nodes.array.tolist(), s2.start) == (1000, [0, 1, 2, 7], 4)
    for text, cause in {
        "pulses:width=2": "needs a value for period",
        "pulses:perod=5": "period",
        "pulses:period=5:width=1:nodes=3-1": "Cannot read",
        "pulses:period": "Cannot read",
        "pulses:period=5:period=6": "twice",
    }.items():
        with pytest.raises(jw.InputError, match=cause):
            trains_in(text)
