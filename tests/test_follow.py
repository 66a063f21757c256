"""Branches of waves."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from support import approx

import jaxwave as jw
from jaxwave.cli import main
from jaxwave.waves import continuation


def assert_ring_fold(branch, nodes):
    fold = int(np.flatnonzero(branch.fold).item())
    assert branch.J[fold] == approx(0.0516947, abs=5e-8)
    assert branch.period[fold] == approx(19.832 * nodes / 100, abs=5e-6 * nodes)
    assert not branch.stable[: fold + 1].any()
    assert branch.stable[fold + 1 :].all()
    assert branch.speed[fold - 1] < branch.speed[fold]
    assert branch.complete


@pytest.mark.slow
def test_the_rings_fold():
    branch = jw.follow(jw.FHNRing(nodes=100, J=0.053), "J", (0.04, 0.054))
    assert_ring_fold(branch, 100)
    assert branch.J[0] == branch.J[-1] == 0.054
    lines = jw.plot(branch).axes[0].lines
    assert {line.get_label(): line.get_linestyle() for line in lines} == {
        "stable": "-",
        "unstable": "--",
        "fold": "None",
    }


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [100, 1000])
def test_a_whole_ring_branch(nodes):
    branch = jw.follow(jw.FHNRing(nodes=nodes), "J", bounds=(0.04, 2))
    assert_ring_fold(branch, nodes)
    assert branch.J[0] == branch.J[-1] == 2
    assert branch.period[-1] == approx({100: 0.508222, 1000: 3.7801}[nodes], rel=2e-5)


def test_mckeans_front_follows_its_closed_form_through_zero_speed():
    branch = jw.follow(jw.McKean(b=0), "a", (0.1, 0.9))
    a = branch.a.values
    assert (a[0], a[-1]) == (0.1, 0.9)
    np.testing.assert_allclose(branch.speed, (1 - 2 * a) / np.sqrt(a * (1 - a)), atol=1e-8)
    assert branch.stable.all()
    for derivative in (jax.grad, jax.jacfwd):
        slope = derivative(lambda a: jw.find_waves(jw.McKean(a=a, b=0))[-1].speed)(0.25)
        assert slope == approx(-0.5 / (0.25 * 0.75) ** 1.5, rel=1e-8)


def test_a_matched_pulse_turns_into_its_slow_partner():
    slow, fast = (w for w in jw.find_waves(jw.McKean()) if w.kind == "pulse")
    branch = jw.follow(jw.McKean(), "b", (0.1, 1))
    fold = branch.isel(point=int(np.flatnonzero(branch.fold).item()))
    assert branch.speed[[0, -1]].values == pytest.approx([fast.speed, slow.speed], rel=1e-8)
    assert branch.stable[0]
    assert not branch.stable[-1]
    counts = [
        sum(wave.kind == "pulse" for wave in jw.find_waves(jw.McKean(b=float(fold.b) * factor)))
        for factor in (0.999, 1.001)
    ]
    assert counts == [2, 0]


def test_a_fit_uses_a_matched_wave():
    seen = pd.DataFrame({"speed": [1.080181], "width": [9.242729]})
    fit = jw.fit(jw.McKean(a=0.2, b=0.15), seen, ["a", "b"], solve=True, starts=1, progress=False)
    assert (fit.estimate["a"], fit.estimate["b"]) == pytest.approx((0.25, 0.1), rel=1e-5)


def test_a_branch_that_stops_early_keeps_its_points_and_says_why(monkeypatch):
    short = jw.follow(jw.McKean(b=0), "a", (0.1, 0.9), max_points=2)
    assert (short.sizes["point"], short.complete) == (5, 0)
    assert "max_points" in short.last_end

    correct = continuation.correct
    monkeypatch.setattr(
        continuation, "correct", lambda guess, *rest: None if guess.t > 1 else correct(guess, *rest)
    )
    stuck = jw.follow(jw.McKean(b=0), "a", (0.1, 0.9))
    assert 0.25 < stuck.a[-1] < 0.9
    assert not stuck.complete
    assert "gave up" in stuck.last_end
    assert "bound" in stuck.first_end


def test_with_no_wave_there_are_no_points():
    branch = jw.follow(jw.McKean(a=0.6), "b", (0.5, 1))
    assert branch.sizes["point"] == 0
    assert "no wave" in branch.first_end
    assert jw.plot(branch).axes[0].get_title() == "no travelling wave"


@pytest.mark.parametrize(
    ("model", "name", "bounds", "cause"),
    [
        (jw.FHNRing(), "j", (0.1, 1), "Did you mean 'J'"),
        (jw.FHNRing(), "nodes", (10, 100), "whole number"),
        (jw.FHNRing(), "J.3", (0.1, 1), "one node differ"),
        (jw.FHNRing(), "J", (1, 1), "two different numbers"),
        (jw.FHNRing(), "J", (0, np.inf), "finite"),
        (jw.FHNRing(), "eps", (0, 1), "above 0"),
        (jw.TransmissionLine(), "weights.0", (1, 2), "event line"),
    ],
)
def test_bad_requests(model, name, bounds, cause):
    with pytest.raises(jw.InputError, match=cause):
        jw.follow(model, name, bounds)


def test_the_command(tmp_path, capsys):
    files = ["--out", str(tmp_path / "b.csv"), "--plot", str(tmp_path / "b.png")]
    with pytest.raises(SystemExit) as exit:
        main(["follow", "mckean", "b=0", "--along", "a=0.1:0.4", "--json", *files])
    assert exit.value.code == 0
    points = json.loads(capsys.readouterr().out)["points"]
    assert points[0]["speed"] == pytest.approx(0.8 / 0.3)
    assert points[0]["width"] is None
    assert len(pd.read_csv(tmp_path / "b.csv")) == len(points)
    assert (tmp_path / "b.png").stat().st_size > 5000
