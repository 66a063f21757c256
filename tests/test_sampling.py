"""Tables of points, Sobol samples, seeds, gradients and boundaries."""

import json

import numpy as np
import pandas as pd
import pytest
from support import Blowup, Integrator, assert_same, sweep

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.sweeps.jobs import measuring as jobs

RING = jw.FHNRing(nodes=100, duration=6)
ONE_LINK = jw.TransmissionLine(weights=[1.5])


@pytest.mark.slow
def test_each_row_of_a_table_is_its_own_run():
    table = pd.DataFrame({"J": [0.4, 0.02, 0.2], "nodes": [100, 100, 80]})
    grid = sweep(RING, {"eps": [0.01, 0.02]}, points=table)
    assert grid.speed.dims == ("point", "eps")
    for row, eps in [(0, 0.02), (1, 0.01), (2, 0.01)]:
        one = sweep(RING.replace(**table.loc[row], eps=eps))
        assert_same(one, grid.sel(point=row, eps=eps), 1e-13)
    assert jw.plot(grid.drop_vars("nodes")).axes[0].get_xlabel() in ("J", "eps")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("J,eps\n0.4,0.01\n0.2,0.02\n", "utf-8-sig"),
        ("My points\n j ; EPS ;\n0,4;0,01;\n\n0,2;0,02;\n", "utf-16"),
        (",J,eps,Remarks\n0,0.4,0.01,fast\n1,0.2,0.02,\n", "utf-8"),
    ],
)
def test_points_from_a_file(tmp_path, text, encoding):
    (tmp_path / "p.csv").write_text(text, encoding)
    grid = sweep(RING, points=tmp_path / "p.csv")
    assert (grid.J.values.tolist(), grid.eps.values.tolist()) == ([0.4, 0.2], [0.01, 0.02])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("J,epz\n0.4,0.01\n", "Did you mean 'eps'"),
        ("J,eps\n0.4,\n0.3,0.01\n", "line 2, column 'eps'"),
        ("J,j\n0.4,0.3\n", "two columns"),
        ("0.4,0.01\n", "no header"),
    ],
)
def test_a_bad_file_of_points(tmp_path, text, cause):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(jw.InputError, match=cause):
        sweep(RING, points=tmp_path / "p.csv")


def test_sobol_points_fill_their_box_evenly_and_extend():
    ranges = {"J": (0.1, 0.9), "eps": (0.001, 0.1, "log")}
    table = jw.sobol(ranges, 64)
    cells = np.histogram2d(table.J, np.log10(table.eps), 8, [(0.1, 0.9), (-3, -1)])[0]
    assert (cells == 1).all()
    pd.testing.assert_frame_equal(jw.sobol(ranges, 40), table[:40])
    assert not jw.sobol(ranges, 64, seed=1).equals(table)


def test_seeds_count_on_from_the_models():
    noisy = Integrator(stimulus=[jw.Constant(), jw.Noise(std=1.0)], seed=5)
    grid = sweep(noisy, seeds=3)
    assert grid.seed.values.tolist() == [5, 6, 7]
    assert len(set(grid.first_firing.sel(node=0).values)) == 3
    assert_same(sweep(noisy.replace(seed=6)), grid.sel(seed=6), 1e-13)


def test_gradients_match_the_closed_form():
    # Two live links carry the speed w1 + 2 w2.
    line = jw.TransmissionLine(weights=[1.0, 1.0])
    grid = sweep(line, {"weights.0": [1.0, 1.5, -1], "weights.1": [1.0, 0.0]}, gradient="speed")
    np.testing.assert_allclose(grid["dspeed_dweights.0"][:2, 0], 1, rtol=1e-8)
    np.testing.assert_allclose(grid["dspeed_dweights.1"][:2, 0], 2, rtol=1e-8)
    assert grid["dspeed_dweights.0"][2].isnull().all()
    assert_same(sweep(line, {"weights.0": [1.0, 1.5, -1], "weights.1": [1.0, 0.0]}), grid)


@pytest.mark.native
def test_the_gradient_of_a_list_in_a_parameter_that_is_not_swept():
    driven = Integrator(stimulus=jw.Constant(amplitude=0.5))
    grid = sweep(driven, {"leak": [0.0, 1.0]}, gradient="first_firing", wrt="stimulus.amplitude")
    slopes = grid["dfirst_firing_dstimulus.amplitude"].sel(node=0)
    np.testing.assert_allclose(slopes, [-1 / 0.5**2, np.nan], rtol=1e-9)
    assert grid.attrs["backend"] == "native"


def test_a_boundary_meets_its_tolerance():
    # One link needs a weight of 1.
    found = sweep(ONE_LINK, boundary={"weights": (0.2, 3)}, tolerance=1e-9)
    assert found.fails_at < 1 + 1e-12 < found.propagates_at + 2e-12
    assert found.propagates_at - found.fails_at <= 1e-9
    assert found.attrs["runs_per_point"] == 34


def test_a_boundary_along_either_direction_with_ends_that_do_not_bracket_it():
    ring = RING.replace(duration=25)
    edge = sweep(ring, {"eps": [0.01, 0.5, -1]}, boundary={"J": (0.3, 1)}, tolerance=0.002)
    assert edge.status.values.tolist() == [0, 0, jw.Status.BAD_PARAMETER]
    # The stimulus launches a pulse only up to J = 0.569.
    assert edge.J[0] == pytest.approx(0.569, abs=0.002)
    assert edge.propagates_at[0] < edge.fails_at[0]
    assert edge.J[1:].isnull().all()
    assert edge.fails_at.notnull().values.tolist() == [True, True, False]


class Risky(Blowup):
    def coupling(self):
        return jw.Chain(nodes=self.nodes)


def test_a_run_that_fails_is_on_neither_side_of_a_boundary():
    edge = sweep(Risky(), boundary={"leak": (0.01, 1)})
    assert edge.status == jw.Status.DIVERGED
    assert np.isnan([edge.leak, edge.fails_at, edge.propagates_at]).all()


@pytest.mark.native
def test_members_of_like_cost_share_a_batch(monkeypatch):
    batches, run = [], jobs.Measuring.run
    monkeypatch.setattr(
        jobs.Measuring,
        "run",
        lambda job, units, stop: batches.append(units.points) or run(job, units, stop),
    )
    sweep(RING, {"J": np.linspace(0.2, 0.3, 8), "eps": [0.01, 0.05]})
    assert [np.ptp(points[:, 1]) for points in batches] == [0, 0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"points": {"J": [1, 2], "a": [1]}}, "one length"),
        ({"points": {"J": [1]}, "over": {"J": [1]}}, "same number"),
        ({"points": [1, 2]}, "DataFrame"),
        ({"seeds": 0}, "at least 1"),
        ({"seeds": 2, "over": {"seed": [1]}}, "not both"),
        ({"gradient": "sped", "wrt": "J"}, "Did you mean 'speed'"),
        ({"gradient": "speed"}, "wrt"),
        ({"gradient": "speed", "wrt": "nodes"}, "whole number"),
        ({"wrt": "J"}, "needs gradient"),
        ({"boundary": {"J": (1, 1)}}, "two different"),
        ({"boundary": {"eps": (0, 1)}}, "above 0"),
        ({"boundary": {"nodes": (10, 99)}}, "whole number"),
        ({"boundary": {"J": (0, 1)}, "tolerance": 1e-30}, "at least"),
        ({"boundary": {"J": (0, 1)}, "over": {"J": [1]}}, "same number"),
        ({"tolerance": 0.1}, "boundary"),
        ({"precision": "half"}, "Unknown precision"),
        ({"device": "abacus"}, "Unknown device"),
        ({"client": "tcp://127.0.0.1:1"}, "Client"),
        ({"store": "s3://bucket/x.zarr"}, "folder on a disk"),
    ],
)
def test_bad_requests(options, cause):
    with pytest.raises(jw.InputError, match=cause):
        sweep(RING, **options)


def test_the_command_line(tmp_path, capsys):
    def run(line):
        with pytest.raises(SystemExit) as exit:
            main(["sweep", "transmission-line", *line.split(), "--json"])
        assert exit.value.code == 0
        return pd.DataFrame(json.loads(capsys.readouterr().out)["points"])

    picture = tmp_path / "s.png"
    rows = run(f"--sobol 16 --over weights.0=0.1:2 --over weights.1=0.01:1:log --plot {picture}")
    expected = jw.sobol({"weights.0": (0.1, 2), "weights.1": (0.01, 1, "log")}, 16)
    pd.testing.assert_frame_equal(rows[list(expected)], expected)
    assert picture.exists()
    assert run("weights=1.5 --boundary weights.0=0.2:3")["weights.0"][0] == pytest.approx(
        1, abs=3e-3
    )
